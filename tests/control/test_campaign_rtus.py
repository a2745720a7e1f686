"""The campaign's RTUs hand on what a real outstation and its master would."""

from benchmarks.campaign.gateway import RtuHabits
from benchmarks.campaign.outstation import Outstation, Reading, Session
from gridmend.bus.rtu.address import Address, PointOptions, Rtu

RTU, KEY = Rtu("dnp3", "rtu0.invalid", 20000, 1), ("Line.tie", "closed")


def closed_and_opened_unheard(**habits):
    """What a master is told at 30 s, of a close at 10 s and an opening at 20 s. It last polled at 5 s."""
    outstation = Outstation(RTU, RtuHabits(**habits), {KEY: Address(RTU, "bi", 0, PointOptions())})
    outstation.wire(0, Reading(KEY, False, True))
    session = Session(outstation)
    session.poll(5)
    session.lose("the link is down")
    outstation.wire(10, Reading(KEY, True, True))
    outstation.wire(20, Reading(KEY, False, True))
    *losses, report = (one.news for one in session.poll(30))
    return [loss.has_lost_events for loss in losses], [(one.value, one.age_s, one.is_past) for one in report.samples]


def test_the_events_that_waited_come_in_order_and_then_the_present_value():
    assert closed_and_opened_unheard() == ([], [(1, 20, True), (0, 10, True), (0, 0, False)])


def test_an_overflow_loses_the_oldest_event_and_says_so():
    assert closed_and_opened_unheard(buffer=1) == ([True], [(0, 10, True), (0, 0, False)])


def test_a_wrong_clock_gives_wrong_ages_but_none_from_outside_the_gap():
    assert [age_s for _, age_s, _ in closed_and_opened_unheard(clock_s=-3600)[1]] == [0, 0, 0]
    assert [age_s for _, age_s, _ in closed_and_opened_unheard(clock_s=15)[1]] == [5, 0, 0]


def test_modbus_has_only_the_level():
    assert closed_and_opened_unheard(protocol="modbus") == ([], [(0, 0, False)])
