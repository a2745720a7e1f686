"""Nobody waits for ever on a federate or a broker that has died or never came."""

import pytest

from gridmend.runtime.ports import free_ports
from tests.bus.lab import CASE

AGENT = ("agent", CASE, "--no-journal")
SIMULATOR = ("sim", CASE, "--until-s=1e8")
TIMEOUT = "--timeout-s=4"


@pytest.mark.parametrize(
    ("victim", "stop", "named"),
    [
        ("agent", "kill", "gridmend-default-agent has died"),
        ("simulator", "kill", "gridmend-default-field has died"),
        ("broker", "kill", "HELICS broker at tcp://127.0.0.1:{port} has died"),
        ("agent", "terminate", "gridmend-default-agent left before"),
    ],
)
def test_the_others_exit_and_say_who_it_was(lab, victim, stop, named):
    broker = lab.helics_broker(2)
    federates = {"agent": lab.gridmend(*AGENT, *broker.options, TIMEOUT)}
    federates["simulator"] = lab.gridmend(*SIMULATOR, *broker.options, TIMEOUT)
    federates["agent"].says('"ready"')
    getattr(federates.pop(victim, broker), stop)()
    for survivor in federates.values():
        assert named.format(port=broker.port) in survivor.ends_with(1)


def test_stopping_the_simulator_ends_the_federation_in_good_order(lab):
    broker = lab.helics_broker(2)
    agent, simulator = lab.gridmend(*AGENT, *broker.options), lab.gridmend(*SIMULATOR, *broker.options, "--out=out")
    agent.says('"ready"')
    simulator.terminate()
    for process in (simulator, agent, broker):
        process.ends_with(0)
    assert (lab.folder / "out/executed.json").exists()


def test_whoever_never_joined_is_named(lab):
    absent = ["--bus=helics", f"--helics-broker=127.0.0.1:{(port := free_ports())}"]
    no_broker = lab.gridmend(*AGENT, *absent, "--join-s=2")
    no_agent = lab.gridmend(*SIMULATOR, *lab.helics_broker(2).options, "--join-s=8")
    no_field = lab.gridmend(*AGENT, *lab.helics_broker(1).options)
    assert f"Cannot join the HELICS broker at tcp://127.0.0.1:{port}" in no_broker.ends_with(2)
    assert "the agent never joined" in no_agent.ends_with(1)
    assert "the field never joined" in no_field.ends_with(1)


def test_one_federates_error_reaches_the_others_with_its_cause(lab):
    broker = lab.helics_broker(2)
    agent = lab.gridmend(*AGENT, *broker.options)
    cause = 'no federate publishes "transmission/v_pu"'
    assert cause in lab.gridmend(*SIMULATOR, *broker.options, "--source-voltage=transmission/v_pu").ends_with(2)
    assert cause in agent.ends_with(1)
