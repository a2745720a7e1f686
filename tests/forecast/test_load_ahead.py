"""Plans and the agent, as the day goes by. Line.b12 has room for both sections at 60% of the peak, but not at 100%."""

import csv
import datetime

import pytest

import gridmend
from benchmarks.holding import equipped_9500
from gridmend.bus.messages.agent import Notice
from gridmend.bus.messages.base import Author
from gridmend.bus.messages.forecast import LoadForecast
from gridmend.bus.messages.operator import SetFeederMode
from gridmend.control.journal.store import Journal
from gridmend.control.replay import replay
from tests.cli.conftest import gridmend as command  # noqa: F401
from tests.control import rig
from tests.models.mill import CASES, commands, mill, steps
from tests.models.test_rules import PICKUP, both_judges
from tests.support import feeder, referee

EVENING = CASES / "evening_peak/case.toml"
FAULT = rig.fault("Line.a12")
EIGHT_HOURS = "[forecast]\nhours = 8\n"
FLAT = ("BatchEdit Load..* daily=day", "")
SUN = """New LoadShape.sun npts=24 interval=1 mult=[0 0 0 0 0 0 0 1 1 1 1 1 1 1 1 1 0 0 0 0 0 0 0 0]
New PVSystem.roof bus1=a6 kv=11 kva=500 pmpp=500 irradiance=1 daily=sun"""

SERVICE = """New Line.service bus1=b2 bus2=yard linecode=oh length=0.1 units=km normamps=6
New Load.yard bus1=yard kv=11 kw=120 pf=0.95 vminpu=0.8 daily=day
"""
SPARE_BANK = "New Capacitor.spare bus1={} kv=11 kvar=900 states=[0]"
LONG = ("length=1 units=km normamps=75", "length=3.5 units=km")
WEAK = [
    ("bus2=a2 linecode=oh length=1", "bus2=a2 linecode=oh length=12"),
    ("kv=11 kw=300", "kv=11 kw=2000"),
    ("kw=500", "kw=20"),
    ("kw=700", "kw=70"),
]
ON_THE_TAPS_OF_THE_HOUR_BEFORE = (
    "0 fault Line.ln6198039-1", "0 trip Line.ln3693186_sw", "600 open Line.a8869_48332_sw",
    "605 set RegControl.vreg4_b 2", "610 open Capacitor.capbank3c", "615 open Line.v7041_48332_sw",
    "620 close Line.a333_48332_sw", "625 close Line.v7173_48332_sw", "630 open Line.ln0774470_sw",
    "635 close Line.tsw568613_sw", "640 open Line.2002200004868472_sw", "645 close Line.a8645_48332_sw",
)  # fmt: skip


def like_the_evening(folder, case="", **changes):
    return mill(folder, case=case, like="evening_peak", **changes)


@pytest.mark.parametrize(("at", "says"), [("03:00", ""), ("12:00", "b12")])
def test_both_judges_look_through_the_hours(at, says):
    product, referee = both_judges(EVENING, PICKUP, at)
    assert [(bool(text), says in text) for text in (product, referee)] == [(bool(says), True)] * 2


def test_both_judges_look_through_a_wait_between_two_steps(tmp_path):
    over_the_peak = (*PICKUP, "36000 open Line.sw_c")
    product, referee = both_judges(like_the_evening(tmp_path), over_the_peak, "12:00")
    assert ("Line.b12" in product, "line.b12" in referee) == (True, True)


@pytest.mark.parametrize("at", ["12:00", "12:00:00", "12.00 pm", datetime.time(12), datetime.datetime(2026, 7, 1, 12)])
def test_a_plan_says_until_when_it_holds_and_what_ends_that(tmp_path, at):
    plan = gridmend.load_case(like_the_evening(tmp_path)).plan("Line.a12", at=at)
    holds = plan.to_dict()["holds"]
    # The shape's point for 18:00 holds from 17:30.
    assert (plan.restored_kw, holds["limit"], holds["element"]) == (1200, "loading", "Line.b12")
    assert holds["until_s"] == pytest.approx(5.5 * 3600, abs=60)


def test_what_the_trip_itself_exceeds_does_not_end_a_plan(tmp_path):
    case = like_the_evening(tmp_path, "[limits]\nv_max = 1.0\n")  # the lost load raises voltages that are over already
    assert gridmend.load_case(case).plan("Line.a56", at="12:00").holds.limit == ""


@pytest.fixture(scope="module")
def ieee9500(tmp_path_factory):
    """With relay settings and a shape whose peak overloads it."""
    feeder("ieee9500/case.toml")
    case = equipped_9500(tmp_path_factory.mktemp("ieee9500"))
    return case, gridmend.load_case(case)


