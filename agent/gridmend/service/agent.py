"""The controller with what stands around it on any bus: the planner, the log and the metrics."""

import logging
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

from gridmend.bus.inbox import Packet
from gridmend.bus.messages.agent import AgentStatus, Notice
from gridmend.bus.messages.base import Message
from gridmend.bus.pointmap.controls import CommandPayload
from gridmend.bus.rtu.exchange import Control, Refresh
from gridmend.bus.transport import Solve, Transport, Turn
from gridmend.control.execution.jobs import Job, PlanningResult
from gridmend.planning.planner import Planner
from gridmend.runtime.metrics import Gauge
from gridmend.service.station import Station

_LEVELS = {"info": logging.INFO, "warning": logging.WARNING, "alarm": logging.ERROR}

log = logging.getLogger(__name__)


class Agent:
    """Planning always runs on a thread of its own. Whether time stands meanwhile is for the transport to say."""

    def __init__(self, station: Station, planner: Planner) -> None:
        self._station, self._controller, self._gateway = station, station.controller, station.gateway
        self.session, self.resumed_s = station.session, station.controller.resumed_s
        self.has_point_map = station.gateway is not None
        self.inputs, self.outputs = (station.gateway.inputs, station.gateway.outputs) if station.gateway else ((), ())
        self.point_map = station.gateway.point_map if station.gateway else None
        self._has_rtus = bool(self.point_map and self.point_map.rtus)
        self.may_have_a_rival = station.controller.settings.lease_s > 0
        self.solves: list[Solve] = []
        self.on_solved: Callable[[], None] = lambda: None
        self._planner = planner
        self._planning = ThreadPoolExecutor(max_workers=1, thread_name_prefix="planner")
        self._status: AgentStatus | None = None

    @property
    def wake_s(self) -> float:
        return self._station.wake_s

    @property
    def idle(self) -> bool:
        return self._controller.idle and not self.solves

    @property
    def stands_by(self) -> bool:
        return self._controller.stands_by

    @property
    def may_write(self) -> bool:
        return self._controller.in_charge

    def take_rtu_requests(self) -> Sequence[Control | Refresh]:
        return self._gateway.take_rtu_requests() if self._gateway else ()

    def take_turn(self, turn: Turn, transport: Transport) -> None:
        """Commands go out before any planning begins, so isolation never waits for a solver."""
        gateway = self._gateway
        if gateway:
            if turn.follows_a_gap:
                gateway.doubt_all(turn.now_s)
            for point in turn.points:
                gateway.receive(point.topic, point.payload, turn.now_s, point.retained)
            for news in turn.rtu_news:
                gateway.hear_rtu(news, turn.now_s)
            gateway.names_the_blind = not (self._has_rtus and self.stands_by)
        for solve in turn.solved:
            self.solves.remove(solve)
            self._controller.finish(solve.future.result()[0])
        for outbox in self._station.step(turn.now_s, turn.messages):
            writes = gateway.take_writes() if gateway else []
            transport.send(outbox, [_packet(address, payload, turn.wall_lead_s) for address, payload in writes])
            self._note(outbox)
        if job := self._controller.take_job():
            self._start(turn.now_s, job)

    def problem(self) -> str | None:
        if self._has_rtus and self.stands_by:  # it keeps off the RTUs, and so has no snapshot
            return None
        if self._status is None or self._status.phase == "starting":
            return "it has no snapshot of the field yet"
        return f"it cannot act: {'; '.join(self._status.problems)}" if self._status.problems else None

    def readings(self) -> Iterator[Gauge]:
        if self._gateway:
            yield Gauge("points_dropped_total", "Payloads that the point map could not read", self._gateway.dropped)
        if (status := self._status) is None:
            return
        yield Gauge("agent_mode", "1 for the mode in force", {status.mode: 1}, "mode")
        yield Gauge("agent_phase", "1 for what the agent is doing", {status.phase: 1}, "phase")
        yield Gauge("agent_stopped", "1 while an operator has stopped it", status.stopped)
        yield Gauge("agent_in_charge", "1 while it holds the area", status.in_charge)
        yield Gauge("agent_blind_points", "Mapped points that have no good value", status.blind_count)
        yield Gauge("agent_tags", "Tags in force", len(status.tags))
        yield Gauge("agent_blocks", "Inhibits, the field's tags and limits on the mode", len(status.blocks))
        yield Gauge("agent_outage_kw", "Load that the present event interrupted", status.outage_kw)
        yield Gauge("agent_restored_kw", "Of that load, what is served again", status.restored_kw)
        yield Gauge("agent_served_kw", "The normal kW of all served load", status.served_kw)
        yield Gauge("agent_events_total", "What has happened since it started", status.counters, "event")
        yield Gauge("agent_latest_seconds", "How long the latest of each took", status.timings_s, "task")

    def _start(self, now_s: float, job: Job) -> None:
        def solve() -> tuple[PlanningResult, float]:
            began = time.perf_counter()
            return job.run(self._planner), time.perf_counter() - began

        future = self._planning.submit(solve)
        future.add_done_callback(lambda _: self.on_solved())
        self.solves.append(Solve(now_s, future))

    def _note(self, outbox: list[Message]) -> None:
        for message in outbox:
            if isinstance(message, AgentStatus):
                self._status = message
            elif isinstance(message, Notice):
                details = {"event": message.event, "device": message.device, "at_s": message.time_s}
                log.log(_LEVELS[message.level], "%s", message.text, extra=details)


def _packet(address: str, payload: str, wall_lead_s: float) -> Packet:
    """The agent's clock is never set, so an expiry goes out on the wall clock as that is now."""
    text = payload.on_a_clock_ahead_by(wall_lead_s) if isinstance(payload, CommandPayload) else payload
    return Packet(address, text.encode())
