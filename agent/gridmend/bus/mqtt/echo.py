"""Noticing what a broker does not pass on. It acknowledges a message that it denies or drops just as any other.

So a client subscribes to what it publishes, and watches for each message to come back.
"""

import logging
import threading
from collections import deque

from gridmend.bus.inbox import Packet

PATIENCE_S = 10.0
MOST_WATCHED = 1000

log = logging.getLogger(__name__)


class Echoes:
    def __init__(self) -> None:
        self.losses = 0  # how often a message has been lost on a topic that works
        self.denied: set[str] = set()  # topics from which nothing has ever come back
        self._working: set[str] = set()
        self._awaited: dict[str, deque[tuple[int, float]]] = {}  # by topic: each payload's hash, and when it left
        self._lock = threading.Lock()

    def sent(self, packet: Packet, now_s: float) -> None:
        with self._lock:
            self._awaited.setdefault(packet.topic, deque(maxlen=MOST_WATCHED)).append((hash(packet.payload), now_s))

    def heard(self, packet: Packet) -> None:
        """A broker keeps the order of one topic, so what was sent before this and has not come is lost."""
        with self._lock:
            awaited = self._awaited.get(packet.topic, deque())
            place = next((i for i, (sent, _) in enumerate(awaited) if sent == hash(packet.payload)), None)
            if place is None:
                return
            for _ in range(place + 1):
                awaited.popleft()
            if place and packet.topic in self._working:
                self._lose(packet.topic)
            self._working.add(packet.topic)
            self.denied.discard(packet.topic)

    def review(self, now_s: float) -> None:
        """Call this when all that has arrived has been heard."""
        with self._lock:
            for topic, awaited in self._awaited.items():
                if awaited and now_s > awaited[0][1] + PATIENCE_S:
                    awaited.clear()
                    if topic in self._working:
                        self._lose(topic)
                    elif topic not in self.denied:
                        self.denied.add(topic)
                        log.warning("the broker has not passed on %s: its ACL may deny this user that topic", topic)

    def forget(self) -> None:
        """The connection was lost, which explains whatever is missing."""
        with self._lock:
            self._awaited.clear()

    def _lose(self, topic: str) -> None:
        self.losses += 1
        if self.losses.bit_count() == 1:
            text = "the broker has dropped messages. In Mosquitto, raise max_queued_messages"
            log.warning(text, extra={"topic": topic, "count": self.losses})
