"""The load that plans restore on the public feeders and the demo, as the referee counts it."""

import csv
import math
from functools import cache

import pytest

import gridmend
from benchmarks.quality import plans_for
from gridmend.grid.opendss.power_flow import PowerFlow
from tests.support import BARE_DEMO, DEMO, feeder, referee

SCENARIOS = [["Line.d_241_159"], ["Line.c_181_182"], ["Line.b_193_195", "Line.d_105_191"]]
TARGET_KW = {"study": [3098, 4146, 5006], "study_dg": [3627.5, 4366.9, 6474]}  # the best known, less the gap
PATIENT = {"deadline_s": 250}  # on a busy machine too, the plan is the one that the counted effort gives


@cache
def grid(name):
    return gridmend.load_case(feeder(name))


def restored_kw(name, faults, **options):
    plan = grid(name).plan(faults, **PATIENT, **options)
    verdict = referee(feeder(name), plan.steps)
    assert verdict["broken"] == []
    assert verdict["restored_kw"] == pytest.approx(plan.restored_kw, abs=0.01)
    assert sum(part.kw for part in plan.unserved) == pytest.approx(plan.outage_kw - plan.restored_kw, abs=0.1)
    return plan.restored_kw


@pytest.mark.parametrize("scenario", range(3))
@pytest.mark.parametrize("study", TARGET_KW)
def test_restores_more_than_the_paper(study, scenario):
    assert restored_kw(f"four_feeder_1069/{study}.toml", SCENARIOS[scenario]) >= TARGET_KW[study][scenario]


@pytest.mark.parametrize("scenario", range(3))
@pytest.mark.parametrize("study", TARGET_KW)
def test_waiting_out_cold_load_restores_nearly_as_much(study, scenario):
    restored = restored_kw(f"four_feeder_1069/{study}_cold.toml", SCENARIOS[scenario], outage_s=1800)
    assert restored >= 0.95 * TARGET_KW[study][scenario]


@pytest.mark.parametrize(("fault", "kw"), [("Line.L83", 320), ("Line.L59", 1425)])
def test_ieee123_uses_its_tie_and_its_generator(fault, kw):
    assert restored_kw("ieee123/case.toml", fault) == pytest.approx(kw)


@pytest.mark.parametrize("fault", ["Line.d_241_159", "Line.c_181_182", "Line.a_193_195"])
def test_restores_safely_with_real_ratings_and_no_load_switches(fault):
    assert restored_kw("four_feeder_1069/utility.toml", fault) > 0


@cache
def every_section_of_ieee9500():
    large = grid("ieee9500/case.toml")
    return {fault: plan for fault, plan in plans_for(large, large.sections, **PATIENT).items() if plan.reachable_kw}


def test_ieee9500_gets_back_77_mw_over_a_fault_in_every_section():
    plans = every_section_of_ieee9500().values()
    assert len(plans) == 38
    assert sum(plan.restored_kw for plan in plans) >= 77_000
    assert [plan.verdict.broken for plan in plans] == [()] * 38


@pytest.mark.parametrize(
    ("fault", "kw", "operations"),
    [
        ("Line.hvmv69s1s2-1", 4922, math.inf),
        ("Line.ln6044631-1", 4483, 5),
        ("Line.ln6108145-1", 4474, 6),
        ("Transformer.hvmv69_11sub3", 4588, 4),
    ],
)
def test_the_large_outages_of_ieee9500_get_what_is_known_to_be_possible(fault, kw, operations):
    plan = every_section_of_ieee9500()[fault]
    verdict = referee(feeder("ieee9500/case.toml"), plan.steps)
    assert verdict["broken"] == []
    assert verdict["restored_kw"] >= kw
    assert plan.operations <= operations


def test_a_low_effort_does_not_leave_a_large_outage_with_nothing():
    assert restored_kw("ieee9500/case.toml", "Line.hvmv69s1s2-1", effort=0.375) > 4000


def test_ieee9500_is_never_under_the_floor():
    network = PowerFlow.load(feeder("ieee9500/case.toml")).network
    plans = {network.sections_of(fault): plan for fault, plan in every_section_of_ieee9500().items()}
    with feeder("ieee9500/floors.csv").open() as file:
        floors = {row["fault"]: float(row["floor_kw"]) for row in csv.DictReader(file) if float(row["floor_kw"])}
    for fault, floor_kw in floors.items():
        plan = plans.get(network.sections_of(network.device(fault))) or grid("ieee9500/case.toml").plan(
            fault, **PATIENT
        )
        assert plan.restored_kw >= floor_kw - 0.011, fault


def test_a_plan_for_ieee9500_does_not_depend_on_the_plans_before_it():
    fresh, plans = gridmend.load_case(feeder("ieee9500/case.toml")), every_section_of_ieee9500()
    for fault in ("Line.ln6108145-1", "Line.hvmv69s1s2-1", "Line.cap_2a"):
        assert fresh.plan(fault, **PATIENT).steps == plans[fault].steps, fault


@pytest.mark.parametrize("outage_s", [0, 1800])
def test_the_demo_gets_back_all_that_a_path_reaches(outage_s):
    assert restored_kw(BARE_DEMO, "Line.alder_6", outage_s=outage_s) == pytest.approx(4910, abs=1)


@pytest.mark.parametrize(("fault", "kw"), [("Line.cedar_15", 1714.7), ("Line.birch_2", 3419.1)])
def test_where_one_tie_is_enough_only_for_warm_load_the_search_finds_more(fault, kw):
    assert restored_kw(DEMO, fault) == pytest.approx(kw)


@pytest.mark.parametrize(
    ("name", "faults"), [("four_feeder_1069/study.toml", SCENARIOS), (DEMO, ["Line.alder_6", "Line.birch_7"])]
)
def test_a_plan_does_not_depend_on_the_plans_before_it(name, faults):
    grid(name).plan(faults[1], **PATIENT)
    assert (
        grid(name).plan(faults[0], **PATIENT).steps == gridmend.load_case(feeder(name)).plan(faults[0], **PATIENT).steps
    )
