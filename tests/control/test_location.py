from itertools import product

import pytest

from gridmend.bus.messages.field import OutageReport
from gridmend.control.location.flags import locate
from gridmend.grid.state import GridState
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
    engines,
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


def suspects(flags, case=VILLAGE, tripped=(BREAKER,)):
    network = engines(case).network
    sections = locate(
        network, GridState.normal(network).supply, tripped, dict(zip((BREAKER, SW1, SW2), flags, strict=True)).get
    )
    return {network.sections[section].name for section in sections}


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ((True, False, False), {HEAD}),
        ((True, True, False), {MIDDLE}),
        ((True, True, True), {END}),
        ((True, None, False), {HEAD, MIDDLE}),
        ((True, True, None), {MIDDLE, END}),
        ((True, None, True), {END}),
        ((None, None, None), {HEAD, MIDDLE, END}),
        ((True, False, True), {HEAD, MIDDLE, END}),
        ((False, False, False), {HEAD, MIDDLE, END}),
    ],
)
def test_the_fault_lies_behind_the_last_flag_that_can_be_believed(flags, expected):
    assert suspects(flags) == expected


def test_losing_a_flag_never_clears_the_section_to_which_true_flags_point():
    for depth, line in enumerate((HEAD, MIDDLE, END)):
        true = [index <= depth for index in range(3)]
        for lost in product([False, True], repeat=3):
            assert line in suspects([None if gone else flag for flag, gone in zip(true, lost, strict=True)])


def test_a_flag_on_a_switch_that_should_have_tripped_widens(tmp_path):
    assert suspects((True, True, False), variant(tmp_path, "")) == {HEAD, MIDDLE}


def test_two_trips_on_one_feeder_are_two_faults(tmp_path):
    assert suspects((True, True, True), variant(tmp_path, ""), (BREAKER, SW2)) == {HEAD, END}


def test_a_fault_on_a_switch_takes_out_both_its_sections():
    world = run(fault(SW1))
    assert set(world.status.suspect) == {HEAD, MIDDLE}
    assert restored_kw(world) == 700


@pytest.mark.parametrize("points", ["all", "minimal"])
def test_a_recloser_that_holds_causes_no_action(points):
    world = run(event(10, "fault", MIDDLE, temporary=True), protection={"reclose_s": [2]}, telemetry={"points": points})
    assert notices(world, "reclosed")
    assert (done(world), world.status.suspect, world.status.plan) == ([], (), None)


@pytest.mark.parametrize("points", ["all", "minimal"])
def test_nothing_moves_before_lockout(points):
    world = run(fault(), protection={"reclose_s": [2, 5]}, telemetry={"points": points})
    assert time_of(world, f"open {SW1}") == 17
    assert set(done(world)) == RESTORATION


def test_an_outage_system_narrows_what_missing_flags_widened():
    blind = [failure(name, "no_flag") for name in (SW1, SW2)]
    assert restored_kw(run(fault(), failures=blind)) == 0
    assert restored_kw(run(fault(), failures=blind, outage_system={"locate_s": 90})) == 1300


def report(world, action, device, at_s, report_id):
    header = {"sender": "oms", "session": "oms", "sequence": 1, "time_s": at_s}
    world.publish(OutageReport(**header, report_id=report_id, action=action, device=device))


def test_a_reported_fault_that_tripped_nothing_is_switched_off():
    world = make()
    world.at(20, lambda: report(world, "fault", END, 20, "wire down"))
    assert world.run()
    assert done(world) == [f"open {SW2}"]


def test_a_repair_from_before_the_fault_clears_nothing():
    world = make(fault(at_s=50))
    world.at(100, lambda: report(world, "repair", MIDDLE, 30, "old"))
    assert world.run()
    assert world.status.suspect == (MIDDLE,)


def test_an_operators_switching_is_no_fault_and_is_not_undone():
    world = run(event(10, "open", SW2))
    assert (done(world), world.status.suspect) == ([], ())


def test_what_an_operator_switched_off_stays_off_through_a_restoration():
    world = run(event(5, "open", SW2), fault(HEAD))
    assert not {f"close {TIE}", f"close {SW2}", f"start {UNIT}"} & set(done(world))
    assert world.status.served_kw == 1700


@pytest.mark.parametrize("points", ["all", "minimal"])
def test_loss_of_supply_is_no_fault_and_the_generator_takes_what_it_can(points):
    world = run(event(10, "trip", "Vsource.source"), telemetry={"points": points})
    assert notices(world, "supply")
    assert world.status.suspect == ()
    assert world.field.state.started == {UNIT}
    assert 700 <= restored_kw(world) <= 800


def test_the_return_of_supply_ends_the_island():
    world = run(event(10, "trip", "Vsource.source"), event(300, "repair", "Vsource.source"))
    assert world.field.state.served.all()
    assert not world.field.state.started


def test_a_fault_on_an_open_tie_is_one_fault_with_one_repair():
    world = run(fault(TIE), event(300, "repair", TIE))
    assert len(trips(world)) == 2
    assert world.status.suspect == ()
    assert world.field.state.served.all()


def test_a_fault_on_an_open_tie_makes_its_dead_side_suspect_too():
    world = run(event(5, "open", SW2), fault(TIE))
    assert set(world.status.suspect) == {END, "Line.s3_s4"}
