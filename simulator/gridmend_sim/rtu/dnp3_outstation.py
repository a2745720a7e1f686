"""The terminal as a DNP3 outstation."""

from collections.abc import Mapping
from typing import Any

import opendnp3
from opendnp3 import CommandStatus, OperationType, TripCloseCode

from gridmend_sim.rtu.point_list import Served
from gridmend_sim.rtu.terminal import Terminal, Value

MASTER = 1
_FLAGS = {"good": 0x01, "stale": 0x04, "bad": 0x00}  # online, communication lost, and offline
_OBJECTIONS = {"local": CommandStatus.LOCAL, "busy": CommandStatus.ALREADY_ACTIVE, "range": CommandStatus.OUT_OF_RANGE}
_UNUSED = ("double_binary", "counter", "frozen_counter", "binary_output_status", "analog_output_status")
_EVENTS_FOR_EACH_POINT = 4


class Dnp3Outstation:
    def __init__(self, terminal: Terminal, host: str, port: int, unit: int, select_s: float) -> None:
        count = max(point.number for point in terminal.points if not point.is_output) + 1
        self._manager = opendnp3.DNP3Manager(1)
        self._kept = _Listener(terminal), _Controls(terminal), opendnp3.IOutstationApplication()
        channel = self._manager.AddTCPServer(
            "field",
            opendnp3.LogLevels.none(),
            opendnp3.ServerAcceptMode.CloseExisting,
            opendnp3.IPEndpoint(host, port),
            self._kept[0],
        )
        self._stack = channel.AddOutstation("field", *self._kept[1:], _config(count, unit, select_s))
        # The library gives every table the same size, so the rest of the shorter one is offline.
        spare = (Served("", "", 0, table, number) for table in ("bi", "ai") for number in range(count))
        self.show(dict.fromkeys(spare, Value(0, "bad")), is_event=False)

    def start(self) -> None:
        self._stack.Enable()

    def show(self, values: Mapping[Served, Value], is_event: bool = True) -> None:
        updates, mode = opendnp3.UpdateBuilder(), opendnp3.EventMode.Detect if is_event else opendnp3.EventMode.Suppress
        for point, (number, quality) in values.items():
            flags = opendnp3.Flags(_FLAGS[quality])
            if point.table == "bi":
                updates.Update(opendnp3.Binary(bool(number), flags), point.number, mode)
            else:
                updates.Update(opendnp3.Analog(round(number / point.scale), flags), point.number, mode)
        self._stack.Apply(updates.Build())

    def close(self) -> None:
        self._manager.Shutdown()


def _config(count: int, unit: int, select_s: float) -> Any:
    database = opendnp3.DatabaseConfig(min(count, 65535))
    for table in (*_UNUSED, "time_and_interval", "octet_string"):
        setattr(database, table, {})
    config, events = opendnp3.OutstationStackConfig(database), min(_EVENTS_FOR_EACH_POINT * count, 65535)
    config.link.LocalAddr, config.link.RemoteAddr = unit, MASTER
    config.outstation.eventBufferConfig = opendnp3.EventBufferConfig(maxBinaryEvents=events, maxAnalogEvents=events)
    config.outstation.params.allowUnsolicited = True
    config.outstation.params.selectTimeout = opendnp3.TimeDuration.Milliseconds(round(1e3 * select_s))
    return config


class _Listener(opendnp3.IChannelListener):  # type: ignore[misc]
    def __init__(self, terminal: Terminal) -> None:
        super().__init__()
        self._terminal = terminal

    def OnStateChange(self, state: Any) -> None:
        if state == opendnp3.ChannelState.OPEN:
            self._terminal.has_a_master.set()


class _Controls(opendnp3.ICommandHandler):  # type: ignore[misc]
    def __init__(self, terminal: Terminal) -> None:
        super().__init__()
        self._terminal = terminal

    def Begin(self) -> None:
        pass

    def End(self) -> None:
        pass

    def Select(self, control: Any, index: int) -> Any:
        return self._obey(control, index, operates=False)

    def Operate(self, control: Any, index: int, _updates: Any, _how: Any) -> Any:
        return self._obey(control, index, operates=True)

    def _obey(self, control: Any, index: int, operates: bool) -> Any:
        is_binary = isinstance(control, opendnp3.ControlRelayOutputBlock)
        output = self._terminal.outputs.get(("bo" if is_binary else "ao", index))
        if output is None or (value := _on_or_off(control, output) if is_binary else control.value) is None:
            return CommandStatus.NOT_SUPPORTED
        if objection := self._terminal.objection(output, value):
            return _OBJECTIONS[objection]
        if operates:
            self._terminal.operate(output, value)
        return CommandStatus.SUCCESS


def _on_or_off(control: Any, output: Served) -> bool | None:
    """A bare pulse does not say which way a switch should go."""
    if control.tcc in (TripCloseCode.CLOSE, TripCloseCode.TRIP):
        return bool(control.tcc == TripCloseCode.CLOSE)
    if control.opType in (OperationType.LATCH_ON, OperationType.LATCH_OFF):
        return bool(control.opType == OperationType.LATCH_ON)
    return True if control.opType == OperationType.PULSE_ON and output.quantity == "release_command" else None
