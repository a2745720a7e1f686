"""Each part of the method, on a network small enough to work out by hand. One amp carries about 21 kW here."""

from dataclasses import replace

import numpy as np
import pytest

from gridmend.errors import InputError
from gridmend.grid.case import Planning
from gridmend.grid.steps import Step
from gridmend.planning.plan import Situation
from tests.planning.enumeration import after
from tests.planning.networks import planner_for, regulator, section, tie, write_case
from tests.support import referee

WARM = "[cold_load]\npeak = 1\n"
GENERATOR = '[[generators]]\nname = "dg"\nbus = "{}"\nkw = {}\nkvar = 900\n'


def two_feeders(spare_amps=400):
    """source - a0 (100) - a1 (600) - a2 (400) - tie - b0 (1000) - source."""
    return [
        *section("a0", "source", 100),
        *section("a1", "a0", 600),
        *section("a2", "a1", 400),
        *section("b0", "source", 1000, amps=spare_amps),
        *tie("tie", "a2", "b0"),
    ]


def three_feeders():
    """Feeder b has room for a1 (900) only if it hands b1 (800) to feeder c."""
    return [
        *section("a0", "source", 100),
        *section("a1", "a0", 900),
        *section("b0", "source", 300, amps=65),
        *section("b1", "b0", 800),
        *section("c0", "source", 300, amps=60),
        *tie("ab", "a1", "b0"),
        *tie("bc", "b1", "c0"),
    ]


@pytest.fixture
def plan(tmp_path):
    def planned(model, case="", faults=("Line.a0",), outage_s=0, **options):
        ties = [line.split()[1][5:] for line in model if "switch=yes" in line and " Line.sw_" not in line]
        path = write_case(tmp_path, model, case, ties)
        result = planner_for(path).plan_faults(faults, outage_s, Planning(**options))
        verdict = referee(path, result.steps)
        assert (verdict["broken"], result.verdict.broken) == ([], ())
        assert verdict["restored_kw"] == pytest.approx(result.restored_kw)
        return result

    return planned


def commands(plan):
    return [str(step) for step in plan.commands]


def test_isolates_and_then_closes_the_tie(plan):
    result = plan(two_feeders(), outage_s=60)
    assert [(step.at_s, str(step)) for step in result.steps] == [
        (0, "fault Line.a0"),
        (0, "trip Line.sw_a0"),
        (60, "open Line.sw_a1"),
        (65, "close Line.tie"),
    ]
    assert [(part.kw, part.cause) for part in result.unserved] == [(100, "faulted")]


def test_names_the_rating_that_keeps_load_out(plan):
    result = plan(two_feeders(spare_amps=75), WARM)
    assert result.restored_kw == 400
    (_, part) = result.unserved
    assert (part.kw, part.cause, part.limit, part.element) == (600, "limit", "loading", "Line.b0")
    assert "Line.sw_a2" in part.text


def test_says_when_no_path_exists(plan):
    result = plan(two_feeders(), '[switches]\nlocked = ["Line.tie"]')
    assert commands(result) == []
    assert [(part.kw, part.cause) for part in result.unserved] == [(100, "faulted"), (1000, "no path")]


def test_a_locked_isolator_moves_the_boundary_outward(plan):
    result = plan(two_feeders(), '[switches]\nlocked = ["Line.sw_a1"]')
    assert commands(result) == ["open Line.sw_a2", "close Line.tie"]


def test_a_fault_on_a_switch_takes_out_both_its_sections(plan):
    assert plan(two_feeders(), faults=["Line.sw_a1"]).restored_kw == 400


def test_priority_outweighs_size(plan):
    case = WARM + '[loads]\nswitchable = ["a*"]\n'
    assert plan(two_feeders(spare_amps=85), case).restored_kw == 600
    assert plan(two_feeders(spare_amps=85), case + "priority = { a2 = 2 }").restored_kw == 400


def test_waits_for_cold_load_to_decay_before_the_next_pickup(plan):
    result = plan(two_feeders(spare_amps=135), outage_s=1800)  # room for 1,850 kW, and both are 2,000 when cold
    assert commands(result) == ["open Line.sw_a1", "open Line.sw_a2", "close Line.tie", "close Line.sw_a2"]
    assert result.commands[-1].at_s > result.commands[-2].at_s + 300
    assert result.verdict.predictions[-1].max_loading == pytest.approx(1, abs=0.01)


def test_says_when_only_cold_load_keeps_load_out(plan):
    (_, part) = plan(two_feeders(spare_amps=110), outage_s=1800).unserved
    assert (part.kw, part.cause, part.element) == (600, "cold load", "Line.b0")


def test_opens_only_the_load_switches_that_must_wait(plan):
    result = plan(two_feeders(spare_amps=125), '[loads]\nswitchable = ["*"]', outage_s=1800)
    assert result.restored_kw == 1000
    assert commands(result)[1:] == ["open LoadSwitch.a2", "close Line.tie", "close LoadSwitch.a2"]


