"""The sequence of events: every change of a status point in order, with its times, and every gap in the record.

A field may tell its changes one by one, or only show where its points now stand. Either way each becomes an event here,
and all that follows reads these events. One device's events keep the order in which they came, whatever its clock says.
"""

import math
from collections import deque
from collections.abc import Iterator
from itertools import takewhile

from gridmend.bus.messages.field import PointEvent, Status, Telemetry
from gridmend.control.memory.events import Event, EventPoint
from gridmend.control.memory.whole import Memory
from gridmend.control.recorder import Recorder
from gridmend.control.telemetry.points import Arrival, Points
from gridmend.grid.device_kinds import Position
from gridmend.grid.state import GridState

SAME_TIME_S = 0.5  # two devices, two agents, or two lives of one agent, may time one instant this differently
KEPT_S = 900.0  # in memory, once it has been read. The journal keeps every event
MOST_KEPT = 200  # of one device's, so that a loose contact cannot fill the memory
MOST_REREAD = 1000  # messages that a standby keeps for a takeover
QUICKEST_RESTART_S = 15.0  # of an RTU. A shorter outage is one of its link
WHOLE_FIELD = ""
_OFF_UNLESS_TOLD: tuple[EventPoint, ...] = ("lockout", "reclosing", "fault_reverse", "local", "hot_line", "inhibit")


