"""The remote terminal: it holds the field's telemetry as points, and turns controls into commands."""

import threading
from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

from gridmend.bus.messages.base import Author, Message
from gridmend.bus.messages.field import Command, CommandAction, Measurement, Quality, SnapshotRequest, Status, Telemetry
from gridmend.bus.pointmap.point import ANALOGS, BLOCKS
from gridmend_sim.field import Field
from gridmend_sim.rtu.point_list import Served

CHECK_S = 3.0  # after a command it reads the device, which may not report by itself
_NO_EXPIRY_S = 1e9  # neither protocol carries one

Objection = Literal["local", "busy", "range"]


class Value(NamedTuple):
    number: float  # in the units of the telemetry
    quality: Quality


class Terminal:
    """A server's thread calls `objection` and `operate`. The simulator's calls the others."""

    def __init__(self, field: Field, points: Sequence[Served], wake: Callable[[], None]) -> None:
        self._field, self._wake, self._author = field, wake, Author("rtu", f"rtu-{field.session}")
        self.points, self.outputs = points, {(point.table, point.number): point for point in points if point.is_output}
        self.has_a_master = threading.Event()
        self._inputs = defaultdict[str, list[Served]](list)
        for point in points:
            self._inputs[point.device] += [point] * (not point.is_output)
        self._status: dict[str, Status] = {}
        self._controls: deque[tuple[Served, int]] = deque()
        self._checks_s: dict[str, float] = {}

    def values(self, telemetry: Telemetry) -> dict[Served, Value]:
        """Of the points that it tells of."""
        self._status |= telemetry.status
        found: dict[Served, Value] = {}
        for device, status in telemetry.status.items():
            found |= {point: _status(point, status) for point in self._inputs[device] if point.quantity not in ANALOGS}
        for device, measured in telemetry.measurements.items():
            found |= {point: _analog(point, measured) for point in self._inputs[device] if point.quantity in ANALOGS}
        return found

    def objection(self, output: Served, value: float) -> Objection | None:
        network, status = self._field.network, self._status[output.device]
        if status.local:
            return "local"
        if status.reclosing or status.moving:
            return "busy"
        lowest, highest = 0, 1
        if output.quantity == "tap_command":
            lowest, highest = network.regulators[output.device].taps
        elif output.quantity == "group_command":
            lowest, highest = 1, len(network.relays[output.device].groups)
        return None if value in range(lowest, highest + 1) else "range"

    def operate(self, output: Served, value: float) -> None:
        if value or output.quantity != "release_command":
            self._controls.append((output, int(value)))
            self._wake()

    def take_messages(self, now_s: float) -> list[Message]:
        messages: list[Message] = []
        while self._controls:
            output, value = self._controls.popleft()
            messages.append(self._command(now_s, output, value))
            self._checks_s[output.device] = now_s + CHECK_S
        if due := tuple(device for device, at_s in self._checks_s.items() if now_s >= at_s):
            self._checks_s = {device: at_s for device, at_s in self._checks_s.items() if device not in due}
            messages.append(SnapshotRequest(**self._author.header(now_s), request_id="check", devices=due))
        return messages

    def _command(self, now_s: float, output: Served, value: int) -> Command:
        actions: tuple[CommandAction, CommandAction]
        actions = ("stop", "start") if output.device in self._field.network.generators else ("open", "close")
        others: dict[str, CommandAction] = {"release_command": "release", "tap_command": "set", "group_command": "set"}
        action, header = others.get(output.quantity) or actions[value], self._author.header(now_s)
        return Command(
            **header,
            command_id=f"{self._author.session}-{header['sequence']}",
            device=output.device,
            action=action,
            value=value if action == "set" else None,
            expires_s=now_s + _NO_EXPIRY_S,
        )


def _status(point: Served, status: Status) -> Value:
    if point.quantity == "good":
        return Value(status.quality == "good", "good")
    value = getattr(status, point.quantity)
    if point.quantity in BLOCKS:
        return Value(bool(value), "good")
    quality = status.flag_quality if point.quantity == "fault_flag" else status.quality
    return Value(0, "bad") if value is None else Value(value, quality)


def _analog(point: Served, measured: Measurement) -> Value:
    value = getattr(measured, point.quantity)
    return Value(value[point.phase - 1] if point.phase else value, measured.quality)
