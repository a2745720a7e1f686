"""An agent that takes over holds all that the other knew, or does not energize."""

import pytest

from benchmarks.campaign.gateway import Habits
from benchmarks.campaign.world import Notebook
from gridmend.bus.messages.agent import Handover
from gridmend.bus.messages.operator import Inhibit, SetMode, Stop, Tag, Uninhibit, Untag
from gridmend.control.settings import Settings
from tests.control.rig import (
    BREAKER,
    END,
    MIDDLE,
    TIE,
    UNIT,
    done,
    event,
    failure,
    fault,
    make,
    notices,
    time_of,
    trips,
)

AUTO = Settings(mode="auto", lease_s=3)


@pytest.fixture(params=["messages", "point map"])
def habits(request):
    return Habits() if request.param == "point map" else None


def alone(*events, mode="auto", **options):
    world = make(*events, agent={"mode": mode, "lease_s": 3}, **options)
    world.seats[0].restart_s = None
    return world


def join_and_take_over(world, at_s, skew_s=5000.0):
    world.run(until_s=at_s)
    world.add_agent(AUTO, Notebook(), skew_s)
    world.run(until_s=at_s + 5)
    world.kill(world.seats[0])
    world.run(until_s=at_s + 20)
    assert world.status.sender == "agent2"


def test_one_that_joins_after_the_isolation_has_the_suspects_and_goes_on_after_the_repair(habits):
    world = alone(fault(at_s=20), event(300, "repair", MIDDLE), habits=habits)
    join_and_take_over(world, 100)
    assert (world.status.suspect, world.status.restored_kw) == ((MIDDLE,), 1300)
    assert world.run()
    assert (trips(world), bool(world.field.state.served.all())) == ([BREAKER], True)


def test_it_has_the_tags_the_stop_and_the_outage_times(habits):
    world = alone(fault(at_s=20), habits=habits)
    world.at(10, lambda: (world.ask(Tag, device=END, tag="hot_line"), world.ask(Stop)))
    join_and_take_over(world, 900)
    assert (world.status.stopped, world.status.tags[0].device, done(world)) == (True, END, [])
    world.ask(SetMode, mode="auto")
    world.ask(Untag, device=END)
    assert world.run()
    out_s = time_of(world, f"close {TIE}") - 20
    assert world.status.cold_kw["Line.south_breaker"] == pytest.approx(700 * out_s / 1800, rel=0.05)


def test_it_has_the_blocks():
    world = alone(fault(at_s=200))
    world.at(10, lambda: world.ask(Inhibit))
    join_and_take_over(world, 100)
    assert world.run()
    assert ([block.kind for block in world.status.blocks], done(world)) == (["inhibit"], [])
    world.ask(Uninhibit)
    world.run(until_s=world.now_s + 300)
    assert world.status.restored_kw == 1300


def test_it_has_the_failed_devices():
    world = alone(fault(), failures=[failure(TIE, "stuck")])
    join_and_take_over(world, 100)
    assert world.status.unavailable == {TIE: "it is stuck"}
    assert UNIT in world.field.state.started


@pytest.mark.parametrize(("started", "ordered"), [("advisory", None), ("auto", "advisory"), ("auto", "shadow")])
def test_it_has_the_lower_mode(started, ordered):
    world = alone(fault(at_s=100), mode=started)
    if ordered:
        world.at(10, lambda: world.ask(SetMode, mode=ordered))
    join_and_take_over(world, 30)
    assert world.run()
    assert (world.status.mode, done(world)) == (ordered or started, [])


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("restart_s", [0.5, 10])
def test_a_leader_that_comes_back_with_no_journal_erases_nothing(seed, restart_s):
    world = alone(fault(at_s=20), seed=seed)
    world.at(10, lambda: world.ask(Tag, device=END, tag="hot_line"))
    world.run(until_s=60)
    world.add_agent(AUTO, Notebook())
    world.run(until_s=70)
    world.seats[0].journal, world.seats[0].restart_s = Notebook(), restart_s
    world.kill(world.seats[0])
    world.run(until_s=100)
    assert (world.status.suspect, world.status.restored_kw) == ((MIDDLE,), 600)
    assert [len(seat.controller.status.tags) for seat in world.seats] == [1, 1]


def test_a_tag_that_was_lifted_while_the_standby_was_away_stays_lifted():
    world = alone()
    world.run(until_s=5)
    standby = world.add_agent(AUTO, Notebook())
    world.at(10, lambda: world.ask(Tag, device=END, tag="hot_line"))
    world.at(15, lambda: world.kill(standby))
    world.at(17, lambda: world.ask(Untag, device=END))
    world.run(until_s=40)
    assert [seat.controller.status.tags for seat in world.seats] == [(), ()]


def test_one_that_missed_the_handover_keeps_what_the_status_bars_and_energizes_nothing():
    world = alone(fault(at_s=20))
    world.lose = lambda message: isinstance(message, Handover)
    world.at(10, lambda: world.ask(Tag, device=END, tag="hot_line"))
    join_and_take_over(world, 100)
    assert (world.status.suspect, world.status.tags[0].device) == ((MIDDLE,), END)
    world.ask(Untag, device=END)
    assert world.run()
    assert done(world, after_s=100) == []
    assert "lacks the last decisions" in notices(world, "lease")[-1]


def test_a_standby_that_restarts_and_finds_the_other_gone_stops():
    world = alone(fault(at_s=60))
    world.run(until_s=5)
    standby = world.add_agent(AUTO, Notebook())
    world.at(15, lambda: world.kill(standby))
    world.at(16, lambda: world.ask(Tag, device=END, tag="hot_line"))
    world.at(17, lambda: world.kill(world.seats[0]))
    assert world.run()
    assert (world.status.stopped, done(world)) == (True, [])


def test_a_repair_that_comes_between_the_two_agents_is_not_lost(habits):
    world = alone(fault(at_s=20), event(106, "repair", MIDDLE), habits=habits)
    join_and_take_over(world, 100)
    assert world.run()
    assert world.field.state.served.all()
