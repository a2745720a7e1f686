"""What holds for every plan of the search: on random feeders, on the demo, and where voltage binds."""

import random
from dataclasses import replace
from itertools import count, product

import pytest

import gridmend
from benchmarks.countryside import write_countryside
from gridmend.grid.case import Planning
from gridmend.grid.screening.power_flow import Screen
from gridmend.grid.steps import Step
from gridmend.planning import solver
from gridmend.planning.plan import Situation
from gridmend.planning.search.rehearsal import Rehearsal
from tests.planning.enumeration import after, best_configurations
from tests.planning.networks import planner_for, random_case, regulator, section, tie, write_case
from tests.support import DEMO, referee

PATIENT = {"deadline_s": 250}
WARM = "[cold_load]\npeak = 1\n"


def random_plan(folder, seed, **shape):
    case, lines = random_case(folder, seed, **shape)
    planner = planner_for(case)
    return planner, planner.plan_faults([random.Random(seed).choice([line for line in lines if line[-1] in "01"])])


def restored_if_safe(planner, steps):
    verdict = planner.verify(Situation(planner.verifier.normal), steps)
    return verdict.settled.restored_kw if verdict.ok else -1


def isolation_of(plan):
    return [step for step, why in zip(plan.steps, plan.purposes, strict=True) if why in ("event", "isolate")]


def needless_operations(planner, plan):
    operations = [step for step in plan.steps[len(isolation_of(plan)) :] if step.device.startswith(("Line.", "Gen"))]
    without = {str(one): [step for step in plan.steps if step is not one] for one in operations}
    return [name for name, steps in without.items() if restored_if_safe(planner, steps) >= plan.restored_kw - 0.01]


def test_no_operation_can_be_left_out(tmp_path):
    plans = [random_plan(tmp_path / str(seed), seed, rich=True, length=4) for seed in range(60)]
    demo = planner_for(DEMO)
    plans += [(demo, demo.plan_faults([line])) for line in ("Line.alder_2", "Line.birch_7", "Line.maple_5")]
    assert [needless_operations(*planned) for planned in plans] == [[]] * len(plans)
    assert sum(plan.operations > 2 for _, plan in plans) >= 8


def test_no_plan_is_worse_than_opening_one_switch_and_closing_one_tie(tmp_path):
    """Weights are taken off, so that kW compare."""
    better = 0
    for seed in range(60):
        case, lines = random_case(tmp_path / str(seed), seed, length=4)
        case.write_text(case.read_text().replace("= 3\n", "= 1\n").replace("= 10\n", "= 1\n"))
        planner = planner_for(case)
        plan, network = planner.plan_faults([lines[0]]), planner.network
        isolation = isolation_of(plan)
        state, at_s = after(planner, isolation).state, isolation[-1].at_s
        openings = [[Step(at_s + 5, "open", name)] for name in sorted(state.closed) if name.startswith("Line.sw_a")]
        closings = [Step(at_s + 10, "close", name) for name in network.switches if name.startswith("Line.tie")]
        closings += [Step(at_s + 10, "start", name) for name in network.generators]
        ways = ([*isolation, *opening, closing] for opening, closing in product([[], *openings], closings))
        floor_kw = max(0, *(restored_if_safe(planner, steps) for steps in ways))
        assert plan.restored_kw >= floor_kw - 0.01, seed
        better += plan.restored_kw > floor_kw + 0.01
    assert better >= 5


def test_the_gap_is_a_bound_even_for_the_least_effort(tmp_path):
    short = 0
    for seed in range(24):
        case, lines = random_case(tmp_path / str(seed), seed, feeders=2)
        planner = planner_for(case)
        plan = planner.plan_faults([lines[0]], options=Planning(effort=1e-6))
        network, end = planner.network, after(planner, plan.steps).state
        best, _, _ = next(best_configurations(planner, after(planner, isolation_of(plan))))
        restored = (network.load_kw * network.load_weight)[end.outaged & end.served].sum()
        assert restored >= (1 - plan.gap) * best - 0.01, seed
        assert (plan.gap > 0) == (plan.restored_kw < plan.reachable_kw - 0.01), seed
        short += plan.gap > 0
    assert short >= 5


@pytest.fixture(scope="module")
def countryside(tmp_path_factory):
    return write_countryside(tmp_path_factory.mktemp("countryside"), buses=3000)


@pytest.mark.parametrize("system", ["demo", "countryside"])
def test_plans_are_the_same_in_any_order(system, countryside):
    case = DEMO if system == "demo" else countryside
    faults = ["Line.a3_0", "Line.d1_0", "Line.b5_0", "Line.c8_0"]
    faults = ["Line.alder_6", "Line.birch_7", "Line.cedar_15", "Line.maple_19"] if system == "demo" else faults
    alone = {fault: gridmend.load_case(case).plan(fault, **PATIENT).steps for fault in faults}
    grid, order = gridmend.load_case(case), random.Random(0).sample(2 * faults, 2 * len(faults))
    assert [grid.plan(fault, **PATIENT).steps for fault in order] == [alone[fault] for fault in order]


