"""The broker beside DNP3 or Modbus: the one that runs on this machine, or else the embedded one in its place."""

import logging
import socket
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from gridmend.bus.mqtt.broker import Broker
from gridmend.bus.mqtt.connection import Connection
from gridmend.runtime.children import Child
from gridmend.runtime.launch import Joining
from gridmend.runtime.ports import HOST

LOOK_S = 0.5

log = logging.getLogger(__name__)


class LocalBroker:
    def __init__(self, broker: Broker | None) -> None:
        self._broker, self._children, self._closed = broker, ExitStack(), threading.Event()
        self._start_if_absent()

    def watch(self, connection: Connection) -> None:
        """The broker may be another process's, and end with it."""

        def look() -> None:
            while not self._closed.wait(LOOK_S):
                if connection.problem():
                    self._start_if_absent()

        threading.Thread(target=look, name="local-broker", daemon=True).start()

    def close(self) -> None:
        self._closed.set()
        self._children.close()

    def _start_if_absent(self) -> None:
        if (broker := self._broker) and not _is_running(broker):
            self._children.close()
            command = [sys.executable, "-m", "gridmend.bus.embedded", "mqtt", str(broker.port)]
            if self._children.enter_context(Child("MQTT broker", command, speaks=True)).read_line():
                log.info("started the embedded broker", extra={"broker": broker.url})


@contextmanager
def local_broker(joining: Joining) -> Iterator[LocalBroker]:
    """A broker that the user has named and that runs is the user's own, so it keeps its port when it restarts."""
    wanted = Broker.at(joining.broker or "")
    is_like_the_embedded = wanted.host in (HOST, "localhost") and not (wanted.tls or wanted.username)
    may_start = not joining.is_broker_named or (is_like_the_embedded and not _is_running(wanted))
    broker = LocalBroker(wanted if may_start else None)
    try:
        yield broker
    finally:
        broker.close()


def _is_running(broker: Broker) -> bool:
    try:
        socket.create_connection((broker.host, broker.port), timeout=1).close()
    except OSError:
        return False
    return True
