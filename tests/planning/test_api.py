"""The public Python API, and verification of steps that someone else wrote."""

import json
import re
import subprocess
import sys

import pytest

import gridmend
from tests.planning.networks import write_case
from tests.planning.test_method import two_feeders
from tests.support import DEMO, ROOT, referee

TRIP = [(0, "fault", "Line.a0"), (0, "trip", "Line.sw_a0")]


def written(*steps):
    return [dict(zip(("at_s", "action", "device", "value"), step, strict=False)) for step in steps]


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    model = [*two_feeders(spare_amps=110), "New Line.one phases=1 bus1=a1.1 bus2=b0.1 switch=yes"]
    return write_case(tmp_path_factory.mktemp("api"), model, '[switches]\nlocked = ["Line.sw_b0"]', ["tie", "one"])


@pytest.fixture(scope="module")
def grid(case):
    return gridmend.load_case(str(case))


def test_the_documented_example_runs(monkeypatch, capsys):
    monkeypatch.chdir(ROOT)
    code, output = re.findall(r"```(?:python|text)\n(.*?)```", (ROOT / "docs/api.md").read_text(), re.S)[:2]
    exec(code, {})
    assert capsys.readouterr().out == output


def test_every_public_name_imports_and_is_documented():
    page = (ROOT / "docs/api.md").read_text()
    assert [name for name in gridmend.__all__ if getattr(gridmend, name).__name__ not in page] == []


def test_a_plan_verifies_after_a_trip_through_json(grid):
    plan = grid.plan("line.A0")
    verdict = grid.verify(json.loads(json.dumps(plan.to_dict()))["steps"])
    assert verdict.ok
    assert [flow.restored_kw for flow in verdict.predictions] == [0, 0, 0, 1000]


@pytest.mark.parametrize(
    ("steps", "cause"),
    [
        ([*TRIP, (5, "close", "Line.tie")], "faulted section of Line.a0 is energized"),
        ([(0, "close", "Line.tie")], "closes a loop"),
        ([*TRIP, (0, "open", "Line.sw_a1"), (5, "close", "Line.one")], "only some of its phases"),
        ([*TRIP, (0, "open", "Line.sw_a1"), (1800, "close", "Line.tie")], "Line.b0 at 1"),
        ([*TRIP, (0, "open", "Line.sw_a1"), (4, "close", "Line.tie")], "too soon"),
        ([(0, "open", "Line.sw_a2"), (31, "close", "Line.tie")], "stays out too long"),
        ([(0, "open", "Line.sw_b0"), (5, "close", "Line.tie")], "locked"),
        ([*TRIP, (0, "open", "Line.sw_a1"), (5, "close", "Line.tie"), (10, "open", "Line.sw_a2")], "just restored"),
    ],
)
def test_verify_finds_what_the_referee_finds(case, grid, steps, cause):
    assert any(cause in text for text in grid.verify(written(*steps)).broken)
    assert not referee(case, written(*steps))["ok"]


@pytest.mark.parametrize(
    ("steps", "message"),
    [
        ([(0, "open", "Line.sw_a3")], 'step 1: no device is named "Line.sw_a3". Did you mean'),
        ([(0, "open", "Line.a0")], 'Line.a0 has no action "open"'),
        ([(0, "shut", "Line.tie")], "action"),
        ([(5, "open", "Line.tie"), (0, "open", "Line.tie")], "step 2: at_s is before"),
    ],
)
def test_verify_refuses_steps_that_make_no_sense(grid, steps, message):
    with pytest.raises(gridmend.InputError, match=re.escape(message)):
        grid.verify(written(*steps))


def test_a_misspelt_option_is_refused(grid):
    with pytest.raises(gridmend.InputError, match="deadline_s"):
        grid.plan("Line.a0", deadline=3)


def test_a_program_can_plan_and_then_set_up_a_helics_federate():
    program = f"""
import gridmend
gridmend.load_case({str(DEMO)!r}).plan("Line.alder_19")
import helics
print(helics.helicsCreateCore("inproc", "core", "--brokerport=23405 --timeout=1s") is not None)
"""
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=False)
    assert run.stdout.strip() == "True", run.stderr
