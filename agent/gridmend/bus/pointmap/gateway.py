"""Stands in for the field where that speaks only through a point map. It does no I/O."""

import math
from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import Literal

from gridmend.bus.messages.base import Author, Message
from gridmend.bus.messages.field import Command, PointEvent, SnapshotRequest, Telemetry
from gridmend.bus.messages.points import BlindPoint, BlindPoints
from gridmend.bus.pointmap.commissioning import Commissioning
from gridmend.bus.pointmap.controls import ControlOutputs
from gridmend.bus.pointmap.payload import Content
from gridmend.bus.pointmap.point import ANALOGS, Point, PointValue
from gridmend.bus.pointmap.point_map import PointMap
from gridmend.bus.pointmap.polling import AGAIN_S, SETTLE_S, Polling
from gridmend.bus.pointmap.reports import Reports
from gridmend.bus.pointmap.rtu_inputs import RtuInputs
from gridmend.bus.pointmap.table import REPEAT_S, PointTable
from gridmend.bus.rtu.exchange import Control, ControlResult, Loss, News, Refresh, Report

LONGEST_HOLD_S = 2.0
HEARTBEAT_S = 1.0
SILENCE_S = 30.0  # after this long with no message, any point may have changed unheard
MOST_EVENTS = 10_000  # in one message, which keeps it within the limit on size
_SEQUENCED = ("closed", "lockout", "reclosing", "fault_flag", "fault_reverse")
_SILENT = f"it has not come since the field was silent for over {SILENCE_S:.0f} s"