def test_what_is_overloaded_anyway_gets_no_worse_at_any_hour_and_not_just_at_the_peak(tmp_path):
    case = like_the_evening(tmp_path, EIGHT_HOURS, adding=SERVICE, replacing=[LONG])
    product, referee = both_judges(case, PICKUP, "12:00")
    assert ("Line.service" in product, "line.service" in referee) == (True, True)


def test_a_service_transformer_ends_no_plan_at_any_hour(ieee9500):
    """It takes Transformer.t2001014b to 107.5% by 16:45, which is a little more than in the normal state."""
    tripped = steps("0 fault Line.ln5502532-1", "0 trip Line.ln5472335-1", "600 open Line.ln4586093_sw")
    pickup = steps("605 open Capacitor.capbank3c", "610 close Line.a8645_48332_sw")
    assert not any("Transformer" in text for text in ieee9500[1].verify(tripped + pickup, at="15:00").broken)


@pytest.mark.parametrize("then", [(), ("29400 open Line.a8645_48332_sw",)], ids=["at the end", "in a wait"])
def test_each_hour_starts_from_the_taps_of_the_hour_before(ieee9500, then):
    """Only on those is it under the band. The referee finds 0.9445 pu."""
    broken = ieee9500[1].verify(steps(*ON_THE_TAPS_OF_THE_HOUR_BEFORE, *then), at="15:00").broken
    assert "l3312692.1 at 0.944" in broken[-1]
    assert then or len(broken) == 1


def test_a_regulator_that_happens_to_have_its_normal_tap_may_as_well_rest_on_the_next(ieee9500):
    case, grid = ieee9500
    plan = grid.plan("Line.ln5502543-2", outage_s=600, at="15:00", deadline_s=250)
    assert (round(plan.restored_kw), referee(case, plan.steps, "15:00")["broken"]) == (637, [])


def judged_plan(case, fault):
    plan = gridmend.load_case(case).plan(fault, at="12:00")
    return plan.restored_kw, commands(plan), referee(case, plan.steps, "12:00")["broken"]


def test_a_service_that_is_overloaded_anyway_gets_the_voltage_that_it_needs(tmp_path):
    case = like_the_evening(tmp_path, EIGHT_HOURS, adding=SERVICE + SPARE_BANK.format("b2"), replacing=[LONG])
    restored_kw, done, broken = judged_plan(case, "Line.a12")
    assert (restored_kw, "close Capacitor.spare" in done, broken) == (1200, True, [])


@pytest.mark.parametrize("has_a_remedy", [True, False])
def test_what_the_outage_itself_will_break_is_mended_if_it_can_be_and_else_keeps_no_load_out(tmp_path, has_a_remedy):
    """The fault takes out the capacitor that holds up the rest of its feeder at the peak."""
    adding = "New Capacitor.lost bus1=a4 kv=11 kvar=900\n" + SPARE_BANK.format("a2") * has_a_remedy
    case = like_the_evening(tmp_path, EIGHT_HOURS, adding=adding, replacing=WEAK)
    restored_kw, done, broken = judged_plan(case, "Line.a34")
    assert (restored_kw, "close Capacitor.spare" in done, not broken) == (70, has_a_remedy, has_a_remedy)


def test_the_report_says_what_was_checked_and_until_when_it_holds(tmp_path, command):  # noqa: F811
    assert command("plan", like_the_evening(tmp_path), "--fault=Line.a12", "--at=12:00", "--report", tmp_path).code == 0
    page = (tmp_path / "report.html").read_text()
    assert all(text in page for text in ("holds until 17:", "Checked: Voltages", "Not checked:</b> Relay pickups"))


def test_without_a_time_of_day_the_model_is_taken_as_it_stands():
    plan = gridmend.load_case(EVENING).plan("Line.a12")
    assert (plan.restored_kw, plan.holds) == (700, None)
    assert "The load ahead, as no time of day is given." in plan.unchecked


@pytest.mark.parametrize(("at", "restored_kw"), [("08:00", 1200), ("12:00", 700)])
def test_pv_counts_for_as_long_as_the_sun_is_up(tmp_path, at, restored_kw):
    rules = EIGHT_HOURS + "[der]\nreconnect_s = 0\n"
    case = like_the_evening(tmp_path, rules, adding=SUN, replacing=[FLAT])
    assert gridmend.load_case(case).plan("Line.a12", at=at).restored_kw == restored_kw


@pytest.mark.parametrize(("day", "restored_kw"), [("2026-01-01", 1200), ("2026-01-02", 700)])
def test_a_date_picks_the_day_of_a_yearly_shape(tmp_path, day, restored_kw):
    year = f"New LoadShape.year npts=8760 interval=1 mult=[{'.6 ' * 30 + '1 ' * 8730}]\nBatchEdit Load..* yearly=year"
    case = like_the_evening(tmp_path, EIGHT_HOURS, adding=year)
    assert gridmend.load_case(case).plan("Line.a12", at=f"{day} 12:00").restored_kw == restored_kw


