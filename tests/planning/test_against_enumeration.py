"""With no gap allowed, each stage finds what trying everything finds."""

import random

import pytest

from gridmend.grid.case import Planning
from tests.planning.enumeration import after, best_configurations, best_energy, energy
from tests.planning.networks import planner_for, random_case

EXACT = Planning(gap=0, deadline_s=200)


def exact_plan(folder, seed, **shape):
    case, faults = random_case(folder, seed, **shape)
    planner = planner_for(case)
    heads = [fault for fault in faults if fault.endswith("0")]
    plan = planner.plan_faults([random.Random(seed).choice(heads)], options=EXACT)
    count = sum(purpose in ("event", "isolate") for purpose in plan.purposes)
    return planner, plan, after(planner, plan.steps[:count]), plan.steps[count:]


@pytest.mark.parametrize("seed", range(24))
def test_stage_one_equals_enumeration_of_all_switch_states(tmp_path, seed):
    planner, plan, isolated, _ = exact_plan(tmp_path, seed, feeders=3 - seed % 2, length=2 + seed % 2)
    network, end = planner.network, after(planner, plan.steps).state

    worth, generators, operations = next(best_configurations(planner, isolated))

    assert plan.verdict.ok
    assert (network.load_kw * network.load_weight)[end.outaged & end.served].sum() == pytest.approx(worth)
    assert len(end.started) == generators
    if not network.load_switches:  # with them, one line switch may stand in for several
        assert plan.operations == operations


def test_stage_two_equals_enumeration_of_all_orders(tmp_path):
    compared = transfers = 0
    for seed in range(100, 280):
        rules = {"loads": {"switchable": []}, "switches": {"transfer": ["open", "closed"][seed % 2]}}
        planner, plan, isolated, commands = exact_plan(tmp_path / str(seed), seed, rules=rules)
        if 3 <= len(commands) <= 5:
            assert energy(planner, isolated, commands) == pytest.approx(best_energy(planner, isolated, commands)), seed
            compared, transfers = compared + 1, transfers + ("transfer" in plan.purposes)
    assert compared >= 10
    assert transfers >= 3
