"""The simulator behind DNP3 or Modbus. The broker still carries its clock, injections and outage reports."""

import logging
import socket
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Protocol

from gridmend.bus.inbox import Packet
from gridmend.bus.messages.base import Channel, Message
from gridmend.bus.messages.field import CommandResult, Telemetry
from gridmend.bus.messages.link import Presence
from gridmend.bus.mqtt.connection import Connection
from gridmend.bus.mqtt.local_broker import local_broker
from gridmend.bus.rtu.address import Rtu
from gridmend.bus.transport import Transport, Turn
from gridmend.errors import InputError
from gridmend.grid.forecast.time_of_day import TimeOfDay
from gridmend.runtime.launch import Joining
from gridmend.runtime.lifetime import Shutdown
from gridmend.runtime.metrics import Monitor
from gridmend.runtime.run_folder import POINT_MAP
from gridmend_sim.rtu.point_list import Served, list_points, write_files
from gridmend_sim.rtu.terminal import Terminal, Value
from gridmend_sim.service.mqtt_transport import POLL_S, MqttFieldTransport, connect
from gridmend_sim.service.run import Run

UNITS = {"dnp3": 10, "modbus": 1}
FIRST_POLL_S, FAREWELL_S = 1.0, 3.0
SELECT_S, LEAST_SELECT_S = 5.0, 1.0  # in simulated time, and on the wall clock
LEAST_POLL_S = 0.05
TIMEOUT_S = 5.0  # a large model on a busy machine can hold an answer up for seconds

log = logging.getLogger(__name__)


class Server(Protocol):
    def start(self) -> None: ...

    def show(self, values: Mapping[Served, Value], is_event: bool = True) -> None: ...

    def close(self) -> None: ...


@contextmanager
def join(run: Run, joining: Joining, shutdown: Shutdown, monitor: Monitor) -> Iterator[Transport]:
    launch, field, protocol = run.launch, run.field, joining.bus
    host, port = _free_endpoint(launch.listen, launch.port)
    points = list_points(field, protocol)
    with ExitStack() as stack:
        broker = stack.enter_context(local_broker(joining))
        hears = frozenset({Channel.INJECT, Channel.CLOCK, Channel.PRESENCE})
        connection = stack.enter_context(connect(run, joining, hears))
        broker.watch(connection)
        monitor.readings.append(connection.traffic.readings)
        run.solver.on_solved = connection.wake
        terminal = Terminal(field, points, connection.wake)
        server = stack.enter_context(closing(_server(run, terminal, Rtu(protocol, host, port, UNITS[protocol]))))
        server.show(terminal.values(field.opening_snapshot), is_event=False)
        server.start()
        reached_at = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
        rtu, folder = Rtu(protocol, reached_at, port, UNITS[protocol]), launch.out or Path()
        write_files(folder, points, rtu, _rtu_options(run, protocol))
        log.info("serving %s points as %s", len(points), rtu, extra={"map": folder / POINT_MAP})
        yield RtuFieldTransport(run, terminal, server, connection, shutdown, monitor)


class RtuFieldTransport(MqttFieldTransport):
    def __init__(
        self, run: Run, terminal: Terminal, server: Server, connection: Connection, shutdown: Shutdown, monitor: Monitor
    ) -> None:
        super().__init__(run, connection, shutdown, monitor)
        self._terminal, self._server = terminal, server

    def turns(self) -> Iterator[Turn]:
        yield from super().turns()
        if self._run.launch.waits_for_agent:  # it leaves first, or its journal would end with the loss of the field
            self._connection.send(Presence.of("field", self._run.field.session, online=False))
            until = time.monotonic() + FAREWELL_S
            while self._tocks and time.monotonic() < until:
                self._listen(POLL_S)

    def send(self, messages: Sequence[Message], points: Sequence[Packet] = ()) -> None:
        for message in messages:
            if isinstance(message, Telemetry):
                self._server.show(self._terminal.values(message))
            elif not isinstance(message, CommandResult):
                self._connection.send(message)

    def _greet(self) -> Iterator[Turn]:
        """Time stands until the agent has read the grid as it is before any event."""
        self._exchange()
        while not (self._terminal.has_a_master.is_set() or self._shutdown.requested):
            self._listen(POLL_S)
        time.sleep(FIRST_POLL_S)
        yield from ()

    def _turn(self) -> Turn:
        self._inbox.extend(self._terminal.take_messages(self._now_s))
        return super()._turn()


def _server(run: Run, terminal: Terminal, rtu: Rtu) -> Server:
    if rtu.protocol == "dnp3":
        from gridmend_sim.rtu.dnp3_outstation import Dnp3Outstation

        return Dnp3Outstation(terminal, rtu.host, rtu.port, rtu.unit, _select_s(run))
    from gridmend_sim.rtu.modbus_server import ModbusServer

    return ModbusServer(terminal, rtu.host, rtu.port, rtu.unit)


def _select_s(run: Run) -> float:
    return min(SELECT_S, max(LEAST_SELECT_S, SELECT_S / (run.launch.speed or 1.0)))


def _rtu_options(run: Run, protocol: str) -> str:
    speed, at = run.launch.speed or 1.0, run.field.scenario.at
    options = [f"sim_speed={speed:g}", f"poll_s={min(1.0, max(LEAST_POLL_S, 1 / speed)):g}"]
    options += [f"select_s={_select_s(run):g}", f"timeout_s={TIMEOUT_S:g}"] * (protocol == "dnp3")
    if at:
        options.append(f"sim_at={TimeOfDay.read(at, run.field.network.case.forecast.zone, 'at').iso}")
    return " ".join(options)


def _free_endpoint(listen: str, port: int) -> tuple[str, int]:
    """Neither library says why it cannot listen, or which port it was given."""
    try:
        family, *_, endpoint = socket.getaddrinfo(listen, port, type=socket.SOCK_STREAM)[0]
        with socket.create_server((str(endpoint[0]), port), family=family) as trial:
            return str(endpoint[0]), trial.getsockname()[1]
    except (OSError, UnicodeError) as error:
        raise InputError(f"Cannot listen on {listen}:{port}: {getattr(error, 'strerror', None) or error}.") from None
