"""The master: a channel to each host and port, and a thread that keeps time for their outstations."""

import threading
import time
from collections.abc import Sequence
from typing import Any

import opendnp3

from gridmend.bus.dnp3.channel import Channel
from gridmend.bus.rtu.exchange import Control, PolledRtu, Refresh, Tell, by_endpoint

TICK_S = 0.05


class Master:
    def __init__(self, outstations: Sequence[PolledRtu], tell: Tell) -> None:
        self._lock, self._closed = threading.RLock(), threading.Event()
        self._complaints = _Complaints()
        self._manager = opendnp3.DNP3Manager(1, self._complaints)
        self._channels = [
            Channel(self._manager, alike, self._lock, tell, self._read_everything, self._complaints.latest)
            for alike in by_endpoint(outstations).values()
        ]
        self._sessions = {session.rtu: session for channel in self._channels for session in channel.sessions}
        self._timer = threading.Thread(target=self._keep_time, name="dnp3", daemon=True)
        self._timer.start()

    def allow(self, why_not_connect: str, may_write: bool) -> None:
        with self._lock:
            for session in self._sessions.values():
                session.allow(why_not_connect, may_write)

    def refresh(self, request: Refresh) -> None:
        with self._lock:
            self._sessions[request.rtu].refresh(request.asked_s)

    def operate(self, control: Control, send_by: float) -> None:
        with self._lock:
            self._sessions[control.address.rtu].operate(control, send_by - 2 * TICK_S)

    def close(self) -> None:
        self._closed.set()
        self._timer.join()
        self._manager.Shutdown()

    def _keep_time(self) -> None:
        while not self._closed.wait(TICK_S):
            now = time.monotonic()
            with self._lock:
                calls = [call for channel in self._channels for call in channel.tend(now)]
            for call in calls:  # each waits for the library's thread, which may be waiting for the lock
                call()

    def _read_everything(self) -> None:
        """One outstation has changed without an event. A trip's flags may have done so in others."""
        for session in self._sessions.values():
            session.read_statics_soon()


class _Complaints(opendnp3.ILogHandler):  # type: ignore[misc]
    """The library says only in its log why it cannot connect, or cannot parse an answer."""

    def __init__(self) -> None:
        super().__init__()
        self.latest: dict[str, str] = {}  # by channel, or by outstation

    def log(self, _module: Any, channel: str, _level: Any, _location: str, message: str) -> None:
        self.latest[channel] = message
