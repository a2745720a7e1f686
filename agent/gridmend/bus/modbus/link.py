"""One TCP connection to a Modbus server. No write is ever sent twice."""

import logging
import socket
import struct
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

from pymodbus.client import ModbusTcpClient
from pymodbus.exceptions import ConnectionException, ModbusException

from gridmend.bus.modbus.batches import Batch, registers_of
from gridmend.bus.rtu.address import BIT_TABLES, Address

ILLEGAL_ADDRESS, ILLEGAL_VALUE = 2, 3
_EXCEPTIONS = {
    1: "illegal function", 2: "illegal data address", 3: "illegal data value", 4: "server device failure",
    5: "acknowledge", 6: "server device busy", 10: "gateway path unavailable", 11: "gateway target failed to respond",
}  # fmt: skip
_OF_A_GATEWAY = (10, 11)
_RESET_ON_CLOSE = struct.pack("HH" if sys.platform == "win32" else "ii", 1, 0)

logging.getLogger("pymodbus").setLevel(logging.CRITICAL)  # each failure is told here, with its address


class NoAnswerError(Exception):
    """The message says why."""


class ConnectionLostError(NoAnswerError):
    def __init__(self) -> None:
        super().__init__("the connection was lost")


class UnreachedError(NoAnswerError):
    """A gateway answers that the unit behind it has not."""


class ExceptionAnswer(Exception):
    def __init__(self, code: int) -> None:
        super().__init__(f"Modbus exception {code}, {_EXCEPTIONS.get(code, 'which has no name')}")
        self.code = code


class Link:
    def __init__(self, host: str, port: int, timeout_s: float) -> None:
        self._endpoint, self._timeout_s = (host, port), timeout_s
        self._client = ModbusTcpClient(host, port=port, timeout=timeout_s, retries=0)

    def read(self, batch: Batch) -> Sequence[int]:
        """Many servers close a connection that has been idle, so a read that finds it closed goes on a new one."""
        if self._client.connected:
            with suppress(ConnectionLostError):
                return self._read(batch)
        self._connect()
        return self._read(batch)

    def _read(self, batch: Batch) -> Sequence[int]:
        client = self._client
        reads: dict[str, Callable[..., Any]] = {
            "coil": client.read_coils,
            "discrete": client.read_discrete_inputs,
            "holding": client.read_holding_registers,
            "input": client.read_input_registers,
        }
        answer = self._ask(batch.points[0].rtu.unit, reads[batch.table], batch.first, count=batch.count)
        values: Sequence[int] = answer.bits if batch.table in BIT_TABLES else answer.registers
        if len(values) < batch.count:
            raise NoAnswerError(f"it answers with {len(values)} values where {batch.count} were asked for")
        return values

    def write(self, address: Address, value: float) -> None:
        """Call this just after a read. It makes no new connection, which could take long."""
        client, unit = self._client, address.rtu.unit
        if not client.connected:
            raise ConnectionLostError
        if address.table == "coil":
            self._ask(unit, client.write_coil, address.number, value=bool(value))
        elif len(words := registers_of(address, value)) == 1 and address.options.function != "16":
            self._ask(unit, client.write_register, address.number, value=words[0])
        else:
            self._ask(unit, client.write_registers, address.number, values=words)

    def close(self) -> None:
        self._client.close()  # type: ignore[no-untyped-call]

    def _connect(self) -> None:
        """With a reset on closing, the system does not go on trying to deliver a write that was given up."""
        try:
            link = socket.create_connection(self._endpoint, self._timeout_s)
        except (OSError, UnicodeError) as error:
            raise NoAnswerError(f"there is no connection: {getattr(error, 'strerror', None) or error}") from None
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        link.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET_ON_CLOSE)
        self._client.socket = link

    def _ask(self, unit: int, request: Callable[..., Any], number: int, **details: object) -> Any:
        try:
            answer = request(number, device_id=unit, **details)
        except (ConnectionException, OSError):
            self.close()
            raise ConnectionLostError from None
        except (ModbusException, struct.error, IndexError):
            self.close()
            raise NoAnswerError(f"unit {unit} gave no answer that could be read in {self._timeout_s:g} s") from None
        if answer.isError() and answer.exception_code in _OF_A_GATEWAY:
            raise UnreachedError(f"unit {unit} is not reached: {ExceptionAnswer(answer.exception_code)}")
        if answer.isError():
            raise ExceptionAnswer(answer.exception_code)
        return answer