def test_long_feeders_with_regulators_in_series_get_most_of_their_load_back(countryside):
    grid = gridmend.load_case(countryside)
    faults = [f"Line.{feeder}{number}_0" for feeder in "ac" for number in (1, 4, 8)]
    plans = [grid.plan(fault, effort=effort, **PATIENT) for fault in faults for effort in (0.2, 1)]
    assert [referee(countryside, plan.steps)["broken"] for plan in plans] == [[]] * 12
    assert all(plan.restored_kw > 0.7 * plan.reachable_kw for plan in plans[1::2])


def regulated_feeder(folder, band_v, case=""):
    """It is set to 1.042 pu, so half of a band of 3 V takes it over 1.05, and half of one of 1 V does not."""
    model = [*section("a0", "source", 100), *section("a1", "a0", 1500), *section("b0", "source", 500, km=5)]
    model += [*regulator("r", "b0", f"vreg=125 band={band_v}"), *tie("tie", "a1", "r")]
    return write_case(folder, model, WARM + case, ["tie"])


def test_a_plan_holds_wherever_in_its_band_a_regulator_comes_to_rest(tmp_path):
    narrow, wide = (regulated_feeder(tmp_path / str(band_v), band_v) for band_v in (1, 3))
    assert [str(step) for step in gridmend.load_case(narrow).plan("Line.a0").commands[1:]] == ["close Line.tie"]

    plan = gridmend.load_case(wide).plan("Line.a0")
    lucky = [step for step in plan.steps if step.action != "set"]
    assert referee(wide, lucky)["ok"]  # OpenDSS takes a regulator to the centre of its band, and the field does not
    assert [step.action for step in plan.commands[1:]] == ["set", "close"]
    assert referee(wide, plan.steps)["ok"]


def test_without_a_hold_the_edge_of_the_band_keeps_load_out(tmp_path):
    case = regulated_feeder(tmp_path, 3, '[switches]\nlocked = ["RegControl.r"]')
    (_, part) = gridmend.load_case(case).plan("Line.a0").unserved
    assert (part.kw, part.limit) == (1500, "high voltage")
    assert "edge of its band" in part.text


def blind_to_currents(monkeypatch):
    """From now on the screening power flow finds half of each current."""
    solve = Screen.solve

    def halved(screen, *state):
        flow = solve(screen, *state)
        return replace(flow, amps=flow.amps / 2)

    monkeypatch.setattr(Screen, "solve", halved)


def test_a_plan_that_opendss_refuses_gives_way_to_one_that_it_accepts(tmp_path, monkeypatch):
    model = [*section("a0", "source", 100), *section("a1", "a0", 600), *section("a2", "a1", 400)]
    case = write_case(
        tmp_path, [*model, *section("b0", "source", 1000, amps=75), *tie("tie", "a2", "b0")], WARM, ["tie"]
    )
    grid = gridmend.load_case(case)
    blind_to_currents(monkeypatch)
    plan = grid.plan("Line.a0")
    assert (plan.restored_kw, referee(case, plan.steps)["broken"]) == (400, [])


@pytest.mark.parametrize("sound_kw", [300, 900], ids=["the first pickup", "the last pickup"])
def test_if_time_runs_out_as_opendss_refuses_one_pickup_the_other_is_kept(tmp_path, monkeypatch, sound_kw):
    model = [*section("a0", "source", 100), *section("a1", "a0", 600), *section("a2", "a0", sound_kw)]
    model += [*section("b0", "source", 1000, amps=75), *tie("weak", "a1", "b0")]
    model += [*section("c0", "source", 100), *tie("strong", "a2", "c0")]
    case, refuse = write_case(tmp_path, model, WARM, ["weak", "strong"]), Rehearsal.refuse
    grid = gridmend.load_case(case)

    def at_the_deadline(rehearsal, failure):
        refuse(rehearsal, failure)
        rehearsal.problem.budget.deadline_s = 0

    blind_to_currents(monkeypatch)
    monkeypatch.setattr(Rehearsal, "refuse", at_the_deadline)
    plan = grid.plan("Line.a0")
    assert (plan.restored_kw, plan.timed_out, referee(case, plan.steps)["broken"]) == (sound_kw, True, [])


def test_says_so_when_the_clock_has_cut_one_solve_short(monkeypatch):
    grid = gridmend.load_case(DEMO)
    assert not grid.plan("Line.birch_7", **PATIENT).timed_out
    solves, optimize = count(), solver.Milp._optimize

    def first_with_no_time(milp, seconds, nodes):
        if not next(solves):
            monkeypatch.setattr(solver, "_SHARE_OF_TIME", 1 / 3)
        return optimize(milp, seconds, nodes)

    monkeypatch.setattr(solver, "_SHARE_OF_TIME", 1e-9)
    monkeypatch.setattr(solver.Milp, "_optimize", first_with_no_time)
    plan = grid.plan("Line.birch_7", **PATIENT)
    assert plan.timed_out
    assert plan.verdict.ok
