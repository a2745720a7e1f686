"""Stands in for the field where that speaks only through a point map. It does no I/O."""

import math
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from gridmend.bus.messages.base import Author, Message
from gridmend.bus.messages.field import (
    Command,
    CommandResult,
    OutageReport,
    Outcome,
    Refusal,
    SnapshotRequest,
    Telemetry,
)
from gridmend.bus.pointmap.point import ABSENT, ANALOGS, Point, parse_payload
from gridmend.bus.pointmap.point_map import PointMap
from gridmend.bus.pointmap.table import PointTable

SETTLE_S = 0.25  # a position, its lockout and the flags come one by one, and mean something only together
LONGEST_HOLD_S = 2.0
HEARTBEAT_S = 1.0
ANSWER_S = 3.0  # how long a snapshot or a poll waits for the field
SILENCE_S = 30.0  # after this long with no message, any point may have changed unheard
REMEMBERED_IDS = 4096
MOST_WAITING = 64


@dataclass(eq=False)
class _Question:
    request: SnapshotRequest
    asked_s: float
    devices: Collection[str]
    unheard: set[Point]

    @property
    def due_s(self) -> float:
        return self.asked_s + (ANSWER_S if self.unheard else 0)


class Gateway:
    """Give it what arrives on `inputs` and what the controller says, and publish what `take_writes` gives."""

    def __init__(self, point_map: PointMap, session: str) -> None:
        self._map, self._network, self._table = point_map, point_map.network, PointTable(point_map)
        self._field, self._crew = Author("gateway", session), Author("outage-system", session)
        self._readers: dict[str, list[Point]] = defaultdict(list)
        for point in point_map.points:
            if point.address and not point.is_output:
                self._readers[point.address].append(point)
        self.inputs = tuple(self._readers)
        self.outputs = tuple(dict.fromkeys(point.address for point in point_map.points if point.is_output))
        self.dropped = 0
        self._devices = (*self._network.commandable, *self._network.sources)
        self._aging = [point for point in self._table.readings if point.max_age_s]
        self._changed: set[str] = set()
        self._measured: set[str] = set()
        self._first_change_s = self._last_change_s = self._heard_s = self._told_s = -math.inf
        self._is_alive = False  # the field has been heard since the last telemetry
        self._questions: list[_Question] = []
        self._answers: dict[str, tuple[Outcome, Refusal | None, str]] = {}
        self._under_way: dict[str, Command] = {}
        self._arrived: list[Command] = []
        self._last_report: dict[Point, str] = {}
        self._reports: list[Message] = []
        self._writes: list[tuple[str, str]] = []

    @property
    def wake_s(self) -> float | None:
        times = [question.due_s for question in self._answerable]
        if self._changed:
            times = [self._settled_s]
        elif self._is_alive or self._measured:
            times.append(self._told_s + (SETTLE_S if self._measured else HEARTBEAT_S))
        return max(min(times), self._heard_s) if times else None

    def receive(self, address: str, payload: bytes | str, now_s: float, retained: bool = False) -> None:
        if not retained and address in self._readers:
            if now_s - self._heard_s > SILENCE_S and self._heard_s > -math.inf:
                self.doubt_all(now_s)
            self._heard_s, self._is_alive = now_s, True
        content, understood = parse_payload(payload), False
        for point in self._readers.get(address, ()):
            is_garbled = content is None or (bool(point.field) and not isinstance(content, dict | list))
            raw = None if is_garbled else point.pick(content)
            if point.quantity == "heartbeat":
                understood = True
            elif raw is not ABSENT:
                take = self._take_value if point.device else self._take_report
                understood |= take(point, raw, now_s, retained)
        self.dropped += not understood

    def doubt_all(self, now_s: float) -> None:
        """Call this when messages may have been missed, as after a lost connection."""
        for point in self._table.readings:
            self._doubt(point, now_s)
        self._refresh()

    def step(self, now_s: float, inbox: Sequence[Message] = ()) -> list[Message]:
        for point in self._aging:
            if now_s - self._table.readings[point].heard_s > (point.max_age_s or 0):
                self._doubt(point, now_s)
        said: list[Message] = []
        for message in inbox:
            if isinstance(message, Command):
                said += self._obey(now_s, message)
            elif isinstance(message, SnapshotRequest):
                self._ask(now_s, message)
        if self._changed and now_s < self._settled_s:
            return said
        said += self._answer_questions(now_s)
        quiet_s = SETTLE_S if self._measured else HEARTBEAT_S if self._is_alive else math.inf
        if self._changed or (quiet_s < math.inf and now_s >= self._told_s + quiet_s):
            said.append(self._telemetry(now_s, "changes", self._changed))
        said += [self._result(now_s, command, "done") for command in self._arrived]
        said += self._reports
        self._arrived, self._reports = [], []
        return said

    def take_writes(self) -> list[tuple[str, str]]:
        writes, self._writes = self._writes, []
        return writes

    @property
    def _answerable(self) -> list[_Question]:
        """A field that has gone quiet gives no answer: what is remembered of it must not pass for news."""
        return [question for question in self._questions if self._heard_s >= question.asked_s - ANSWER_S]

    @property
    def _settled_s(self) -> float:
        return min(self._last_change_s + SETTLE_S, self._first_change_s + LONGEST_HOLD_S)

    def _take_value(self, point: Point, raw: Any, now_s: float, retained: bool) -> bool:
        value = point.read(raw)
        if self._table.update(point, value, now_s, retained):
            self._note_change(point, now_s)
        if not retained:
            for question in self._questions:
                question.unheard.discard(point)
            command = self._under_way.get(point.device)
            if command and point.quantity not in ANALOGS and self._has_arrived(point.device, command):
                self._arrived.append(self._under_way.pop(point.device))
                self._note_change(point, now_s)
        return value is not None

    def _take_report(self, point: Point, raw: Any, now_s: float, retained: bool) -> bool:
        """An old repair that is sent again must not clear a new fault, so only a change of name counts."""
        if not isinstance(raw, str):
            return False
        is_new, self._last_report[point] = raw != self._last_report.get(point), raw
        device = self._network.find(raw)
        if is_new and not retained and device in self._network.branches and len(self._reports) < MOST_WAITING:
            header = self._crew.header(now_s)
            action: Literal["fault", "repair"] = "fault" if point.quantity == "fault" else "repair"
            report_id = f"{header['session'][:150]}-{header['sequence']}"
            self._reports.append(OutageReport(**header, report_id=report_id, action=action, device=device, at_s=now_s))
        return not raw or device in self._network.branches

    def _doubt(self, point: Point, now_s: float) -> None:
        if self._table.doubt(point):
            self._note_change(point, now_s)

    def _note_change(self, point: Point, now_s: float) -> None:
        if point.quantity in ANALOGS:
            self._measured.add(point.device)
        else:
            self._first_change_s = self._first_change_s if self._changed else now_s
            self._last_change_s = now_s
            self._changed.add(point.device)

    def _ask(self, now_s: float, request: SnapshotRequest) -> None:
        """Wait for positions to be sent anew: all if the field can be asked, or else those under command."""
        named = {self._network.find(name) for name in request.devices}
        devices = [name for name in self._devices if name in named or not request.devices]
        awaited = [name for name in devices if name in self._under_way or self._map.find("", "refresh")]
        unheard = {point for point in map(self._map.position, awaited) if point and point.address}
        if not request.devices:
            unheard |= {point for point, reading in self._table.readings.items() if reading.quality != "good"}
        self._questions = [*self._questions[1 - MOST_WAITING :], _Question(request, now_s, devices, unheard)]
        self._refresh()

    def _answer_questions(self, now_s: float) -> list[Message]:
        ready = [question for question in self._answerable if now_s >= question.due_s]
        self._questions = [each for each in self._questions if each not in ready]
        answers: list[Message] = []
        for question in ready:
            for point in question.unheard:
                self._table.doubt(point)
            scope: Literal["poll", "snapshot"] = "poll" if question.request.devices else "snapshot"
            answers.append(self._telemetry(now_s, scope, question.devices, question.request.request_id))
        return answers

    def _refresh(self) -> None:
        if (point := self._map.find("", "refresh")) and (
            write := (point.address, point.write(True))
        ) not in self._writes:
            self._writes.append(write)

    def _obey(self, now_s: float, command: Command) -> list[Message]:
        if earlier := self._answers.get(command.command_id):
            return [self._result(now_s, command, *earlier, repeat=True)]
        device = self._network.find(command.device) or ""
        point, value = self._output(device, command)
        if command.field_session not in (None, self._field.session):
            return [self._result(now_s, command, "refused", "restarted", "The gateway has restarted.")]
        if now_s > command.expires_s:
            return [self._result(now_s, command, "refused", "expired", "It arrived after its expiry.")]
        if not device or point is None:
            return [self._result(now_s, command, "refused", "invalid", "The point map has no such command.")]
        if self._changed:
            return [self._result(now_s, command, "refused", "busy", "The field has changed since the last telemetry.")]
        if self._table.status(device).local:
            return [self._result(now_s, command, "refused", "local", "The device is in local control.")]
        details = {"device": device, "action": command.action, "id": command.command_id}
        self._writes.append((point.address, point.write(value, **details, expires_s=f"{command.expires_s:.3f}")))
        self._under_way[device] = command
        return [self._result(now_s, command, "accepted")]

    def _output(self, device: str, command: Command) -> tuple[Point | None, bool | int]:
        if command.value is not None:
            return self._map.find(device, "tap_command"), command.value
        if command.action == "release":
            return self._map.find(device, "release_command"), True
        if (command.action in ("start", "stop")) != (device in self._network.generators):
            return None, False
        on = command.action in ("close", "start")
        pulse = self._map.find(device, "close_command" if on else "open_command")
        return (pulse, True) if pulse else (self._map.find(device, "command"), on)

    def _has_arrived(self, device: str, command: Command) -> bool:
        status = self._table.status(device)
        if command.action == "release":
            return status.quality == "good" and status.held is False
        wanted = (None, command.value) if command.action == "set" else (command.action in ("close", "start"), None)
        return status.quality == "good" and (status.closed, status.tap) == wanted and status.held is not False

    def _result(
        self,
        now_s: float,
        command: Command,
        outcome: Outcome,
        refusal: Refusal | None = None,
        text: str = "",
        repeat: bool = False,
    ) -> CommandResult:
        self._answers[command.command_id] = (outcome, refusal, text)
        if len(self._answers) > REMEMBERED_IDS:
            del self._answers[next(iter(self._answers))]
        answer = {"command_id": command.command_id, "device": command.device, "outcome": outcome, "refusal": refusal}
        return CommandResult.model_validate(answer | {"text": text, "repeat": repeat, **self._field.header(now_s)})

    def _telemetry(
        self,
        now_s: float,
        scope: Literal["changes", "snapshot", "poll"],
        devices: Collection[str],
        request_id: str | None = None,
    ) -> Telemetry:
        names = sorted({*devices, *self._changed})
        measurements = {name: self._table.measurement(name) for name in sorted({*names, *self._measured})}
        self._changed, self._measured, self._is_alive, self._told_s = set(), set(), False, now_s
        return Telemetry(
            **self._field.header(now_s),
            scope=scope,
            request_id=request_id,
            status={name: self._table.status(name) for name in names},
            measurements={name: measurement for name, measurement in measurements.items() if measurement},
        )
