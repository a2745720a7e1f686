"""Devices that stick, go silent or trip."""

import pytest

from benchmarks.campaign.gateway import Habits
from gridmend.bus.messages.field import Command, Telemetry
from gridmend.bus.messages.operator import Clear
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
    VILLAGE,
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
    variant,
)
from tests.support import referee

REPAIR = event(600, "repair", MIDDLE)


def test_a_stuck_isolator_moves_the_boundary_outward():
    world = run(fault(), failures=[failure(SW1, "stuck")])
    assert done(world) == [f"open {SW2}", f"close {TIE}"]
    assert world.status.unavailable == {SW1: "it is stuck"}
    assert trips(world) == [BREAKER]


@pytest.mark.parametrize("points", ["all", "minimal"])
def test_a_stuck_tie_is_replaced_by_another_path(points):
    world = run(fault(), failures=[failure(TIE, "stuck")], telemetry={"points": points})
    assert f"start {UNIT}" in done(world)
    assert restored_kw(world) == 1300
    assert referee(VILLAGE, world.field.executed)["broken"] == []


def test_a_failed_device_is_used_again_once_an_operator_clears_it():
    world = run(fault(), failures=[failure(SW1, "stuck", until_s=100)], until_s=100)
    world.ask(Clear, device=SW1)
    assert world.run()
    assert restored_kw(world) == 1300
    assert world.status.suspect == (MIDDLE,)


@pytest.mark.parametrize("points", ["all", "minimal"])
def test_an_open_transfer_that_sticks_is_rolled_back_in_time(points):
    world = run(fault(), REPAIR, failures=[failure(SW2, "stuck", from_s=500)], telemetry={"points": points})
    assert time_of(world, f"close {TIE}", 600) - time_of(world, f"open {TIE}", 600) <= 30
    assert world.field.state.served.all()
    assert referee(VILLAGE, world.field.executed)["broken"] == []


def test_a_closed_transfer_that_sticks_is_opened_again(tmp_path):
    case = variant(tmp_path, '[switches]\ntransfer = "closed"\n')
    world = run(fault(), REPAIR, case=case, failures=[failure(TIE, "stuck", from_s=500)])
    assert notices(world, "failure") == [f"{TIE} has failed: it is stuck."]
    assert not world.field.state.supply.loops
    assert referee(case, world.field.executed)["broken"] == []


@pytest.mark.parametrize("points", ["all", "minimal"])
@pytest.mark.parametrize("kind", ["silent", "slow"])
@pytest.mark.parametrize("device", [SW1, TIE])
def test_a_silent_or_slow_device_is_polled_and_not_given_up(kind, device, points):
    world = run(fault(), failures=[failure(device, kind)], telemetry={"points": points})
    assert sorted(done(world)) == sorted(RESTORATION)
    assert world.status.unavailable == {}


def test_a_device_that_says_that_it_is_moving_is_waited_for():
    world = run(fault(), failures=[failure(TIE, "slow", delay_s=100)])
    assert sorted(done(world)) == sorted(RESTORATION)


def test_a_tie_that_may_have_closed_is_not_replaced():
    world = make(fault(), failures=[failure(TIE, "slow", delay_s=1000)])
    world.run(until_s=900)
    assert TIE in world.status.unavailable
    assert world.run()
    assert f"start {UNIT}" not in done(world)


def test_a_position_that_the_meters_contradict_is_not_believed():
    """The tie's auxiliary contact follows the command, and its blades do not."""
    world = make(fault(), failures=[failure(TIE, "stuck")])
    publish = world.publish

    def lie(message):
        if (
            isinstance(message, Telemetry)
            and TIE in message.status
            and any(c.device == TIE for c in world.heard(Command))
        ):
            status = message.status | {TIE: message.status[TIE].model_copy(update={"closed": True})}
            message = message.model_copy(update={"status": status})
        publish(message)

    world.publish = lie
    assert world.run()
    assert "reports the new position, but" in world.status.unavailable[TIE]
    assert f"start {UNIT}" not in done(world)


def test_a_second_fault_in_the_middle_of_a_plan_leads_to_a_new_one():
    world = run(fault(), fault("Line.s3_s4", 12))
    assert set(world.status.suspect) == {MIDDLE, "Line.s3_s4"}
    assert trips(world) == [BREAKER, "Line.south_breaker"]
    assert restored_kw(world) == 600 + 900 + 700


def test_a_plan_for_a_grid_that_has_since_changed_is_thrown_away():
    world = make(fault(), fault("Line.s3_s4", 30))
    world.plan_s = 40
    assert world.run()
    assert world.status.counters["plans_discarded"] == 1
    assert f"close {TIE}" not in done(world)


def test_a_tie_that_closed_onto_a_hidden_fault_is_opened_and_not_tried_again():
    world = run(fault(), fault(END, 11))
    assert done(world).count(f"close {TIE}") == 1
    assert trips(world) == [BREAKER, "Line.south_breaker"]
    assert set(world.status.suspect) == {MIDDLE, END}
    assert world.status.served_kw == 600 + 1700


@pytest.mark.parametrize("points", ["all", "minimal"])
def test_a_breaker_that_trips_as_it_closes_is_not_tried_again(points):
    world = run(fault(), fault(HEAD, 11), telemetry={"points": points})
    assert done(world).count(f"close {BREAKER}") == 1
    assert set(world.status.suspect) == {HEAD, MIDDLE}
    assert world.status.unavailable == {BREAKER: "closing it tripped"}


def test_a_generator_that_does_not_start_is_left_out():
    world = run(fault(), failures=[failure(TIE, "local"), failure(UNIT, "no_start")])
    assert "did not start" in world.status.unavailable[UNIT]
    assert restored_kw(world) == 600


def test_the_load_of_a_generator_that_trips_goes_to_another_path():
    failures = [failure(TIE, "local", until_s=80)]
    world = run(fault(), event(100, "trip", UNIT), failures=failures)
    assert done(world, after_s=100) == [f"close {TIE}"]
    assert world.status.suspect == (MIDDLE,)


def test_an_isolator_of_unknown_position_counts_as_closed():
    world = run(fault(), failures=[failure(SW2, "offline")])
    assert done(world) == [f"open {SW1}", f"close {BREAKER}"]


def test_a_planner_that_crashes_still_leaves_the_fault_isolated():
    class Broken:
        def plan(self, situation):
            raise RuntimeError("no licence")

    world = make(fault())
    world.plan = lambda job: job.run(Broken())
    assert world.run()
    assert done(world) == [f"open {SW1}", f"open {SW2}"]
    assert (world.status.phase, world.status.text) == ("blocked", "Planning failed: RuntimeError: no licence.")


@pytest.mark.parametrize("points", ["all", "minimal"])
def test_a_silent_tie_is_polled_before_the_trip_that_it_caused_is_located(points):
    world = run(fault(), fault(END, 11), failures=[failure(TIE, "silent")], telemetry={"points": points})
    assert set(world.status.suspect) == {MIDDLE, END}
    assert trips(world) == [BREAKER, "Line.south_breaker"]


def test_a_tie_that_reads_open_while_the_meters_show_it_closed_is_not_replaced():
    world = run(fault(at_s=30), habits=Habits(frozen={(TIE, "closed"): 20}))
    assert "reports the old position, but" in world.status.unavailable[TIE]
    assert f"start {UNIT}" not in done(world)
