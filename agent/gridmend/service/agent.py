"""The controller with what stands around it on either bus: the planner, the point gateway and the log."""

import logging
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass

from gridmend.bus.messages.agent import Notice, Status
from gridmend.bus.messages.base import Channel, Message
from gridmend.bus.pointmap.gateway import Gateway
from gridmend.bus.topics import FIELD_HEARS
from gridmend.control.controller import Controller
from gridmend.control.execution.jobs import Job, PlanningResult
from gridmend.planning.planner import Planner
from gridmend.runtime.metrics import Gauge

MOST_ROUNDS = 100  # at one instant; a loop between the controller and the gateway must not shut out a stop

_LEVELS = {"info": logging.INFO, "warning": logging.WARNING, "alarm": logging.ERROR}

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Solve:
    """A job that is with the planner. Its result is the outcome and the wall time that it took."""

    began_s: float
    future: Future[tuple[PlanningResult, float]]


class Agent:
    """Planning always runs on a thread of its own. Whether time stands meanwhile is for the bus's loop to say."""

    def __init__(
        self, controller: Controller, planner: Planner, session: str, resumed_s: float, gateway: Gateway | None
    ) -> None:
        self.controller, self.session, self.gateway = controller, session, gateway
        self.resumed_s = resumed_s  # where the journal's time ends
        self.solves: list[Solve] = []
        self.send: Callable[[list[Message]], None] = lambda _: None
        self.on_solved: Callable[[], None] = lambda: None
        self._planner = planner
        self._planning = ThreadPoolExecutor(max_workers=1, thread_name_prefix="planner")
        self._status: Status | None = None

    @property
    def wake_s(self) -> float | None:
        times = (self.controller.wake_s, self.gateway.wake_s if self.gateway else None)
        return min((time_s for time_s in times if time_s is not None), default=None)

    @property
    def idle(self) -> bool:
        return self.controller.idle and not self.solves

    def is_due(self, now_s: float) -> bool:
        return (wake_s := self.wake_s) is not None and wake_s <= now_s

    def step(self, now_s: float, inbox: Sequence[Message] = ()) -> None:
        """Commands go out before any planning begins, so isolation never waits for a solver."""
        inbox = [message for message in inbox if message.session != self.session]
        if self.gateway:  # it alone speaks for the field: other telemetry is another agent's, or a simulator's
            inbox = [message for message in inbox if message.channel is not Channel.TELEMETRY]
            inbox += self._translate(now_s, [message for message in inbox if message.channel is Channel.REQUEST])
        for _ in range(MOST_ROUNDS):
            outbox = self.controller.step(now_s, inbox)
            inbox = self._translate(now_s, [message for message in outbox if message.channel in FIELD_HEARS])
            self.send(outbox)
            self._note(outbox)
            if job := self.controller.take_job():
                self._start(now_s, job)
            if not inbox and not self.is_due(now_s):
                break

    def finish(self, solve: Solve) -> None:
        """Hand a finished solve to the controller, which then needs a step."""
        self.solves.remove(solve)
        self.controller.finish(solve.future.result()[0])

    def problem(self) -> str | None:
        if self._status is None or self._status.phase == "starting":
            return "it has no snapshot of the field yet"
        return f"it cannot act: {self._status.text}" if self._status.phase == "blocked" else None

    def readings(self) -> Iterator[Gauge]:
        if self.gateway:
            yield Gauge("points_dropped_total", "Payloads that the point map could not read", self.gateway.dropped)
        if (status := self._status) is None:
            return
        yield Gauge("agent_mode", "1 for the mode in force", {status.mode: 1}, "mode")
        yield Gauge("agent_phase", "1 for what the agent is doing", {status.phase: 1}, "phase")
        yield Gauge("agent_stopped", "1 while an operator has stopped it", status.stopped)
        yield Gauge("agent_in_charge", "1 while it holds the area", status.in_charge)
        yield Gauge("agent_tags", "Tags in force", len(status.tags))
        yield Gauge("agent_outage_kw", "Load that the present event interrupted", status.outage_kw)
        yield Gauge("agent_restored_kw", "Of that load, what is served again", status.restored_kw)
        yield Gauge("agent_served_kw", "The normal kW of all served load", status.served_kw)
        yield Gauge("agent_events_total", "What has happened since it started", status.counters, "event")
        yield Gauge("agent_latest_seconds", "How long the latest of each took", status.timings_s, "task")

    def _translate(self, now_s: float, for_the_field: list[Message]) -> list[Message]:
        """What the gateway says is also published, so that a console sees the field."""
        if not self.gateway:
            return []
        self.send(said := self.gateway.step(now_s, for_the_field))
        return said

    def _start(self, now_s: float, job: Job) -> None:
        def solve() -> tuple[PlanningResult, float]:
            began = time.perf_counter()
            return job.run(self._planner), time.perf_counter() - began

        future = self._planning.submit(solve)
        future.add_done_callback(lambda _: self.on_solved())
        self.solves.append(Solve(now_s, future))

    def _note(self, outbox: list[Message]) -> None:
        for message in outbox:
            if isinstance(message, Status):
                self._status = message
            elif isinstance(message, Notice):
                details = {"event": message.event, "device": message.device, "at_s": message.time_s}
                log.log(_LEVELS[message.level], "%s", message.text, extra=details)
