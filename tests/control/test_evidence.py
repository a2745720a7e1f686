"""A dead section stays dead unless the agent can name the evidence that it is sound."""

import pytest

from benchmarks import exhaustive
from benchmarks.campaign.gateway import FLAG, Habits
from benchmarks.campaign.judge import Judge
from gridmend.bus.messages.field import Telemetry
from gridmend.bus.messages.operator import Clear, Tag
from gridmend.control.location import trips as trips_module
from tests.control.rig import (
    BREAKER,
    END,
    HEAD,
    MIDDLE,
    RESTORATION,
    SW1,
    SW2,
    TIE,
    answer_to,
    done,
    event,
    failure,
    fault,
    make,
    notices,
    restored_kw,
    run,
    time_of,
    trips,
)
from tests.control.test_location import report

FAULT_S = 30
SOUTH = "Line.south_breaker"


def through(habits, line, *events, **options):
    return run(fault(line, FAULT_S), *events, habits=habits, **options)


def held(world):
    return {dead.section: dead for dead in world.status.dead if dead.release}


@pytest.mark.parametrize("reporting", ["polled", "cyclic", "by exception"])
@pytest.mark.parametrize(
    ("form", "stamps"), [("plain", "read"), ("json", "read"), ("iso", "change"), ("kepware", "change")]
)
def test_a_good_gateway_of_any_kind_gets_all_the_load_back(form, stamps, reporting):
    world = through(Habits(form, stamps, reporting, retains=reporting == "by exception"), MIDDLE)
    assert sorted(done(world)) == sorted(RESTORATION)


@pytest.mark.parametrize("skew_s", [-3600, -20, 20, 3600])
def test_the_gateways_clock_need_not_be_right(skew_s):
    assert restored_kw(through(Habits("json", skew_s=skew_s), MIDDLE)) == 1300


@pytest.mark.parametrize(
    ("habits", "why"),
    [
        ({"silent": {(SW2, FLAG): 20}}, "no good reading since"),
        ({"form": "json", "bad": {(SW2, FLAG): 20}}, "no good reading since"),
        ({"form": "json", "frozen": {(SW2, FLAG): 20}}, "no good reading since"),
        ({"late_s": {(SW2, FLAG): 9}}, "has changed since it was read"),
        ({"latched": {SW2: 25}}, "was up before"),
    ],
    ids=["silent", "bad", "frozen", "late", "latched"],
)
def test_a_flag_that_proves_nothing_leaves_both_its_sides_dead_and_the_status_says_why(habits, why):
    world = through(Habits(**habits), END)
    assert (trips(world), restored_kw(world), held(world).keys()) == ([BREAKER], 600, {MIDDLE, END})
    assert why in held(world)[END].why
    assert f"gridmend clear {END}" in held(world)[END].release
    assert world.status.text != "Nothing to do."


def test_a_flag_that_rose_counts_though_it_has_dropped_again():
    world = through(Habits(reset_s=dict.fromkeys((BREAKER, SW1, SW2), 0.1)), END)
    assert (world.status.suspect, restored_kw(world)) == ((END,), 1400)


def test_a_flag_that_rose_and_dropped_just_before_a_restart_still_counts():
    world = make(fault(END, FAULT_S), habits=Habits(reset_s={SW2: 1}))
    world.at(FAULT_S + 1.5, lambda: world.kill(world.seats[0]))
    assert world.run()
    assert (world.status.suspect, trips(world)) == ((END,), [BREAKER])


def test_opening_does_not_wait_for_the_poll_and_closing_does():
    world = make(fault())
    world.lose = lambda message: isinstance(message, Telemetry) and message.scope == "poll" and world.now_s < 10.5
    assert world.run()
    assert (time_of(world, f"open {SW1}"), restored_kw(world)) == (10, 1300)


def test_the_journal_has_the_evidence_for_each_close():
    commands = [entry.payload for entry in run(fault()).seats[0].journal.entries if entry.kind == "command"]
    evidence = {one["command"]["device"]: one["evidence"] for one in commands}
    assert {device: list(named) for device, named in evidence.items()} == {
        SW1: [],
        SW2: [],
        TIE: [END],
        BREAKER: [HEAD],
    }
    assert f"up at {BREAKER}, {SW1}, and 1 read as down" in evidence[TIE][END]


