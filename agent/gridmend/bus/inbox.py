"""What has arrived and is not yet read, within limits on its rate and size."""

import logging
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from threading import Condition
from typing import Literal, TypeAlias

from gridmend.bus.codec import MAX_BYTES, RefusedError
from gridmend.bus.messages.base import Channel
from gridmend.runtime.metrics import Gauge

MAX_BACKLOG_BYTES = 4 * MAX_BYTES
MAX_RATE_PER_S = 20_000
PEOPLES_RATE_PER_S = 100
POINTS_RATE_PER_S = 100_000  # a gateway sends all its points at once, and a map may have this many
# Each lane has its own limits. A point of a point map has no channel, and no other request can crowd out a stop.
Lane: TypeAlias = Channel | Literal["stop", "kept stop"] | None
_PEOPLES_LANES: tuple[Lane, ...] = (Channel.OPERATOR, Channel.INJECT, "stop", "kept stop")
_UNREADABLE = b"null"
_OVERHEAD_BYTES = 256  # what an empty payload takes to hold

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Packet:
    """A payload as it travels, with its topic or HELICS name."""

    topic: str
    payload: bytes
    retained: bool = False


class Traffic:
    """Counts a link's messages, and those that it refused by cause."""

    def __init__(self) -> None:
        self.received = self.received_bytes = self.sent = 0
        self.dropped: Counter[str] = Counter()

    def drop(self, topic: str, refusal: RefusedError) -> None:
        """It logs ever more rarely, so that a flood does not fill the disk."""
        self.dropped[refusal.cause] += 1
        if (count := self.dropped[refusal.cause]).bit_count() == 1:
            log.warning("dropped a message", extra={"topic": topic[:200], "cause": str(refusal), "count": count})

    def readings(self) -> Iterator[Gauge]:
        yield Gauge("messages_received_total", "Messages read from the bus", self.received)
        yield Gauge("messages_sent_total", "Messages sent on the bus", self.sent)
        yield Gauge("messages_dropped_total", "Messages refused", dict(self.dropped), "cause")


@dataclass
class _Allowance:
    """A token bucket that holds one second's messages, and the bytes that wait."""

    rate_per_s: float
    tokens: float
    at_s: float
    backlog_bytes: int = 0

    def spend(self, size_bytes: int, now_s: float) -> None:
        self.tokens = min(self.rate_per_s, self.tokens + (now_s - self.at_s) * self.rate_per_s)
        self.at_s = now_s
        if size_bytes > MAX_BYTES:
            raise RefusedError("size", f"over {MAX_BYTES} bytes")
        if self.tokens < 1:
            raise RefusedError("rate", f"over {self.rate_per_s:.0f} messages a second")
        if self.backlog_bytes + size_bytes > MAX_BACKLOG_BYTES:
            raise RefusedError("backlog", f"over {MAX_BACKLOG_BYTES} bytes wait to be read")
        self.tokens -= 1
        self.backlog_bytes += size_bytes + _OVERHEAD_BYTES


class Inbox:
    """A queue between threads. Each channel has limits of its own, so a flood of telemetry cannot shut out a stop."""

    def __init__(self, traffic: Traffic, clock: Callable[[], float] = time.monotonic) -> None:
        self.traffic, self._clock = traffic, clock
        self._packets: deque[Packet] = deque()
        self._allowances: dict[Lane, _Allowance] = {None: _Allowance(POINTS_RATE_PER_S, POINTS_RATE_PER_S, clock())}
        self.lost_points = 0
        self._arrival = Condition()
        self._woken = False
        for lane in (*Channel, *_PEOPLES_LANES):
            rate = PEOPLES_RATE_PER_S if lane in _PEOPLES_LANES else MAX_RATE_PER_S
            self._allowances[lane] = _Allowance(rate, rate, clock())

    def put(self, lane: Lane, packet: Packet) -> bool:
        """False if it is refused. A point's payload that is too large spoils that point, as any unreadable one does."""
        with self._arrival:
            try:
                self._allowances[lane].spend(len(packet.payload), self._clock())
            except RefusedError as refusal:
                self.traffic.drop(packet.topic, refusal)
                if lane is None and refusal.cause == "size":
                    self.put(lane, replace(packet, payload=_UNREADABLE))
                elif lane is None:
                    self.lost_points += 1
                return False
            self._packets.append(packet)
            self._arrival.notify()
            return True

    def take(self, timeout_s: float) -> list[Packet]:
        """All that waits, in order of arrival. If nothing does, wait this long for something."""
        with self._arrival:
            self._arrival.wait_for(lambda: self._packets or self._woken, timeout_s)
            packets, self._woken = list(self._packets), False
            self._packets.clear()
            for allowance in self._allowances.values():
                allowance.backlog_bytes = 0
        return packets

    def wake(self) -> None:
        """End a `take` early, from another thread."""
        with self._arrival:
            self._woken = True
            self._arrival.notify()
