"""The village's north feeder has 140 customers (600 kW), then 16 (800 kW), then 91 (700 kW), of 597 in all."""

from dataclasses import replace

import pytest

from gridmend.errors import InputError
from gridmend.grid.state import GridState
from gridmend.grid.steps import Step
from gridmend.report.record import MomentaryOutage, OrderLine, Restoration, faults_in
from gridmend.report.reliability import Assumptions, compare

HOUR = 3600
FAULT = [(0, "fault", "n3_n4"), (0, "trip", "north_breaker")]
ISOLATION = [(10, "open", "north_sw1"), (20, "open", "north_sw2")]
RESTORED = [*FAULT, *ISOLATION, (60, "close", "north_breaker"), (600, "close", "tie")]
REPAIRED = [(HOUR, "repair", "n3_n4"), (HOUR, "close", "north_sw1")]


def record_of(network, steps, by="restore"):
    steps = [Step(at_s, action, name if "." in name else f"Line.{name}") for at_s, action, name in steps]
    entries = tuple(OrderLine(step, by if step.is_command else "event") for step in steps)
    return Restoration("simulated", GridState.normal(network), entries, (), faults_in(network, entries))


def test_the_indices_follow_from_who_was_out_for_how_long(village):
    ours = compare(record_of(village, RESTORED), Assumptions(repair_s=4 * HOUR)).automated
    minutes = 91 * 10 + 16 * 240
    assert (ours.momentary, ours.sustained, ours.customer_minutes) == (140, 107, minutes)
    assert ours.saidi_min == pytest.approx(minutes / 597)
    assert ours.saifi == pytest.approx(107 / 597)
    assert ours.caidi_min == pytest.approx(minutes / 107)
    assert ours.maifi == pytest.approx(140 / 597)
    assert ours.energy_kwh == pytest.approx(600 / 60 + 700 / 6 + 800 * 4)


def test_with_no_automation_all_wait_for_the_repair_or_for_a_crew(village):
    compared = compare(record_of(village, RESTORED), Assumptions(repair_s=4 * HOUR, crew_s=HOUR))
    assert (compared.by_repair.sustained, compared.by_repair.momentary, compared.by_repair.caidi_min) == (247, 0, 240)
    assert compared.by_repair.energy_kwh == pytest.approx(2100 * 4)
    assert compared.by_crew.customer_minutes == pytest.approx(140 * 61 + 91 * 70 + 16 * 240)


@pytest.mark.parametrize(("back_s", "momentary"), [(300, 140), (300.1, 0)])
def test_five_minutes_is_the_longest_momentary_interruption(village, back_s, momentary):
    record = record_of(village, [*FAULT, *ISOLATION, (back_s, "close", "north_breaker")])
    assert compare(record, Assumptions()).automated.momentary == momentary


def test_a_recorded_repair_replaces_the_assumed_one(village):
    compared = compare(record_of(village, RESTORED + REPAIRED), Assumptions(repair_s=9 * HOUR))
    assert compared.automated.customer_minutes == pytest.approx(91 * 10 + 16 * 60)
    assert compared.by_repair.customer_minutes == compared.by_crew.customer_minutes == pytest.approx(247 * 60)


def test_a_blink_counts_against_the_agent_and_not_against_no_automation(village):
    blink = [(700, "open", "south_sw1"), (710, "close", "south_sw1")]
    compared = compare(record_of(village, RESTORED + blink), Assumptions())
    assert compared.automated.momentary == 140 + 170 + 91
    assert (compared.by_repair.momentary, compared.by_repair.sustained) == (0, 247)


def test_a_second_trip_does_not_count_again_those_whom_no_automation_left_out(village):
    second = [(1200, "fault", "s1_s2"), (1200, "trip", "south_breaker")]
    compared = compare(record_of(village, RESTORED + second), Assumptions())
    assert compared.automated.sustained == 16 + 2 * 91 + 350
    assert compared.by_repair.sustained == 597


def test_the_agent_gets_no_credit_for_what_others_restore(village):
    by_hand = compare(record_of(village, RESTORED, by="field"), Assumptions())
    assert by_hand.automated == by_hand.by_repair
    supply = [(0, "trip", "Vsource.source"), (900, "repair", "Vsource.source")]
    lost = compare(record_of(village, supply), Assumptions())
    assert lost.automated == lost.by_repair
    assert lost.automated.saidi_min == 15


def test_a_recloser_that_holds_is_a_momentary_interruption(village):
    record = replace(record_of(village, []), reclosings=(MomentaryOutage("Line.north_breaker", 10, 12),))
    ours = compare(record, Assumptions()).automated
    assert (ours.momentary, ours.sustained, ours.caidi_min) == (247, 0, None)


def test_one_event_of_a_long_record_has_its_own_indices(village):
    normal = [(HOUR + 10, "open", "tie"), (HOUR + 20, "close", "north_sw2")]
    later = [(9 * HOUR, "fault", "s3_s4"), (9 * HOUR, "trip", "south_breaker")]
    record = record_of(village, RESTORED + REPAIRED + normal + later)
    assert compare(record.event(1), Assumptions()).automated.sustained == 107
    assert compare(record.event(-1), Assumptions()).automated.sustained == 350
    assert record.event(2).states[-1].outage_kw == 1700
    with pytest.raises(InputError, match="holds 2"):
        record.event(3)
