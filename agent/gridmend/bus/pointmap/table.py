"""The latest reading of each mapped point: its value, its quality and its times."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from gridmend.bus.messages.field import Measurement, PointEvent, Quality, Status, worst_of
from gridmend.bus.pointmap.field_clock import HISTORY_S, FieldClock
from gridmend.bus.pointmap.point import ANALOGS, BLOCKS, SETTINGS, STATUSES, Point, PointValue
from gridmend.bus.pointmap.point_map import PointMap
from gridmend.bus.rtu.address import Rtu

NEVER_ARRIVED = "it has never arrived. Check the address, and that the agent may read it"
REPEAT_S = 1.0  # a repeat that comes sooner may be the transport's doing, and not a new reading
UNDATED_S = 300.0  # longer than the agent reads a trip's flags
_OF_PROTECTION = ("lockout", "reclosing", "fault_reverse")  # a trip can be told without them
_OVER_PHASES: dict[str, Callable[[list[float]], Any]] = {"kw": sum, "kvar": sum, "fault_a": max}


@dataclass
class Reading:
    """Its times are on the agent's clock, but for `stamp_s`."""

    value: bool | float | str | None = None  # the last that was good
    quality: Quality = "bad"
    trouble: str = NEVER_ARRIVED  # why it is not good
    heard_s: float = -math.inf
    doubted_s: float = -math.inf  # when it was last known to be good, if it is not now
    changed_at_s: float | None = None
    rose_s: float | None = None  # when it last went on, at the earliest
    stamp_s: float | None = None
    stamped_s: float = -math.inf  # the time of that stamp
    epoch: int = 0  # of the field's clock at that stamp
    read_s: float = -math.inf  # of a point of an RTU: it was last read no earlier than this
    held_back: tuple[PointValue, float] | None = None  # a change with an old timestamp, and when it came
    pulsed_s: float = -math.inf  # when it was last told to have gone on and off, at a time that cannot be trusted


