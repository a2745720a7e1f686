"""The agent and the simulator in federations that other people set up."""

import json
import shutil
from collections import defaultdict

import pytest

from gridmend.bus.helics.config import federate_config
from gridmend.errors import InputError
from gridmend.runtime.launch import Joining
from gridmend.runtime.ports import free_ports
from tests.bus.lab import CASE, HELICS_PROGRAMS, RESTORABLE_KW, SCENARIO, steps_of, summary_of
from tests.support import ROOT, referee

AGENT = ("agent", CASE, "--mode=auto", "--no-journal")
SIMULATOR = ("sim", CASE, SCENARIO, "--out=out")
FIELD = "gridmend/default/field"


def recorded(path):
    """The values in helics_recorder's file, by key."""
    values = defaultdict(list)
    for line in path.read_text().splitlines():
        if not line.startswith("#"):
            values[line.split()[1]].append(float(line.split()[-1].strip('"')))
    return values


def closes_at_s(folder):
    return next(step["at_s"] for step in steps_of(folder) if step["device"] == "Line.tie")


def test_the_shipped_runner_file_runs_and_the_recorder_reads_the_grid(lab):
    configs, port = shutil.copytree(ROOT / "configs", lab.folder / "configs"), free_ports()
    runner = json.loads((configs / "helics/runner.json").read_text())
    broker, *federates = runner["federates"]
    broker["exec"] += f" --port={port} --portstart={port + 2}"  # the default port may be somebody else's
    for federate in federates:
        is_ours = federate["exec"].startswith("gridmend")
        federate["exec"] += f" --helics-broker=127.0.0.1:{port}" if is_ours else f" --brokerport={port}"
    (configs / "helics/runner.json").write_text(json.dumps(runner))
    lab.start("helics", "run", "--path=configs/helics/runner.json").ends_with(0)

    assert summary_of(configs / "helics/out")["restored_kw"] == RESTORABLE_KW
    values = recorded(configs / "helics/recorded.txt")
    assert values[f"{FIELD}/restored_kw"][-1] == RESTORABLE_KW
    assert 0.95 < min(values[f"{FIELD}/v_min_pu"]) < 1.05
    assert max(values[f"{FIELD}/cold_kw"]) > 0
    assert values[f"{FIELD}/feeder/Line.north_breaker/kw"][0] == pytest.approx(2100, rel=0.1)  # the feeder's load


def test_the_source_voltage_follows_a_subscription_and_units_convert(lab):
    broker = lab.helics_broker(4)  # HELICS's default timing, which the other tests do not use
    (lab.folder / "player.txt").write_text("1 transmission/v_pu double 1.02\n")
    heard = [
        {"key": f"{FIELD}/source/Vsource.source/v_pu"},
        {"key": f"{FIELD}/restored_kw", "unit": "MW", "type": "double"},
    ]
    (lab.folder / "recorder.json").write_text(json.dumps({"name": "recorder", "subscriptions": heard}))
    lab.start(HELICS_PROGRAMS / "helics_player", "player.txt", f"--brokerport={broker.port}")
    recorder = lab.start(
        HELICS_PROGRAMS / "helics_recorder", "recorder.json", f"--brokerport={broker.port}", "-o", "r.txt"
    )
    agent = lab.gridmend(*AGENT, *broker.options)
    lab.gridmend(*SIMULATOR, *broker.options, "--source-voltage=transmission/v_pu").ends_with(0)
    for process in (agent, recorder, broker):
        process.ends_with(0)
    values = recorded(lab.folder / "r.txt")
    before, after = values[heard[0]["key"]][:2]
    assert abs(before - 1.02) > 0.009
    assert after == pytest.approx(1.02, abs=0.008)
    assert values[heard[1]["key"]][-1] == pytest.approx(RESTORABLE_KW / 1000)


def test_a_solve_can_be_charged_simulated_time(lab):
    lab.gridmend("cosim", CASE, SCENARIO, "--bus=helics", "--solve-delay=100", "--out=out").ends_with(0)
    steps = steps_of(lab.folder / "out")
    assert next(step["at_s"] for step in steps if step["action"] == "open") == 10  # isolation waits for no solver
    assert 110 <= closes_at_s(lab.folder / "out") <= 130
    assert referee(CASE, steps)["ok"]


def test_a_solve_can_be_charged_the_time_that_it_took(lab):
    case = lab.folder / "case.toml"
    text = CASE.read_text().replace('model = "', f'model = "{CASE.parent}/')
    case.write_text(text.replace("# operate_s = 5", "operate_s = 0"))
    lab.gridmend("cosim", case, SCENARIO, "--bus=helics", "--solve-delay=measured", "--out=out").ends_with(0)
    assert 10 < closes_at_s(lab.folder / "out") < 10 + summary_of(lab.folder / "out")["wall_s"]


@pytest.mark.parametrize(
    "effect",
    [
        {"operation": "delay", "properties": {"name": "delay", "value": 1.5}},
        {"operation": "random_drop", "properties": {"name": "prob", "value": 0.15}},
    ],
    ids=["delay", "loss"],
)
def test_filters_on_both_endpoints_are_survived(lab, effect):
    broker = lab.helics_broker(2, "--globaltime")
    for role in ("agent", "field"):
        endpoint = f"gridmend/default/{role}"
        filters = [{"name": f"{role}-link", "sourcetargets": endpoint, **effect}]
        config = {"endpoints": [{"name": endpoint, "global": True}], "filters": filters}
        (lab.folder / f"{role}.json").write_text(json.dumps(config))
    agent = lab.gridmend(*AGENT, *broker.options, "--helics-config=agent.json")
    simulator = lab.gridmend(*SIMULATOR, *broker.options, "--helics-config=field.json", "--until-s=400")
    simulator.ends_with(0)
    log, steps = agent.ends_with(0), steps_of(lab.folder / "out")
    assert referee(CASE, steps)["ok"]
    assert summary_of(lab.folder / "out")["restored_kw"] == RESTORABLE_KW
    if effect["operation"] == "delay":
        assert next(step["at_s"] for step in steps if step["action"] == "open") >= 13
    else:
        assert "is missing" in log


def test_a_configuration_may_have_comments_and_any_spelling_of_keys(tmp_path):
    path = tmp_path / "federate.json"
    path.write_bytes(b'\xef\xbb\xbf{\r\n // mine\r\n "coreType": "tcp", /* x */ "broker": "tcp://elsewhere"\r\n}')
    config = federate_config(Joining(helics_config=path), "agent")
    assert config.pop("core_init_string") == "--timeout=61000ms --networktimeout=61000ms"
    assert config == {"name": "agent", "log_level": "error", "coreType": "tcp", "broker": "tcp://elsewhere"}
    moved = federate_config(Joining(helics_config=path, helics_broker="here:5"), "agent")
    assert (moved.get("broker"), moved["broker_address"], moved["broker_port"]) == (None, "tcp://here", 5)


@pytest.mark.parametrize(
    ("text", "cause"),
    [("{\n,}", "line 2"), ("[]", "JSON object"), ("[" * 100_000, "nested")],
    ids=["syntax", "list", "deep"],
)
def test_a_bad_configuration_names_its_file(tmp_path, text, cause):
    (path := tmp_path / "federate.json").write_text(text)
    with pytest.raises(InputError, match=rf"federate\.json.*{cause}"):
        federate_config(Joining(helics_config=path), "agent")
