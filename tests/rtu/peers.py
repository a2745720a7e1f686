"""Other people's RTUs, and a network that stalls. All are on loopback, and hold no Gridmend code."""

import asyncio
import socket
import threading
import time
from contextlib import suppress

from py1815.application import IIN
from py1815.control import CommandStatus
from py1815.events import EventBuffers, EventClass
from py1815.objects import AnalogPoint, AnalogVariation, BinaryPoint, analog_range, binary_range
from py1815.server import OutstationServer
from py1815.session import Session
from pymodbus.constants import ExcCodes
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

ONLINE = 0x01
_LOOP = asyncio.new_event_loop()
threading.Thread(target=_LOOP.run_forever, daemon=True).start()


def in_the_loop(coroutine):
    return asyncio.run_coroutine_threadsafe(coroutine, _LOOP).result(30)


class Outstation:
    """py1815's. `on_operate` is called with each control that it carries out."""

    def __init__(self, unit=10, capacity=100, tls=None, **session):
        self.bits, self.analogs, self.selected, self.operated, self.times = {}, {}, [], [], []
        self.status, self.on_operate = CommandStatus.SUCCESS, lambda control: None
        self.events = EventBuffers(capacity=capacity)
        options = {"control_provider": self, "events": self.events, "time_sink": self.times.append} | session
        self.session = Session(self, outstation_address=unit, **options)
        self.indications, its_own = IIN(), self.session._indications  # py1815 has no way to raise the other bits
        self.session._indications = lambda *arguments, **more: its_own(*arguments, **more) | self.indications
        self.more_objects = b""
        peers = {"authorized_peers": frozenset({"agent"})} if tls else {}
        self.server = OutstationServer(self.session, bind="127.0.0.1:0", ssl_context=tls, **peers)
        in_the_loop(self.server.start())
        self.port, self.unit = self.server.port, unit

    def set(self, index, value, flags=ONLINE, event=True, age_s=0.0, static=True):
        """A bool is a binary input, and a number an analog one."""
        is_bit = isinstance(value, bool)
        point = BinaryPoint(value, flags) if is_bit else AnalogPoint(value, flags)

        def change():
            (self.bits if is_bit else self.analogs).update({index: point} if static else {})
            if event:
                record = self.events.record_binary if is_bit else self.events.record_analog
                record(index, point, event_class=EventClass.CLASS_1, timestamp_ms=int(1e3 * (time.time() - age_s)))
                self.server.notify()

        self.do(change)

    def do(self, action):
        async def run():
            action()

        action() if asyncio._get_running_loop() else in_the_loop(run())

    def read(self, headers):
        bits = [binary_range(index, [point]) for index, point in sorted(self.bits.items())]
        floats = {"variation": AnalogVariation.FLOAT32_WITH_FLAG}
        analogs = [analog_range(index, [one], **floats) for index, one in sorted(self.analogs.items())]
        return b"".join([*bits, *analogs, self.more_objects])

    def select(self, controls):
        self.selected += controls
        return [self.status] * len(controls)

    def operate(self, controls):
        for control in controls if self.status == CommandStatus.SUCCESS else ():
            self.operated.append((time.monotonic(), control))
            self.on_operate(control)
        return [self.status] * len(controls)

    def close(self):
        in_the_loop(self.server.stop())


class ModbusServer:
    """pymodbus's, with 16-bit `registers` and `bits` by address. Any other register meets `lacking`."""

    def __init__(self, unit=1):
        self.registers, self.bits, self.operated, self.reads = {}, {}, [], []
        self.exception, self.on_operate = None, lambda address, values: None
        self.unit, self.lacking, self.unreadable, self.write_functions = unit, ExcCodes.ILLEGAL_ADDRESS, None, []
        in_the_loop(self._start())

    async def _start(self):
        bits, words = (
            SimData(0, values=[False] * 512, datatype=DataType.BITS),
            SimData(0, 512, datatype=DataType.REGISTERS),
        )
        device = SimDevice(self.unit, ([bits], [bits], [words], [words]), action=self._act)
        self._server = ModbusTcpServer(device, address=("127.0.0.1", 0), ignore_missing_devices=True)
        await self._server.serve_forever(background=True)
        self.port = self._server.transport.sockets[0].getsockname()[1]

    async def _act(self, function, _start, first, count, memory, written):
        if written:
            if self.exception:
                return self.exception
            self.write_functions.append(function)
            self.operated.append((time.monotonic(), (first, *map(int, written))))
            (self.bits if function in (5, 15) else self.registers).update(enumerate(written, first))
            self.on_operate(first, written)
        elif function == 1 and self.unreadable:
            return self.unreadable
        elif function in (1, 2):
            self.reads.append((function, first))
            memory[:32] = [sum(bool(self.bits.get(16 * word + bit)) << bit for bit in range(16)) for word in range(32)]
        elif function in (3, 4):
            self.reads.append((function, first))
            if any(address not in self.registers for address in range(first, first + count)):
                return self.lacking
            memory[first : first + count] = [self.registers[address] for address in range(first, first + count)]
        return None

    def close(self):
        in_the_loop(self._server.shutdown())


class Proxy:
    """It can hold what either side sends. What it holds is delivered on `release`, even if the sender has hung up."""

    def __init__(self, target):
        self._target, self._listener, self._links = target, socket.create_server(("127.0.0.1", 0)), []
        self.port, self.passed = self._listener.getsockname()[1], []  # each with whether it is the master's
        self._open, self._holds_from = threading.Event(), lambda is_masters, data: False
        self._open.set()
        threading.Thread(target=self._accept, daemon=True).start()

    def hold(self, from_when=lambda is_masters, data: True):
        """Everything, from the first data of which this is true."""
        self._holds_from = from_when

    @property
    def is_holding(self):
        return not self._open.is_set()

    def release(self):
        self._holds_from = lambda is_masters, data: False
        self._open.set()

    def cut(self):
        for link in self._links:
            with suppress(OSError):
                link.shutdown(socket.SHUT_RDWR)

    def close(self):
        self.release()
        self.cut()
        with suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                near, _ = self._listener.accept()
                self._open.wait()
                self._links += [near, far := socket.create_connection(("127.0.0.1", self._target))]
                for ends in ((near, far, True), (far, near, False)):
                    ends[0].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    threading.Thread(target=self._pass_on, args=ends, daemon=True).start()

    def _pass_on(self, source, sink, is_masters):
        with suppress(OSError):
            while data := source.recv(4096):
                if self._holds_from(is_masters, data):
                    self._open.clear()
                self._open.wait()
                self.passed.append((is_masters, data))
                sink.sendall(data)
        self._open.wait()
        with suppress(OSError):
            sink.shutdown(socket.SHUT_WR)


def dnp3_function(data):
    """Of the request that begins this data: 3 is select, 4 operate, and 5 direct operate."""
    return data[12] if len(data) > 12 else None
