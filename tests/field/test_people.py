"""Operators and crews who switch beside the agent, and the questions that it puts to them."""

import pytest

from gridmend.bus.messages.operator import Approve, Clear, Reject
from gridmend.cli.commands.operator.status import describe
from tests.field.played import NORTH, SW1, SW2, TIE, Played
from tests.field.rig import LINE


@pytest.fixture
def field(tmp_path):
    return Played(tmp_path).start()


@pytest.fixture
def asked(field):
    """The head is faulted, and then a switch opens by itself while it is dead."""
    field.fault("A")
    field.wait(1).move(SW2, False)
    assert "Line.north_sw2 opened with no command while it was dead" in field.wait(30).question
    assert field.served_kw == 1700
    return field


def test_a_yes_restores_what_the_question_names(asked):
    assert asked.question in "\n".join(describe(asked.status))
    assert asked.ask(Approve, plan=asked.status.awaiting.plan).accepted
    asked.wait(60)
    assert (asked.wrong, asked.question, asked.points[TIE, "closed"]) == ([], "", True)
    (permit,) = (entry["permit"] for entry in asked.entries("command") if entry["command"]["device"] == "Line.tie")
    assert permit["outage"] == {LINE["C"]: "pat has said that nobody is keeping it dead"}


def test_a_no_keeps_it_dead_even_after_the_repair(asked):
    asked.keep_dead = {"C"}
    assert asked.ask(Reject, plan=asked.status.awaiting.plan).accepted
    asked.wait(60).faults.clear()
    asked.send("repair", LINE["A"])
    asked.wait(200)
    assert (asked.wrong, "C" in asked.paths()) == ([], False)
    assert (asked.served_kw, asked.question) == (3100, "")


def test_to_clear_the_device_answers_yes_and_hands_it_back(asked):
    assert asked.ask(Clear, device=f"Line.{SW2}").accepted
    asked.ends_with(3200)


def test_a_question_outlives_a_restart(asked):
    question = asked.question
    asked.kill()
    assert asked.wait(5).start().question == question
    asked.ends_with(1700)


def test_the_agent_goes_on_with_what_the_doubt_does_not_touch(field):
    field.fault("C")
    field.keep_dead = {"B"}
    field.wait(1).move(SW1, False)
    field.wait(60)
    assert field.wrong == []
    assert field.served_kw == 2300


def test_an_opening_just_after_a_good_reclose_is_not_the_next_shot(field):
    field.shots("B", [5], closed_s=1.5)
    field.keep_dead = {"A", "B", "C"}
    field.move(NORTH, False)
    field.ends_with(1700)


def test_an_opening_in_a_dead_time_is_asked_about(field):
    field.flags(NORTH, SW1)
    field.move(NORTH, False)
    field.keep_dead = {"A", "B", "C"}
    field.ends_with(1700)
    assert "has stayed open with no lockout" in field.question


@pytest.mark.parametrize("has_an_old_target", [False, True])
def test_a_lockout_alone_is_no_fault(tmp_path, has_an_old_target):
    field = Played(tmp_path, {(NORTH, "fault_flag"): has_an_old_target}).start()
    field.keep_dead = {"A", "B", "C"}
    field.move(NORTH, False, lockout=True)
    field.ends_with(1700)
    assert "locked out with no new fault flag" in field.alarms[0]
    assert bool(field.question) == has_an_old_target


def test_a_late_lockout_withdraws_the_question(field):
    field.faults.add("A")
    field.flags(NORTH)
    field.move(NORTH, False)
    assert field.wait(80).question
    field.set(NORTH, "lockout", True)
    field.ends_with(3200)


def test_a_switch_whose_command_was_undone_is_free_again_in_the_next_outage(field):
    field.after[f"close {TIE}"] = lambda: field.later(3, field.move, TIE, False)
    field.fault("B")
    field.wait(60).faults.clear()
    for switch in (SW1, SW2):
        field.move(switch, True)
    field.flags(NORTH, SW1, up=False)
    field.ends_with(3800)
    assert "Line.tie" in field.status.unavailable
    field.fault("B")
    field.ends_with(3000)


