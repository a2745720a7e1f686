"""One TCP or TLS connection. Outstations that share it take turns, so one that is lost must not be asked too often."""

import os
import ssl
import time
from collections.abc import Callable, Iterator, Sequence
from threading import RLock
from typing import Any

import opendnp3

from gridmend.bus.dnp3.session import Session
from gridmend.bus.rtu.exchange import PolledRtu, Tell
from gridmend.errors import InputError

_RETRY_MS = 250, 2000
_TLS_FILES = ("GRIDMEND_DNP3_CA_FILE", "GRIDMEND_DNP3_CERT_FILE", "GRIDMEND_DNP3_KEY_FILE")
_REST = 4  # time-outs for each lost outstation, so that together they hold the channel for a fifth of the time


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
        scheme, host, port, _ = outstations[0].rtu
        self._name, self._complaints = f"{scheme}://{host}:{port}", complaints
        levels = opendnp3.LogLevels(opendnp3.flags.ERR.value | opendnp3.flags.WARN.value)
        retry = opendnp3.ChannelRetry(*map(opendnp3.TimeDuration.Milliseconds, _RETRY_MS))
        link = self._name, levels, retry, [opendnp3.IPEndpoint(host, port)], "::" if ":" in host else "0.0.0.0"
        if scheme == "dnp3s":
            self._channel = manager.AddTLSClient(*link, _tls_config(), None)
        else:
            self._channel = manager.AddTCPClient(*link, None)
        self.sessions = [Session(self._channel, one, lock, tell, on_unannounced) for one in outstations]
        self._timeout_s = max(one.options.timeout_s for one in outstations)
        self._patience_s = (len(outstations) + 2) * self._timeout_s  # each may time out before one has its turn
        self._enabled: dict[Session, float] = {}  # and since when
        self._rests_until: dict[Session, float] = {}
        self._renewed = time.monotonic()

    def tend(self, now: float) -> Iterator[Callable[[], object]]:
        """The calls that start and stop its sessions. When the last stops, the library closes the connection."""
        is_dead = self._is_dead(now)
        for session in self.sessions:
            session.tend(now, self._patience_s)
            if session in self._enabled and (session.must_stop or is_dead):
                del self._enabled[session]
                self._rests_until[session] = now + (0 if is_dead else self._rest_s)
                yield session.stack.Disable
            elif session in self._enabled:
                if not session.is_connected and now > self._enabled[session] + self._timeout_s:
                    session.lose(f"there is no connection: {self._complaints.get(self._name, 'nothing answers')}")
            elif session.is_wanted and now >= self._rests_until.get(session, now):
                self._renewed = self._renewed if self._enabled else now
                self._enabled[session], session.must_stop = now, False
                yield session.stack.Enable

    def _is_dead(self, now: float) -> bool:
        """A connection can die, or never be made, without the system noticing for minutes."""
        if any(session.is_online for session in self.sessions):
            return False
        return now > max(self._renewed, *(session.heard for session in self.sessions)) + self._patience_s

    @property
    def _rest_s(self) -> float:
        lost = sum(not session.is_online for session in self.sessions)
        return _REST * self._timeout_s * lost if lost < len(self.sessions) else 0.0


def _tls_config() -> Any:
    """Python reads the files first, as the library would not say what is wrong with them."""
    if lacking := [name for name in _TLS_FILES if not os.environ.get(name)]:
        raise InputError(f"A dnp3s:// address needs {', '.join(lacking)}.")
    authority, certificate, key = (os.environ[name] for name in _TLS_FILES)
    context, culprit = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT), f"{_TLS_FILES[0]}: cannot use {authority}"
    try:
        context.load_verify_locations(authority)
        culprit = f"{_TLS_FILES[1]}: cannot use {certificate} with the key in {key}, which may have no passphrase"
        context.load_cert_chain(certificate, key, password=lambda: "")
    except OSError as error:
        raise InputError(f"{culprit}: {error.strerror}") from None
    return opendnp3.TLSConfig(authority, certificate, key)
