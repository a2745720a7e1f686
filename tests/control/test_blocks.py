"""Inhibits, the field's hot-line tags, feeder modes and the time limit on auto, on the village."""

import pytest

from benchmarks.campaign.gateway import Habits
from gridmend.bus.messages.operator import Approve, Inhibit, LimitAuto, SetFeederMode, Uninhibit
from tests.control.rig import (
    BREAKER,
    RESTORATION,
    SW1,
    SW2,
    TIE,
    answer_to,
    done,
    event,
    fault,
    make,
    notices,
    restored_kw,
    run,
)  # fmt: skip

SOUTH = "Line.south_breaker"
EITHER_LINK = pytest.mark.parametrize("habits", [None, Habits()], ids=["native", "point map"])


def asking(kind, *events, **fields):
    world = make(*events)
    world.at(5, lambda: world.ask(kind, **fields))
    assert world.run()
    return world


def journalled(world):
    return " ".join(str(entry.payload) for entry in world.seats[0].journal.entries)


def test_an_inhibit_of_the_area_holds_everything_until_it_is_lifted():
    world = asking(Inhibit, fault(), note="under-frequency")
    text = "Restoration is inhibited in the area, by pat: under-frequency."
    assert (done(world), [block.text for block in world.status.blocks], text in journalled(world)) == ([], [text], True)
    world.ask(Uninhibit)
    assert world.run(until_s=world.now_s + 300)
    assert (restored_kw(world), world.status.blocks) == (1300, ())


def test_an_inhibit_outlives_the_agent():
    world = make(fault(at_s=60))
    world.at(5, lambda: world.ask(Inhibit))
    world.at(20, lambda: world.kill(world.seats[0]))
    assert world.run()
    assert (done(world), len(world.status.blocks)) == ([], 1)


@EITHER_LINK
def test_no_load_is_put_on_a_feeder_that_the_field_inhibits(habits):
    world = run(event(3, "inhibit", SOUTH), fault(), habits=habits)
    assert (f"close {BREAKER}" in done(world), f"close {TIE}" in done(world)) == (True, False)
    assert f"inhibited in the feeder of {SOUTH}, by the field" in journalled(world)


@EITHER_LINK
@pytest.mark.parametrize("inhibit_s", [8, 10, 11])
@pytest.mark.parametrize("opening", ["trip", "open"])
def test_load_that_was_shed_is_not_restored_even_after_the_inhibit(inhibit_s, opening, habits):
    events = event(inhibit_s, "inhibit", BREAKER), event(10, opening, BREAKER), event(200, "uninhibit", BREAKER)
    world = run(*events, habits=habits)
    assert (done(world), world.status.suspect) == ([], ())


def test_once_the_operator_has_closed_a_shed_feeder_it_is_restored_like_any_other():
    shedding = event(10, "inhibit", BREAKER), event(10, "trip", BREAKER), event(100, "uninhibit", BREAKER)
    world = run(*shedding, event(110, "close", BREAKER), fault(at_s=5000))
    assert set(done(world)) == RESTORATION


@EITHER_LINK
def test_a_hot_line_tag_in_the_field_keeps_all_behind_it_dead_until_it_is_lifted(habits):
    world = run(event(3, "tag", SW2), fault(), event(300, "untag", SW2), habits=habits)
    assert [step for step in done(world) if step not in done(world, 300)] == [f"open {SW1}", f"close {BREAKER}"]
    assert (restored_kw(world), f"Lifted: {SW2} has a hot-line tag" in journalled(world)) == (1300, True)


@pytest.mark.parametrize(
    ("feeder", "mode", "operates", "spares"),
    [
        (SOUTH, "help", f"close {TIE}", ""),
        (SOUTH, "off", f"close {BREAKER}", f"close {TIE}"),
        (BREAKER, "help", "", "Line."),
        (BREAKER, "off", "", "Line."),
        (BREAKER, "advisory", "", "Line."),
    ],
)
def test_each_feeder_has_a_mode(feeder, mode, operates, spares):
    commands = " ".join(done(asking(SetFeederMode, fault(), feeder=feeder, mode=mode)))
    assert (operates in commands, bool(spares) and spares in commands) == (True, False)


def test_auto_falls_back_to_advisory_and_an_approval_finishes_the_job():
    world = asking(LimitAuto, fault(), for_s=12)
    assert 0 < len(done(world)) < len(RESTORATION)
    assert any("The time for auto is over" in text for text in notices(world, "approval"))
    world.ask(Approve, plan=world.status.awaiting.plan)
    assert world.run(until_s=world.now_s + 100)
    assert set(done(world)) == RESTORATION


def test_the_time_for_auto_starts_again_with_the_next_fault():
    events = fault(), event(200, "repair", fault()["device"]), fault(at_s=900)
    world = run(*events, agent={"auto_for_s": 600})
    assert set(done(world, 900)) == RESTORATION


@pytest.mark.parametrize(
    ("kind", "fields", "why"),
    [(Inhibit, {"feeder": SW1}, "is no feeder head"), (Uninhibit, {}, "No operator has inhibited")],
)
def test_a_request_that_makes_no_sense_is_refused(kind, fields, why):
    world = run()
    answer = answer_to(world, world.ask(kind, **fields))
    assert (answer.accepted, why in answer.text) == (False, True)