class PointTable:
    def __init__(self, point_map: PointMap) -> None:
        self._map, self.clock = point_map, FieldClock()
        self.readings = {
            point: Reading() if point.assume is None else Reading(point.assume, "good", "")
            for point in point_map.points
            if point.device and not point.is_output
        }
        self.can_refresh = point_map.find("", "refresh") is not None
        self.refreshed_s = -math.inf  # when the field was last asked for every point
        self.heard_s = -math.inf  # when anything last came on a topic or a key
        self.in_local_control: set[Rtu] = set()
        self._stamped: set[Point] = set()  # the status points that have come with a timestamp
        self._repeated: set[Point] = set()  # those of them that have come again unchanged
        self._restamped: set[Point] = set()  # and those of them whose timestamp had moved on

    def stamps_reads(self, point: Point) -> bool:
        """Whether a timestamp tells when the point was read. In other fields it tells when the point last changed.

        That shows when points come again unchanged. Until half have, it assumes this, which trusts an old flag less.
        """
        if point.timestamp_of:
            return point.timestamp_of == "read"
        return 2 * len(self._repeated) < len(self._stamped) or 4 * len(self._restamped) >= len(self._repeated)

    def is_vouched_for(self, point: Point) -> bool:
        return point.by_exception or (point.retained and not self.can_refresh)

    def update(self, point: Point, given: PointValue, now_s: float, retained: bool) -> bool:
        """Whether there is anything new to tell of the point."""
        reading = self.readings[point]
        if retained and reading.quality == "good":  # it can only be as new as what came live
            return False
        before = (reading.value, reading.quality, reading.rose_s)
        if given.stamp_s is not None and not point.rtu:
            self.clock.hear(given.stamp_s, now_s)
        if given.value is None:
            self.doubt(point, given.trouble, now_s, "bad")
            reading.heard_s = now_s
        elif point.rtu or not self._is_history(point, given, now_s):
            self._take(point, given, now_s)
            if retained and not point.retained:
                self.doubt(point, "its only value is a retained one, of unknown age", -math.inf)
        return (reading.value, reading.quality, reading.rose_s) != before

    def doubt(self, point: Point, why: str, since_s: float, quality: Quality = "stale") -> bool:
        """Distrust a point until it is next heard, and say whether that is a change."""
        reading = self.readings[point]
        was_good = reading.quality == "good"
        if not point.address or not (was_good or quality == "bad"):
            return False
        reading.quality, reading.trouble = quality, why
        reading.doubted_s = since_s if was_good else reading.doubted_s
        return was_good

    def status(self, device: str) -> Status:
        """A device that the map gives no command is shown as in local control, so that no plan counts on it."""
        points: dict[str, Any] = {}
        link, qualities = self.link_quality(device), dict[str, Quality]()
        for quantity in (*STATUSES, *SETTINGS):
            if quantity == "good" or not (point := self._map.find(device, quantity)):
                continue
            reading = self.readings[point]
            if quantity in BLOCKS:  # one that cannot be read may be on
                points[quantity] = bool(reading.value) or not reading.quality == link == "good"
                continue
            if quantity in _OF_PROTECTION:
                points[quantity] = reading.value if reading.quality == link == "good" else None
                continue
            points[quantity], qualities[quantity] = reading.value, reading.quality
            if quantity == "closed":
                protocol = point.rtu.protocol if point.rtu else ""
                # A Modbus point is only polled, so a switch may have been there and back since its last change.
                points["changed_at_s"] = None if protocol == "modbus" else reading.changed_at_s
                points |= {"keeps_events": protocol == "dnp3" or None, "stamp_s": _as_a_time(reading.stamp_s)}
            elif quantity == "fault_flag":
                points |= {"flag_rose_s": reading.rose_s, "flag_read_s": self._read_s(point)}
                points["flag_stamp_s"] = _as_a_time(reading.stamp_s)
        flag_quality = worst_of([link, qualities.pop("fault_flag")]) if "fault_flag" in qualities else "good"
        if self._map.network.is_operable(device) and "closed" not in points:
            qualities["closed"] = "bad"
        if device not in self._map.network.sources:
            outputs = self._map.outputs_of(device)
            is_local = not outputs or any(output.rtu in self.in_local_control for output in outputs)
            has_rtu = any(output.rtu for output in outputs)
            points["local"] = True if is_local else points.get("local", False if has_rtu else None)
        return Status(**points, quality=worst_of([link, *qualities.values()]), flag_quality=flag_quality)

    def event(self, point: Point, given: PointValue) -> PointEvent:
        """The change that a point has just taken. If that went unheard, only an RTU's timestamp can give it a time."""
        reading, sample = self.readings[point], given.sample
        at_s = reading.rose_s if point.quantity == "fault_flag" and reading.value else reading.changed_at_s
        if sample and sample.is_past:
            at_s = given.stamp_s if sample.is_dated else None
        elif reading.changed_at_s is None:
            at_s = None
        fields = {"device": point.device, "point": point.quantity, "value": reading.value, "at_s": _as_a_time(at_s)}
        stamp_s = _as_a_time(sample.stamp_s if sample else given.stamp_s)
        return PointEvent.model_validate(fields | {"stamp_s": stamp_s, "was_buffered": bool(sample and sample.is_past)})

    def measurement(self, device: str) -> Measurement | None:
        values: dict[str, Any] = {}
        qualities = []
        for quantity in ANALOGS:
            readings = [self.readings[point] for point in self._map.by_device.get(device, {}).get(quantity, ())]
            numbers = [float(reading.value) for reading in readings if reading.value is not None]
            qualities += [reading.quality for reading in readings if reading.heard_s > -math.inf]
            if readings and len(numbers) == len(readings):
                values[quantity] = _OVER_PHASES.get(quantity, tuple)(numbers)
        return Measurement(**values, quality=worst_of([self.link_quality(device), *qualities])) if qualities else None

    def _is_history(self, point: Point, given: PointValue, now_s: float) -> bool:
        """An old change is held back. It counts only if the field, asked again, stands by it."""
        reading, clock = self.readings[point], self.clock
        if given.stamp_s is None or reading.value is None:
            return False
        age_s = clock.age_s(given.stamp_s, now_s)
        held_s = reading.stamp_s if reading.epoch == clock.epoch else None
        is_overtaken = held_s is not None and given.stamp_s < held_s
        if given.value == reading.value:
            if reading.held_back and not is_overtaken:
                clock.vouch()
                rise = reading.held_back[0]
                if rise.value is True and age_s > HISTORY_S and given.stamp_s >= (rise.stamp_s or 0.0):
                    reading.pulsed_s = now_s  # a replay, or else it was just now and the field's clock is behind
            return is_overtaken
        if not is_overtaken and age_s <= HISTORY_S:
            return False
        if reading.held_back and reading.held_back[0] == given:
            came_s = reading.held_back[1]
            return not (
                self.refreshed_s > came_s if self.can_refresh else not is_overtaken and now_s > came_s + REPEAT_S
            )
        reading.held_back = (given, now_s)
        if given.value is True and (age_s <= HISTORY_S or not is_overtaken):  # a pulse counts in any order
            reading.rose_s = max(now_s - age_s, -math.inf if reading.rose_s is None else reading.rose_s)
        if not is_overtaken:
            self.doubt(point, f"a change came with a timestamp that is {age_s:.0f} s old", now_s - age_s)
        return True

    def _take(self, point: Point, given: PointValue, now_s: float) -> None:
        reading, at_s = self.readings[point], now_s - self.clock.age_s(given.stamp_s, now_s)
        if point.rtu:  # each has a clock of its own, from which its client has worked out the time
            at_s, given = now_s if given.stamp_s is None else given.stamp_s, PointValue(given.value)
        if given.value != reading.value and reading.value is not None:
            is_seen = reading.quality == "good"
            reading.changed_at_s = at_s if is_seen else None
            if given.value is True and (rose_s := at_s if is_seen else min(at_s, reading.doubted_s)) > -math.inf:
                reading.rose_s = rose_s
        elif given.value is True and reading.value is None and at_s < now_s - HISTORY_S:
            reading.rose_s = max(at_s, -1e12)  # it was on by then, whichever kind of timestamp that is
        elif given.value == reading.value and given.stamp_s is not None and point.quantity in STATUSES:
            self._learn_stamps(point, given.stamp_s, now_s)
        if given.stamp_s is not None and point.quantity in STATUSES:
            self._stamped.add(point)
        if given.stamp_s is None or given.stamp_s != reading.stamp_s:
            reading.stamp_s, reading.stamped_s, reading.epoch = given.stamp_s, at_s, self.clock.epoch
        reading.value, reading.quality, reading.trouble = given.value, "good", ""
        reading.heard_s, reading.held_back = now_s, None

    def _learn_stamps(self, point: Point, stamp_s: float, now_s: float) -> None:
        reading = self.readings[point]
        if stamp_s != reading.stamp_s:
            self._repeated.add(point)
            self._restamped.add(point)
        elif now_s > reading.heard_s + REPEAT_S:
            self._repeated.add(point)
            self._restamped.discard(point)

    def _read_s(self, point: Point) -> float | None:
        reading = self.readings[point]
        if reading.value is None:
            return None
        if reading.heard_s < reading.pulsed_s + UNDATED_S:  # that it is down now says nothing of a trip just before
            return reading.pulsed_s - HISTORY_S
        if point.rtu:
            return max(-1e12, reading.read_s)
        if self.is_vouched_for(point):
            return max(reading.heard_s, self.heard_s)
        return max(-1e12, reading.stamped_s if self.stamps_reads(point) else reading.heard_s)

    def link_quality(self, device: str) -> Quality:
        point = self._map.find(device, "good")
        if point is None:
            return "good"
        return self.readings[point].quality if self.readings[point].value else "bad"


def _as_a_time(stamp_s: float | None) -> float | None:
    return stamp_s if stamp_s is not None and abs(stamp_s) <= 1e12 else None
