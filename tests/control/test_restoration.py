import pytest

from tests.control.rig import (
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
    restored_kw,
    run,
    time_of,
    trips,
    variant,
)
from tests.support import DEMO, feeder, referee


def test_a_fault_is_isolated_on_both_sides_and_the_rest_is_restored():
    world = run(fault())
    assert done(world)[:2] == [f"open {SW1}", f"open {SW2}"]
    assert set(done(world)) == RESTORATION
    assert time_of(world, f"open {SW1}") == 10
    assert restored_kw(world) == world.status.restored_kw == 600 + 700
    assert world.status.suspect == (MIDDLE,)
    assert referee(VILLAGE, world.field.executed)["broken"] == []


def test_isolation_does_not_wait_for_the_planner():
    world = make(fault())
    world.plan_s = 100
    assert world.run()
    assert [time_of(world, f"open {name}") for name in (SW1, SW2)] == [10, 15]
    assert time_of(world, f"close {TIE}") >= 110


@pytest.mark.parametrize(
    ("case", "faults"),
    [
        ("ieee123/case.toml", ["Line.L59"]),
        ("four_feeder_1069/study.toml", ["Line.b_193_195", "Line.d_105_191"]),
        (DEMO, ["Line.alder_6"]),
    ],
)
def test_with_a_field_like_the_model_a_run_restores_what_the_planner_does(case, faults):
    world = run(*(fault(line) for line in faults), case=feeder(case), agent={"heartbeat_s": 60})
    plan = world.engines.planner.plan_faults(faults)
    assert done(world) == [str(step) for step in plan.commands]
    assert world.status.counters["plan"] == 1
    assert referee(feeder(case), world.field.executed)["broken"] == []


def test_where_only_the_breaker_trips_it_is_closed_again_after_isolation(tmp_path):
    case = variant(tmp_path, '[protection]\ndevices = ["Line.Sw1"]\n', feeder("ieee123/Master.dss"))
    world = run(fault("Line.L83"), case=case)
    assert trips(world) == ["Line.sw1"]
    assert set(done(world)[:2]) == {"open Line.sw4", "open Line.sw5"}
    verdict = referee(case, world.field.executed)
    assert (verdict["restored_kw"], verdict["broken"]) == (2385, [])


def test_positions_lockouts_flags_and_head_flows_are_enough():
    world = run(fault(), telemetry={"points": "minimal"})
    assert set(done(world)) == RESTORATION


def test_a_fault_from_before_the_agent_started_is_found_in_the_snapshot():
    assert set(done(run(fault(at_s=0)))) == RESTORATION


def test_a_repair_brings_back_the_normal_state():
    world = run(fault(), event(600, "repair", MIDDLE))
    state = world.field.state
    assert state.closed == {name for name, switch in world.network.switches.items() if switch.normally_closed}
    assert state.served.all()
    assert world.status.suspect == ()
    assert referee(VILLAGE, world.field.executed)["broken"] == []


def test_a_repair_stops_the_island():
    world = run(fault(), event(600, "repair", MIDDLE), failures=[failure(TIE, "local")])
    assert f"start {UNIT}" in done(world)
    assert not world.field.state.started
    assert world.field.state.served.all()


def test_the_return_to_normal_can_be_left_to_the_operators():
    world = run(fault(), event(600, "repair", MIDDLE), agent={"normal": False})
    assert world.field.state.served.all()
    assert TIE in world.field.state.closed


def test_one_repair_of_two_leaves_the_other_fault_isolated():
    world = run(fault(END), fault(HEAD, 100), event(600, "repair", HEAD))
    assert world.status.suspect == (END,)
    assert len(trips(world)) == 2
    assert world.status.served_kw == 3800 - 700


def test_commands_are_spaced_from_when_the_last_device_moved():
    world = run(fault(), failures=[failure(SW1, "slow", delay_s=12)])
    assert [time_of(world, f"open {name}") for name in (SW1, SW2)] == [22, 27]
