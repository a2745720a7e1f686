"""The field knows each pole of a bank by its own name. The agent and the console see one switch."""

from collections.abc import Iterator, Sequence
from typing import Any

from gridmend.bus.messages.base import Message
from gridmend.bus.messages.field import (
    MOST_POLLED,
    Command,
    CommandResult,
    Measurement,
    PointEvent,
    SnapshotRequest,
    Status,
    Telemetry,
    worst_of,
)
from gridmend.grid.network import Network, Pole

_POLE_MARK = "#pole"  # in the ID of a command to any pole but the first


class PoleBanks:
    """A bank has a position only while all its poles report the same one."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._status: dict[str, Status] = {}  # by pole
        self._measured: dict[str, Measurement] = {}
        self._done: dict[str, set[str]] = {}  # the poles that have carried out the last command

    def joined_result(self, result: CommandResult) -> CommandResult:
        """A command is done once every pole has said so."""
        if not (bank := self._bank_of(result.device)):
            return result
        command_id = result.command_id.partition(_POLE_MARK)[0]
        done = self._done.get(command_id, set()) | ({result.command_id} if result.outcome == "done" else set())
        self._done = {command_id: done}
        is_early = result.outcome == "done" and len(done) < len(self._network.banks[bank])
        outcome = "accepted" if is_early else result.outcome
        return result.model_copy(update={"command_id": command_id, "device": bank, "outcome": outcome})

    def split(self, message: Message) -> list[Message]:
        """A message to the field, with each pole named."""
        if isinstance(message, Command) and message.device in self._network.banks:
            later = enumerate(self._network.pole_names(message.device)[1:], start=2)
            changes = ({"device": name, "command_id": f"{message.command_id}{_POLE_MARK}{n}"} for n, name in later)
            return [message, *(message.model_copy(update=change) for change in changes)]
        if self._network.banks and isinstance(message, SnapshotRequest):
            poles = tuple(pole for name in message.devices for pole in self._network.pole_names(name))
            return [message.model_copy(update={"devices": poles[:MOST_POLLED]})]
        return [message]

    def joined(self, telemetry: Telemetry) -> Telemetry:
        if not self._network.banks:
            return telemetry
        events = tuple(self._joined_events(telemetry.events))
        if telemetry.scope == "snapshot":
            self._status, self._measured = {}, {}
        status, measurements, banks = dict(telemetry.status), dict(telemetry.measurements), self._network.banks
        for pole, told in self._take_poles(status):
            if told.fault_flag is not None and told.flag_read_s is None:  # the other poles' may be older
                told = told.model_copy(update={"flag_read_s": telemetry.time_s})
            self._status[pole] = updated(self._status.get(pole), told)
        for pole, read in self._take_poles(measurements):
            self._measured[pole] = self._measured.get(pole, read).model_copy(update=read.model_dump(exclude_none=True))
        for bank in sorted(set(filter(None, map(self._bank_of, telemetry.status)))):
            status[bank] = _one_status([self._status.get(pole.name, Status(quality="bad")) for pole in banks[bank]])
        for bank in sorted(set(filter(None, map(self._bank_of, telemetry.measurements)))):
            measurements[bank] = _one_measurement(banks[bank], [self._measured.get(pole.name) for pole in banks[bank]])
        return telemetry.model_copy(update={"events": events, "status": status, "measurements": measurements})

    def _joined_events(self, events: Sequence[PointEvent]) -> Iterator[PointEvent]:
        """A bank moves when its last pole has. Any other point is on while it is so for any pole."""
        for event in events:
            bank, pole = self._bank_of(event.device), self._network.spelling(event.device)
            if bank is None or pole is None or event.point == "lost_events":
                yield event
                continue
            self._status[pole] = self._status.get(pole, Status()).model_copy(update={event.point: event.value})
            values = {getattr(self._status.get(one.name), event.point, None) for one in self._network.banks[bank]}
            if values == {event.value} or (event.value and event.point != "closed"):
                yield event.model_copy(update={"device": bank})

    def _bank_of(self, name: str) -> str | None:
        device = self._network.find(name)
        return device if device in self._network.banks else None

    def _take_poles(self, by_name: dict[str, Any]) -> list[tuple[str, Any]]:
        written = [name for name in by_name if self._bank_of(name)]
        return [(self._network.spelling(name) or name, by_name.pop(name)) for name in written]


def updated(old: Status | None, new: Status) -> Status:
    """A point that a message leaves out has not changed, and neither has its quality."""
    changes = new.model_dump(exclude_none=True)
    if new.closed is None and new.tap is None and new.group is None and new.quality == "good":
        del changes["quality"]
    if new.fault_flag is None and new.flag_quality == "good":
        del changes["flag_quality"]
    return old.model_copy(update=changes) if old else new


def _one_status(poles: Sequence[Status]) -> Status:
    def told(point: str) -> list[Any]:
        return [value for pole in poles if (value := getattr(pole, point)) is not None]

    closed, flags = told("closed"), [pole.fault_flag for pole in poles if pole.flag_quality == "good"]
    agree = len(closed) == len(poles) and len(set(closed)) == 1
    # Fault current in one phase is enough, but a flag is down only if all are.
    flag = True if any(flags) else False if flags.count(False) == len(poles) else None
    is_flag_known = flag is not None or not told("fault_flag")
    return Status(
        closed=closed[0] if agree else None,
        quality=worst_of(pole.quality for pole in poles) if agree else "bad",
        fault_flag=flag,
        flag_quality="good" if flag else worst_of(pole.flag_quality for pole in poles) if is_flag_known else "bad",
        flag_read_s=min(told("flag_read_s"), default=None),
        **{point: max(told(point), default=None) for point in ("moving", "lockout", "reclosing", "local")},
        **{point: max(told(point), default=None) for point in ("hot_line", "inhibit", "fault_reverse")},
        keeps_events=min(told("keeps_events"), default=None),
        **{point: max(told(point), default=None) for point in ("changed_at_s", "flag_rose_s")},
    )


def _one_measurement(poles: Sequence[Pole], readings: Sequence[Measurement | None]) -> Measurement:
    """Taken at the bank's first bus. A quantity that any pole lacks is left out."""
    turned = [_turned(read) if pole.is_reversed else read for pole, read in zip(poles, readings, strict=True) if read]
    joined: dict[str, Any] = {}
    for quantity in ("kw", "kvar", "amps", "v_pu", "far_v_pu"):
        values = [value for read in turned if (value := getattr(read, quantity)) is not None]
        if len(values) == len(poles):
            joined[quantity] = sum(values) if quantity in ("kw", "kvar") else sum(values, ())[:3]
    joined["fault_a"] = max((read.fault_a for read in turned if read.fault_a is not None), default=None)
    return Measurement(quality=worst_of(read.quality for read in turned)).model_copy(update=joined)


def _turned(read: Measurement) -> Measurement:
    powers = {"kw": read.kw and -read.kw, "kvar": read.kvar and -read.kvar}
    return read.model_copy(update=powers | {"v_pu": read.far_v_pu, "far_v_pu": read.v_pu})
