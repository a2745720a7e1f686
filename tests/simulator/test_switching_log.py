"""The field carries out a verified plan, and the referee replays its log."""

import pytest

from gridmend.grid.opendss.power_flow import PowerFlow
from gridmend.planning.planner import Planner
from tests.simulator.rig import Rig, event, power_flow
from tests.support import BARE_DEMO, feeder, referee

CASE = "ieee123/case.toml"
FAULTS = {CASE: "Line.L59", BARE_DEMO: "Line.alder_6"}


@pytest.fixture(scope="module", params=FAULTS, ids=["ieee123", "demo"])
def case(request):
    return request.param


@pytest.fixture(scope="module")
def plan(case):
    return Planner(PowerFlow(power_flow(case).network)).plan_faults([FAULTS[case]], outage_s=900)


def carry_out(case, plan, **scenario):
    rig = Rig(event(0, "fault", FAULTS[case]), case=case, **scenario)
    for step in plan.commands:
        rig.command(step.at_s, step.action, step.device, value=step.value)
    return rig


def test_the_log_is_the_plan_and_the_referee_finds_the_same_load_restored(case, plan):
    outputs = carry_out(case, plan).field.outputs()
    assert outputs["executed.json"]["steps"] == [step.to_dict() for step in plan.steps]
    verdict, summary = referee(feeder(case), outputs["executed.json"]["steps"]), outputs["summary.json"]
    assert verdict["ok"]
    assert summary["restored_kw"] == verdict["restored_kw"] > 0
    assert summary["outage_kw"] == verdict["outage_kw"]


@pytest.mark.parametrize("scan_s", [1, 1000])
@pytest.mark.parametrize(
    ("case", "switch", "bank"),
    [(CASE, "Line.Sw4", "Capacitor.c83"), (BARE_DEMO, "Line.alder_recloser", "Capacitor.alder_26")],
)
def test_each_step_meets_the_voltages_that_the_referee_finds_at_any_scan_period(case, switch, bank, scan_s):
    """Cold load decays for an hour between the steps, and the regulators follow it."""
    rig = Rig(event(0, "trip", switch), case=case, telemetry={"scan_s": scan_s})
    rig.command(900, "close", switch)
    rig.command(4500, "open", bank)
    rig.command(4505, "close", bank)
    after_commands = [next(s for s in rig.field.samples if s.steps == steps) for steps in (2, 3, 4)]
    verdict = referee(feeder(case), rig.field.executed)
    assert min(sample.v_min_pu for sample in after_commands) == pytest.approx(verdict["v_min"], abs=3e-4)
    assert max(sample.v_max_pu for sample in after_commands) == pytest.approx(verdict["v_max"], abs=3e-4)


@pytest.mark.parametrize(
    ("case", "bank", "factor"), [(CASE, "Capacitor.c88a", 0.3), (BARE_DEMO, "Capacitor.alder_30", 1.5)]
)
def test_stepwise_taps_do_not_depend_on_the_scans_and_continuous_ones_do(case, bank, factor):
    def taps(regulators, scan_s):
        swing = {"at_s": [0, 100, 200], "factors": [1, factor, 1]}
        rig = Rig(case=case, shapes=[swing], devices={"regulators": regulators}, telemetry={"scan_s": scan_s})
        rig.command(300, "open", bank)
        return rig.field.flow.controls.taps

    assert taps("stepwise", 5) == taps("stepwise", 1000) == taps("continuous", 1000)
    assert taps("continuous", 5) != taps("continuous", 1000)


def test_a_log_with_reclosing_travel_and_a_slow_switch_is_one_that_the_referee_accepts(case, plan):
    slow = [{"device": plan.commands[0].device, "kind": "slow", "delay_s": 2}]
    rig = carry_out(case, plan, protection={"reclose_s": [1, 2]}, devices={"travel_s": 1, "start_s": 1}, failures=slow)
    rig.until(rig.field.now_s + 30)
    verdict = referee(feeder(case), rig.field.outputs()["executed.json"]["steps"])
    assert (verdict["broken"], verdict["restored_kw"]) == ([], plan.restored_kw)
