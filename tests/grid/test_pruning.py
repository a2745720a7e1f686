"""With many substations, the undisturbed ones are left out of the engine, and nothing else changes."""

import random

import pytest

from gridmend.grid.opendss import pruning
from gridmend.grid.opendss.power_flow import PowerFlow
from gridmend.grid.state import GridState
from gridmend.grid.steps import Step
from tests.planning.networks import planner_for, regulator, section, tie, write_case
from tests.support import referee

NAMES = "abcdefgh"


@pytest.fixture
def case(tmp_path):
    model = []
    for name in NAMES:
        model += [f"New Vsource.{name} bus1={name} basekv=12.47 pu=1.01", *section(f"{name}0", name, 500, km=4)]
        model += regulator(f"{name}r", f"{name}0", "reversible=yes revvreg=123 revband=2")
        model += section(f"{name}1", f"{name}r", 900, km=3)
        model += [
            f"New PVSystem.{name} bus1={name}1 kv=12.47 kva=200 pmpp=200",
            f"New Capacitor.{name} bus1={name}1 kv=12.47 kvar=300",
        ]
    ties = [f"tie_{name}" for name in NAMES[1:]]
    for name, one, other in zip(ties, NAMES, NAMES[1:], strict=False):
        model += tie(name, f"{one}1", f"{other}1")
    return write_case(tmp_path, model, '[[generators]]\nname = "dg"\nbus = "e1"\nkw = 3000\nkvar = 1500', ties)


def test_gives_the_power_flow_of_the_whole_model(case, monkeypatch):
    pruned = PowerFlow.load(case)
    monkeypatch.setattr(pruning, "FEWEST_SOURCES", 99)
    whole, rng = PowerFlow(pruned.network), random.Random(1)
    for _ in range(80):
        name, state = rng.choice(NAMES[1:]), GridState.normal(pruned.network)
        steps = rng.choice(
            [
                [("trip", f"Line.sw_{name}0"), ("close", f"Line.tie_{name}")],
                [("open", f"Capacitor.{name}"), ("set", f"RegControl.{name}r", 3)],
                [("trip", "Line.sw_e1"), ("start", "Generator.dg")],
                [("trip", f"Vsource.{name}")],
            ]
        )
        start = rng.choice([None, pruned.normal.controls])
        for at_s, step in enumerate(steps):
            state = state.after(Step(600 * at_s, *step))
            ours, theirs = (flow.solve(state, start=None if at_s else start) for flow in (pruned, whole))
            assert ours.controls == theirs.controls
            assert ours.v_pu == pytest.approx(theirs.v_pu, abs=2e-4)
            assert ours.loading == pytest.approx(theirs.loading, abs=2e-4)
            assert ours.supplied_kva == pytest.approx(theirs.supplied_kva, abs=1)
    assert pruned._engine.Circuit.NumNodes() < 0.8 * whole._engine.Circuit.NumNodes()


def test_the_referee_accepts_plans_across_substations(case):
    plan = planner_for(case).plan_faults(["Line.c0", "Line.g0"])
    verdict = referee(case, plan.steps)
    assert (verdict["ok"], verdict["restored_kw"]) == (True, 1800)
