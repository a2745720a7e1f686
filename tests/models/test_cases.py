"""Small models, each in a folder with its right answer. All are two feeders and a tie, with one thing changed."""

import json
import tomllib
from pathlib import Path

import pytest

from tests.cli.conftest import gridmend  # noqa: F401
from tests.control import rig
from tests.support import referee

FOLDER = Path(__file__).parent / "cases"
CASES = {path.parent: tomllib.loads(path.read_text()) for path in sorted(FOLDER.glob("*/expected.toml"))}


def cases_with(key):
    chosen = [pytest.param(folder / one["input"], one, id=folder.name) for folder, one in CASES.items() if key in one]
    assert chosen
    return pytest.mark.parametrize(("case", "expected"), chosen)


@cases_with("fault")
def test_the_plan(gridmend, case, expected):  # noqa: F811
    at = expected.get("at")
    code, out, _ = gridmend("plan", case, "--fault", expected["fault"], "--json", *(["--at", at] if at else []))
    plan = json.loads(out)
    assert (code, plan["verified"]) == (0, True)
    assert (plan["restored_kw"], plan["outage_kw"]) == (expected["restored_kw"], expected["outage_kw"])
    commands = [f"{step['action']} {step['device']}" for step in plan["steps"] if step["purpose"] != "event"]
    assert commands == expected.get("commands", commands)
    assert [words for words in expected.get("says", ()) if words not in out] == []
    if expected.get("plain_opendss_reads_it", True):
        verdict = referee(case, plan["steps"], at)
        assert (verdict["broken"], verdict["restored_kw"]) == ([], expected["restored_kw"])


@cases_with("fault")
def test_the_agent_against_the_simulator(case, expected):
    world = rig.run(rig.fault(expected["fault"]), case=case, at=expected.get("at"))
    assert (rig.restored_kw(world), world.field.state.outage_kw) == (expected["restored_kw"], expected["outage_kw"])
    assert rig.notices(world, "failure") == rig.notices(world, "interlock") == []
    if expected.get("plain_opendss_reads_it", True):
        assert referee(case, world.field.executed, expected.get("at"))["broken"] == []


@cases_with("check_says")
def test_what_check_says(gridmend, case, expected):  # noqa: F811
    code, out, _ = gridmend("check", case)
    assert (code, [words for words in expected["check_says"] if words not in out]) == (0, [])


@cases_with("refused")
def test_a_model_that_does_not_solve(gridmend, case, expected):  # noqa: F811
    code, _, err = gridmend("check", case)
    assert code == 2
    assert expected["refused"] in err
