"""The terminal as a Modbus TCP server."""

import asyncio
import logging
import math
import struct
import threading
from collections.abc import Mapping, Sequence

from pymodbus.constants import ExcCodes
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from gridmend_sim.rtu.point_list import Served
from gridmend_sim.rtu.terminal import Terminal, Value

UNKNOWN = -32768
_READS = {1: "coil", 2: "discrete", 3: "holding", 4: "input"}  # by function code
_WRITES = {5: "coil", 15: "coil", 6: "holding", 16: "holding"}
_OBJECTIONS = {"local": ExcCodes.DEVICE_FAILURE, "busy": ExcCodes.DEVICE_BUSY, "range": ExcCodes.ILLEGAL_VALUE}

logging.getLogger("pymodbus").setLevel(logging.CRITICAL)


class ModbusServer:
    def __init__(self, terminal: Terminal, host: str, port: int, unit: int) -> None:
        self._terminal, self._endpoint, self._unit = terminal, (host, port), unit
        sizes = dict.fromkeys(_READS.values(), 1)
        for point in terminal.points:
            sizes[point.table] = max(sizes[point.table], point.number + (2 if point.type == "float32" else 1))
        self._sizes, self._lock = sizes, threading.Lock()
        # The library keeps bits sixteen to a register.
        self._registers = {table: [0] * (-(-n // 16) if _has_bits(table) else n) for table, n in sizes.items()}
        self._coils = {point.device: point for point in terminal.points if point.quantity == "command"}
        self._loop = asyncio.new_event_loop()

    def start(self) -> None:
        self._loop.run_until_complete(self._listen())
        threading.Thread(target=self._loop.run_forever, name="modbus", daemon=True).start()

    def show(self, values: Mapping[Served, Value], is_event: bool = True) -> None:
        """A command's coil shows the position, so that a master which writes only changes can send the next."""
        with self._lock:
            for point, (number, quality) in values.items():
                if point.table == "discrete":
                    self._set_bit(point, bool(number))
                    if point.quantity == "closed" and point.device in self._coils:
                        self._set_bit(self._coils[point.device], bool(number))
                    continue
                if point.type == "float32":
                    words = struct.unpack(">2H", struct.pack(">f", number if quality == "good" else math.nan))
                else:
                    words = ((int(number) if quality == "good" else UNKNOWN) & 0xFFFF,)
                self._registers["input"][point.number : point.number + len(words)] = words

    def close(self) -> None:
        self._loop.call_soon_threadsafe(self._loop.stop)

    async def _listen(self) -> None:
        coils, discretes, holding, inputs = (
            [SimData(0, values=[False] * size, datatype=DataType.BITS)]
            if _has_bits(table)
            else [SimData(0, count=size, datatype=DataType.REGISTERS)]
            for table, size in self._sizes.items()
        )
        device = SimDevice(self._unit, (coils, discretes, holding, inputs), action=self._act)
        await ModbusTcpServer(device, address=self._endpoint).serve_forever(background=True)

    async def _act(
        self,
        function: int,
        _start: int,
        first: int,
        _count: int,
        registers: list[int],
        written: list[int] | list[bool] | None,
    ) -> ExcCodes | None:
        self._terminal.has_a_master.set()
        if table := _READS.get(function):
            with self._lock:
                registers[: len(self._registers[table])] = self._registers[table]
            return None
        if function not in _WRITES:
            return ExcCodes.ILLEGAL_FUNCTION
        return self._obey(_WRITES[function], first, written or ())

    def _obey(self, table: str, first: int, written: Sequence[int]) -> ExcCodes | None:
        controls = []
        for number, word in enumerate(written, first):
            if not (output := self._terminal.outputs.get((table, number))):
                return ExcCodes.ILLEGAL_ADDRESS
            controls.append((output, word - 0x10000 if word >= 0x8000 else word))
            if objection := self._terminal.objection(*controls[-1]):
                return _OBJECTIONS[objection]
        for control in controls:
            self._terminal.operate(*control)
        return None

    def _set_bit(self, point: Served, is_on: bool) -> None:
        registers, (register, bit) = self._registers[point.table], divmod(point.number, 16)
        registers[register] = registers[register] & ~(1 << bit) | is_on << bit


def _has_bits(table: str) -> bool:
    return table in ("coil", "discrete")
