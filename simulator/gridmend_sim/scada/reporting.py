"""The field's outgoing messages: numbered, and held back by the telemetry delay."""

from collections import deque
from collections.abc import Collection
from dataclasses import asdict
from typing import Literal

from gridmend.bus.messages.base import Author, Message
from gridmend.bus.messages.field import CommandResult, InjectionResult, OutageReport, Quality, Telemetry
from gridmend_sim.plant.commands import CommandAnswer, Commands
from gridmend_sim.plant.failures import Failures
from gridmend_sim.plant.truth import Truth
from gridmend_sim.scada.indications import Indications
from gridmend_sim.scada.meters import Meters
from gridmend_sim.scada.outage_system import Report


class Reporter:
    def __init__(
        self,
        session: str,
        delay_s: float,
        indications: Indications,
        meters: Meters,
        truth: Truth,
        commands: Commands,
        failures: Failures,
        time_of_day: str | None,
    ) -> None:
        self._time_of_day = time_of_day
        self._field, self._crew = Author("simulator", session), Author("outage-system", session)
        self._delay_s, self._indications, self._meters = delay_s, indications, meters
        self._truth, self._commands, self._failures = truth, commands, failures
        self._outbox: deque[tuple[Message, bool]] = deque()  # each with whether the agent may have to act on it
        self._shown = truth.solution
        self._to_measure: set[str] = set()
        self._fence = (commands.ledger.fence, commands.ledger.holder)
        meters.show(truth.solution)

    @property
    def due_s(self) -> float | None:
        return self._outbox[0][0].time_s + self._delay_s if self._outbox else None

    @property
    def has_news(self) -> bool:
        return any(is_news for _, is_news in self._outbox)

    @property
    def first_telemetry(self) -> Telemetry:
        """Of those that wait."""
        return next(message for message, _ in self._outbox if isinstance(message, Telemetry))

    def take(self, now_s: float) -> list[Message]:
        ready = []
        while (due_s := self.due_s) is not None and due_s <= now_s:
            ready.append(self._outbox.popleft()[0])
        return ready

    def changes(self, now_s: float, heartbeat: bool = False) -> None:
        self._telemetry(now_s, "changes", (), heartbeat=heartbeat)

    def snapshot(self, now_s: float, request_id: str | None = None, loads: bool = True) -> None:
        self._telemetry(now_s, "snapshot", None, request_id, all_loads=loads)

    def poll(self, now_s: float, request_id: str, devices: Collection[str]) -> None:
        self._telemetry(now_s, "poll", devices, request_id)

    def answer(self, now_s: float, answer: CommandAnswer, repeat: bool = False) -> None:
        if answer.device not in self._failures.devices(now_s, "silent", "mute"):
            self._outbox.append((CommandResult(**self._field.header(now_s), **asdict(answer), repeat=repeat), True))

    def injection(self, now_s: float, injection_id: str, why_not: str) -> None:
        header = self._field.header(now_s)
        result = InjectionResult(**header, injection_id=injection_id, accepted=not why_not, text=why_not)
        self._outbox.append((result, True))

    def outage(self, now_s: float, report: Report) -> None:
        self._outbox.append((OutageReport(**self._crew.header(now_s), **asdict(report)), True))

    def _telemetry(
        self,
        now_s: float,
        scope: Literal["changes", "snapshot", "poll"],
        asked: Collection[str] | None,
        request_id: str | None = None,
        all_loads: bool = False,
        heartbeat: bool = False,
    ) -> None:
        truth, ledger = self._truth, self._commands.ledger
        if truth.solution is not self._shown:
            self._shown = truth.solution
            self._meters.show(truth.solution)
        status = self._indications.read(now_s, truth.solution.flow.controls, self._commands.moving, asked)
        unreachable = self._failures.devices(now_s, "offline", "mute")
        quality: Quality = "stale" if truth.behind_a_step else "good" if truth.solution.flow.converged else "bad"
        self._to_measure |= status.keys()
        measurements, loads = {}, None
        if scope != "changes" or not truth.behind_a_step:
            forced = None if asked is None else self._to_measure
            measurements = self._meters.devices(now_s, forced, unreachable, quality)
            loads = self._meters.loads(now_s, all_loads) if scope == "changes" or all_loads else None
        if not truth.behind_a_step:
            self._to_measure.clear()
        fence = (ledger.fence, ledger.holder)
        is_news = bool(status) or scope != "changes" or fence != self._fence
        if is_news or measurements or loads or heartbeat:
            self._fence = fence
            telemetry = Telemetry(
                **self._field.header(now_s),
                scope=scope,
                request_id=request_id,
                status=status,
                measurements=measurements,
                loads=loads,
                fence=ledger.fence,
                holder=ledger.holder,
                simulated=True,
                time_of_day=self._time_of_day,
            )
            self._outbox.append((telemetry, is_news))
