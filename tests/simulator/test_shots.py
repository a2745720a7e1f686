"""Reclosing shot by shot, sectionalizers, back-feed, and devices that lack a point."""

import pytest
from pydantic import ValidationError

from gridmend.bus.messages.field import OutageReport, Telemetry
from gridmend.errors import InputError
from gridmend_sim.scenario import Event
from tests.simulator.rig import BREAKER, FAULT, SW1, SW2, Rig, event, failure

SHOTS = {"reclose_s": [1, 10], "shot_s": [0.5, 3]}


def changes(rig, device, point="closed"):
    """Each time that SCADA showed a new value of the point."""
    found = []
    for message in rig.heard:
        if isinstance(message, Telemetry) and device in message.status:
            value = getattr(message.status[device], point)
            found += [(message.time_s, value)] * (not found or found[-1][1] != value)
    return found[1:]


def played(*events, **tables):
    rig = Rig(*events, **{"protection": SHOTS} | tables)
    rig.until(60)
    return rig


def test_each_shot_is_a_close_and_an_opening_and_the_last_locks_out():
    rig = played(FAULT)
    assert changes(rig, BREAKER) == [(10, False), (11, True), (11.5, False), (21.5, True), (24.5, False)]
    assert changes(rig, BREAKER, "reclosing") == [(10, True), (11, False), (11.5, True), (21.5, False)]
    assert changes(rig, BREAKER, "lockout") == [(24.5, True)]
    assert changes(rig, SW1, "fault_flag") == [(10, True)]
    assert [str(step) for step in rig.field.executed] == ["fault Line.n3_n4", f"trip {BREAKER}"]


@pytest.mark.parametrize(("interruptions", "outage_kw", "last"), [(1, 0, 11), (2, 0, 21.5), (3, 2100, 24.5)])
def test_a_temporary_fault_clears_after_its_interruptions_and_nobody_reports_it(interruptions, outage_kw, last):
    rig = played(FAULT | {"temporary": True, "interruptions": interruptions}, outage_system={})
    assert changes(rig, BREAKER)[-1] == (last, not outage_kw)
    assert (rig.field.state.outage_kw, rig.field.state.faults) == (outage_kw, set())
    assert not any(isinstance(message, OutageReport) for message in rig.heard)


def test_a_sectionalizer_opens_in_the_dead_time_of_its_count_and_the_recloser_holds():
    rig = played(FAULT, protection=SHOTS | {"sectionalizers": {SW1: 2, SW2: 1}})
    assert (changes(rig, SW1), changes(rig, SW2), changes(rig, BREAKER)[-1]) == ([(12, False)], [], (21.5, True))
    assert (rig.status[SW1].get("lockout"), rig.status[SW1].get("fault_flag"), rig.field.state.outage_kw) == (
        True,
        True,
        1500,
    )


def test_an_operator_who_opens_the_recloser_in_a_dead_time_ends_its_sequence():
    rig = played(FAULT, event(15, "open", BREAKER))
    assert changes(rig, BREAKER)[-1] == (11.5, False)
    assert (rig.status[BREAKER].get("lockout"), changes(rig, BREAKER, "reclosing")[-1]) == (False, (15, False))


def test_an_operator_may_open_to_lockout_at_a_time_that_the_scenario_does_not_give():
    rig = Rig()
    rig.field.happen(Event(at_s=3, action="open", device=BREAKER, lockout=True))
    rig.until(4)
    assert (changes(rig, BREAKER, "lockout"), rig.field.log[0].by) == ([(3, True)], "operator")


def test_a_back_feed_raises_a_flag_beyond_the_fault_in_the_other_direction():
    rig = played(FAULT, failures=[failure(SW2, "back_feed")], telemetry={"direction": True})
    flags = [(rig.status[name].get("fault_flag"), rig.status[name].get("fault_reverse")) for name in (SW1, SW2)]
    assert flags == [(True, False), (True, True)]


def test_a_device_may_lack_its_lockout_and_reclosing_points():
    rig = played(FAULT, failures=[failure(BREAKER, "no_lockout"), failure(BREAKER, "no_reclosing")])
    assert (rig.status[BREAKER].get("lockout"), rig.status[BREAKER].get("reclosing")) == (None, None)


def test_a_sequence_goes_on_after_a_restart_but_not_with_other_shots():
    rig = Rig(FAULT, protection=SHOTS)
    rig.until(22)
    assert changes(played(FAULT, saved=rig.field.save()), BREAKER) == [(24.5, False)]
    with pytest.raises(InputError, match="another case or scenario"):
        played(FAULT, saved=rig.field.save(), protection=SHOTS | {"shot_s": [1, 1]})


@pytest.mark.parametrize(
    ("events", "protection", "cause"),
    [
        ([], {"reclose_s": [1], "shot_s": [1, 1]}, "shot_s has 2"),
        ([], {"sectionalizers": {SW1: 2}}, "need reclose_s and shot_s"),
        ([], SHOTS | {"sectionalizers": {"Line.nowhere": 2}}, "no switch matches"),
        ([FAULT | {"interruptions": 2}], SHOTS, "only a temporary fault"),
        ([FAULT | {"temporary": True, "interruptions": 2}], {}, "needs protection.reclose_s"),
        ([event(1, "close", SW1, lockout=True)], {}, "takes lockout"),
    ],
)
def test_keys_that_do_not_fit_are_refused(events, protection, cause):
    with pytest.raises((ValidationError, InputError), match=cause):
        Rig(*events, protection=protection)