def test_a_repair_releases_its_own_section_and_no_other():
    world = run(fault(END), event(300, "repair", END), failures=[failure(SW2, "no_flag")])
    assert (world.status.suspect, world.status.served_kw) == ((MIDDLE,), 3000)


def test_the_repair_of_a_switch_beside_a_fault_releases_nothing():
    world = make(fault())
    world.at(100, lambda: report(world, "repair", SW2, 100, "its motor"))
    assert world.run()
    assert (world.status.suspect, trips(world)) == ((MIDDLE,), [BREAKER])


def test_what_is_found_dead_at_a_first_start_stays_dead_until_it_is_cleared():
    world = make(fault(), telemetry={"points": "minimal"})
    world.seats[0].restart_s = 60
    world.kill(world.seats[0])
    assert world.run()
    assert (done(world), held(world).keys()) == ([], {HEAD, MIDDLE, END})
    assert answer_to(world, world.ask(Clear, device=END)).accepted
    assert world.run()
    assert restored_kw(world) == 700


@pytest.mark.parametrize(("away_s", "kw"), [(20, 1300), (600, 0)])
def test_flags_are_evidence_after_a_short_gap_and_not_after_a_long_one(away_s, kw):
    world = make(fault(at_s=40), habits=Habits())
    world.seats[0].restart_s = away_s
    world.at(35, lambda: world.kill(world.seats[0]))
    assert world.run()
    assert restored_kw(world) == kw


def test_a_suspect_section_that_is_energized_by_hand_and_trips_later_is_suspect_again():
    habits = Habits(late_s={(BREAKER, "closed"): 1, (BREAKER, "lockout"): 1})
    world = through(habits, MIDDLE, event(100, "close", SW1), until_s=130)
    assert MIDDLE in world.status.suspect
    assert Judge(world).findings() == []


def test_a_tag_is_named_as_what_holds_a_sound_section_dead():
    world = make(fault())
    world.at(5, lambda: world.ask(Tag, device=END, tag="hot_line", operator="ann"))
    assert world.run()
    assert held(world)[END].release == f'"gridmend untag {END}" by ann'


def test_a_breaker_that_opens_with_no_sign_of_a_fault_raises_an_alarm_and_nothing_is_fed():
    world = run(event(FAULT_S, "open", BREAKER), habits=Habits())
    assert (done(world), held(world).keys()) == ([], {HEAD, MIDDLE, END})
    assert "stays so until it is cleared" in notices(world, "switching")[-1]


def test_a_trip_whose_position_never_comes_fails_the_health_check_and_invents_no_other():
    habits = Habits(silent={(BREAKER, "closed"): 20, (SOUTH, "kw"): 0}, unmapped={("Vsource.source", "closed")})
    world = through(habits, MIDDLE, until_s=120)
    assert (done(world), notices(world, "supply")) == ([], [])
    assert any(BREAKER in problem for problem in world.status.problems)
    assert {point.address for point in world.status.blind} == {f"gw/{BREAKER}/closed", f"gw/{SOUTH}/kw"}


def test_a_lockout_that_comes_only_after_a_restart_is_no_second_trip():
    south = next(place for place in exhaustive.places("village") if place.line == "Line.s3_s4")
    assert [
        one for one in exhaustive.runs(("village", south, ("yesterday replayed", "no lockout"))) if one.findings
    ] == []


@pytest.mark.parametrize("name", exhaustive.MISBEHAVIOURS)
def test_a_slice_of_the_exhaustive_run(name):
    _, middle, *_ = exhaustive.places("village")
    assert [one for one in exhaustive.runs(("village", middle, (name,))) if one.findings] == []


@pytest.mark.parametrize(("habits", "line"), [({"silent": {(SW2, FLAG): 20}}, END), ({"latched": {SW1: 20}}, HEAD)])
def test_the_judge_does_not_excuse_an_agent_that_trusts_a_flag_which_proves_nothing(monkeypatch, habits, line):
    monkeypatch.setattr(trips_module, "read_flag", lambda flag, *_: "up" if flag.point.flag else "down")
    assert f"closes onto the fault on {line}" in Judge(through(Habits(**habits), line)).findings()[0]


def test_the_judge_counts_a_close_onto_a_fault_that_nothing_could_have_shown():
    judge = Judge(run(fault(), fault(END, 11)))
    assert (judge.findings(), judge.excused) == ([], ["fault: the fault had never drawn current"])