class Gateway:
    """Give it what arrives on `inputs` and what the controller says, and publish what `take_writes` gives."""

    def __init__(self, point_map: PointMap, session: str) -> None:
        self.point_map = point_map
        self._field, self._namer = Author("gateway", session), Author("point-map", session)
        table = self._table = PointTable(point_map)
        self._polling = Polling(point_map, table)
        self._controls = ControlOutputs(point_map, table, self._field)
        self._reports = Reports(point_map.network, table, self._polling, session)
        self.commissioning = Commissioning(point_map, table, self._reports.remarks)
        self._readers: dict[str, list[Point]] = defaultdict(list)
        for point in self.commissioning.inputs:
            if not point.rtu:
                self._readers[point.address].append(point)
        self._rtu_inputs = RtuInputs(table, self.commissioning)
        self._time_of_day = point_map.simulator.sim_at
        self.inputs = tuple(self._readers)
        outputs = (point.address for point in point_map.points if point.is_output and not point.rtu)
        self.outputs = tuple(dict.fromkeys(outputs))
        self.names_the_blind = True
        self.dropped = 0
        self._aging = [point for point in table.readings if point.max_age_s]
        self._events: list[PointEvent] = []  # not yet told
        self._has_told_a_snapshot = False  # before that, the controller takes nothing from it
        self._changed: set[str] = set()
        self._measured: set[str] = set()
        self._remeasured: set[str] = set()  # with the same value
        self._reread: set[str] = set()  # devices whose flag was polled for, and has come unchanged
        self._first_change_s = self._last_change_s = self._told_s = self._silent_since_s = -math.inf
        self._is_alive = False  # the field has been heard since the last telemetry
        self._started_s: float | None = None
        self._review_s = math.inf  # when the blind points are next to be listed
        self._blind: tuple[list[BlindPoint], int] = ([], 0)

    @property
    def wake_s(self) -> float | None:
        if self._changed:
            return max(self._settled_s, self._table.heard_s)
        times = (self._polling.wake_s, self._reports.wake_s or math.inf, self._review_s, self._next_word_s)
        return max(min(times), self._table.heard_s) if min(times) < math.inf else None

    def receive(self, address: str, payload: bytes | str, now_s: float, retained: bool = False) -> None:
        if address not in self._readers:
            self.dropped += 1
            return
        if not retained:
            self._hear_field(now_s)
        self.commissioning.hear(address, payload, now_s)
        content, understood = Content(payload), False
        for point in self._readers[address]:
            understood |= point.quantity == "heartbeat"
            for given in point.values_in(content) if point.quantity != "heartbeat" else ():
                take = self._take_value if point.device else self._reports.hear
                understood |= take(point, given, now_s, retained)
        self.dropped += not understood
        if not understood or self._blind[1]:
            self._review_soon(now_s)

    def hear_rtu(self, news: News, now_s: float) -> None:
        if isinstance(news, ControlResult):
            self._controls.hear_rtu(news)
            return
        self._polling.hear_rtu(news, now_s)
        if isinstance(news, Loss):
            for point in self._rtu_inputs.lose(news):
                self._note_change(point, now_s)
            if news.has_lost_events:
                since_s = self._rtu_inputs.heard_s(news.rtu)
                devices = self._rtu_inputs.devices_of(news.rtu)
                self._events += (PointEvent(device=name, point="lost_events", at_s=since_s) for name in devices)
        else:
            self._is_alive = True
            self._note_local_control(news, now_s)
            self._rtu_inputs.hear(news, now_s, self._take_value)
        if isinstance(news, Loss) or (self._blind[1] and news.samples):
            self._review_soon(now_s)

    def doubt_all(self, now_s: float, why: str = "it has not come since messages from the broker were lost") -> None:
        """Call this when messages may have been missed. It says nothing of the points of RTUs."""
        since_s = min(now_s, self._table.heard_s)
        for point in self._table.readings:
            if not point.rtu and self._table.doubt(point, why, since_s):
                self._note_change(point, now_s)
        self._reports.doubt(since_s)
        self._polling.refresh(now_s)
        self._polling.refresh_soon(now_s + AGAIN_S)
        self._review_s = now_s + AGAIN_S

    def step(self, now_s: float, inbox: Sequence[Message] = ()) -> list[Message]:
        if self._started_s is None:
            self._started_s = now_s
            self._review_soon(now_s)
        self._age(now_s)
        said: list[Message] = []
        for message in inbox:
            if isinstance(message, Command):
                result = self._controls.obey(now_s, message, has_untold_change=bool(self._changed))
                said += [result] if result else []
            elif isinstance(message, SnapshotRequest):
                self._polling.ask(now_s, message, self._controls.under_way)
        if self._changed and now_s < self._settled_s:
            return said
        self._polling.tend(now_s)
        while len(self._events) > MOST_EVENTS and self._has_told_a_snapshot:
            said.append(Telemetry(**self._field.header(now_s), events=self._take_events()))
        said += self._answer_questions(now_s)
        if self._changed or now_s >= self._next_word_s:
            said.append(self._telemetry(now_s, "changes", ()))
        return [*said, *self._controls.take_results(now_s), *self._reports.take(now_s), *self._name_the_blind(now_s)]

    def take_writes(self) -> list[tuple[str, str]]:
        return self._controls.take_writes() + self._polling.take_write()

    def take_rtu_requests(self) -> list[Control | Refresh]:
        return [*self._controls.take_controls(), *self._polling.take_rtu_refreshes()]

    @property
    def _settled_s(self) -> float:
        return min(self._last_change_s + SETTLE_S, self._first_change_s + LONGEST_HOLD_S)

    @property
    def _next_word_s(self) -> float:
        if self._measured or self._reread:
            return self._told_s + SETTLE_S
        return self._told_s + HEARTBEAT_S if self._is_alive else math.inf

    def _hear_field(self, now_s: float) -> None:
        table, polling = self._table, self._polling
        if table.heard_s == -math.inf:  # a second answer shows what the timestamps mean, and which points are levels
            polling.refresh_soon(now_s + 2 * REPEAT_S)
        elif now_s - table.heard_s > SILENCE_S:
            self.doubt_all(now_s, _SILENT)
        if polling.flags and now_s > table.heard_s:
            vouched = set(filter(table.is_vouched_for, polling.flags))
            polling.flags -= vouched
            self._reread |= {point.device for point in vouched}
        table.heard_s, self._is_alive = now_s, True
        self._reports.hear_field(now_s)

    def _take_value(self, point: Point, given: PointValue, now_s: float, retained: bool = False) -> bool:
        reading = self._table.readings[point]
        before = reading.value
        if self._table.update(point, given, now_s, retained):
            self._note_change(point, now_s)
        is_news = reading.value != before and (before is not None or (given.sample and given.sample.is_past))
        is_good = reading.quality == self._table.link_quality(point.device) == "good"
        if is_news and is_good and point.quantity in _SEQUENCED and self._has_a_sequence(point.device):
            self._events.append(self._table.event(point, given))
        if reading.held_back and reading.held_back[1] == now_s and point.quantity not in ANALOGS:
            self._polling.refresh_soon(now_s + REPEAT_S)
        if reading.quality != "good":
            self._review_soon(now_s)
        if not retained and reading.heard_s == now_s:
            if not point.rtu:
                self._polling.hear(point, now_s)
            if point.quantity == "closed" and not point.rtu:
                self._reports.hear_position(now_s)
            if point.quantity in ANALOGS or point.quantity == "good":
                self._remeasured.add(point.device)
            if point in self._polling.flags:
                self._polling.flags.remove(point)
                self._reread.add(point.device)
            if point.quantity not in ANALOGS and self._controls.hear(point.device):
                self._note_change(point, now_s)
        return given.value is not None

    def _has_a_sequence(self, device: str) -> bool:
        """A capacitor's `closed` is a position only while it is held, so its status alone is told."""
        network = self.point_map.network
        return not network.kinds[network.whole(device)].has_local_control

    def _note_local_control(self, report: Report, now_s: float) -> None:
        in_local_control = self._table.in_local_control
        if report.is_local != (report.rtu in in_local_control):
            in_local_control ^= {report.rtu}
            for point in (point for point in self.point_map.points if point.is_output and point.rtu == report.rtu):
                self._note_change(point, now_s)

    def _take_events(self) -> tuple[PointEvent, ...]:
        events, self._events = self._events[:MOST_EVENTS], self._events[MOST_EVENTS:]
        return tuple(events)

    def _age(self, now_s: float) -> None:
        heard_s = self._table.heard_s
        if self.point_map.rtus and now_s > heard_s + SILENCE_S and heard_s > self._silent_since_s:
            self._silent_since_s = heard_s  # the RTUs keep the telemetry going, so nothing else would show it
            self.doubt_all(now_s, _SILENT)
        for point in self._aging:
            due_s = self._table.readings[point].heard_s + (point.max_age_s or 0)
            if now_s > due_s and self._table.doubt(point, f"it has not come for {point.max_age_s:g} s", due_s):
                self._note_change(point, now_s)
                self._review_soon(now_s)

    def _note_change(self, point: Point, now_s: float) -> None:
        if point.quantity in ANALOGS:
            self._measured.add(point.device)
        else:
            self._first_change_s = self._first_change_s if self._changed else now_s
            self._last_change_s = now_s
            self._changed.add(point.device)

    def _review_soon(self, now_s: float) -> None:
        self._review_s = min(self._review_s, now_s + REPEAT_S)

    def _name_the_blind(self, now_s: float) -> list[BlindPoints]:
        if now_s < self._review_s:
            return []
        if not self.names_the_blind:
            self._review_s = now_s + REPEAT_S
            return []
        points, count, self._review_s = self.commissioning.blind(now_s, self._started_s or 0.0)
        if (points, count) == self._blind:
            return []
        self._blind = (points, count)
        return [BlindPoints(**self._namer.header(now_s), count=count, points=tuple(points))]

    def _answer_questions(self, now_s: float) -> list[Message]:
        questions, stale = self._polling.take_answered(now_s)
        for point in stale:
            self._note_change(point, now_s)
            self._review_soon(now_s)
        return [
            self._telemetry(now_s, "poll" if request.devices else "snapshot", question.devices, request.request_id)
            for question in questions
            if (request := question.request)
        ]

    def _telemetry(
        self,
        now_s: float,
        scope: Literal["changes", "snapshot", "poll"],
        devices: Collection[str],
        request_id: str | None = None,
    ) -> Telemetry:
        names = sorted({*devices, *self._changed, *self._reread})
        # A measurement that has not come again is not told again, or it would pass for one taken since a switching.
        measured = {*names, *self._measured} if scope == "snapshot" else self._measured | self._remeasured
        measurements = {name: self._table.measurement(name) for name in sorted(measured)}
        self._remeasured = set()
        self._changed, self._measured, self._reread, self._is_alive, self._told_s = set(), set(), set(), False, now_s
        self._has_told_a_snapshot |= scope == "snapshot"
        return Telemetry(
            **self._field.header(now_s),
            scope=scope,
            request_id=request_id,
            events=self._take_events() if self._has_told_a_snapshot else (),
            status={name: self._table.status(name) for name in names},
            measurements={name: measurement for name, measurement in measurements.items() if measurement},
            time_of_day=self._time_of_day,
        )
