"""Lost, repeated, late and retained messages, restarts, clocks, and two agents in one area."""

import pytest

from benchmarks.campaign.world import Notebook, Weather
from gridmend.bus.messages.agent import AgentStatus
from gridmend.bus.messages.field import Command, Telemetry
from gridmend.bus.messages.operator import Tag
from gridmend.control.settings import Settings
from tests.control.rig import MIDDLE, RESTORATION, SW1, TIE, UNIT, done, event, fault, make, run


@pytest.mark.parametrize("seed", range(6))
def test_a_bad_network_changes_only_the_timing(seed):
    world = run(fault(), weather=Weather(loss=0.15, repeat=0.2, lateness=0.2, late_s=4), seed=seed, until_s=60)
    assert sorted(done(world)) == sorted(RESTORATION)


def test_a_lost_trip_is_found_from_the_gap_that_it_leaves():
    world = make(fault(at_s=12), until_s=20)
    world.lose = lambda message: isinstance(message, Telemetry) and message.time_s == 12
    assert world.run()
    assert sorted(done(world)) == sorted(RESTORATION)


def test_the_field_is_asked_before_a_command_so_a_lost_change_closes_no_loop():
    world = make(fault(), event(17, "close", TIE), telemetry={"scan_s": 25})
    world.lose = lambda message: isinstance(message, Telemetry) and message.time_s == 17
    assert world.run()
    assert TIE not in {command.device for command in world.heard(Command)}


def test_a_retained_snapshot_of_the_healthy_grid_is_not_believed():
    world, heard = make(fault()), []
    world.lose = lambda message: heard.append(message)
    world.run(until_s=60)
    for snapshot in [m for m in heard if isinstance(m, Telemetry) and m.scope == "snapshot"]:
        world.publish(snapshot)
        world.publish(snapshot.model_copy(update={"session": "yesterday", "sequence": 10**6}))
    assert world.run()
    assert (world.status.suspect, world.status.restored_kw) == ((MIDDLE,), 1300)
    assert sorted(done(world)) == sorted(RESTORATION)


@pytest.mark.parametrize("skew_s", [-86400, 86400])
def test_a_command_that_is_held_up_expires_whatever_the_clocks_say(skew_s):
    world, held = make(fault()), []
    world.seats[0].skew_s = skew_s
    world.lose = lambda message: isinstance(message, Command) and world.now_s < 20 and not held.append(message)
    world.at(21, lambda: world.publish(held[0]))
    assert world.run()
    assert world.field.summary()["commands"]["expired"] == 1
    assert sorted(done(world)) == sorted(RESTORATION)


def test_nothing_is_sent_to_a_field_that_has_gone_quiet():
    world = make(fault())
    world.lose = lambda message: isinstance(message, Telemetry) and world.now_s > 10
    world.run(until_s=300)
    assert (done(world), world.status.phase) == ([f"open {SW1}"], "blocked")


@pytest.mark.parametrize("at_s", [9, 12, 17, 22])
@pytest.mark.parametrize("victim", ["broker", "field"])
def test_a_restart_of_the_broker_or_the_field_loses_and_repeats_no_command(victim, at_s):
    world = make(fault(), devices={"travel_s": 3})
    world.at(at_s, (lambda: world.restart_broker(10)) if victim == "broker" else world.restart_field)
    assert world.run()
    assert sorted(done(world)) == sorted(RESTORATION)


def pair(*events):
    world = make(*events, agent={"lease_s": 3})
    world.add_agent(Settings(mode="auto", lease_s=3), Notebook())
    return world


def test_of_two_agents_only_one_commands():
    world = pair(fault())
    assert world.run()
    assert len({command.sender for command in world.heard(Command)}) == 1
    assert sorted(seat.controller.status.phase for seat in world.seats) == ["standby", "watching"]


def test_two_agents_that_cannot_hear_each_other_are_kept_apart_by_the_field():
    world = pair(fault())
    world.lose = lambda message: isinstance(message, AgentStatus)
    world.run(until_s=200)
    assert sorted(done(world)) == sorted(RESTORATION)


def test_the_agent_on_standby_takes_over_with_the_tags_of_the_one_that_died():
    world = pair(fault())
    world.run(until_s=5)
    leader = next(seat for seat in world.seats if seat.controller.status.in_charge)
    leader.restart_s, standby = None, next(seat for seat in world.seats if seat is not leader)
    world.kill(standby)
    world.ask(Tag, device=TIE, tag="do_not_operate")
    world.at(16, lambda: world.kill(leader))
    assert world.run()
    assert len({command.sender for command in world.heard(Command)}) == 2
    assert sorted(done(world)) == sorted(RESTORATION - {f"close {TIE}"} | {f"start {UNIT}"})
