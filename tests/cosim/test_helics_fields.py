"""Other people's HELICS fields: how they leave, wait and spell their keys."""

import json
import sys

import psutil
import pytest

from gridmend.bus.helics.config import federate_config
from gridmend.errors import InputError
from gridmend.runtime.launch import Joining
from gridmend.runtime.ports import free_ports
from tests.bus.lab import CASE
from tests.support import ROOT

EXAMPLE = (ROOT / "examples/helics_field.py").read_text()
POINTS = (ROOT / "examples/helics_points.csv").read_text()
LEAVING = "    h.helicsFederateDisconnect(federate)\n"
CREATING = '    federate = h.helicsCreateValueFederate("village", info)\n'


def federation(lab, field=EXAMPLE, points=POINTS):
    (lab.folder / "field.py").write_text(field)
    (lab.folder / "points.csv").write_text(points)
    port = free_ports()
    field = lab.start(sys.executable, "field.py", f"--port={port}", env={"PYTHONPATH": ROOT / "examples"})
    options = ("--bus=helics", f"--helics-broker=127.0.0.1:{port}", "--mode=auto", "--points=points.csv")
    return lab.gridmend("agent", CASE, *options).ends_with(0), field.ends_with(0)


def test_the_federation_ends_when_the_field_asks_for_the_end_of_time(lab):
    waiting = "    while h.helicsFederateRequestTime(federate, h.HELICS_TIME_MAXTIME) < 9e9:\n        pass\n"
    assert LEAVING in EXAMPLE
    agent, _ = federation(lab, EXAMPLE.replace(LEAVING, waiting + LEAVING))
    assert "1300 of 2100 kW is restored" in agent


def test_a_field_may_wait_for_the_current_time_update(lab):
    flag = "    h.helicsFederateInfoSetFlagOption(info, h.HELICS_FLAG_WAIT_FOR_CURRENT_TIME_UPDATE, True)\n"
    assert CREATING in EXAMPLE
    agent, _ = federation(lab, EXAMPLE.replace(CREATING, flag + CREATING))
    assert "1300 of 2100 kW is restored" in agent


@pytest.mark.parametrize(
    "config",
    [
        {"wait_for_current_time_update": True},
        {"waitForCurrentTimeUpdate": 1},
        {"flags": ["wait_for_current_time_update"]},
    ],
)
def test_that_flag_is_refused_by_name_for_gridmends_own_federates(tmp_path, config):
    (path := tmp_path / "agent.json").write_text(json.dumps(config))
    with pytest.raises(InputError, match="wait_for_current_time_update cannot be used"):
        federate_config(Joining(bus="helics", helics_config=path), "agent")


def test_a_key_that_nobody_publishes_is_named(lab):
    agent, _ = federation(lab, points=POINTS.replace("lab/south_sw1/fault", "lab/south_sw1/flaut"))
    assert 'no federate publishes \\"lab/south_sw1/flaut\\"' in agent


def test_a_broker_is_waited_for_past_the_limit_of_helics_itself(lab):
    port = free_ports()
    agent = lab.gridmend("agent", CASE, "--bus=helics", f"--helics-broker=127.0.0.1:{port}", "--join-s=120")
    with pytest.raises(psutil.TimeoutExpired):
        agent.wait(42)
    lab.helics_broker(1, port=port)
    agent.says("joined the federation")


def test_the_watchdog_frees_its_queries(lab):
    script = """
import helics, psutil
from gridmend.bus.helics.watchdog import Watchdog
broker = helics.helicsCreateBroker("inproc", "b", "-f1")
federate = helics.helicsCreateValueFederateFromConfig('{"name": "me", "core_type": "inproc", "broker": "b"}')
watchdog = Watchdog(helics.helicsFederateGetCore(federate), "me")
def grown_by(queries):
    before = psutil.Process().memory_info().rss
    assert all(watchdog.ask("root", "federates") is not None for _ in range(queries))
    return psutil.Process().memory_info().rss - before
grown_by(2000)
print("bytes a query:", grown_by(10000) / 10000, flush=True)
import os; os._exit(0)
"""
    assert float(lab.start(sys.executable, "-c", script).ends_with(0).split()[-1]) < 90  # an unfreed one takes 900
