"""The agent as a HELICS federate."""

import logging
import math
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import wait
from contextlib import ExitStack, contextmanager, suppress
from typing import Literal, TypeAlias

import helics

from gridmend.bus.clock import next_instant
from gridmend.bus.helics.federate import HOP_S, POLL_S, Federate, PeerLeftError
from gridmend.bus.inbox import Packet
from gridmend.bus.messages.base import Channel, Message
from gridmend.bus.messages.field import Telemetry
from gridmend.bus.messages.points import MOST_NAMED
from gridmend.bus.mqtt.agent_transport import connect
from gridmend.bus.mqtt.connection import Connection
from gridmend.bus.topics import AGENT_HEARS, AGENT_IDLE_AT, FIELD_FINISHED, FIELD_HEARS
from gridmend.bus.transport import AgentView, Solve, Transport, Turn
from gridmend.runtime.launch import Joining
from gridmend.runtime.lifetime import Shutdown
from gridmend.runtime.metrics import Monitor

# The simulated time that a solve takes: so many seconds, as long as it really took, or until it ends while time runs.
SolveDelay: TypeAlias = float | Literal["measured", "live"]

HORIZON_S = 60.0  # a request for all of time can hang a federation
LIVE_HORIZON_S = 0.5

log = logging.getLogger(__name__)


@contextmanager
def join(
    agent: AgentView, joining: Joining, shutdown: Shutdown, monitor: Monitor, delay: SolveDelay, until_s: float | None
) -> Iterator[Transport]:
    with ExitStack() as stack:
        hears = frozenset({Channel.OPERATOR, Channel.REQUEST, Channel.FORECAST})
        operators = stack.enter_context(connect(agent, joining, hears, with_points=False)) if joining.broker else None
        federate = stack.enter_context(Federate(joining, "agent", AGENT_HEARS, shutdown, monitor))
        with suppress(PeerLeftError):
            yield HelicsAgentTransport(agent, federate, operators, delay, until_s)


class HelicsAgentTransport:
    def __init__(
        self,
        agent: AgentView,
        federate: Federate,
        operators: Connection | None,
        delay: SolveDelay,
        until_s: float | None,
    ) -> None:
        self._agent, self._federate, self._operators, self._delay = agent, federate, operators, delay
        self._until_s = math.inf if until_s is None else until_s
        self._idle_at = federate.publication(federate.prefix + AGENT_IDLE_AT, "double", "s")
        self._finished = federate.subscription(federate.prefix + FIELD_FINISHED, interrupts=False)
        self._inputs = {key: federate.subscription(key) for key in agent.inputs}
        self._outputs = {key: federate.publication(key, "string") for key in agent.outputs}
        self._heard_s = -1.0
        self._busy_s = self._looked = 0.0

    def turns(self) -> Iterator[Turn]:
        federate = self._federate
        federate.start("the field", list(self._inputs) or [f"{federate.prefix}field"])
        for key in federate.unpublished(self._inputs)[:MOST_NAMED]:
            log.warning('no federate publishes "%s"', key)
        yield from self._turns_now(always=True)
        while federate.now_s < self._until_s:
            federate.advance(min(self._next_s(), self._until_s) + HOP_S)  # after the field, at any one time
            if helics.helicsInputIsUpdated(self._finished) or self._is_left_alone():
                return
            yield from self._turns_now()

    def send(self, messages: Sequence[Message], points: Sequence[Packet] = ()) -> None:
        for point in points:
            helics.helicsPublicationPublishString(self._outputs[point.topic], point.payload.decode())
        if not self._agent.has_point_map:
            self._federate.send((message for message in messages if message.channel in FIELD_HEARS), to="field")
        self._federate.send((message for message in messages if message.channel is Channel.AGENT), to="operator")
        if self._operators:
            self._operators.send_all(messages)

    def _is_left_alone(self) -> bool:
        """Nothing will ever happen again: it has nothing to do that could wake the others, and they wait for ever."""
        agent, now_s = self._agent, self._federate.now_s
        if not agent.idle and agent.problem() is None:
            self._busy_s = now_s
        if now_s < self._busy_s + HORIZON_S or time.monotonic() < self._looked + POLL_S:
            return False
        self._looked = time.monotonic()
        return self._federate.is_alone()

    def _next_s(self) -> float:
        agent = self._agent
        times = [self._federate.now_s + (LIVE_HORIZON_S if self._delay == "live" else HORIZON_S), agent.wake_s]
        times += [self._ready_s(solve) for solve in agent.solves if self._delay != "live"]
        return next_instant(min(times))

    def _turns_now(self, always: bool = False) -> Iterator[Turn]:
        agent, now_s = self._agent, self._federate.now_s
        inbox = self._federate.receive() + (self._operators.receive(0) if self._operators else [])
        heard = [message.time_s for message in inbox if isinstance(message, Telemetry)]
        self._heard_s = max([self._heard_s, *heard])
        updated = {key: handle for key, handle in self._inputs.items() if helics.helicsInputIsUpdated(handle)}
        points = [
            Packet(key, helics.helicsInputGetString(one).encode(errors="replace")) for key, one in updated.items()
        ]
        if points or always or inbox or agent.wake_s <= now_s or self._delay == "live":
            yield Turn(now_s, inbox, points)
        while agent.solves and self._ready_s(agent.solves[0]) <= now_s:
            yield Turn(now_s, solved=agent.solves[:1])
        helics.helicsPublicationPublishDouble(self._idle_at, self._heard_s if agent.idle else -1.0)

    def _ready_s(self, solve: Solve) -> float:
        if self._delay == "live":
            return solve.began_s if solve.future.done() else float("inf")
        while not wait([solve.future], POLL_S).done:
            self._federate.check()
        return solve.began_s + (solve.future.result()[1] if self._delay == "measured" else self._delay)
