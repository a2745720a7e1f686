"""Turning a command into a write, at most once, and telling when the device has followed."""

from collections.abc import Callable
from functools import partial
from typing import Self

from gridmend.bus.messages.base import Author
from gridmend.bus.messages.field import Command, CommandResult, Outcome, Refusal
from gridmend.bus.pointmap.point import Point
from gridmend.bus.pointmap.point_map import PointMap
from gridmend.bus.pointmap.table import PointTable
from gridmend.bus.rtu.address import Address
from gridmend.bus.rtu.exchange import Control, ControlResult
from gridmend.grid.device_kinds import RELAY, DeviceKind

REMEMBERED_IDS = 4096


class CommandPayload(str):
    """A payload whose `{expires_s}` is on the agent's clock. A field may hold it against another."""

    _write: Callable[..., str]
    _expires_s: float

    def __new__(cls, write: Callable[..., str], expires_s: float) -> Self:
        payload = super().__new__(cls, write(expires_s=f"{expires_s:.3f}"))
        payload._write, payload._expires_s = write, expires_s
        return payload

    def on_a_clock_ahead_by(self, lead_s: float) -> str:
        return CommandPayload(self._write, self._expires_s + lead_s)


class ControlOutputs:
    def __init__(self, point_map: PointMap, table: PointTable, author: Author) -> None:
        self._map, self._table, self._author = point_map, table, author
        self.under_way: dict[str, Command] = {}
        self._answers: dict[str, tuple[Outcome, Refusal | None, str] | None] = {}  # None while an RTU has given none
        self._arrived: list[Command] = []
        self._writes: list[tuple[str, str]] = []
        self._controls: dict[tuple[Address, float], Control] = {}  # not yet taken
        self._commands_of: dict[Control, list[tuple[str, Command]]] = {}  # each with its device
        self._rtu_answers: list[tuple[Command, ControlResult]] = []

    def obey(self, now_s: float, command: Command, has_untold_change: bool) -> CommandResult | None:
        """None if it is for an RTU to answer."""
        if command.command_id in self._answers:
            earlier = self._answers[command.command_id]
            return earlier and self._result(now_s, command, *earlier, repeat=True)
        device = self._map.network.spelling(command.device) or ""
        point, value = self._output(device, command)
        if command.field_session not in (None, self._author.session):
            return self._result(now_s, command, "refused", "restarted", "The gateway has restarted.")
        if now_s > command.expires_s:
            return self._result(now_s, command, "refused", "expired", "It arrived after its expiry.")
        if not device or point is None:
            return self._result(now_s, command, "refused", "invalid", "The point map has no such command.")
        if has_untold_change:
            return self._result(now_s, command, "refused", "busy", "The field has changed since the last telemetry.")
        if self._table.status(device).local:
            return self._result(now_s, command, "refused", "local", "The device is in local control.")
        if point.rtu_address:
            return self._control(now_s, device, command, point.rtu_address, point.signal(value))
        details = {"device": device, "action": command.action, "id": command.command_id}
        self._writes.append((point.address, CommandPayload(partial(point.write, value, **details), command.expires_s)))
        self.under_way[device] = command
        relayed = "with its expiry" if "{expires_s}" in point.payload else "plainly"
        return self._result(now_s, command, "accepted").model_copy(update={"relayed": relayed})

    def hear(self, device: str) -> bool:
        """A status point of this device has come. True if that ends a command."""
        command = self.under_way.get(device)
        if command is None or not self._has_arrived(device, command):
            return False
        self._arrived.append(self.under_way.pop(device))
        return True

    def hear_rtu(self, result: ControlResult) -> None:
        """The new position may have overtaken it."""
        for device, command in self._commands_of.pop(result.control, ()):
            if self.under_way.get(device) is command:
                self._rtu_answers.append((command, result))
                if result.outcome in ("refused", "failed"):
                    del self.under_way[device]

    def take_results(self, now_s: float) -> list[CommandResult]:
        answers, arrived, self._rtu_answers, self._arrived = self._rtu_answers, self._arrived, [], []
        results = [
            self._result(now_s, command, answer.outcome, answer.refusal, answer.text).model_copy(
                update={"relayed": "plainly" if answer.outcome == "accepted" else None}
            )
            for command, answer in answers
            if answer.outcome
        ]
        return results + [self._result(now_s, command, "done") for command in arrived]

    def take_controls(self) -> list[Control]:
        controls, self._controls = self._controls, {}
        return list(controls.values())

    def take_writes(self) -> list[tuple[str, str]]:
        """The poles of a ganged switch share one output, which is written once."""
        writes, self._writes = self._writes, []
        return list(dict.fromkeys(writes))

    def _control(
        self, now_s: float, device: str, command: Command, address: Address, signal: float | None
    ) -> CommandResult | None:
        if signal is None:
            why = f"{address} cannot hold {command.value}, as its type is {address.options.type}."
            return self._result(now_s, command, "refused", "invalid", why)
        control = self._controls.setdefault((address, signal), Control(address, signal, command.expires_s))
        self._commands_of.setdefault(control, []).append((device, command))
        self.under_way[device] = command
        self._remember(command, None)
        return None

    def _remember(self, command: Command, answer: tuple[Outcome, Refusal | None, str] | None) -> None:
        self._answers[command.command_id] = answer
        if len(self._answers) > REMEMBERED_IDS:
            del self._answers[next(iter(self._answers))]

    def _output(self, device: str, command: Command) -> tuple[Point | None, bool | int]:
        kind = self._kind_of(device)
        if kind is None or not kind.takes(command.action):
            return None, False
        if kind is RELAY:
            return self._map.find(device, "group_command"), command.value or 1
        if command.value is not None:
            return self._map.find(device, "tap_command"), command.value
        if command.action == "release":
            return self._map.find(device, "release_command"), True
        on = command.action in ("close", "start")
        pulse = self._map.find(device, "close_command" if on else "open_command")
        return (pulse, True) if pulse else (self._map.find(device, "command"), on)

    def _has_arrived(self, device: str, command: Command) -> bool:
        status, kind = self._table.status(device), self._kind_of(device)
        is_known = kind and status.quality == "good" and kind.is_reported(status)
        return bool(kind and is_known and kind.reported(status) == kind.position_after(command.action, command.value))

    def _kind_of(self, device: str) -> DeviceKind | None:
        network = self._map.network
        return network.kinds.get(network.whole(device))

    def _result(
        self,
        now_s: float,
        command: Command,
        outcome: Outcome,
        refusal: Refusal | None = None,
        text: str = "",
        repeat: bool = False,
    ) -> CommandResult:
        self._remember(command, (outcome, refusal, text))
        answer = {"command_id": command.command_id, "device": command.device, "outcome": outcome, "refusal": refusal}
        return CommandResult.model_validate(answer | {"text": text, "repeat": repeat, **self._author.header(now_s)})
