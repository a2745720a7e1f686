"""The simulator as a HELICS federate."""

import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress

import helics

from gridmend.bus.clock import next_instant
from gridmend.bus.helics.federate import HOP_S, POLL_S, Federate, StoppedError
from gridmend.bus.inbox import Packet
from gridmend.bus.messages.base import Channel, Message
from gridmend.bus.mqtt.connection import Connection
from gridmend.bus.topics import AGENT_IDLE_AT, FIELD_FINISHED, FIELD_HEARS
from gridmend.bus.transport import Transport, Turn
from gridmend.errors import InputError
from gridmend.runtime.launch import Joining
from gridmend.runtime.lifetime import RunError, Shutdown
from gridmend.runtime.metrics import Monitor
from gridmend_sim.service.mqtt_transport import connect
from gridmend_sim.service.publications import Publications
from gridmend_sim.service.run import Run


@contextmanager
def join(run: Run, joining: Joining, shutdown: Shutdown, monitor: Monitor) -> Iterator[Transport]:
    with ExitStack() as stack:
        hears = frozenset({Channel.INJECT, Channel.REQUEST})
        operators = stack.enter_context(connect(run, joining, hears)) if joining.broker else None
        federate = stack.enter_context(Federate(joining, "field", FIELD_HEARS, shutdown, monitor))
        yield HelicsFieldTransport(run, federate, operators)


class HelicsFieldTransport:
    def __init__(self, run: Run, federate: Federate, operators: Connection | None) -> None:
        self._run, self._federate, self._operators = run, federate, operators
        self._publications = Publications(federate, run.field)
        self._finished = federate.publication(federate.prefix + FIELD_FINISHED, "boolean")
        self._agent_idle_s = federate.subscription(federate.prefix + AGENT_IDLE_AT, "s", interrupts=False)
        helics.helicsInputSetDefaultDouble(self._agent_idle_s, -1.0)
        key = run.launch.source_voltage_key
        self._source_pu = federate.subscription(key, interrupts=False) if key else None
        self._solved = threading.Event()
        run.solver.on_solved = self._solved.set

    def turns(self) -> Iterator[Turn]:
        run, federate = self._run, self._federate
        federate.start("the agent", [f"{federate.prefix}agent"])
        while federate.granted_s < (start_s := run.field.now_s + 1.5 * HOP_S):
            federate.advance(start_s + HOP_S / 2)  # the agent speaks first, as it does on MQTT
        if (key := run.launch.source_voltage_key) and federate.unpublished([key]):
            raise InputError(f'--source-voltage: no federate publishes "{key}".')
        run.start()
        with suppress(StoppedError):
            yield from self._turn_now()
            while not run.is_over(self._agent_idle()):
                federate.advance(self._next_s())
                self._keep_pace()
                yield from self._turn_now()
        if not federate.is_waiting:
            helics.helicsPublicationPublishBoolean(self._finished, True)

    def _next_s(self) -> float:
        """In real time it looks up often, for a finished power flow or an injection."""
        wake_s = self._run.wake_s
        if pacer := self._run.pacer:
            return min(wake_s, next_instant(max(pacer.now_s, self._federate.now_s) + 2 * POLL_S * pacer.speed))
        return wake_s

    def _keep_pace(self) -> None:
        """A simulator that has fallen behind does not leave scans out: others in the federation count on them."""
        now_s, pacer, story_speed = self._federate.now_s, self._run.pacer, self._run.launch.story_speed
        if story_speed:
            time.sleep(min(2 * POLL_S, max(0.0, now_s - self._run.field.now_s) / story_speed))
        while pacer and (wait_s := pacer.wait_s(now_s)) > 0:
            time.sleep(min(wait_s, POLL_S))
            self._federate.check()

    def _turn_now(self) -> Iterator[Turn]:
        run, now_s = self._run, self._federate.now_s
        inbox = self._federate.receive() + (self._operators.receive(0) if self._operators else [])
        self._follow_the_source()
        if inbox or now_s >= run.wake_s or self._solved.is_set():
            self._solved.clear()
            yield Turn(now_s, inbox)
            self._publications.update()

    def send(self, messages: Sequence[Message], points: Sequence[Packet] = ()) -> None:
        self._federate.send(messages, to="agent")
        if self._operators:
            self._operators.send_all(messages)

    def _follow_the_source(self) -> None:
        if self._source_pu is None or not helics.helicsInputIsUpdated(self._source_pu):
            return
        value = helics.helicsInputGetComplex(self._source_pu)
        try:
            self._run.field.set_source_voltage(abs(value))
        except InputError as error:
            raise RunError(f'"{self._run.launch.source_voltage_key}" at {self._federate.now_s:g} s: {error}') from None

    def _agent_idle(self) -> float | None:
        idle_s = float(helics.helicsInputGetDouble(self._agent_idle_s))
        return idle_s if idle_s >= 0 else None