def test_a_no_outlives_the_close_of_the_breaker_by_hand(tmp_path):
    field = Played(tmp_path, {(NORTH, "fault_flag"): True}).start()
    field.move(NORTH, False, lockout=True)
    assert field.wait(20).question
    field.ask(Reject, plan=field.status.awaiting.plan)
    field.keep_dead = {"B", "C"}
    field.move(NORTH, True)
    field.ends_with(2300)


def test_a_switch_that_somebody_locks_out_after_the_agent_opened_it_is_left_alone(tmp_path):
    field = Played(tmp_path, {(SW2, "lockout"): False}).start()
    field.fault("C")
    field.wait(30).set(SW2, "lockout", True)
    field.keep_dead = {"C"}
    field.wait(10).faults.clear()
    field.send("repair", LINE["C"])
    field.ends_with(3100)
    assert "Line.north_sw2 has been locked out while it was open" in field.alarms[-1] + field.question


def test_an_earlier_shots_fault_current_does_not_vouch_for_a_later_opening(tmp_path):
    field = Played(tmp_path, {(NORTH, "fault_a"): 0}).start()
    field.set(NORTH, "fault_a", 2400)
    field.later(1, lambda: field.flags(NORTH, SW1, up=False))
    field.shots("B", [2], closed_s=8)
    field.keep_dead = {"A", "B", "C"}
    field.move(NORTH, False, lockout=True)
    field.ends_with(1700)


def test_load_goes_back_to_a_suspect_section_only_once_that_has_held(field):
    field.fault("A")
    field.wait(60).faults.clear()
    field.move(NORTH, True)
    commands = list(field.commands)
    assert field.wait(55).commands == commands
    field.ends_with(3800)
    assert not field.points[TIE, "closed"]


def test_a_test_close_that_holds_does_not_end_the_restoration(field):
    field.after[f"open {SW1}"] = lambda: field.later(2, field.move, NORTH, True)
    field.fault("B")
    field.ends_with(3000)


def test_a_loop_scheme_that_restores_by_itself_is_left_to_it(field):
    field.fault("A")
    field.later(1, field.move, SW1, False)
    field.later(4, field.move, TIE, True)
    field.ends_with(3200)
    assert field.commands == []


@pytest.mark.parametrize("is_down", [False, True], ids=["in sight", "while the agent is down"])
def test_a_close_that_a_crew_undoes_is_not_repeated(field, is_down):
    def undo():
        field.keep_dead = {"C"}
        field.later(3, field.move, TIE, False)
        if is_down:
            field.kill()
            field.later(10, field.start)

    field.after[f"close {TIE}"] = undo
    field.fault("B")
    field.ends_with(2300)
    assert field.commands.count(f"close {TIE}") == 1


@pytest.mark.parametrize(("payload", "served_kw"), [("{value} {expires_s}", 3100), ("", 2300)])
def test_a_command_that_may_have_expired_on_its_way_is_tried_once_more(tmp_path, payload, served_kw):
    field = Played(tmp_path, payload=payload).start()
    field.unheeded = [f"open {SW2}"]
    field.fault("C")
    field.ends_with(served_kw)


def test_a_close_has_a_permit_that_names_all_five_things(field):
    field.fault("B")
    field.ends_with(3000)
    permits = {entry["command"]["device"]: entry["permit"] for entry in field.entries("command")}
    assert permits["Line.north_sw1"] is None
    permit = permits["Line.tie"]
    assert permit["outage"] == {LINE["C"]: "Line.north_breaker tripped, with a lockout and a new flag"}
    assert permit["sound"].keys() == {LINE["C"]}
    assert permit["boundary"] == {"Line.north_sw2": "the agent opened it, and that was confirmed"}
    assert (bool(permit["people"]), permit["voltages"]) == (True, "none is measured there")


def test_a_load_scale_from_a_wrong_point_map_does_not_outlive_it(tmp_path):
    field = Played(tmp_path).start(kw_scale=3).wait(100)
    field.fault("B")
    field.ends_with(2300)
    field.kill()
    field.start().ends_with(3000)
