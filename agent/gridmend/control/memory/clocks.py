"""Putting another agent's memory on this one's clock."""

from dataclasses import replace

from gridmend.bus.messages.field import OutageReport
from gridmend.control.memory.whole import Memory

_GRID_TIMES = ("changed_at_s", "der_ready_s")
_TRIP_TIMES = ("began_s", "reclosed_s", "last_shot_s", "seen_s", "located_s")
_SENT_TIMES = ("expiry_s", "verdict_s", "done_s", "moved_s")


def shift(memory: Memory, by_s: float, field_by_s: float) -> None:
    """Add `by_s` to each time on the agent's clock, and `field_by_s` to each on the field's."""
    _add(memory, ("at_s", "last_moved_s"), by_s)
    _add(memory.log, ("heard_s",), by_s)
    _add(memory.trips, ("event_s",), by_s)
    memory.transfer = [replace(step, at_s=step.at_s + by_s) for step in memory.transfer]
    if grid := memory.grid:
        for name in _GRID_TIMES:
            grid.arrays[name] = {index: at_s + by_s for index, at_s in grid.arrays[name].items()}
    if sent := memory.sent:
        _add(sent, _SENT_TIMES, by_s)
        sent.command = sent.command.model_copy(update={"time_s": sent.command.time_s + by_s})
    events = [event for events in memory.log.events.values() for event in events]
    for shot in filter(None, (sequence.last_shot for sequence in memory.devices.sequences.values())):
        events += (shot.began, shot.opened, shot.closed)
    for event in events:
        _add(event, ("at_s", "heard_s", "explained_s"), by_s)
        _add(event, ("field_s",), field_by_s)
    for trip in memory.trips.trips:
        _add(trip, _TRIP_TIMES, by_s)
        trip.field_s += field_by_s
    for record in memory.sections.records.values():
        record.since_s += field_by_s
        record.trial_ends_s += by_s
        record.faults = {branch: at_s + field_by_s for branch, at_s in record.faults.items()}
    memory.sections.lines = {line: at_s + field_by_s for line, at_s in memory.sections.lines.items()}
    reports = memory.reports
    reports.latest = {branch: _later(report, field_by_s) for branch, report in reports.latest.items()}
    reports.waiting = [_later(report, field_by_s) for report in reports.waiting]


def _later(report: OutageReport, by_s: float) -> OutageReport:
    return report.model_copy(update={"at_s": report.happened_s + by_s, "time_s": report.time_s + by_s})


def _add(record: object, names: tuple[str, ...], by_s: float) -> None:
    for name in names:
        if (at_s := getattr(record, name)) is not None:
            setattr(record, name, at_s + by_s)