def test_an_open_transfer_breaks_before_it_makes(plan):
    result = plan(three_feeders(), WARM)
    assert commands(result)[1:] == ["open Line.sw_b1", "close Line.bc", "close Line.ab"]
    assert (result.restored_kw, result.blinked_kw) == (900, 800)


def test_a_closed_transfer_makes_before_it_breaks(plan):
    result = plan(three_feeders(), WARM + '[switches]\ntransfer = "closed"')
    assert commands(result)[1:] == ["close Line.bc", "open Line.sw_b1", "close Line.ab"]
    assert (result.restored_kw, result.blinked_kw) == (900, 0)


@pytest.mark.parametrize("rule", ['transfer = "none"', "transfer_s = 4"])
def test_healthy_load_stays_put_where_it_may_not_blink(plan, rule):
    assert plan(three_feeders(), f"{WARM}[switches]\n{rule}").restored_kw == 0


@pytest.mark.parametrize(
    ("prices", "kw"),
    [({"operation_kw": 299}, 900), ({"operation_kw": 301}, 0), ({"blink_price": 1.1}, 900), ({"blink_price": 1.2}, 0)],
)
def test_switching_is_done_only_where_it_is_worth_its_price(plan, prices, kw):
    assert plan(three_feeders(), WARM, **prices).restored_kw == kw  # 3 operations and 800 blinked kW bring back 900


def test_a_generator_starts_only_when_ties_are_not_enough(plan):
    case = WARM + GENERATOR.format("a1", 1200)
    assert "start Generator.dg" not in commands(plan(two_feeders(), case))
    assert commands(plan(two_feeders(spare_amps=55), case))[1:] == ["start Generator.dg"]


def test_an_island_keeps_within_its_rating_at_the_cold_peak(plan):
    case = '[switches]\nlocked = ["Line.tie"]\n' + GENERATOR.format("a1", 1250)
    assert plan(two_feeders(), case).restored_kw == 1000
    assert plan(two_feeders(), case, outage_s=1800).restored_kw == 600  # 600 warm and 800 cold would be too much


def test_an_island_takes_healthy_load_to_free_a_feeder(plan):
    result = plan(three_feeders(), WARM + '[switches]\nlocked = ["Line.bc"]\n' + GENERATOR.format("b1", 850))
    assert commands(result)[1:] == ["open Line.sw_b1", "start Generator.dg", "close Line.ab"]


def test_holds_a_one_way_regulator_before_feeding_it_backwards(plan):
    model = [*section("a0", "source", 100), *section("a1", "a0", 600), *regulator("r", "a1")]
    model += [*section("a2", "r", 400), *section("b0", "source", 1000), *tie("tie", "a2", "b0")]
    assert commands(plan(model))[1:] == ["set RegControl.r to tap 0", "close Line.tie"]
    assert plan(model, '[switches]\nlocked = ["RegControl.r"]').restored_kw == 400
    reversible = [line + " reversible=yes revvreg=123 revband=2" * ("RegControl" in line) for line in model]
    assert commands(plan(reversible))[1:] == ["close Line.tie"]


def test_closes_a_capacitor_where_that_restores_more(plan):
    model = [*section("a0", "source", 100), *section("a1", "a0", 2000), *section("b0", "source", 500, km=15)]
    model += [*tie("tie", "a1", "b0"), "New Capacitor.c bus1=a1 kv=12.47 kvar=1200 states=[0]"]
    assert commands(plan(model, WARM))[1:] == ["close Capacitor.c", "close Line.tie"]
    (_, part) = plan(model, WARM + '[switches]\nlocked = ["Capacitor.c"]').unserved
    assert (part.kw, part.limit) == (2000, "low voltage")


def test_a_one_phase_tie_feeds_a_lateral_and_no_three_phase_load(plan):
    model = [*section("a0", "source", 100), *section("a1", "a0", 600), *section("x", "a1", 90, phases=".2")]
    model += [*section("b0", "source", 500), *tie("tie", "x", "b0", ".2")]
    assert commands(plan(model))[1:] == ["open Line.sw_x", "close Line.tie"]


def test_lost_pv_is_counted_on_only_once_it_has_reconnected(plan):
    result = plan([*two_feeders(spare_amps=85), "New PVSystem.pv bus1=a2 kv=12.47 kva=400 pmpp=400"], WARM)
    assert result.restored_kw == 1000
    assert result.commands[-1].at_s == result.commands[-2].at_s + 300


def test_a_rating_that_was_already_exceeded_gets_no_worse(plan):
    model = [*two_feeders(spare_amps=40), *section("c0", "source", 100), *tie("spare", "a1", "c0")]
    assert commands(plan(model))[1:] == ["close Line.spare"]


