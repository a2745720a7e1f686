"""Modes, approvals, the stop and tags."""

import tomllib

import pytest

from gridmend.bus.messages.field import Claim, Command
from gridmend.bus.messages.operator import Approve, Clear, Reject, SetMode, Stop, Tag, Untag
from gridmend.control.settings import Settings
from tests.control.rig import (
    BREAKER,
    END,
    HEAD,
    MIDDLE,
    RESTORATION,
    SW1,
    SW2,
    TIE,
    UNIT,
    answer_to,
    done,
    event,
    failure,
    fault,
    make,
    notices,
    restored_kw,
    run,
)
from tests.support import DEMO

ADVISORY = {"mode": "advisory"}


def approve(world, **fields):
    return answer_to(world, world.ask(Approve, **{"plan": world.status.awaiting.plan} | fields))


def test_the_default_mode_is_advisory():
    assert Settings().mode == "advisory"


def test_shadow_mode_plans_and_records_and_sends_nothing():
    world = run(fault(), agent={"mode": "shadow"})
    assert world.status.plan.restored_kw == 1300
    assert any(entry.kind == "plan" for entry in world.seats[0].journal.entries)
    assert (world.heard(Command), world.heard(Claim), world.field.summary()["commands"]) == ([], [], {})


def test_advisory_mode_sends_nothing_until_the_plan_is_approved_and_records_by_whom():
    world = run(fault(), agent=ADVISORY, until_s=60)
    assert (done(world), world.status.phase, len(world.status.plan.steps)) == ([], "approval", 4)
    assert approve(world, operator="kim").accepted
    assert world.run()
    assert set(done(world)) == RESTORATION
    assert {e.payload["approver"] for e in world.seats[0].journal.entries if e.kind == "command"} == {"kim"}


def test_approving_a_step_sends_that_step_alone():
    world = run(fault(), agent=ADVISORY)
    assert not approve(world, step=2).accepted
    for step in range(4):
        assert (len(done(world)), world.status.awaiting.step) == (step, step)
        assert approve(world, step=step).accepted
        assert world.run()
    assert set(done(world)) == RESTORATION


def test_approving_the_first_step_of_a_transfer_approves_all_of_it():
    world = make(fault(), event(600, "repair", MIDDLE))
    world.at(300, lambda: world.ask(SetMode, mode="advisory"))
    assert world.run()
    while awaiting := world.status.awaiting:
        approve(world, step=awaiting.step)
        assert world.run()
        assert not world.field.state.blinking.any()
    assert f"open {TIE}" in done(world)


def test_an_approval_lapses_when_the_state_changes():
    world = make(fault(), event(22, "open", "Line.south_sw1"), agent=ADVISORY)
    world.run(until_s=20)
    old = world.status.awaiting.plan
    approve(world)
    assert world.run()
    assert done(world) == [f"open {SW1}"]
    assert world.status.awaiting.plan != old
    assert not approve(world, plan=old).accepted


def test_a_plan_that_cold_load_would_outgrow_is_renewed_while_it_waits():
    """The generator gives 800 kW. The 700 kW behind it outgrows that after 4 minutes of outage."""
    world = make(fault(), failures=[failure(TIE, "local")], agent=ADVISORY, until_s=1800)
    world.run(until_s=20)
    first = world.status.plan
    assert UNIT in {step.device for step in first.steps}
    world.run(until_s=1800)
    assert UNIT not in {step.device for step in world.status.plan.steps}
    assert not approve(world, plan=first.id).accepted
    assert approve(world).accepted
    assert world.run()
    assert (restored_kw(world), notices(world, "interlock")) == (600, [])


def test_a_renewed_plan_with_the_same_steps_keeps_its_id():
    world = make(fault(), agent=ADVISORY, until_s=1000)
    world.run(until_s=20)
    first = world.status.plan
    world.run(until_s=1000)
    assert world.status.plan.made_s > 800
    assert approve(world, plan=first.id).accepted
    assert world.run()
    assert set(done(world)) == RESTORATION


@pytest.mark.parametrize("wait_s", [30, 119, 400])
def test_the_demos_plan_runs_to_its_end_however_long_the_operator_reads_it(wait_s):
    scenario = tomllib.loads(DEMO.with_name("scenario.toml").read_text())
    world = make(*scenario.pop("events"), case=DEMO, agent=ADVISORY, telemetry={"scan_s": 20}, **scenario)
    world.run()
    world.run(until_s=world.now_s + wait_s)
    plan = world.status.plan
    assert approve(world).accepted
    assert world.run()
    assert notices(world, "interlock") == []
    assert len(done(world)) == len(plan.steps)
    assert restored_kw(world) == pytest.approx(plan.restored_kw, abs=0.1)


def test_two_tags_with_two_notes_are_two_tags_and_each_can_be_lifted_alone():
    world = run()
    first, _, _ = (world.ask(Tag, device=TIE, tag="hot_line", note=note) for note in ("crew 1", "crew 2", "crew 2"))
    world.run(until_s=5)
    assert [tag.note for tag in world.status.tags] == ["crew 1", "crew 2"]
    assert answer_to(world, world.ask(Untag, device=TIE, tag_id=first.id)).accepted
    assert [tag.note for tag in world.status.tags] == ["crew 2"]


