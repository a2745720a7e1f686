"""What happened while an RTU went unheard, as its buffer, its timestamps or only its levels tell it."""

import pytest

from benchmarks.campaign.gateway import Habits, RtuHabits
from benchmarks.campaign.judge import Judge
from benchmarks.campaign.people import Undo, Undoer
from tests.control.rig import BREAKER, END, HEAD, SW1, SW2, TIE, done, event, fault, make, restored_kw, run

ONE_SHOT = {"reclose_s": [1], "shot_s": [0.1]}


def rtus(*devices, **habits):
    return Habits(usual_rtu=RtuHabits(), rtus=dict.fromkeys(devices, RtuHabits(**habits)))


def cut_off(clock_s=0, **habits):
    """The links of the north feeder are down from 30 to 70 s, and its flags reset themselves."""
    north = rtus(BREAKER, SW1, SW2, outages=[(30, 40)], clock_s=clock_s, **habits)
    north.reset_s = dict.fromkeys((BREAKER, SW1, SW2), 5.0)
    return north


@pytest.mark.parametrize(("clock_s", "kw"), [(0, 1500), (-18000, 0), (3600, 0)])
def test_two_faults_in_one_buffer_are_told_apart_by_true_timestamps_or_else_not_guessed(clock_s, kw):
    events = event(35, "fault", END, temporary=True), fault(HEAD, 60)
    world = run(*events, habits=cut_off(clock_s), protection=ONE_SHOT)
    assert (HEAD in world.status.suspect, f"close {BREAKER}" in done(world), restored_kw(world)) == (True, False, kw)


@pytest.mark.parametrize("clock_s", [0, -18000])
def test_an_opening_by_hand_in_the_same_buffer_as_an_earlier_fault_is_no_trip(clock_s):
    events = event(35, "fault", END, temporary=True), event(60, "open", BREAKER, lockout=True)
    world = run(*events, habits=cut_off(clock_s), protection=ONE_SHOT)
    assert [command for command in done(world) if not command.startswith("open")] == []


@pytest.mark.parametrize("is_restart", [False, True])
def test_a_gateways_timestamps_show_that_an_opening_came_long_after_its_flag(is_restart):
    habits = Habits(form="json", stamps="change", latching=True)
    events = event(35, "fault", END, temporary=True), event(60, "open", BREAKER, lockout=True)
    world = make(*events, habits=habits, protection=ONE_SHOT)
    world.seats[0].restart_s = 40
    world.at(30, lambda: world.kill(world.seats[0]) if is_restart else world.restart_broker(40))
    assert world.run()
    assert [command for command in done(world) if not command.startswith("open")] == []
    assert "well after its flag rose" in world.status.plan.question


@pytest.mark.parametrize(("down_s", "kw"), [(7, 1300), (40, 600)])
def test_a_modbus_flag_is_believed_after_an_outage_too_short_for_a_restart(down_s, kw):
    world = run(fault(at_s=30), habits=rtus(SW2, protocol="modbus", lag_s=1, outages=[(29, down_s)]), until_s=150)
    assert restored_kw(world) == kw


def test_a_close_that_is_undone_while_its_link_is_down_is_asked_about():
    world = make(fault(at_s=30), habits=rtus(TIE, protocol="modbus", lag_s=1, outages=[(42.46, 8)]))
    Undoer(world, Undo("close", 1, 2))
    assert world.run()
    assert (done(world).count(f"close {TIE}"), Judge(world).findings()) == (1, [])
    assert "somebody may have undone" in world.status.unavailable[TIE]
