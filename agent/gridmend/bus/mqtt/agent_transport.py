"""The agent on MQTT. It learns from the field whether to run in lock step, at a simulator's speed or in real time."""

import logging
import math
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from gridmend.bus.clock import FollowingClock, next_instant
from gridmend.bus.inbox import MAX_BACKLOG_BYTES, Packet
from gridmend.bus.messages.agent import StatusRequest
from gridmend.bus.messages.base import Author, Channel, Message
from gridmend.bus.messages.field import SnapshotRequest, Telemetry
from gridmend.bus.messages.link import PROBE_ID, Presence, Tick, Tock
from gridmend.bus.messages.points import PointsRequest
from gridmend.bus.mqtt.agent_connection import AgentConnection
from gridmend.bus.mqtt.broker import Broker
from gridmend.bus.mqtt.connection import Connection
from gridmend.bus.topics import AGENT_HEARS, prefix
from gridmend.bus.transport import AgentView, Transport, Turn
from gridmend.runtime.launch import Joining
from gridmend.runtime.lifetime import Shutdown
from gridmend.runtime.metrics import Monitor

POLL_S = 0.2
PROBE_S = 2.0
PROBES_BEFORE_WARNING = 6

log = logging.getLogger(__name__)


def connect(agent: AgentView, joining: Joining, hears: frozenset[Channel], with_points: bool) -> Connection:
    broker, presence = Broker.at(joining.broker or ""), Presence.of("agent", agent.session)
    if with_points:
        return AgentConnection(broker, joining.area, hears, presence, agent.inputs, echoed=agent.outputs)
    commands = [f"{prefix(joining.area)}{Channel.COMMAND}/{kind}" for kind in ("command", "claim")]
    return AgentConnection(broker, joining.area, hears, presence, echoed=commands)


@contextmanager
def join(agent: AgentView, joining: Joining, shutdown: Shutdown, monitor: Monitor) -> Iterator[Transport]:
    with connect(agent, joining, AGENT_HEARS | {Channel.CLOCK}, agent.has_point_map) as connection:
        monitor.readings.append(connection.traffic.readings)
        monitor.checks.append(connection.problem)
        yield MqttAgentTransport(agent, connection, shutdown, monitor, follows_ticks=not agent.has_point_map)


class MqttAgentTransport:
    def __init__(
        self, agent: AgentView, connection: Connection, shutdown: Shutdown, monitor: Monitor, follows_ticks: bool
    ) -> None:
        self._agent, self._connection, self._shutdown, self._monitor = agent, connection, shutdown, monitor
        self._clock = FollowingClock(agent.resumed_s)
        self._author = Author("agent-link", agent.session)
        self._held: list[Message] = []  # in lock step, until the tick that ends them
        self._passed_on_bytes = 0
        self._tick: Tick | None = None  # not yet answered
        self._gaps = connection.gaps
        self._probed = -math.inf
        self._has_begun, self._follows_ticks = False, follows_ticks
        agent.on_solved = connection.wake
        if not follows_ticks:
            self._clock.follow_the_wall()

    def turns(self) -> Iterator[Turn]:
        while not self._shutdown.requested:
            self._monitor.beat()
            if turn := self._wait():
                yield turn
            self._answer_the_tick()
            self._probe()

    def send(self, messages: Sequence[Message], points: Sequence[Packet] = ()) -> None:
        for point in points:
            self._connection.publish(point)
        self._connection.send_all(messages)

    def _wait(self) -> Turn | None:
        agent, clock, connection = self._agent, self._clock, self._connection
        arrivals = connection.receive_all(self._patience_s())
        follows_a_gap, self._gaps = self._gaps != connection.gaps, connection.gaps
        if follows_a_gap:  # anything may have happened meanwhile, so the controller is made to ask for a snapshot
            self._held.append(Presence.of("field", "reconnected"))
        points = [arrival for arrival in arrivals if isinstance(arrival, Packet)]
        inbox = [message for arrival in arrivals if isinstance(arrival, Message) for message in self._sort(arrival)]
        received_bytes = connection.traffic.received_bytes
        is_flooded = received_bytes - self._passed_on_bytes > MAX_BACKLOG_BYTES
        if clock.speed or (self._tick and not agent.solves) or is_flooded:
            inbox, self._held, self._passed_on_bytes = [*self._held, *inbox], [], received_bytes
        solved, now_s = [solve for solve in agent.solves if solve.future.done()], clock.read()
        ticked = self._tick is not None and (agent.wake_s <= now_s or not self._has_begun)
        if not (clock.speed or inbox or solved or ticked):
            return None
        self._has_begun |= clock.is_set
        return Turn(now_s, inbox, points, solved, follows_a_gap, wall_lead_s=clock.wall_lead_s)

    def _sort(self, message: Message) -> list[Message]:
        """What the controller is to have at once, even while time stands."""
        clock, has_point_map = self._clock, self._agent.has_point_map
        match message:
            case Tick() if self._follows_ticks:
                clock.follow(message)
                self._tick = message
            case Tick() | Tock():
                pass
            case Presence(role="field") if has_point_map:
                pass
            case Telemetry() if has_point_map:  # another agent's
                pass
            case Telemetry():
                if not clock.is_set and not message.simulated:
                    clock.follow_the_wall()
                clock.catch_up(message.session, message.time_s)
                self._held.append(message)
            case _ if message.session == self._agent.session:
                pass
            case Presence(role="field", online=True) if not self._has_begun:
                pass  # whether it is heard depends on which process started first, and results must not
            case _ if message.channel is Channel.OPERATOR or isinstance(message, StatusRequest | PointsRequest):
                return [message]
            case _:
                self._held.append(message)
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

    def _probe(self) -> None:
        """The controller has no time to count retries by until a field is heard, so this asks for it."""
        if not (self._clock.is_set or self._agent.has_point_map) and time.monotonic() - self._probed >= PROBE_S:
            self._probed = time.monotonic()
            self._connection.send(SnapshotRequest(**self._author.header(0.0), request_id=PROBE_ID, loads=False))
            if self._author.sequence == PROBES_BEFORE_WARNING:
                topic = f"{self._connection.prefix}{Channel.TELEMETRY}/+"
                log.warning("nothing has come on %s: no field is running, or the broker's ACL denies that topic", topic)
