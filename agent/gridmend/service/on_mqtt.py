"""The agent on MQTT. It learns from the field whether to run in lock step, at a simulator's speed or in real time."""

import logging
import math
import time

from gridmend.bus.clock import FollowingClock, next_instant
from gridmend.bus.inbox import MAX_BACKLOG_BYTES, Packet
from gridmend.bus.messages.agent import StatusRequest
from gridmend.bus.messages.base import Author, Channel, Message
from gridmend.bus.messages.field import SnapshotRequest, Telemetry
from gridmend.bus.messages.link import PROBE_ID, Presence, Tick, Tock
from gridmend.bus.mqtt.broker import Broker
from gridmend.bus.mqtt.connection import Connection
from gridmend.bus.topics import AGENT_HEARS, prefix
from gridmend.runtime.launch import Joining
from gridmend.runtime.lifetime import Shutdown
from gridmend.runtime.metrics import Monitor
from gridmend.service.agent import Agent

POLL_S = 0.2
PROBE_S = 2.0
PROBES_BEFORE_WARNING = 6

log = logging.getLogger(__name__)


def connect(agent: Agent, joining: Joining, hears: frozenset[Channel], outside: tuple[str, ...] = ()) -> Connection:
    presence = Presence.of("agent", agent.session)
    if outside and agent.gateway:
        echoed = agent.gateway.outputs
    else:
        echoed = tuple(f"{prefix(joining.area)}{Channel.COMMAND}/{kind}" for kind in ("command", "claim"))
    return Connection(Broker.at(joining.broker or ""), joining.area, hears, presence, outside, echoed)


def run_on_mqtt(agent: Agent, joining: Joining, shutdown: Shutdown, monitor: Monitor) -> None:
    outside = agent.gateway.inputs if agent.gateway else ()
    with connect(agent, joining, AGENT_HEARS | {Channel.CLOCK}, outside) as connection:
        monitor.readings.append(connection.traffic.readings)
        monitor.checks.append(connection.problem)
        loop = _Loop(agent, connection)
        while not shutdown.requested:
            monitor.beat()
            loop.turn()


class _Loop:
    def __init__(self, agent: Agent, connection: Connection) -> None:
        self._agent, self._connection = agent, connection
        self._clock = FollowingClock(agent.controller.resumed_s)
        self._author = Author("agent-link", agent.session)
        self._held: list[Message] = []  # in lock step, until the tick that ends them
        self._passed_on_bytes = 0
        self._tick: Tick | None = None  # not yet answered
        self._gaps = connection.gaps
        self._probed = -math.inf
        self._has_begun = False
        agent.send, agent.on_solved = self._send, connection.wake
        if agent.gateway:
            self._clock.follow_the_wall()

    def turn(self) -> None:
        agent, clock = self._agent, self._clock
        arrivals = self._connection.receive_all(self._patience_s())
        self._notice_a_gap()
        inbox = [message for arrival in arrivals for message in self._sort(arrival)]
        received_bytes = self._connection.traffic.received_bytes
        is_flooded = received_bytes - self._passed_on_bytes > MAX_BACKLOG_BYTES
        if clock.speed or (self._tick and not agent.solves) or is_flooded:
            inbox, self._held, self._passed_on_bytes = [*self._held, *inbox], [], received_bytes
        solved = [solve for solve in agent.solves if solve.future.done()]
        for solve in solved:
            agent.finish(solve)
        now_s = clock.read()
        ticked = self._tick is not None and (agent.is_due(now_s) or not self._has_begun)
        if clock.speed or inbox or solved or ticked:
            self._has_begun |= clock.is_set
            agent.step(now_s, inbox)
        self._answer_the_tick()
        self._probe()

    def _sort(self, arrival: Message | Packet) -> list[Message]:
        """What the controller is to have at once, even while time stands."""
        clock, gateway = self._clock, self._agent.gateway
        match arrival:
            case Packet() if gateway:
                gateway.receive(arrival.topic, arrival.payload, clock.read(), arrival.retained)
            case Tick() if not gateway:
                clock.follow(arrival)
                self._tick = arrival
            case Packet() | Tick() | Tock():
                pass
            case Presence(role="field") if gateway:
                pass
            case Telemetry():
                if not clock.is_set and not arrival.simulated:
                    clock.follow_the_wall()
                clock.catch_up(arrival.session, arrival.time_s)
                self._held.append(arrival)
            case _ if arrival.session == self._agent.session:
                pass
            case Presence(role="field", online=True) if not self._has_begun:
                pass  # whether it is heard depends on which process started first, and results must not
            case _ if arrival.channel is Channel.OPERATOR or isinstance(arrival, StatusRequest):
                return [arrival]
            case _:
                self._held.append(arrival)
        return []

    def _patience_s(self) -> float:
        wake_s, clock = self._agent.wake_s, self._clock
        if self._held and self._tick and not self._agent.solves:
            return 0.0
        if not clock.speed:
            return POLL_S
        return min(POLL_S, max(1e-3, (wake_s - clock.read()) / clock.speed))

    def _answer_the_tick(self) -> None:
        """In lock step the simulator waits for this, and so for the plan."""
        agent, clock, tick = self._agent, self._clock, self._tick
        if tick is None or (not tick.speed and (agent.solves or self._held)):
            return
        wake_s = clock.simulators_time(next_instant(agent.wake_s))
        answer = {"tick": tick.sequence, "tick_session": tick.session, "wake_s": wake_s, "idle": agent.idle}
        self._connection.send(Tock.model_validate(answer | dict(self._author.header(clock.read()))))
        self._tick = None

    def _notice_a_gap(self) -> None:
        """Anything may have happened meanwhile, so the controller is made to ask for a snapshot."""
        if self._gaps == self._connection.gaps:
            return
        self._gaps = self._connection.gaps
        if self._agent.gateway:
            self._agent.gateway.doubt_all(self._clock.read())
        self._held.append(Presence.of("field", "reconnected"))

    def _probe(self) -> None:
        """The controller has no time to count retries by until a field is heard, so this asks for it."""
        if not self._clock.is_set and time.monotonic() - self._probed >= PROBE_S:
            self._probed = time.monotonic()
            self._connection.send(SnapshotRequest(**self._author.header(0.0), request_id=PROBE_ID, loads=False))
            if self._author.sequence == PROBES_BEFORE_WARNING:
                topic = f"{self._connection.prefix}{Channel.TELEMETRY}/+"
                log.warning("nothing has come on %s: no field is running, or the broker's ACL denies that topic", topic)

    def _send(self, messages: list[Message]) -> None:
        if gateway := self._agent.gateway:
            for topic, payload in gateway.take_writes():
                self._connection.publish(Packet(topic, payload.encode()))
        self._connection.send_all(messages)
