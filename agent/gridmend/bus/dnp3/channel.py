"""One TCP or TLS connection. Outstations that share it take turns, so one that is lost must not be asked too often."""

import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from threading import RLock
from typing import Any

import opendnp3

from gridmend.bus.dnp3.host import Host
from gridmend.bus.dnp3.session import Session
from gridmend.bus.dnp3.tls import Tls
from gridmend.bus.rtu.exchange import REST, PolledRtu, Tell

_RETRY_MS = 250, 2000


class Channel:
    def __init__(
        self,
        manager: Any,
        outstations: Sequence[PolledRtu],
        lock: RLock,
        tell: Tell,
        on_unannounced: Callable[[], None],
        complaints: dict[str, str],
    ) -> None:
        rtu = outstations[0].rtu
        self._manager, self._name, self._complaints = manager, rtu.endpoint, complaints
        self._host, self._port = Host(rtu.host), rtu.port
        tls_name = next((one.options.tls_name for one in outstations if one.options.tls_name), rtu.host)
        self._tls = Tls(tls_name) if rtu.scheme == "dnp3s" else None
        self._channel: Any = None
        self._addresses: tuple[str, ...] = ()  # that it connects to
        self.sessions = [Session(one, lock, tell, on_unannounced, complaints) for one in outstations]
        self._timeout_s = max(one.options.timeout_s for one in outstations)
        self._patience_s = (len(outstations) + 2) * self._timeout_s  # each may time out before one has its turn
        self._enabled: dict[Session, float] = {}  # and since when
        self._rests_until: dict[Session, float] = {}
        self._renewed = time.monotonic()
        self._host.look_up()

    def tend(self, now: float) -> Iterator[Callable[[], object]]:
        """The calls that start and stop its sessions. When the last stops, the library closes the connection."""
        if self._addresses != self._host.addresses and not self._enabled:
            yield partial(self._move_to, self._host.addresses)
            return
        if is_dead := self._is_dead(now):
            self._renewed = now
            self._host.look_up()
        for session in self.sessions:
            session.tend(now, self._patience_s)
            if session in self._enabled and (session.must_stop or is_dead):
                del self._enabled[session]
                self._rests_until[session] = now + (0 if is_dead else self._rest_s)
                yield session.stack.Disable
            elif session.is_wanted and session not in self._enabled and self._may_start(session, now):
                self._renewed = self._renewed if self._enabled else now
                self._enabled[session], session.must_stop = now, False
                yield session.stack.Enable
            elif session.is_wanted and not session.is_connected and (why := self._why_not_connected(now)):
                session.lose(f"there is no connection: {why}")

    def _may_start(self, session: Session, now: float) -> bool:
        """For each session that starts before there is a connection, the library would make one more."""
        is_connecting = bool(self._enabled) and not self._is_connected
        return bool(self._addresses) and not is_connecting and now >= self._rests_until.get(session, now)

    def _why_not_connected(self, now: float) -> str:
        if not self._addresses:
            return self._host.trouble
        is_overdue = now > min(self._enabled.values(), default=now) + self._timeout_s
        if not is_overdue or self._is_connected:
            return ""
        complaint = self._complaints.get(self._name, "nothing answers")
        return self._tls.complaint if self._tls and self._tls.complaint and "certificate" in complaint else complaint

    @property
    def _is_connected(self) -> bool:
        return any(session.is_connected for session in self._enabled)

    def _move_to(self, addresses: tuple[str, ...]) -> None:
        """The library cannot change the addresses of a channel, so it gets a new one."""
        if self._channel:
            self._channel.Shutdown()
        levels = opendnp3.LogLevels(opendnp3.flags.ERR.value | opendnp3.flags.WARN.value)
        retry = opendnp3.ChannelRetry(*map(opendnp3.TimeDuration.Milliseconds, _RETRY_MS))
        endpoints = [opendnp3.IPEndpoint(address, self._port) for address in addresses]
        link = self._name, levels, retry, endpoints, "::" if ":" in addresses[0] else "0.0.0.0"
        if self._tls:
            self._channel = self._manager.AddTLSClient(*link, self._tls.config, None)
        else:
            self._channel = self._manager.AddTCPClient(*link, None)
        self._addresses = addresses
        for session in self.sessions:
            session.join(self._channel)

    def _is_dead(self, now: float) -> bool:
        """A connection can die, or never be made, without the system noticing for minutes."""
        if any(session.is_online for session in self.sessions):
            return False
        return now > max(self._renewed, *(session.heard for session in self.sessions)) + self._patience_s

    @property
    def _rest_s(self) -> float:
        lost = sum(not session.is_online for session in self.sessions)
        return REST * self._timeout_s * lost if lost < len(self.sessions) else 0.0