class SequenceOfEvents:
    def __init__(self, recorder: Recorder, memory: Memory, points: Points, normal: GridState) -> None:
        self._recorder, self._memory, self._points = recorder, memory, points
        self._normal, self._network = normal, normal.network
        self._unheard_s: dict[tuple[str, str], float] = {}  # the points that have no good value, and since when
        self._heard_on_standby = deque[tuple[Telemetry, Arrival]](maxlen=MOST_REREAD)
        self._new: list[Event] = []
        self._is_new_session = False  # a field that has restarted may give new times for old changes
        self._start_from_memory()

    def of(self, device: str, point: EventPoint) -> list[Event]:
        """The recent events of one point, oldest first."""
        return [event for event in self._memory.log.events.get(device, ()) if event.point == point]

    def switching(self, device: str, before: Event | None = None) -> list[Event]:
        """Its recent changes of position, and each time that it locked out."""
        earlier = takewhile(lambda one: one is not before, self._memory.log.events.get(device, ()))
        return [one for one in earlier if one.point == "position" or (one.point == "lockout" and one.value)]

    def unread(self) -> list[Event]:
        return [event for events in self._memory.log.events.values() for event in events if not event.is_read]

    def mark_read(self) -> None:
        log, oldest_s = self._memory.log, self._recorder.now_s - KEPT_S
        for event in self.unread():
            event.is_read = True
        kept = {device: [one for one in events if one.heard_s > oldest_s] for device, events in log.events.items()}
        log.events = {device: events for device, events in kept.items() if events}

    def was_watched(self, device: str, since_s: float) -> bool:
        """Whether any move of the device since then would have been heard of, even if it had been undone."""

        def has(name: str, point: EventPoint) -> bool:
            return any(event.heard_s >= since_s for event in self.of(name, point))

        if self._points.status[device].keeps_events:
            return not has(device, "lost_events")
        return not (has(device, "quality") or has(WHOLE_FIELD, "gap"))

    def hear(self, telemetry: Telemetry, arrival: Arrival) -> None:
        if self._memory.following and (telemetry.status or telemetry.events):
            self._heard_on_standby.append((telemetry, arrival))
        self._take(telemetry, arrival)
        self._write()

    def note_heard(self, until_s: float) -> None:
        self._memory.log.heard_s = until_s

    def note_gap(self, why: str, since_s: float) -> None:
        """Anything may have happened unheard since then."""
        now_s = self._recorder.now_s
        self._add(Event(device=WHOLE_FIELD, point="gap", value=why, at_s=min(since_s, now_s), heard_s=now_s))
        self._write()

    def infer(self, device: str, position: Position, at_s: float, in_a_gap: bool = False) -> None:
        """A move that no point has shown, and that other readings leave no doubt of."""
        if position != self._position_of(device):
            self._set_position(device, position)
            now_s = self._recorder.now_s
            self._add(
                Event(device=device, point="position", value=position, at_s=at_s, heard_s=now_s, in_a_gap=in_a_gap)
            )
            self._write()

    def infer_close_and_trip(self, device: str, at_s: float, in_a_gap: bool = False) -> None:
        """A switch that closes onto a fault may trip before any scan has seen it closed."""
        self.infer(device, True, at_s, in_a_gap)
        self.infer(device, False, at_s, in_a_gap)

    def resume(self) -> None:
        """The memory is now another agent's. What this one has heard since that was written is read again."""
        self._start_from_memory()
        for telemetry, arrival in self._heard_on_standby:
            if arrival.time_of(telemetry.time_s) > self._resumed_s:
                self._take(telemetry, arrival)
        self._heard_on_standby.clear()
        self._new.clear()  # the journal has them already

    def _start_from_memory(self) -> None:
        heard_s = self._memory.log.heard_s
        self._resumed_s = -math.inf if heard_s is None else heard_s  # the memory has all that happened before
        points = ("position", "fault_flag", *_OFF_UNLESS_TOLD)
        self._unheard_s = {(device, point): self._resumed_s for device in self._network.kinds for point in points}
        for device, is_up in self._memory.log.values.get("fault_flag", {}).items():
            if device in self._points.status and self._points.status[device].flag is None:
                self._points.status[device].flag = bool(is_up)

    def _take(self, telemetry: Telemetry, arrival: Arrival) -> None:
        points, log = self._points, self._memory.log
        self._is_new_session = telemetry.session != log.session
        if telemetry.scope == "snapshot":
            points.forget_all_but(telemetry)
            log.session, log.stamps = telemetry.session, {} if self._is_new_session else log.stamps
        for told in telemetry.events:
            if device := points.known(told.device):
                self._take_event(device, told, arrival)
        for name, status in telemetry.status.items():
            if device := points.known(name):
                points.take_status(device, status, arrival)
                self._take_status(device, status, arrival)
        for name, measurement in telemetry.measurements.items():
            if device := points.known(name):
                points.take_measurement(device, measurement)
                if measurement.fault_a is not None and measurement.quality == "good":
                    self._fault_current(device, measurement.fault_a, arrival)
        points.readings += bool(telemetry.measurements)

    def _take_event(self, device: str, told: PointEvent, arrival: Arrival) -> None:
        if told.was_buffered and told.at_s is not None and not self._fits_the_gap(device, arrival.time_of(told.at_s)):
            told = told.model_copy(update={"at_s": None})
        count = len(self._new)
        if told.point == "lost_events":
            self._event(device, "lost_events", True, arrival, told.at_s)
        elif told.point == "closed":
            self._position(device, told.value, arrival, told.at_s, told.stamp_s)
            self._is_restamped(device, "position", told.at_s)
        else:
            if self._value(device, told.point, unless_told=not told.value) != told.value:
                self._event(device, told.point, told.value, arrival, told.at_s, told.stamp_s)
            self._memory.log.values.setdefault(told.point, {})[device] = told.value
            if told.point == "fault_flag" and told.value:
                self._is_restamped(device, "fault_flag", told.at_s)
        for event in self._new[count:]:
            event.was_buffered = told.was_buffered

    def _fits_the_gap(self, device: str, at_s: float) -> bool:
        """Of a device that has never been heard, nothing shows that the clock is right."""
        is_new = self._unheard_s.get((device, "position")) == -math.inf
        return not is_new and at_s >= self._resumed_s - SAME_TIME_S

    def _take_status(self, device: str, status: Status, arrival: Arrival) -> None:
        """In the order in which a fault moves them."""
        point, kind = self._points.status[device], self._network.kinds[device]
        if self._may_have_restarted(device, status, arrival):
            self._event(device, "lost_events", True, arrival)
        self._flag(device, status, arrival)
        self._change(device, "quality", "good" if point.good else status.quality, arrival, unless_told="good")
        if not point.good:
            self._unheard_s.setdefault((device, "position"), arrival.since_s)
        elif kind.is_reported(point):
            position, was = kind.reported(point), self._position_of(device)
            is_restamped = self._is_restamped(device, "position", status.changed_at_s)
            if is_restamped and position == was and not self._is_new_session and kind.point == "closed":
                self._position(device, not position, arrival, status.changed_at_s)  # it has been there and back
            self._position(device, position, arrival, status.changed_at_s if is_restamped else None, status.stamp_s)
            self._unheard_s.pop((device, "position"), None)
        for name in _OFF_UNLESS_TOLD:
            if (value := getattr(point, name)) is not None:
                self._change(device, name, value, arrival, unless_told=False)
                self._unheard_s.pop((device, name), None)

    def _may_have_restarted(self, device: str, status: Status, arrival: Arrival) -> bool:
        """That would have reset its flag. An RTU with no events cannot say so, and is only bad on all its points."""
        was_offline = self._value(device, "quality", "good") == self._value(device, "flag_quality", "good") == "bad"
        if self._points.status[device].keeps_events or not was_offline or status.flag_quality != "good":
            return False
        return arrival.now_s > self._unheard_s.get((device, "fault_flag"), math.inf) + QUICKEST_RESTART_S

    def _flag(self, device: str, status: Status, arrival: Arrival) -> None:
        """A new timestamp shows a rise even if the flag was up already, or has dropped since."""
        rose_s, values = status.flag_rose_s, self._memory.log.values.setdefault("fault_flag", {})
        last_s = max((event.at_s for event in self.of(device, "fault_flag") if event.value), default=-math.inf)
        fell_s = None
        if self._is_restamped(device, "fault_flag", rose_s) and arrival.time_of(rose_s or 0.0) > last_s + SAME_TIME_S:
            self._event(device, "fault_flag", True, arrival, rose_s, status.flag_stamp_s)
            values[device], fell_s = True, None if values.get(device) else rose_s
        if status.flag_quality != "good":
            self._change(device, "flag_quality", status.flag_quality, arrival, unless_told="good")
            self._unheard_s.setdefault((device, "fault_flag"), arrival.since_s)
        elif status.fault_flag is not None:
            self._change(device, "flag_quality", "good", arrival, unless_told="good")
            if values.setdefault(device, status.fault_flag) != status.fault_flag:
                self._event(device, "fault_flag", status.fault_flag, arrival, fell_s, status.flag_stamp_s)
            values[device] = status.fault_flag
            self._unheard_s.pop((device, "fault_flag"), None)

    def _fault_current(self, device: str, amps: float, arrival: Arrival) -> None:
        """A relay holds the current of its last fault, so only another figure is news."""
        currents = self._memory.log.values.setdefault("fault_a", {})
        if currents.setdefault(device, amps) != amps and amps > 0:
            self._event(device, "fault_a", amps, arrival)
        currents[device] = amps

    def _position(
        self, device: str, position: Position, arrival: Arrival, field_s: float | None, stamp_s: float | None = None
    ) -> None:
        if position != self._position_of(device):
            self._set_position(device, position)
            self._event(device, "position", position, arrival, field_s, stamp_s)

    def _position_of(self, device: str) -> Position:
        return self._memory.log.positions.get(device, self._network.kinds[device].position_in(self._normal, device))

    def _set_position(self, device: str, position: Position) -> None:
        positions = self._memory.log.positions
        positions[device] = position
        if position == self._network.kinds[device].position_in(self._normal, device):
            del positions[device]

    def _value(self, device: str, point: EventPoint, unless_told: bool | str) -> bool | float | str:
        return self._memory.log.values.get(point, {}).get(device, unless_told)

    def _change(
        self, device: str, point: EventPoint, value: bool | str, arrival: Arrival, unless_told: bool | str
    ) -> None:
        if value != self._value(device, point, unless_told):
            self._memory.log.values.setdefault(point, {})[device] = value
            if point == "lockout" or max(self._resumed_s, arrival.since_s) > -math.inf:  # or it was found so
                self._event(device, point, value, arrival)

    def _is_restamped(self, device: str, point: EventPoint, field_s: float | None) -> bool:
        """Takes note of the field's time for a point's last change."""
        if field_s is None:
            return False
        stamps = self._memory.log.stamps.setdefault(point, {})
        before_s, stamps[device] = stamps.get(device), field_s
        return field_s != before_s

    def _event(
        self,
        device: str,
        point: EventPoint,
        value: Position | float | str,
        arrival: Arrival,
        field_s: float | None = None,
        stamp_s: float | None = None,
    ) -> None:
        since_s = max(self._resumed_s, min(arrival.since_s, self._unheard_s.get((device, point), math.inf)))
        at_s = since_s if field_s is None else arrival.time_of(field_s)
        in_a_gap = field_s is None and at_s < arrival.now_s
        times = {"at_s": at_s, "heard_s": arrival.now_s, "in_a_gap": in_a_gap, "field_s": field_s, "stamp_s": stamp_s}
        self._add(Event.model_validate({"device": device, "point": point, "value": value} | times))

    def _add(self, event: Event) -> None:
        events = self._memory.log.events.setdefault(event.device, [])
        events.append(event)
        self._new.append(event)
        if len(events) > MOST_KEPT:  # an unread move must stay, or the state would not follow it
            spare = next(
                (n for n, one in enumerate(events) if one.is_read or one.point not in ("position", "lost_events")), None
            )
            if spare is not None:
                del events[spare]

    def _write(self) -> None:
        if self._new:
            self._recorder.record("events", events=list(self._in_words()))
            self._new.clear()

    def _in_words(self) -> Iterator[dict[str, object]]:
        for event in self._new:
            value = event.value
            if event.point == "position" and isinstance(value, bool):
                value = "close" if value else "open"
            elif event.point == "position":
                value = "release" if value is None else f"set {value}"
            times = {"at_s": event.at_s if event.at_s > -math.inf else None, "in_a_gap": event.in_a_gap}
            yield {"device": event.device, "point": event.point, "value": value, **times, "stamp_s": event.stamp_s}