def test_restores_from_another_substation_and_leaves_a_designed_mesh_alone(plan):
    model = [
        "New Vsource.other bus1=far basekv=12.47 pu=1.02",
        *section("a0", "source", 100),
        *section("a1", "a0", 600),
    ]
    model += [
        *section("b0", "far", 500),
        *section("b1", "far", 500),
        *tie("sw_mesh", "b0", "b1"),
        *tie("tie", "a1", "b0"),
    ]
    assert commands(plan(model)) == ["open Line.sw_a1", "close Line.tie"]


def test_a_passed_deadline_still_gives_the_isolation_and_an_honest_gap(plan):
    result = plan(two_feeders(), deadline_s=1e-6)
    assert (commands(result), result.timed_out, result.gap) == (["open Line.sw_a1"], True, 1)


def test_a_fault_that_nothing_can_clear_is_refused(tmp_path):
    planner = planner_for(write_case(tmp_path, two_feeders(), '[protection]\ndevices = ["Line.sw_b0"]', ["tie"]))
    with pytest.raises(InputError, match=r"no switch can clear a fault on Line\.a1"):
        planner.plan_faults(["Line.a1"])


class TestFromAnyState:
    @pytest.fixture
    def planner(self, tmp_path):
        return planner_for(write_case(tmp_path, two_feeders(spare_amps=110), WARM, ["tie"]))

    def test_never_energizes_a_tagged_section(self, planner):
        tripped = after(planner, planner.fault_events(["Line.a0"])).state
        plan = planner.plan(Situation(tripped, tagged=planner.network.sections_of("Line.a1")))
        assert commands(plan) == ["open Line.sw_a1", "open Line.sw_a2", "close Line.tie"]
        assert [part.cause for part in plan.unserved] == ["faulted", "tagged"]

    def test_does_not_close_what_must_not_close(self, planner):
        tripped = after(planner, planner.fault_events(["Line.a0"])).state
        assert planner.plan(Situation(tripped, never_close=frozenset({"Line.tie"}))).restored_kw == 0

    def test_sheds_restored_load_that_turns_out_too_large(self, planner):
        restored = after(planner, planner.plan_faults(["Line.a0"]).steps).state.at(60)
        plan = planner.plan(Situation(restored, load_scale=np.array([1, 1.8, 1, 1]), relieve=True))
        assert (commands(plan), plan.purposes) == (["open Line.sw_a2"], ("shed",))

    def test_opens_a_loop_that_it_finds_closed(self, planner):
        looped = planner.verifier.normal.after(Step(0, "close", "Line.tie"))
        plan = planner.plan(Situation(looped, ready_s=10))
        assert [step.action for step in plan.steps] == ["open"]
        assert plan.verdict.ok

    def test_returns_to_normal_after_the_repair(self, planner):
        steps = [*planner.plan_faults(["Line.a0"]).steps, Step(900, "repair", "Line.a0")]
        back = planner.plan(Situation(after(planner, steps).state, to_normal=True))
        assert commands(back) == ["close Line.sw_a0", "open Line.tie", "close Line.sw_a1"]
        assert referee(planner.network.case.path, [*steps, *back.steps])["ok"]

    def test_a_margin_keeps_room_for_larger_pickups(self, planner):
        tripped = Situation(after(planner, planner.fault_events(["Line.a0"])).state)
        assert planner.plan(tripped).restored_kw == 1000
        assert planner.plan(replace(tripped, options=Planning(margin=0.5))).restored_kw == 400


def test_isolates_a_second_fault_before_it_relieves_an_overloaded_island(tmp_path):
    model = [*two_feeders(), *section("b1", "b0", 200), *section("c0", "source", 100), *tie("spare", "b1", "c0")]
    case = WARM + '[switches]\nlocked = ["Line.tie"]\n' + GENERATOR.format("a1", 1100)
    planner = planner_for(write_case(tmp_path, model, case, ["tie", "spare"]))
    second = [Step(100, "fault", "Line.b0"), Step(100, "trip", "Line.sw_b0")]
    state = after(planner, [*planner.plan_faults(["Line.a0"]).steps, *second]).state

    plan = planner.plan(Situation(state, load_scale=np.array([1, 1.3, 1, 1, 1, 1]), relieve=True))

    assert plan.verdict.broken == ()
    assert commands(plan)[0] == "open Line.sw_b1"
    assert "open Line.sw_a2" in commands(plan)


@pytest.mark.parametrize(("share", "spare_amps", "restored_kw"), [(1, 110, 400), (1.35, 110, 1000), (2, 90, 400)])
def test_a_short_time_rating_holds_only_while_cold_load_lasts(plan, share, spare_amps, restored_kw):
    """The tie's feeder takes 95 A with all the load warm and 143 A with it cold, or 67 A and 86 A with 400 kW of it."""
    result = plan(two_feeders(spare_amps), f"[limits]\ncold_loading = {share}\n", outage_s=1800)
    assert result.restored_kw == restored_kw
