"""Showing the points as they come, naming those that do not, and guessing at mistakes in the map."""

import math
from collections.abc import Callable, Mapping

from gridmend.bus.messages.points import MOST_NAMED, BlindPoint, PointView
from gridmend.bus.pointmap.field_clock import HISTORY_S
from gridmend.bus.pointmap.point import ANALOGS, Point
from gridmend.bus.pointmap.point_map import PointMap
from gridmend.bus.pointmap.table import NEVER_ARRIVED, PointTable, Reading
from gridmend.bus.rtu.address import Address

PATIENCE_S = 5.0  # before a point that is only late is named
HEARTBEAT_PATIENCE_S = 30.0
SHOWN_CHARS = 120
LEAST_KW = 20.0  # a smaller flow says little of a sign or a scale
WRONG_SCALE = 8.0  # load is seldom this many times more or less than the model's

Expected = Callable[[Point], float | None]  # what the model gives for an analog point


class Commissioning:
    def __init__(self, point_map: PointMap, table: PointTable, remarks: Mapping[Point, str]) -> None:
        self._table, self._remarks = table, remarks
        self.inputs = [point for point in point_map.points if point.address and not point.is_output]
        self._positions_first = sorted(
            self.inputs, key=lambda point: (point.quantity != "closed", point.quantity in ANALOGS)
        )
        self._last: dict[str | Address, tuple[bytes | str | float | None, float]] = {}

    def hear(self, address: str | Address, payload: bytes | str | float | None, now_s: float) -> None:
        self._last[address] = (payload[:SHOWN_CHARS] if isinstance(payload, bytes | str) else payload, now_s)

    def blind(self, now_s: float, started_s: float) -> tuple[list[BlindPoint], int, float]:
        """The first points that have no good value, their count, and when another would be named if it stayed so."""
        named, count, next_s = list[BlindPoint](), 0, math.inf
        for point in self._positions_first:
            if not (trouble := self._trouble(point)):
                continue
            reading = self._table.readings.get(point, Reading())
            patience_s = HEARTBEAT_PATIENCE_S if point.quantity == "heartbeat" else PATIENCE_S
            is_late = trouble == NEVER_ARRIVED or reading.quality == "stale"
            is_late |= bool(point.rtu) and reading.heard_s == -math.inf  # its connection may take a moment
            if is_late and now_s < (due_s := max(started_s, reading.doubted_s) + patience_s):
                next_s = min(next_s, due_s)
                continue
            count += 1
            if count <= MOST_NAMED:
                named.append(
                    BlindPoint(device=point.device, quantity=point.quantity, address=point.address, cause=trouble)
                )
        return named, count, next_s

    def view(self, point: Point, now_s: float, expected: Expected) -> PointView:
        reading = self._table.readings.get(point)
        payload, heard_s = self._last.get(point.rtu_address or point.address, (None, None))
        trouble = self._trouble(point)
        if reading and reading.heard_s > -math.inf:
            heard_s = reading.heard_s
        return PointView(
            device=point.device,
            quantity=point.quantity + ("", " A", " B", " C")[point.phase],
            address=point.address,
            payload=_as_text(payload),
            value=reading.value if reading else None,
            quality=reading.quality if reading else "bad" if trouble else "good",
            age_s=None if heard_s is None else round(now_s - heard_s, 1),
            remark=trouble or (self._likely_mistake(point, reading, now_s, expected) if reading else ""),
        )

    def _trouble(self, point: Point) -> str:
        reading, has_come = self._table.readings.get(point), (point.rtu_address or point.address) in self._last
        if reading is None:
            return NEVER_ARRIVED if point.quantity == "heartbeat" and not has_come else self._remarks.get(point, "")
        if reading.trouble == NEVER_ARRIVED and has_come:
            return f'no payload has had "{".".join(point.field) or "value"}". Give its place in the column "field"'
        return reading.trouble

    def _likely_mistake(self, point: Point, reading: Reading, now_s: float, expected: Expected) -> str:
        if point.quantity in ANALOGS and isinstance(reading.value, int | float):
            return _wrong_scale_or_sign(point, reading.value, expected(point))
        age_s = self._table.clock.age_s(reading.stamp_s, now_s)
        if self._table.stamps_reads(point) and age_s > now_s - reading.heard_s + HISTORY_S:
            return f"its timestamp is {age_s:.0f} s old, though the field stamps each reading"
        return ""


def _as_text(payload: bytes | str | float | None) -> str | None:
    if isinstance(payload, bytes):
        return payload.decode(errors="replace")
    return payload if isinstance(payload, str | None) else f"{payload:.7g}"


def _wrong_scale_or_sign(point: Point, value: float, expected: float | None) -> str:
    is_power = point.quantity in ("kw", "kvar")
    if expected is None or not value or abs(expected) < (LEAST_KW if is_power else 0.5):
        return ""
    ratio, hints = value / expected, []
    if point.quantity == "kw" and ratio < 0:
        hints.append("the sign")
    most = 1.3 if point.quantity.endswith("v_pu") else 10 * WRONG_SCALE if point.quantity == "kvar" else WRONG_SCALE
    if not 1 / most <= abs(ratio) <= most:
        hints.append("the scale")
    return f"the model gives {expected:.4g}, so {' and '.join(hints)} may be wrong" if hints else ""
