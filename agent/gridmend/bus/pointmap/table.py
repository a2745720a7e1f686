"""The latest value of each mapped point, and how far it can be believed."""

import math
from dataclasses import dataclass
from typing import Any

from gridmend.bus.messages.field import Measurement, Quality, Status
from gridmend.bus.pointmap.point import ANALOGS, STATUSES, Point
from gridmend.bus.pointmap.point_map import PointMap

LARGEST_TAP = 128
_BEST_FIRST: tuple[Quality, ...] = ("good", "stale", "bad")


@dataclass
class Reading:
    value: bool | float | None = None  # the last that could be understood
    quality: Quality = "bad"
    heard_s: float = -math.inf
    changed_at_s: float | None = None


class PointTable:
    def __init__(self, point_map: PointMap) -> None:
        self._map = point_map
        self.readings = {
            point: Reading() if point.assume is None else Reading(point.assume, "good")
            for point in point_map.points
            if point.device and not point.is_output
        }

    def update(self, point: Point, value: bool | float | None, now_s: float, retained: bool) -> bool:
        """Whether the point's value or quality changed. None is a value that could not be understood."""
        reading = self.readings[point]
        if retained and reading.quality == "good":  # it can only be as new as what came live
            return False
        if point.quantity == "tap" and value is not None:
            value = round(value) if abs(value) <= LARGEST_TAP else None
        before = (reading.value, reading.quality)
        if value is None:
            reading.quality = "bad"
        else:
            if reading.quality == "good" and value != reading.value:
                reading.changed_at_s = now_s
            elif value != reading.value:
                reading.changed_at_s = None
            reading.value, reading.quality = value, "stale" if retained and not point.retained else "good"
        reading.heard_s = now_s
        return (reading.value, reading.quality) != before

    def doubt(self, point: Point) -> bool:
        """Mark a point stale until it is next heard, and say whether that is a change."""
        reading = self.readings[point]
        if reading.quality != "good" or not point.address:
            return False
        reading.quality = "stale"
        return True

    def status(self, device: str) -> Status:
        """A device that the map gives no command is shown as in local control, so that no plan counts on it."""
        points: dict[str, Any] = {}
        qualities: dict[str, Quality] = {}
        for quantity in (*STATUSES, "tap"):
            if point := self._map.find(device, quantity):
                reading = self.readings[point]
                points[quantity], qualities[quantity] = reading.value, reading.quality
                if quantity == "closed":
                    points["changed_at_s"] = reading.changed_at_s
        points.pop("good", None)
        link, flag_quality = self._link(device), qualities.pop("fault_flag", "good")
        if device in self._map.network.switches and "closed" not in points:
            qualities["closed"] = "bad"
        if device not in self._map.network.sources and not self._map.can_command(device):
            points["local"] = True
        return Status(**points, quality=_worst(link, *qualities.values()), flag_quality=_worst(link, flag_quality))

    def measurement(self, device: str) -> Measurement | None:
        values: dict[str, Any] = {}
        qualities = []
        for quantity in ANALOGS:
            readings = [self.readings[point] for point in self._map.by_device.get(device, {}).get(quantity, ())]
            numbers = [reading.value for reading in readings if reading.value is not None]
            qualities += [reading.quality for reading in readings if reading.heard_s > -math.inf]
            if readings and len(numbers) == len(readings):
                values[quantity] = sum(numbers) if quantity in ("kw", "kvar") else numbers
        return Measurement(**values, quality=_worst(self._link(device), *qualities)) if qualities else None

    def _link(self, device: str) -> Quality:
        point = self._map.find(device, "good")
        if point is None:
            return "good"
        return self.readings[point].quality if self.readings[point].value else "bad"


def _worst(*qualities: Quality) -> Quality:
    return max(qualities, key=_BEST_FIRST.index)