def test_a_rejected_plan_stays_rejected_until_the_operator_asks_again():
    world = run(fault(), agent=ADVISORY)
    assert answer_to(world, world.ask(Reject, plan=world.status.awaiting.plan)).accepted
    world.run(until_s=200)
    assert (world.status.awaiting, world.status.phase) == (None, "blocked")
    world.ask(SetMode, mode="advisory")
    assert world.run()
    assert world.status.awaiting


def test_a_stop_acts_before_the_next_command_and_a_mode_lifts_it():
    world = make(fault(), until_s=100)
    world.at(15, lambda: world.ask(Stop, seen=None))
    assert world.run()
    assert (done(world), world.status.phase) == ([f"open {SW1}"], "stopped")
    world.ask(SetMode, mode="auto")
    assert world.run()
    assert sorted(done(world)) == sorted(RESTORATION)


def test_a_request_from_before_a_stop_does_not_lift_it():
    world = run(agent=ADVISORY)
    world.lose = lambda message: isinstance(message, SetMode)
    delayed = world.ask(SetMode, mode="auto")
    world.lose = lambda _: False
    answer_to(world, world.ask(Stop))
    world.publish(delayed)
    assert not answer_to(world, delayed).accepted
    assert (world.status.stopped, world.status.mode) == (True, "advisory")


@pytest.mark.parametrize("change", [None, {"expires_s": -1}, {"session": "an earlier agent"}])
def test_a_request_for_more_freedom_must_rest_on_a_current_status(change):
    world = run(agent=ADVISORY)
    seen = change and world.ask(SetMode, mode="advisory").seen.model_copy(update=change)
    assert not answer_to(world, world.ask(SetMode, mode="auto", seen=seen)).accepted
    assert world.status.mode == "advisory"


def test_a_hot_line_tag_keeps_a_section_dead_from_the_tie_and_from_the_generator():
    world = make(fault())
    world.at(5, lambda: world.ask(Tag, device="line.N5_N6", tag="hot_line"))
    assert world.run()
    assert restored_kw(world) == 600
    assert world.status.tags[0].sections == (END,)
    world.ask(Untag, device=END)
    assert world.run()
    assert restored_kw(world) == 1300


def test_a_hot_line_tag_outlasts_the_repair():
    world = make(fault(), event(600, "repair", MIDDLE))
    world.at(100, lambda: world.ask(Tag, device=MIDDLE, tag="hot_line"))
    assert world.run()
    assert world.status.served_kw == 3800 - 800


def test_a_do_not_operate_tag_in_the_middle_of_a_plan_is_planned_around():
    world = make(fault())
    world.at(12, lambda: world.ask(Tag, device=TIE, tag="do_not_operate"))
    assert world.run()
    assert f"close {TIE}" not in done(world)
    assert restored_kw(world) == 1300


def test_an_unknown_device_is_refused_with_the_nearest_name():
    world = run()
    answer = answer_to(world, world.ask(Tag, device="Line.tei", tag="hot_line"))
    assert not answer.accepted
    assert 'Did you mean "Line.tie"?' in answer.text


def test_an_operator_can_clear_a_section_that_a_patrol_found_sound():
    world = run(event(10, "trip", BREAKER))
    assert restored_kw(world) == 0
    for line, served_kw in ((HEAD, 2300), (MIDDLE, 3100), (END, 3800)):
        assert answer_to(world, world.ask(Clear, device=line)).accepted
        assert world.run()
        assert world.status.served_kw == served_kw


def test_to_clear_a_switch_releases_neither_of_its_sides():
    world = run(fault())
    answer = answer_to(world, world.ask(Clear, device=SW1))
    assert (answer.accepted, "name one of its lines" in answer.text) == (False, True)
    assert world.status.suspect == (MIDDLE,)


def test_what_an_operator_switched_off_needs_a_clear_of_its_own():
    world = run(event(5, "open", SW2))
    assert answer_to(world, world.ask(Clear, device=SW2)).accepted
    assert world.run()
    assert world.status.served_kw == 3800 - 700
    assert answer_to(world, world.ask(Clear, device=END)).accepted
    assert world.run()
    assert world.status.served_kw == 3800


def holders(world):
    return [tag.operator for tag in world.status.tags]


def test_once_a_device_has_had_two_holders_each_lifts_only_their_own_tag_or_one_that_they_name():
    world = run()
    for crew in ("ann", "bo", "Ann", "cy"):
        answer_to(world, world.ask(Tag, device=END, tag="hot_line", operator=crew))
    assert holders(world) == ["bo", "Ann", "cy"]
    assert "still tagged by bo and cy" in answer_to(world, world.ask(Untag, device=END, operator="ann")).text
    assert answer_to(world, world.ask(Untag, device=END, operator="ann", holder="cy")).accepted
    assert not answer_to(world, world.ask(Untag, device=END, operator="ann")).accepted
    assert holders(world) == ["bo"]


def test_anybody_lifts_the_tag_of_a_devices_only_holder_and_a_late_copy_does_not_bring_it_back():
    world = run()
    answer_to(world, request := world.ask(Tag, device=END, tag="hot_line", operator="ann"))
    assert answer_to(world, world.ask(Untag, device=END, operator="bo")).accepted
    world.kill(world.seats[0])
    assert world.run()
    world.publish(request)
    answer_to(world, request)
    assert holders(world) == []
