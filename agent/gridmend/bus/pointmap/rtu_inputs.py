"""From what an RTU has reported to the readings of its points."""

import math
from collections import defaultdict
from collections.abc import Callable
from itertools import chain

from gridmend.bus.pointmap.commissioning import Commissioning
from gridmend.bus.pointmap.point import Point, PointValue
from gridmend.bus.pointmap.table import PointTable
from gridmend.bus.rtu.address import Address, Rtu
from gridmend.bus.rtu.exchange import Loss, Report


class RtuInputs:
    def __init__(self, table: PointTable, commissioning: Commissioning) -> None:
        self._table, self._commissioning = table, commissioning
        self._points: dict[Rtu, dict[Address, list[Point]]] = defaultdict(lambda: defaultdict(list))
        self._heard_s: dict[Rtu, float] = {}
        for point in table.readings:
            if address := point.rtu_address:
                self._points[address.rtu][address].append(point)

    def hear(self, report: Report, now_s: float, take: Callable[[Point, PointValue, float], object]) -> None:
        self._heard_s[report.rtu], read_s = now_s, now_s if report.asked_s is None else report.asked_s
        for sample in report.samples:
            self._commissioning.hear(sample.address, sample.value, now_s)
            for point in self._points[report.rtu].get(sample.address, ()):
                reading = self._table.readings[point]
                unheard_since_s, reading.read_s = reading.doubted_s, max(reading.read_s, read_s)
                take(point, point.value_of(sample, now_s), now_s)
                if sample.is_past:  # so the change that follows it may also have come at any time since then
                    self._table.doubt(point, "its present value has not come", unheard_since_s)

    def devices_of(self, rtu: Rtu) -> list[str]:
        return sorted({point.device for point in chain(*self._points[rtu].values())})

    def heard_s(self, rtu: Rtu) -> float | None:
        return self._heard_s.get(rtu)

    def lose(self, loss: Loss) -> list[Point]:
        """The points that were good until now."""
        points, heard_s = list(chain(*self._points[loss.rtu].values())), self._heard_s.get(loss.rtu, -math.inf)
        were_good = [point for point in points if self._table.doubt(point, loss.why, heard_s, loss.quality)]
        for point in points:
            self._table.readings[point].trouble = loss.why
        return were_good
