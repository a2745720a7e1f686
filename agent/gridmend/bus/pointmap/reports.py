"""An outage system's word, from points that hold the name of a line.

Such a point is often a level: the gateway sends its last value again on every poll, for weeks. An old repair must not
release a new fault, so a name counts only as a change that was seen, or by a timestamp of its own.
"""

import math
from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

from gridmend.bus.messages.base import Author
from gridmend.bus.messages.field import OutageReport
from gridmend.bus.pointmap.field_clock import HISTORY_S
from gridmend.bus.pointmap.point import STATUSES, Point, PointValue
from gridmend.bus.pointmap.polling import ANSWER_S, Polling
from gridmend.bus.pointmap.table import REPEAT_S, PointTable
from gridmend.grid.network import Network

CYCLE_S = 15.0  # a field that cannot be polled has sent all its levels by then
SURE_REFRESHES = 4  # a point that has been left out of this many answers is no level
OLD_S = 10 * HISTORY_S  # an older fault may be history
MOST_WAITING = 64


@dataclass
class _Level:
    name: str | None = None
    stamp_s: float | None = None
    stamped_s: float = -math.inf  # when a new stamp last came with the same name
    unheard_s: float | None = None  # since when a change may have been missed
    is_restamped: bool = False  # its timestamp is that of the sending, and says nothing of the event


class _First(NamedTuple):
    name: str
    at_s: float  # by its timestamp
    due_s: float  # when it is known whether all the points were sent with it


class Reports:
    def __init__(self, network: Network, table: PointTable, polling: Polling, session: str) -> None:
        self._network, self._table, self._polling = network, table, polling
        self._author = Author("outage-system", session)
        self._levels: dict[Point, _Level] = {}
        self._ready: list[OutageReport] = []
        self._on_trial: dict[Point, float] = {}  # whether the timestamp is the event's own is known by this time
        self._first_heard_s = math.inf
        positions = sum(point.quantity == "closed" and not point.rtu for point in table.readings)
        self._positions_s = deque[float](maxlen=max(2, positions * 2 // 3))  # when the last few positions came
        self._resent_s = math.inf  # when the field was first heard to send all its points again by itself
        self._firsts: dict[Point, _First] = {}  # names that may have come as a part of that
        self.remarks: dict[Point, str] = {}

    @property
    def wake_s(self) -> float | None:
        return min((*self._on_trial.values(), *(first.due_s for first in self._firsts.values())), default=None)

    def hear_field(self, now_s: float) -> None:
        self._first_heard_s = min(self._first_heard_s, now_s)

    def hear_position(self, now_s: float) -> None:
        self._positions_s.append(now_s)
        is_all = len(self._positions_s) == self._positions_s.maxlen and now_s < self._positions_s[0] + REPEAT_S
        if is_all and now_s > self._first_heard_s + REPEAT_S:  # the first values may be its devices' alone
            self._resent_s = min(self._resent_s, now_s)

    def doubt(self, since_s: float) -> None:
        for level in self._levels.values():
            level.unheard_s = since_s if level.unheard_s is None else level.unheard_s
        self._first_heard_s = math.inf

    def hear(self, point: Point, given: PointValue, now_s: float, retained: bool) -> bool:
        """Whether it could be understood."""
        name, level = given.value, self._levels.setdefault(point, _Level())
        if not isinstance(name, str) or (name and self._network.find(name) not in self._network.branches):
            self.remarks[point] = given.trouble or f'the model has no line or transformer "{str(name)[:80]}"'
            return False
        self.remarks.pop(point, None)
        if None not in (given.stamp_s, level.stamp_s) and (given.stamp_s or 0) < (level.stamp_s or 0):
            return True
        is_change = level.name is not None and name.lower() != level.name.lower()
        is_first_event = level.name is None and self._has_listened(now_s)
        if (is_change or is_first_event) and not retained:
            at_s = now_s - self._table.clock.age_s(given.stamp_s, now_s)
            is_timed = level.unheard_s is None or point.timestamp_of == "change"
            at_s = at_s if is_timed else min(at_s, level.unheard_s or 0.0)
            if is_first_event and not self._polling.can_refresh and self._resent_s > now_s - REPEAT_S:
                self._firsts[point] = _First(name, at_s, now_s + REPEAT_S)
            else:
                self._report(point, name, now_s, at_s)
            self._on_trial.pop(point, None)
        elif level.name is None and point.quantity == "fault":
            # It may be last week's level, or news from while nobody listened. As an old word it bars a dead section.
            self._report(point, name, now_s, now_s - 2 * OLD_S)
            self._on_trial |= {point: now_s + CYCLE_S} if given.stamp_s is not None else {}
        elif given.stamp_s not in (None, level.stamp_s):
            if level.name is not None and not is_change:
                level.is_restamped |= self._polling.is_answering(now_s) or now_s < level.stamped_s + 10 * HISTORY_S
                level.stamped_s = now_s
            self._on_trial[point] = now_s + CYCLE_S if level.name is None else now_s + REPEAT_S
        level.name, level.stamp_s, level.unheard_s = name, given.stamp_s, None
        return True

    def take(self, now_s: float) -> list[OutageReport]:
        for point, (name, at_s, due_s) in list(self._firsts.items()):
            if now_s >= due_s:
                del self._firsts[point]
                if self._resent_s > now_s:
                    self._report(point, name, now_s, at_s)
                elif point.quantity == "fault":
                    self._report(point, name, now_s, now_s - 2 * OLD_S)
        for point in [point for point, due_s in self._on_trial.items() if due_s <= now_s]:
            level = self._levels[point]
            del self._on_trial[point]
            if level.name and level.stamp_s is not None and self._is_own_stamp(point, level):
                self._report(point, level.name, now_s, now_s - self._table.clock.age_s(level.stamp_s, now_s))
        ready, self._ready = self._ready, []
        return ready

    def _has_listened(self, now_s: float) -> bool:
        """Whether a level would have come by now, so that a first value is an event."""
        polling = self._polling
        if not polling.can_refresh:
            return now_s > self._first_heard_s + CYCLE_S
        if polling.is_answering(now_s):
            return polling.refreshes > SURE_REFRESHES and now_s > self._first_heard_s + CYCLE_S
        return now_s > self._first_heard_s + ANSWER_S

    def _is_own_stamp(self, point: Point, level: _Level) -> bool:
        """Not if the gateway stamps what it sends, which shows in a status point with the same time."""
        if point.timestamp_of:
            return point.timestamp_of == "change"
        stamps = (reading.stamp_s for other, reading in self._table.readings.items() if other.quantity in STATUSES)
        return not level.is_restamped and all(abs((stamp or 0) - (level.stamp_s or 0)) > REPEAT_S for stamp in stamps)

    def _report(self, point: Point, name: str, now_s: float, at_s: float) -> None:
        if (device := self._network.find(name)) and len(self._ready) < MOST_WAITING:
            header = self._author.header(now_s)
            report = {"report_id": f"{header['session'][:150]}-{header['sequence']}", "device": device, "at_s": at_s}
            is_old = now_s - at_s > OLD_S
            self._ready.append(
                OutageReport.model_validate({**header, **report, "action": point.quantity, "is_old": is_old})
            )
