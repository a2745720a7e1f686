"""The client: a thread for each server, which polls its units in turn and writes between the polls."""

import logging
import math
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from functools import partial

from gridmend.bus.modbus.link import Link
from gridmend.bus.modbus.unit import Unit
from gridmend.bus.rtu.exchange import (
    MAY_NOT_WRITE,
    REST,
    TO_MOVE_S,
    TOO_LATE,
    Control,
    ControlResult,
    PolledRtu,
    Refresh,
    Tell,
    by_endpoint,
)

log = logging.getLogger(__name__)
_REQUESTS_TO_END = 4  # one that is under way, then a connection, a read and a write


class ModbusClient:
    def __init__(self, units: Sequence[PolledRtu], tell: Tell) -> None:
        self._servers = {endpoint: _Server(alike, tell) for endpoint, alike in by_endpoint(units).items()}

    def allow(self, why_not_connect: str, may_write: bool) -> None:
        for server in self._servers.values():
            with server.news:
                server.why_not_connect, server.may_write = why_not_connect, may_write
                server.news.notify()

    def refresh(self, request: Refresh) -> None:
        with (server := self._servers[request.rtu.endpoint]).news:
            server.asked_s[server.units[request.rtu]] = request.asked_s
            server.news.notify()

    def operate(self, control: Control, send_by: float) -> None:
        with (server := self._servers[control.address.rtu.endpoint]).news:
            server.orders.append((control, send_by))
            server.news.notify()

    def close(self) -> None:
        for server in self._servers.values():
            with server.news:
                server.is_closed = True
                server.news.notify()
        for server in self._servers.values():
            server.wait_for_pulses()


class _Server:
    def __init__(self, units: Sequence[PolledRtu], tell: Tell) -> None:
        self._timeout_s, self._tell = max(unit.options.timeout_s for unit in units), tell
        self._link = Link(units[0].rtu.host, units[0].rtu.port, self._timeout_s)
        self.units = {unit.rtu: Unit(unit, self._link, tell) for unit in units}
        self._poll_at = dict.fromkeys(self.units.values(), 0.0)
        self.news = threading.Condition()  # guards all that follows
        self.why_not_connect, self.may_write, self.is_closed = "the agent is starting", False, False
        self.orders: deque[tuple[Control, float]] = deque()
        self.asked_s: dict[Unit, float] = {}
        self._has_had_orders = False
        self._thread = threading.Thread(target=self._run, name="modbus", daemon=True)
        self._thread.start()

    def wait_for_pulses(self) -> None:
        """At the end. The thread would die with the process, and leave a coil on."""
        if self._has_had_orders:
            self._thread.join(_REQUESTS_TO_END * self._timeout_s)

    def _run(self) -> None:
        while not self.is_closed:
            with self.news:
                if not (work := self._next_work()):
                    due = math.inf if self.why_not_connect else min(map(self._due, self.units.values()))
                    self.news.wait(min(due - time.monotonic(), 1.0))
                    continue
            try:
                work()
            except Exception as error:  # if this thread ended, its points would stay good for ever
                log.exception("the Modbus client has failed")
                self._link.close()
                for unit in self.units.values():
                    unit.lose(f"the client has failed: {error!r}")
                time.sleep(self._timeout_s)
        self._let_go()

    def _next_work(self) -> Callable[[], None] | None:
        if self.orders:
            self._has_had_orders = True
            return partial(self._operate, *self.orders.popleft())
        if self.why_not_connect:
            is_told = all(unit.why_lost == self.why_not_connect for unit in self.units.values())
            return None if is_told else partial(self._stand_by, self.why_not_connect)
        unit = min(self.units.values(), key=self._due)
        return partial(self._poll, unit, self.asked_s.pop(unit, None)) if self._due(unit) <= time.monotonic() else None

    def _stand_by(self, why: str) -> None:
        self._let_go()
        for unit in self.units.values():
            unit.lose(why)

    def _let_go(self) -> None:
        for unit in sorted(self.units.values(), key=lambda unit: bool(unit.why_lost)):  # first those that answer
            unit.cut_pulses_short()
        self._link.close()

    def _due(self, unit: Unit) -> float:
        if unit.why_lost:
            return self._poll_at[unit]
        return 0.0 if unit in self.asked_s else min(self._poll_at[unit], unit.pulses.next_reset_at)

    def _poll(self, unit: Unit, asked_s: float | None) -> None:
        began = time.monotonic()
        unit.poll(asked_s, self.may_write)
        lost = sum(bool(other.why_lost) for other in self.units.values())
        rest_s = REST * (time.monotonic() - began) * lost if unit.why_lost and lost < len(self.units) else 0.0
        self._poll_at[unit] = began + max(unit.poll_s, rest_s)

    def _operate(self, control: Control, send_by: float) -> None:
        def why_not() -> str:
            if self.why_not_connect or self.is_closed or not self.may_write:
                return self.why_not_connect or MAY_NOT_WRITE
            return unit.why_lost or (TOO_LATE if time.monotonic() > send_by else "")

        unit = self.units[control.address.rtu]
        self._tell(ControlResult.unsent(control, why) if (why := why_not()) else unit.operate(control, why_not))
        self._poll_at[unit] = time.monotonic() + TO_MOVE_S
