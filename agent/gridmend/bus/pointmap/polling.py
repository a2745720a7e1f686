"""Asking the field to send its points again, and noticing which of them do not come."""

import math
from collections import Counter, deque
from collections.abc import Collection
from dataclasses import dataclass, field

from gridmend.bus.messages.field import SnapshotRequest
from gridmend.bus.pointmap.point import ANALOGS, Point
from gridmend.bus.pointmap.point_map import PointMap
from gridmend.bus.pointmap.table import REPEAT_S, PointTable
from gridmend.bus.rtu.address import Rtu
from gridmend.bus.rtu.exchange import Loss, Refresh, Report

ANSWER_S = 3.0  # how long a snapshot or a poll waits for a point
LONGEST_ANSWER_S = 20.0
BURST = 500  # points in a second
SETTLE_S = 0.25  # a position, its lockout and the flags come one by one, and mean something only together
INTEGRITY_S = 60.0  # a change that was lost on its way is found by then
AGAIN_S = 5.0  # after a point has failed to answer
MOST_WAITING = 64


@dataclass(eq=False)
class Question:
    request: SnapshotRequest | None  # None for an integrity poll
    asked_s: float
    devices: Collection[str]
    unheard: set[Point]
    heard_s: float = -math.inf  # when the last point came
    awaited: set[Rtu] = field(default_factory=set)  # each will answer, or be reported lost


class Polling:
    def __init__(self, point_map: PointMap, table: PointTable) -> None:
        self._map, self._table = point_map, table
        self._refresh = point_map.find("", "refresh")
        network = point_map.network
        devices = (*network.commandable, *sorted(network.fuses & point_map.by_device.keys()), *network.sources)
        self._devices = tuple(pole for name in devices for pole in network.pole_names(name))
        self._statuses = {point for point in table.readings if point.quantity not in ANALOGS and self._answers(point)}
        self._questions: list[Question] = []
        self._misses = Counter[Point]()
        self._next_s = math.inf  # of an integrity poll
        self._recent_s = deque[float](maxlen=BURST)
        self._burst_s = -math.inf
        self._write: tuple[str, str] | None = None
        self._rtu_refreshes: dict[Rtu, Refresh] = {}
        self._lost: set[Rtu] = set()
        self._rtu_heard_s = -math.inf
        self.can_refresh = table.can_refresh
        self.refreshes = 0
        self.flags: set[Point] = set()  # polled for, and to be told as soon as they are next read

    @property
    def wake_s(self) -> float:
        return min([self._next_s, *(self._due_s(question) for question in self._answerable)])

    def is_answering(self, now_s: float) -> bool:
        """Whether what comes now may be the answer to a refresh."""
        refreshed_s = self._table.refreshed_s
        return now_s <= max(refreshed_s + ANSWER_S, min(self._burst_s + REPEAT_S, refreshed_s + LONGEST_ANSWER_S))

    def ask(self, now_s: float, request: SnapshotRequest, under_command: Collection[str]) -> None:
        """Wait for points to be sent anew: all if the field can be asked, or else the positions under command."""
        point_map, readings = self._map, self._table.readings
        named = {point_map.network.spelling(name) for name in request.devices}
        devices = [name for name in self._devices if name in named or not request.devices]
        flags = {point for name in devices if (point := point_map.find(name, "fault_flag"))}
        unheard = {point for name in devices if name in under_command and (point := point_map.position(name))}
        if self.can_refresh:
            unheard |= {
                point for point in (*map(point_map.position, devices), *flags) if point and self._answers(point)
            }
        if request.devices:
            self.flags |= flags
            unheard -= {point for point in flags if readings[point].quality != "good"}
        else:
            unheard |= {point for point, reading in readings.items() if reading.quality != "good"}
        rtus = point_map.rtus_of(devices) if request.devices else set(point_map.rtus)
        self._rtu_refreshes |= {rtu: Refresh(rtu, now_s) for rtu in sorted(rtus)}
        unheard = {point for point in unheard if not point.rtu}
        question = Question(request, now_s, devices, unheard, awaited=rtus - self._lost)
        self._questions = [*self._questions[1 - MOST_WAITING :], question]
        self.refresh(now_s)

    def hear_rtu(self, news: Report | Loss, now_s: float) -> None:
        if isinstance(news, Loss):
            self._lost.add(news.rtu)
            answered_s = math.inf
        else:
            self._lost.discard(news.rtu)
            self._rtu_heard_s, answered_s = now_s, -math.inf if news.asked_s is None else news.asked_s
        for question in self._questions:
            if question.asked_s <= answered_s:
                question.awaited.discard(news.rtu)

    def take_rtu_refreshes(self) -> list[Refresh]:
        refreshes, self._rtu_refreshes = self._rtu_refreshes, {}
        return list(refreshes.values())

    def hear(self, point: Point, now_s: float) -> None:
        self._misses.pop(point, None)
        self._recent_s.append(now_s)
        if len(self._recent_s) == BURST and now_s < self._recent_s[0] + REPEAT_S:
            if not self.is_answering(now_s) and now_s > self._burst_s + REPEAT_S:  # a broker may drop part of a burst
                self.refresh_soon(now_s + AGAIN_S)
            self._burst_s = now_s
        for question in self._questions:
            if point in question.unheard:
                question.unheard.remove(point)
                question.heard_s = now_s

    def refresh(self, now_s: float) -> None:
        if self._refresh:
            self._write = (self._refresh.address, self._refresh.write(True))
            self._table.refreshed_s, self.refreshes = now_s, self.refreshes + 1

    def refresh_soon(self, at_s: float) -> None:
        self._next_s = min(self._next_s, at_s) if self.can_refresh else math.inf

    def tend(self, now_s: float) -> None:
        if now_s >= self._next_s:
            self._next_s = now_s + INTEGRITY_S
            others = [question for question in self._questions if question.request]
            self._questions = [*others, Question(None, now_s, (), set(self._statuses))]
            self.refresh(now_s)

    def take_answered(self, now_s: float) -> tuple[list[Question], set[Point]]:
        """The requests that are to be answered now, and the points that have just become stale for not coming."""
        ready = [question for question in self._answerable if now_s >= self._due_s(question)]
        self._questions = [question for question in self._questions if question not in ready]
        stale = set()
        for question in ready:
            for point in question.unheard:
                self._misses[point] += 1
                if self._misses[point] <= 2:
                    self.refresh_soon(now_s + AGAIN_S)
                # One message of an integrity poll may be lost without harm.
                is_missed = question.request is not None or self._misses[point] > 1
                if is_missed and self._table.doubt(point, "it did not come when it was asked for", question.asked_s):
                    stale.add(point)
        return [question for question in ready if question.request], stale

    def take_write(self) -> list[tuple[str, str]]:
        write, self._write = self._write, None
        return [write] if write else []

    def _due_s(self, question: Question) -> float:
        """A long answer is waited for while its points keep coming."""
        if question.awaited:
            return math.inf
        if not question.unheard:
            return max(question.asked_s, question.heard_s + SETTLE_S)
        coming_s = max(question.heard_s, self._burst_s) + REPEAT_S
        return max(question.asked_s + ANSWER_S, min(coming_s, question.asked_s + LONGEST_ANSWER_S))

    def _answers(self, point: Point) -> bool:
        return bool(point.address) and not point.rtu and not self._table.is_vouched_for(point)

    @property
    def _answerable(self) -> list[Question]:
        """A field that has gone quiet gives no answer: what is remembered of it must not pass for news."""
        heard_s = max(self._table.heard_s, self._rtu_heard_s)
        return [question for question in self._questions if heard_s >= question.asked_s - ANSWER_S]
