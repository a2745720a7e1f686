"""The simulator on MQTT: in lock step with the agent, or paced by the wall clock."""

import logging
import math
import time
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from gridmend.bus.clock import Pacer, next_instant
from gridmend.bus.inbox import Packet
from gridmend.bus.messages.base import Author, Channel, Message
from gridmend.bus.messages.field import SnapshotRequest
from gridmend.bus.messages.link import PROBE_ID, Presence, Tick, Tock
from gridmend.bus.mqtt.broker import Broker
from gridmend.bus.mqtt.connection import Connection
from gridmend.bus.topics import FIELD_HEARS
from gridmend.bus.transport import Transport, Turn
from gridmend.runtime.launch import Joining
from gridmend.runtime.lifetime import Shutdown
from gridmend.runtime.metrics import Monitor
from gridmend_sim.service.run import Run

POLL_S = 0.2
TICK_AGAIN_S = 0.5
MOST_WAITING = 1000

log = logging.getLogger(__name__)


def connect(run: Run, joining: Joining, hears: frozenset[Channel]) -> Connection:
    presence = Presence.of("field", run.field.session)
    return Connection(Broker.at(joining.broker or ""), joining.area, hears, presence)


@contextmanager
def join(run: Run, joining: Joining, shutdown: Shutdown, monitor: Monitor) -> Iterator[Transport]:
    with connect(run, joining, FIELD_HEARS | {Channel.CLOCK, Channel.PRESENCE}) as connection:
        monitor.readings.append(connection.traffic.readings)
        monitor.checks.append(connection.problem)
        run.solver.on_solved = connection.wake
        yield MqttFieldTransport(run, connection, shutdown, monitor)


class MqttFieldTransport:
    def __init__(self, run: Run, connection: Connection, shutdown: Shutdown, monitor: Monitor) -> None:
        self._run, self._connection, self._shutdown, self._monitor = run, connection, shutdown, monitor
        self._author = Author("clock", run.field.session)
        self._now_s = run.field.now_s
        self._inbox: deque[Message] = deque(maxlen=MOST_WAITING)
        self._tocks: dict[str, Tock] = {}  # the latest from each agent that is there, by session
        self._ticks_s: dict[int, float] = {}  # the times of recent ticks
        self._newcomer = False

    def turns(self) -> Iterator[Turn]:
        run = self._run
        if not run.launch.speed:
            yield from self._in_lock_step()
            return
        if run.launch.waits_for_agent:  # or the events might be over before the agent has seen the grid whole
            yield from self._greet()
        run.start()
        if run.pacer:
            yield from self._in_real_time(run.pacer)

    def send(self, messages: Sequence[Message], points: Sequence[Packet] = ()) -> None:
        self._connection.send_all(messages)

    def _in_lock_step(self) -> Iterator[Turn]:
        """Time moves on only when neither side has anything more to say, so the machine's speed changes nothing."""
        run = self._run
        self._exchange()
        run.start()
        while not self._shutdown.requested:
            if self._inbox or self._now_s >= run.wake_s:
                yield self._turn()
            self._exchange()
            if self._inbox:
                continue
            if run.is_over(self._agent_idle_s()):
                return
            wakes = [next_instant(tock.wake_s) for tock in self._tocks.values() if tock.wake_s is not None]
            next_s = min([run.wake_s, *(wake_s for wake_s in wakes if wake_s > self._now_s)])
            if run.launch.story_speed:
                time.sleep(min(POLL_S, (next_s - self._now_s) / run.launch.story_speed))
            self._now_s = max(self._now_s, next_s)

    def _in_real_time(self, pacer: Pacer) -> Iterator[Turn]:
        run, ticked = self._run, -math.inf
        while not self._shutdown.requested and not run.is_over(self._agent_idle_s()):
            self._now_s = max(self._now_s, math.floor(1e3 * pacer.now_s) / 1e3)
            if self._newcomer or time.monotonic() - ticked >= POLL_S:
                self._connection.send(self._tick(pacer.speed))
                self._newcomer, ticked = False, time.monotonic()
            yield self._turn()
            self._listen(min(POLL_S, pacer.wait_s(run.wake_s)))

    def _greet(self) -> Iterator[Turn]:
        """Time stands until the agent has its snapshot."""
        self._exchange()
        while self._inbox and not self._shutdown.requested:
            yield self._turn()
            self._exchange()

    def _exchange(self) -> None:
        """Tick, and wait until every agent has answered. One that joins or comes back gets the same tick."""
        tick, began = self._tick(None), time.monotonic()
        ticked, told = -math.inf, False
        while not self._shutdown.requested:
            if self._newcomer or time.monotonic() - ticked >= TICK_AGAIN_S:
                self._connection.send(tick)
                self._newcomer, ticked = False, time.monotonic()
            self._listen(POLL_S)
            if self._tocks and all(tock.tick == tick.sequence for tock in self._tocks.values()):
                return
            if not told and not self._tocks and time.monotonic() - began > 5:
                log.info("time stands until an agent joins")
                told = True

    def _turn(self) -> Turn:
        inbox = list(self._inbox)
        self._inbox.clear()
        return Turn(self._now_s, inbox)

    def _tick(self, speed: float | None) -> Tick:
        tick = Tick(**self._author.header(self._now_s), speed=speed)
        self._ticks_s[tick.sequence] = self._now_s
        self._ticks_s.pop(tick.sequence - 1000, None)
        return tick

    def _listen(self, timeout_s: float) -> None:
        self._monitor.beat()
        for message in self._connection.receive(timeout_s):
            match message:
                case Tock() if message.tick_session == self._author.session:
                    self._tocks[message.session] = message
                case Presence(role="agent", online=True):
                    # An agent that died while the broker was down left no will. Those that live will answer again.
                    self._newcomer = True
                    self._tocks.clear()
                case Presence(role="agent"):
                    self._tocks.pop(message.session, None)
                case SnapshotRequest() if message.request_id == PROBE_ID:
                    pass  # a tick answers it, and a snapshot more would draw on the scenario's random numbers
                case _ if message.channel in FIELD_HEARS:
                    self._inbox.append(message)

    def _agent_idle_s(self) -> float | None:
        tocks = self._tocks.values()
        if not tocks or not all(tock.idle for tock in tocks):
            return None
        # In real time a tick goes out before the step at its time, so it vouches only for what came earlier.
        return min(self._ticks_s.get(tock.tick, -1.0) for tock in tocks) - (1e-3 if self._run.pacer else 0.0)