@pytest.mark.parametrize("at", ["25:00", "noon", "2026-02-30 12:00", "2026-03-29 02:30"])
def test_a_time_that_there_is_not_is_named(tmp_path, command, at):  # noqa: F811
    case = like_the_evening(tmp_path, '[forecast]\ntime_zone = "Europe/Oslo"\n')
    code, _, err = command("plan", case, "--fault", "Line.a12", "--at", at)
    assert (code, at.split()[-1] in err) == (2, True), err


def test_a_shape_with_no_values_is_named(tmp_path, command):  # noqa: F811
    case = like_the_evening(tmp_path, adding="New LoadShape.nil\nEdit Load.a4 daily=nil")
    code, _, err = command("check", case)
    assert (code, "LoadShape.nil has no values" in err) == (2, True), err


def test_a_study_takes_a_time_of_day(tmp_path, command):  # noqa: F811
    assert command("study", EVENING, "--at", "03:00", "--jobs", 1, "--out", tmp_path).code == 0
    with (tmp_path / "study.csv").open(encoding="utf-8-sig") as file:
        (row,) = (row for row in csv.DictReader(file) if "Line.a12" in row.values())
    assert (float(row["restored_kw"]), row["at"], row["holds_until"][:2]) == (1200, "03:00", "17")


def test_the_agent_warns_and_then_moves_load_before_the_overload(tmp_path):
    world = rig.make(FAULT, case=like_the_evening(tmp_path), at="16:00", telemetry={"scan_s": 120})
    world.run(until_s=2 * 3600)
    said = [(at_s, one.level) for at_s, one in world.said if isinstance(one, Notice) and one.event == "overload"]
    assert [level for _, level in said] == ["warning", "alarm"]
    assert said[0][0] < 2400 < rig.time_of(world, "open Line.sw_c") < 5400
    assert (rig.restored_kw(world), world.field.summary()["limits_exceeded"]["seconds"]) == (700, 0)


def test_load_that_was_left_out_for_the_peak_is_restored_after_it(tmp_path):
    case = like_the_evening(tmp_path, EIGHT_HOURS + "[cold_load]\npeak = 1\n")
    world = rig.make(FAULT, case=case, at="19:00", telemetry={"scan_s": 120})
    world.run(until_s=300)
    assert rig.restored_kw(world) == 700
    world.run(until_s=3 * 3600)
    assert (rig.restored_kw(world), world.field.summary()["limits_exceeded"]["seconds"]) == (1200, 0)


@pytest.mark.parametrize(("scale", "restored_kw"), [(1.0, 700), (0.7, 1200)])
def test_the_shapes_are_scaled_to_what_is_measured(scale, restored_kw):
    world = rig.run(rig.fault("Line.a12", 100), case=EVENING, at="12:00", loads={"scale": scale})
    assert rig.restored_kw(world) == restored_kw


def test_a_forecast_and_a_block_outlast_a_restart_and_replay_alike(tmp_path):
    case = mill(tmp_path, case=EIGHT_HOURS + '[limits.ratings]\n"Line.b12" = 75\n')
    with Journal.open(tmp_path / "journal.sqlite") as journal:
        world = rig.make(rig.fault("Line.a12", 100), case=case, journal=journal)
        header = Author("forecast", "forecast-0").header(5)
        world.at(5, lambda: world.publish(LoadForecast(**header, feeder="Line.cb_b", at_s=(0, 7200), kw=(400, 1200))))
        world.at(6, lambda: world.ask(SetFeederMode, feeder="Line.cb_b", mode="help"))
        world.at(20, lambda: world.kill(world.seats[0]))
        assert world.run()
    assert (rig.done(world), rig.restored_kw(world), len(world.status.blocks)) == (["open Line.sw_a"], 0, 1)
    assert {decision.is_same for decision in replay(journal.path, replan=True)} == {True}


@pytest.mark.parametrize(
    ("feeder", "kw", "restored_kw", "why"),
    [
        ("Line.cb_b", (400, 420), 500, ""),
        ("line.CB_B", (400, 1200), 0, ""),
        ("Line.cb_b", (4e5, 12e5), 500, "the model has 400 kW"),
        ("Line.b12", (400, 1200), 500, "no feeder head"),
    ],
)
def test_the_utilitys_forecast_counts(tmp_path, feeder, kw, restored_kw, why):
    case = mill(tmp_path, case=EIGHT_HOURS + '[limits.ratings]\n"Line.b12" = 75\n')
    world, header = rig.make(FAULT, case=case), Author("forecast", "forecast-0").header(5)
    message = LoadForecast(**header, feeder=feeder, at_s=(0, 7200), kw=kw)
    world.at(5, lambda: world.publish(message))
    assert world.run()
    assert (rig.restored_kw(world), why in "".join(rig.notices(world, "estimate"))) == (restored_kw, True)
