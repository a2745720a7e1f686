"""On random feeders, faults, loads and rules, the referee accepts every plan, and the way back to normal."""

import random

import pytest

from gridmend.grid.steps import Step
from gridmend.planning.plan import Situation
from tests.planning.enumeration import after
from tests.planning.networks import planner_for, random_case
from tests.support import referee


def storm(folder, seed):
    case, lines = random_case(folder, seed, rich=True, length=4)
    rng, planner = random.Random(seed), planner_for(case)
    faults = {rng.choice(lines[::4]), *rng.sample(lines, rng.choice([0, 0, 1]))}
    plan = planner.plan_faults(sorted(faults), rng.choice([0, 0, 600, 3600]))
    repairs = [Step(plan.steps[-1].at_s + 9000, "repair", step.device) for step in plan.steps if step.action == "fault"]
    repaired = after(planner, [*plan.steps, *repairs])
    back = planner.plan(Situation(repaired.state, controls=repaired.flow.controls, to_normal=True))
    return case, plan, [*plan.steps, *repairs, *back.steps]


def test_the_referee_accepts_every_plan(tmp_path):
    storms = [storm(tmp_path / str(seed), seed) for seed in range(60)]

    verdicts = [referee(case, plan.steps) for case, plan, _ in storms]
    with_repairs = [referee(case, steps) for case, _, steps in storms]

    assert [verdict["broken"] for verdict in verdicts + with_repairs] == [[]] * 120
    assert [v["restored_kw"] for v in verdicts] == pytest.approx([plan.restored_kw for _, plan, _ in storms], abs=0.01)
    assert [v["blinked_kw"] for v in verdicts] == pytest.approx([plan.blinked_kw for _, plan, _ in storms], abs=0.01)
    assert sum(verdict["restored_kw"] > 0 for verdict in verdicts) >= 30
