"""The closed loop on the public feeders and on those that are shipped, judged by the referee."""

import pytest

from tests.bus.lab import steps_of, summary_of
from tests.support import BARE_DEMO, ROOT, feeder, referee


def scenario(lab, faults):
    path = lab.folder / "scenario.toml"
    path.write_text("".join(f'[[events]]\nat_s = 10\naction = "fault"\ndevice = "{name}"\n' for name in faults))
    return path


def cosim(lab, case, faults, bus, out):
    lab.gridmend("cosim", case, scenario(lab, faults), "--bus", bus, "--out", out).ends_with(0)
    return lab.folder / out


@pytest.mark.parametrize(
    ("case", "faults", "least_kw", "buses"),
    [
        ("ieee123/case.toml", ["Line.L83"], 320, ["helics", "helics"]),
        ("four_feeder_1069/study.toml", ["Line.d_241_159"], 2900, []),
        ("four_feeder_1069/study.toml", ["Line.b_193_195", "Line.d_105_191"], 4750, ["helics"]),
        ("ieee9500/case.toml", ["Line.ln5775442-1"], 3165, ["helics"]),
        (BARE_DEMO, ["Line.alder_6"], 4900, ["helics"]),
    ],
    ids=["ieee123", "scenario 1", "scenario 3", "ieee9500", "demo"],
)
def test_the_referee_accepts_what_was_done_and_each_bus_does_the_same(lab, case, faults, least_kw, buses):
    out = cosim(lab, feeder(case), faults, "mqtt", "mqtt")
    verdict = referee(feeder(case), steps_of(out))
    assert verdict["ok"], verdict
    assert verdict["restored_kw"] >= least_kw
    assert summary_of(out)["restored_kw"] == pytest.approx(verdict["restored_kw"], abs=0.1)
    for number, bus in enumerate(buses):
        again = cosim(lab, feeder(case), faults, bus, f"again-{number}")
        assert (again / "executed.json").read_bytes() == (out / "executed.json").read_bytes()


@pytest.mark.parametrize("first", ["agent", "sim"])
@pytest.mark.parametrize(
    ("name", "fault", "kw"), [("ieee123/case.toml", "Line.L83", 320), (ROOT / "configs/case.toml", "Line.n3_n4", 1300)]
)
def test_processes_started_apart_on_mosquitto_do_the_same_in_either_order(lab, name, fault, kw, first):
    case, broker = feeder(name), lab.broker("mosquitto")
    arguments = {"agent": ["--mode=auto"], "sim": [scenario(lab, [fault]), "--out=apart"]}
    processes = {}
    for role in sorted(arguments, key=lambda role: role != first):
        processes[role] = lab.gridmend(role, case, *arguments[role], broker.option)
        processes[role].says("joined the broker")
    processes["sim"].ends_with(0)
    steps = steps_of(lab.folder / "apart")
    verdict = referee(case, steps)
    assert verdict["ok"]
    assert verdict["restored_kw"] == pytest.approx(kw)
    assert [step["at_s"] for step in steps if step["action"] != "trip"][:2] == [10, 10]  # isolation takes no time
