"""The agent as a HELICS federate."""

import logging
import time
from concurrent.futures import wait
from contextlib import ExitStack, suppress
from typing import Literal, TypeAlias

import helics

from gridmend.bus.clock import next_instant
from gridmend.bus.helics.federate import HOP_S, POLL_S, Federate, PeerLeftError
from gridmend.bus.messages.base import Channel, Message
from gridmend.bus.messages.field import Telemetry
from gridmend.bus.messages.points import MOST_NAMED
from gridmend.bus.mqtt.connection import Connection
from gridmend.bus.topics import AGENT_HEARS, AGENT_IDLE_AT, FIELD_FINISHED, FIELD_HEARS
from gridmend.runtime.launch import Joining
from gridmend.runtime.lifetime import Shutdown
from gridmend.runtime.metrics import Monitor
from gridmend.service.agent import Agent, Solve
from gridmend.service.on_mqtt import connect

# The simulated time that a solve takes: so many seconds, as long as it really took, or until it ends while time runs.
SolveDelay: TypeAlias = float | Literal["measured", "live"]

HORIZON_S = 60.0  # a request for all of time can hang a federation
LIVE_HORIZON_S = 0.5

log = logging.getLogger(__name__)


def run_on_helics(
    agent: Agent, joining: Joining, shutdown: Shutdown, monitor: Monitor, delay: SolveDelay, until_s: float | None
) -> None:
    with ExitStack() as stack:
        hears = frozenset({Channel.OPERATOR, Channel.REQUEST})
        operators = stack.enter_context(connect(agent, joining, hears)) if joining.broker else None
        federate = stack.enter_context(Federate(joining, "agent", AGENT_HEARS, shutdown, monitor))
        with suppress(PeerLeftError):
            _Loop(agent, federate, operators, delay).run(until_s)


class _Loop:
    def __init__(self, agent: Agent, federate: Federate, operators: Connection | None, delay: SolveDelay) -> None:
        self._agent, self._federate, self._operators, self._delay = agent, federate, operators, delay
        self._idle_at = federate.publication(federate.prefix + AGENT_IDLE_AT, "double", "s")
        self._finished = federate.subscription(federate.prefix + FIELD_FINISHED, interrupts=False)
        gateway = agent.gateway
        self._inputs = {key: federate.subscription(key) for key in gateway.inputs} if gateway else {}
        self._outputs = {key: federate.publication(key, "string") for key in gateway.outputs} if gateway else {}
        self._heard_s = -1.0
        self._busy_s = self._looked = 0.0
        agent.send = self._send

    def run(self, until_s: float | None) -> None:
        federate = self._federate
        federate.start("the field", list(self._inputs) or [f"{federate.prefix}field"])
        for key in federate.unpublished(self._inputs)[:MOST_NAMED]:
            log.warning('no federate publishes "%s"', key)
        self._step(always=True)
        while until_s is None or federate.now_s < until_s:
            federate.advance(min(self._next_s(), until_s or float("inf")) + HOP_S)  # after the field, at any one time
            if helics.helicsInputIsUpdated(self._finished) or self._is_left_alone():
                return
            self._step()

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
        return next_instant(min(time_s for time_s in times if time_s is not None))

    def _step(self, always: bool = False) -> None:
        agent, now_s = self._agent, self._federate.now_s
        inbox = self._federate.receive() + (self._operators.receive(0) if self._operators else [])
        heard = [message.time_s for message in inbox if isinstance(message, Telemetry)]
        self._heard_s = max([self._heard_s, *heard])
        if self._read_points() or always or inbox or agent.is_due(now_s) or self._delay == "live":
            agent.step(now_s, inbox)
        while agent.solves and self._ready_s(agent.solves[0]) <= now_s:
            agent.finish(agent.solves[0])
            agent.step(now_s)
        helics.helicsPublicationPublishDouble(self._idle_at, self._heard_s if agent.idle else -1.0)

    def _ready_s(self, solve: Solve) -> float:
        if self._delay == "live":
            return solve.began_s if solve.future.done() else float("inf")
        while not wait([solve.future], POLL_S).done:
            self._federate.check()
        return solve.began_s + (solve.future.result()[1] if self._delay == "measured" else self._delay)

    def _read_points(self) -> bool:
        updated = {key: handle for key, handle in self._inputs.items() if helics.helicsInputIsUpdated(handle)}
        for key, handle in updated.items():
            if self._agent.gateway:
                self._agent.gateway.receive(key, helics.helicsInputGetString(handle), self._federate.now_s)
        return bool(updated)

    def _send(self, messages: list[Message]) -> None:
        if gateway := self._agent.gateway:
            for key, payload in gateway.take_writes():
                helics.helicsPublicationPublishString(self._outputs[key], payload)
        else:
            self._federate.send((message for message in messages if message.channel in FIELD_HEARS), to="field")
        self._federate.send((message for message in messages if message.channel is Channel.AGENT), to="operator")
        if self._operators:
            self._operators.send_all(messages)
