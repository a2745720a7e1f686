"""The agent with DNP3 or Modbus points. Operators, other agents and any MQTT points stay on the broker."""

import logging
import time
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace

from gridmend.bus.inbox import Packet
from gridmend.bus.messages.agent import Notice
from gridmend.bus.messages.base import Channel, Message
from gridmend.bus.messages.link import Presence
from gridmend.bus.mqtt.agent_transport import MqttAgentTransport, connect
from gridmend.bus.mqtt.connection import Connection
from gridmend.bus.mqtt.local_broker import local_broker
from gridmend.bus.pointmap.point_map import PointMap
from gridmend.bus.rtu.address import Address
from gridmend.bus.rtu.clients import Clients
from gridmend.bus.rtu.exchange import Alarm, Control, News, Report
from gridmend.bus.topics import AGENT_HEARS
from gridmend.bus.transport import AgentView, Transport, Turn
from gridmend.runtime.launch import Joining
from gridmend.runtime.lifetime import Shutdown
from gridmend.runtime.metrics import Monitor

LISTEN_S = 1.5  # for another agent, before connecting. Many RTUs drop one master when a second connects
TICK_PATIENCE_S = 3.0

log = logging.getLogger(__name__)


@contextmanager
def join(
    agent: AgentView, point_map: PointMap, joining: Joining, shutdown: Shutdown, monitor: Monitor
) -> Iterator[Transport]:
    with ExitStack() as stack:
        broker = stack.enter_context(local_broker(joining))
        connection = stack.enter_context(connect(agent, joining, AGENT_HEARS | {Channel.CLOCK}, with_points=True))
        broker.watch(connection)
        monitor.readings.append(connection.traffic.readings)
        monitor.checks.append(connection.problem)
        transport = RtuAgentTransport(agent, point_map, connection, shutdown, monitor)
        monitor.checks.append(transport.problem)
        stack.callback(transport.clients.close)
        yield transport


class RtuAgentTransport(MqttAgentTransport):
    def __init__(
        self, agent: AgentView, point_map: PointMap, connection: Connection, shutdown: Shutdown, monitor: Monitor
    ) -> None:
        self._sim_speed = point_map.simulator.sim_speed
        super().__init__(agent, connection, shutdown, monitor, follows_ticks=bool(self._sim_speed))
        self._news: deque[News] = deque()
        self._alarms: dict[Address, str] = {}
        self._unsent_alarms: deque[str] = deque()
        self._statuses = {point.rtu_address for point in point_map.points if not point.is_analog}
        self._connects_at = time.monotonic() + LISTEN_S * agent.may_have_a_rival
        self._first_answer: float | None = None
        self.clients = Clients(point_map.rtus, self._hear)

    def problem(self) -> str | None:
        return " ".join(self._alarms.copy().values()) or None

    def send(self, messages: Sequence[Message], points: Sequence[Packet] = ()) -> None:
        self._allow()
        for request in self._agent.take_rtu_requests():
            if isinstance(request, Control):
                left_s = (request.expires_s - self._clock.read()) / (self._clock.speed or self._sim_speed or 1.0)
                self.clients.operate(request, expires=time.monotonic() + left_s)
            else:
                self.clients.refresh(request)
        super().send(messages, points)

    def _wait(self) -> Turn | None:
        self._allow()
        self._do_without_ticks()
        while self._unsent_alarms and self._connection.connected:
            header = self._author.header(self._clock.read())
            self._connection.send(Notice(**header, level="alarm", event="failure", text=self._unsent_alarms.popleft()))
        turn = super()._wait()
        return turn and replace(turn, rtu_news=[self._news.popleft() for _ in range(len(self._news))])

    def _sort(self, message: Message) -> list[Message]:
        if isinstance(message, Presence) and message.role == "field" and not message.online:
            self._shutdown.requested |= self._shutdown.is_supervised  # a co-simulation is over
        return super()._sort(message)

    def _allow(self) -> None:
        self.clients.allow(self._why_not_connect(), self._agent.may_write)

    def _why_not_connect(self) -> str:
        if self._connection.problem():
            return "the agent has let go of it, as without its broker it could hear no stop and no other agent"
        if self._agent.stands_by:
            return "the agent in charge has the connection"
        return "the agent is listening for another agent" if time.monotonic() < self._connects_at else ""

    def _hear(self, news: News | Alarm) -> None:
        """On a client's thread. Measurements can wait for the next turn."""
        if isinstance(news, Alarm):
            self._note_alarm(news)
            return
        self._news.append(news)
        if isinstance(news, Report):
            self._first_answer = self._first_answer or time.monotonic()
            if news.asked_s is None and self._statuses.isdisjoint(sample.address for sample in news.samples):
                return
        self._connection.wake()

    def _note_alarm(self, alarm: Alarm) -> None:
        if alarm.text:
            self._alarms[alarm.address] = alarm.text
            self._unsent_alarms.append(alarm.text)
        else:
            self._alarms.pop(alarm.address, None)

    def _do_without_ticks(self) -> None:
        if not self._clock.is_set and self._first_answer and time.monotonic() > self._first_answer + TICK_PATIENCE_S:
            log.warning("the simulator is not on this broker, so its reports of repairs will not be heard")
            self._clock.run_at(self._sim_speed or 1.0)
