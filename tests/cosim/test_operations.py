"""A running agent and simulator in real time, worked from the command line."""

import json
import re
import signal
import urllib.request

import pytest
from prometheus_client.parser import text_string_to_metric_families

from gridmend import cli
from gridmend.bus.inbox import Packet
from gridmend.bus.mqtt.client import OperatorClient
from tests.bus.lab import CASE, RESTORABLE_KW, SCENARIO, steps_of, summary_of, until
from tests.support import referee


@pytest.fixture
def run(capfd):
    def in_this_process(*arguments, code=0):
        with pytest.raises(SystemExit) as ended:
            cli.main([str(argument) for argument in arguments])
        printed = capfd.readouterr()
        assert code is None or ended.value.code == code, printed
        return printed.out + printed.err

    return in_this_process


def metrics(port):
    with urllib.request.urlopen(f"http://127.0.0.1:{port}/metrics") as response:
        families = text_string_to_metric_families(response.read().decode())
    return {(each.name, *each.labels.values()): each.value for family in families for each in family.samples}


def test_an_operator_takes_a_fault_through_approval_to_restoration_and_back_to_normal(lab, run):
    broker = lab.broker("mosquitto")
    on, port = broker.option, broker.port + 1

    def status():
        return json.loads(run("status", "--json", on))

    agent = lab.gridmend("agent", CASE, on, f"--metrics-port={port}")
    agent.says("joined the broker")
    assert status()["mode"] == "advisory"
    assert "no snapshot" in run("health", f"--port={port}", code=1)
    simulator = lab.gridmend("sim", CASE, on, "--speed=5", "--scan-s=1", "--out=out")
    until(lambda: status()["phase"] == "watching")
    assert run("health", on) == run("health", f"--port={port}") == "Healthy\n"

    assert 'Did you mean "Line.n3_n4"' in run("inject", "fault", "Line.n3_n44", on, code=2)
    assert "Line.nowhere" in run("tag", "Line.nowhere", on, code=1)
    run("tag", "line.TIE", "--kind=do-not-operate", "--note=[red]crew\x1b[2J", "--operator=ann", on)
    assert "Tag: Line.tie, do-not-operate, by ann: [red]crew\\x1b[2J" in run("status", on)
    run("untag", "Line.tie", on)

    run("inhibit", "--feeder=line.NORTH_breaker", "--note=shedding", "--operator=ann", on)
    run("mode", "help", "--feeder=Line.south_breaker", on)
    run("mode", "auto", "--for-s=900", on)
    assert [block["kind"] for block in status()["blocks"]] == ["inhibit", "mode", "auto_limit"]
    assert "inhibited in the feeder of Line.north_breaker, by ann: shedding" in run("status", on)
    assert "no feeder head" in run("inhibit", "--feeder=Line.tie", on, code=1)
    run("inhibit", "--feeder=Line.north_breaker", "--lift", on)
    run("mode", "auto", "--feeder=Line.south_breaker", on)
    run("mode", "auto", "--for-s=inf", on)
    run("mode", "advisory", on)
    assert status()["blocks"] == []

    run("inject", "fault", "Line.n3_n4", on)
    until(lambda: status()["awaiting"])
    run("approve", "no-such-plan", on, code=1)
    run("reject", "--note=not yet", on)
    assert not status()["awaiting"]
    run("stop", on)
    assert "stopped" in run("status", on)
    assert metrics(port).get(("gridmend_agent_events_total", "commands"), 0) == 0
    run("mode", "advisory", on)

    def approve_what_waits():
        if offer := re.search(r'"gridmend approve (\S+)"', run("status", on)):
            run("approve", offer[1], on, code=None)
        return status()["restored_kw"] == RESTORABLE_KW

    until(approve_what_waits, "restoration")
    with OperatorClient(broker.address, "default") as client:
        client.publish(Packet("gridmend/default/operator/approve", b"yes please"))
    until(lambda: metrics(port).get(("gridmend_messages_dropped_total", "malformed")) == 1)
    assert metrics(port)["gridmend_agent_restored_kw",] == RESTORABLE_KW

    run("mode", "auto", on)
    run("inject", "repair", "Line.n3_n4", on)
    until(lambda: (now := status())["plan"]["goal"] == "normal" and now["phase"] == "watching", "the return to normal")
    for process in (agent, simulator):
        process.terminate()
        assert all(json.loads(line)["version"] == 1 for line in process.ends_with(0).splitlines())
    assert referee(CASE, steps_of(lab.folder / "out"))["ok"]
    pacing = summary_of(lab.folder / "out")["pacing"]
    assert pacing["scans"] == pytest.approx(summary_of(lab.folder / "out")["simulated_s"], abs=1)
    assert summary_of(lab.folder / "out")["speed"] <= 5
    assert "No agent" in run("status", on, "--wait-s=0.2", code=1)
    assert "nothing answers" in run("health", f"--port={port}", code=1)


@pytest.mark.parametrize("victim", ["broker", "simulator"])
def test_a_restart_in_the_middle_of_a_plan_is_survived(lab, victim):
    broker = lab.broker("mosquitto")
    (scenario := lab.folder / "slow.toml").write_text(SCENARIO.read_text() + "\n[telemetry]\nscan_s = 0.05\n")
    simulate = ("sim", CASE, scenario, broker.option, "--out=out", "--state=state.json")
    lab.gridmend("agent", CASE, "--mode=auto", broker.option)
    simulator = lab.gridmend(*simulate)
    simulator.says('"action": "open"')
    if victim == "broker":
        broker.kill()
        broker.wait()
        lab.broker("mosquitto", broker.port)
    else:
        simulator.kill()
        simulator = lab.gridmend(*simulate)
    simulator.ends_with(0)
    steps = steps_of(lab.folder / "out")
    assert referee(CASE, steps)["ok"]
    assert len({(step["action"], step["device"]) for step in steps}) == len(steps)
    assert summary_of(lab.folder / "out")["restored_kw"] == RESTORABLE_KW


@pytest.mark.parametrize("command", [["agent", CASE], ["sim", CASE], ["stop"]])
def test_a_broker_that_is_not_there_is_bad_input(lab, command):
    broker = lab.broker("mosquitto")
    broker.kill()
    broker.wait()
    assert f"{broker.port}: Connection refused" in lab.gridmend(*command, broker.option).ends_with(2)


def test_a_paced_helics_run_takes_injections_and_serves_its_console(lab, run):
    (lab.folder / "quiet.toml").write_text("")
    cosim = lab.gridmend("cosim", CASE, "quiet.toml", "--bus=helics", "--speed=5", "--console", "--out=out")
    cosim.says("Ctrl-C")
    on = f"--broker={re.search(r'mqtt://[0-9.]+:[0-9]+', cosim.output)[0]}"
    with urllib.request.urlopen(re.search(r"http://\S+", cosim.output)[0]) as page:
        assert b"Gridmend" in page.read()
    until(lambda: "Healthy" in run("health", on, code=None))
    run("inject", "fault", "Line.n3_n4", on)
    until(lambda: json.loads(run("status", "--json", on))["restored_kw"] == RESTORABLE_KW)
    cosim.send_signal(signal.SIGINT)
    assert "scans overran" in cosim.ends_with(0)
    assert referee(CASE, steps_of(lab.folder / "out"))["ok"]
    assert summary_of(lab.folder / "out")["speed"] <= 5
