"""The agent as a state machine with no I/O: messages and the time go in, and messages come out.

The same inputs always give the same outputs, whether MQTT, HELICS, a replay or a test supplies them.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, get_args

from gridmend.bus.messages.agent import Awaiting, Phase, Status, StatusRequest
from gridmend.bus.messages.base import Author, Channel, Message
from gridmend.bus.messages.field import CommandResult, OutageReport, Telemetry
from gridmend.bus.messages.link import Presence
from gridmend.bus.messages.operator import OperatorRequest
from gridmend.control import scribe
from gridmend.control.agenda import Agenda
from gridmend.control.constraints import Constraints, constraints_of
from gridmend.control.desk import Desk
from gridmend.control.executor import Executor
from gridmend.control.guard import Guard
from gridmend.control.incidents import Incidents
from gridmend.control.jobs import Job, Outcome
from gridmend.control.lease import Lease
from gridmend.control.link import FieldLink
from gridmend.control.monitor import Monitor
from gridmend.control.observer import Observer
from gridmend.control.picture import Picture
from gridmend.control.points import Points
from gridmend.control.recorder import Recorder
from gridmend.control.settings import Settings
from gridmend.control.status import describe
from gridmend.control.strategy import Grounds, Strategy
from gridmend.grid.power_flow import PowerFlow

_REQUESTS = get_args(OperatorRequest)
_AT_REST: frozenset[Phase] = frozenset({"watching", "approval", "stopped"})
_ROUNDING_S = 1e-7
_CLOCK_JITTER_S = 1.0


class Controller:
    """It needs a power flow to itself. After each step, send what it returns, then run the job from `take_job`."""

    def __init__(
        self,
        power_flow: PowerFlow,
        settings: Settings,
        session: str,
        journal: scribe.Store | None = None,
        sender: str = "agent",
    ) -> None:
        self.network, self.settings = power_flow.network, settings
        recorder = self._recorder = Recorder(Author(sender, session))
        memory = self._memory = scribe.recall(journal, self.network, settings)
        picture = self._picture = Picture(power_flow, memory)
        link = self._link = FieldLink(recorder, settings.stale_s)
        points = self._points = Points(self.network)
        incidents = self._incidents = Incidents(recorder, memory, picture)
        self._observer = Observer(recorder, settings, memory, link, points, picture, incidents)
        self._monitor = Monitor(recorder, points, picture)
        self._guard = Guard(picture, memory)
        self._strategy = Strategy(recorder, settings, memory, picture, self._guard)
        self._executor = Executor(recorder, settings, memory, link, points, picture)
        self._desk = Desk(recorder, memory, picture, incidents, self._monitor, self._strategy)
        self._lease = Lease(recorder, settings.lease_s)
        self._scribe = scribe.Scribe(journal, recorder, memory, picture)
        recorder.now_s = -math.inf if memory.at_s is None else memory.at_s
        self._start: dict[str, Any] | None = {
            "case": str(self.network.case.path.resolve()),
            "session": session,
            "sender": sender,
            "settings": settings.model_dump(),
            "memory": memory.model_dump_json(),
        }
        self._shift_s = 0.0  # its own clock never runs backwards, though the driver's may
        self._wake_s = -math.inf
        self._phase: tuple[Phase, str] = ("starting", "Waiting for a snapshot of the field.")
        self._constraints = Constraints()
        self._outcomes: list[Outcome] = []
        self._unrecorded: list[Outcome] = []
        self._handed_out: Job | None = None
        self._reports: list[OutageReport] = []
        self._is_ready = self._is_new_fault = False
        self.status = self._status(0.0)
        self._status_s = -math.inf

    @property
    def wake_s(self) -> float:
        """When it next needs a step, if no message comes first."""
        wake_s = max(self._wake_s, self._recorder.now_s)
        return 0.0 if wake_s == -math.inf else wake_s - self._shift_s

    @property
    def idle(self) -> bool:
        """It has nothing left to do by itself."""
        if self._unrecorded or self._strategy.job or self._memory.sent:
            return False
        phase = self._phase[0]
        return phase in _AT_REST or (phase == "blocked" and self._link.in_sync and not self._scribe.error)

    def take_job(self) -> Job | None:
        """The planning that is wanted, once. Run it anywhere, give its outcome to `finish`, and step again."""
        job = self._strategy.job
        if job is self._handed_out:
            return None
        self._handed_out = job
        return job and replace(job, situation=replace(job.situation, controls=self._picture.controls))

    def finish(self, outcome: Outcome) -> None:
        self._unrecorded.append(outcome)
        self._wake_s = -math.inf

    def step(self, now_s: float, inbox: Sequence[Message] = ()) -> list[Message]:
        recorder = self._recorder
        if now_s + self._shift_s < recorder.now_s - _CLOCK_JITTER_S:
            self._shift_s = recorder.now_s - now_s
        own_s = max(now_s + self._shift_s, recorder.now_s)
        is_due = own_s >= self._wake_s - _ROUNDING_S
        recorder.now_s = max(own_s, self._wake_s) if is_due else own_s
        inputs = [message for message in inbox if self._concerns_it(message)]
        has_news = any(isinstance(message, StatusRequest) for message in inbox)
        if inputs or is_due:
            phase, notices = self._phase, recorder.counters.total()
            self._think(inputs)
            has_news |= self._phase != phase or recorder.counters.total() != notices
        if has_news or recorder.now_s >= self._status_s + self.settings.heartbeat_s - _ROUNDING_S:
            self.status, self._status_s = self._status(recorder.now_s), recorder.now_s
            recorder.outbox.append(self.status)
        outbox, recorder.outbox = recorder.outbox, []
        return outbox

    def repeat(self, at_s: float, inputs: list[Message], sequence: int) -> None:
        """Take a step that a journal recorded. Heartbeats are not recorded, so it gives the count of messages."""
        self._recorder.now_s, self._recorder.author.sequence = at_s, sequence
        self._think(inputs)
        self._recorder.outbox.clear()

    def _concerns_it(self, message: Message) -> bool:
        if isinstance(message, Status):
            return message.session != self._recorder.author.session
        if isinstance(message, Presence):
            return message.role == "field"
        return message.channel in (Channel.TELEMETRY, Channel.OPERATOR, Channel.OUTAGE)

    def _think(self, inputs: list[Message]) -> None:
        recorder, memory = self._recorder, self._memory
        self._record_inputs(inputs)
        self._outcomes, self._unrecorded = self._outcomes + self._unrecorded, []
        self._picture.state = self._picture.state.at(recorder.now_s)
        for message in inputs:
            self._receive(message)
        self._link.tend()
        self._monitor.wake_s = None
        self._lease.tend(may_command=memory.mode != "shadow", in_sync=self._link.in_sync)
        # Requests go after the telemetry that came with them, so that an approval meets the state as it now is.
        phase, wake_s = self._observe()
        for request in (message for message in inputs if isinstance(message, _REQUESTS)):
            self._desk.handle(request, answer=not self._lease.has_rival)
        if phase is None:
            phase, wake_s = self._act()
        if not self._scribe.write(durably=any(isinstance(message, _REQUESTS) for message in inputs)):
            phase, wake_s = ("blocked", f"The journal fails: {self._scribe.error}."), recorder.now_s + scribe.RETRY_S
        beat_s = (
            recorder.now_s + min(self.settings.heartbeat_s, self.settings.lease_s / 3)
            if self.settings.lease_s
            else None
        )
        self._phase = phase
        self._wake_s = min(
            time_s
            for time_s in (wake_s, beat_s, self._link.wake_s, self._lease.wake_s, self._monitor.wake_s)
            if time_s is not None
        )

    def _record_inputs(self, inputs: list[Message]) -> None:
        recorder = self._recorder
        if self._start:
            recorder.record("start", **self._start)
            self._start = None
        if self._scribe.is_keeping:
            recorder.record(
                "input",
                sequence=recorder.author.sequence,
                messages=[_essentials(message) for message in inputs],
                outcomes=[
                    {"id": one.id, "error": one.error, "plan": one.plan and one.plan.model_dump(mode="json")}
                    for one in self._unrecorded
                ],
            )

    def _receive(self, message: Message) -> None:
        if message.channel == Channel.TELEMETRY:
            is_newest = self._link.accept(message)
            if isinstance(message, CommandResult):
                self._executor.hear(message)
            elif is_newest and isinstance(message, Telemetry):
                self._points.merge(message, self._recorder.now_s)
                self._lease.hear_field(message)
        elif isinstance(message, OutageReport):
            self._reports = [*self._reports[-999:], message]
        elif isinstance(message, Presence):
            self._link.lose("the field has joined" if message.online else "the field has left")
            self._lease.interrupt()
        elif isinstance(message, Status):
            self._lease.hear_rival(message)
            if message.in_charge and not self._lease.in_charge:
                self._desk.follow(message)

    def _observe(self) -> tuple[tuple[Phase, str] | None, float | None]:
        """Bring the picture up to date. The phase is None if it is then good enough to act on."""
        observer, memory = self._observer, self._memory
        if not self._link.in_sync:
            if self._is_ready:
                return ("blocked", "Waiting for a new snapshot of the field."), None
            return ("starting", "Waiting for a snapshot of the field."), None
        self._executor.notice_retrip()
        located_at = self._incidents.added_at
        is_settled = observer.digest(self._lease.rivals_devices)
        self._is_new_fault = self._is_ready and self._incidents.added_at != located_at
        if is_settled and not memory.sent:
            self._monitor.infer_supply(observer.settle_s)
            is_settled = observer.digest(self._lease.rivals_devices)
        if not is_settled:
            return ("locating", "Waiting for protection to finish and for the fault flags."), observer.wake_s
        for report in self._reports:
            self._incidents.report(report)
        self._reports.clear()
        if not self._is_ready:
            self._is_ready = True
            self._recorder.notice("ready", f"The snapshot is in. The mode is {memory.mode}.")
        return None, None

    def _act(self) -> tuple[tuple[Phase, str], float | None]:
        memory, strategy, surprises = self._memory, self._strategy, self._observer.surprises
        if sent := memory.sent:
            result = self._executor.check(surprises, may_repeat=self._may_send())
            if result is None:
                return (
                    _busy(strategy.agenda),
                    f"Waiting for the field to confirm: {sent.step(0)}.",
                ), self._executor.wake_s
            strategy.conclude(sent, result)
        if memory.mode != "shadow" and not self._lease.in_charge:
            strategy.stand_by()
            self._monitor.sample(self._observer.settle_s)
            return (
                "standby",
                "Another agent is in charge." if self._lease.has_rival else "Listening for another agent.",
            ), None
        # A new fault's isolation goes first, and its plan rests on what was measured before it.
        overloaded = not self._is_new_fault and self._monitor.sample(self._observer.settle_s)
        strategy.review(self._grounds(), overloaded)
        for outcome in self._outcomes:
            strategy.adopt(outcome)
        self._outcomes.clear()
        return self._advance()

    def _advance(self) -> tuple[tuple[Phase, str], float | None]:
        """Send the next step, or say what keeps it back."""
        memory, strategy, now_s = self._memory, self._strategy, self._recorder.now_s
        agenda = strategy.agenda
        if memory.stopped:
            return ("stopped", "Stopped by an operator. Set a mode to go on."), None
        if agenda is None or not agenda.is_open or (strategy.job and not self._is_authorized(agenda)):
            if strategy.job:
                return ("planning", "Planning."), None
            return ("blocked", strategy.trouble) if strategy.trouble else ("watching", "Nothing to do."), None
        step = agenda.next
        if memory.mode == "shadow":
            return ("watching", "There is a plan, which shadow mode does not carry out."), None
        if not self._is_authorized(agenda):
            return ("approval", f"Step {agenda.index + 1} waits for approval: {step.action} {step.device}."), None
        due_s = max(agenda.due_s, strategy.ready_s if agenda.index == 0 else now_s)
        if due_s > now_s + _ROUNDING_S:
            if due_s - (memory.last_moved_s or now_s) > 2 * self.network.case.switches.operate_s + 1:
                return ("waiting", f"Waiting for cold load to decay before step {agenda.index + 1}."), due_s
            return (_busy(agenda), f"Next: {step.action} {step.device}."), due_s
        if self._scribe.error and not self._scribe.write(durably=False):
            return ("blocked", "The journal fails."), now_s + scribe.RETRY_S
        if not self._link.is_current:
            self._link.refresh(step.device)
            return (_busy(agenda), f"Next: {step.action} {step.device}."), self._link.retry_s
        return self._send(agenda)

    def _send(self, agenda: Agenda) -> tuple[tuple[Phase, str], float | None]:
        recorder, memory = self._recorder, self._memory
        intent = next(agenda.intents(recorder.now_s))
        relieving = agenda.plan.goal == "relieve"
        clearance = self._guard.check(agenda.intents(recorder.now_s), self._constraints, relieving)
        if clearance.refusal:
            self._strategy.refused(clearance.refusal)
            return self._advance()
        command = self._executor.prepare(agenda, intent, clearance.flow, self._lease.token, self._observer.surprises)
        recorder.record(
            "command",
            command=command.model_dump(mode="json"),
            plan=agenda.plan.id,
            step=agenda.index,
            purpose=agenda.next.purpose,
            approver=agenda.approver or "auto",
        )
        if not self._scribe.write(durably=True):
            memory.sent = None
            return ("blocked", "The journal fails."), recorder.now_s + scribe.RETRY_S
        recorder.outbox.insert(0, command)
        agenda.mark("sent", recorder.now_s)
        recorder.notice("command", f"Step {agenda.index + 1}: {intent.step}.", command.device)
        return (_busy(agenda), f"Waiting for the field to confirm: {intent.step}."), self._executor.wake_s

    def _is_authorized(self, agenda: Agenda) -> bool:
        return self._memory.mode == "auto" or (self._memory.mode == "advisory" and agenda.approver is not None)

    def _may_send(self) -> bool:
        """Whether the command in flight may be repeated: nothing that allowed it has changed."""
        return self._lease.in_charge and not self._scribe.error and self._strategy.stands_on(self._grounds())

    def _grounds(self) -> Grounds:
        memory = self._memory
        self._constraints = constraints_of(memory, self._points, self._picture.state)
        return Grounds(
            self._constraints, self._observer.surprises, (memory.mode, memory.stopped, self._desk.mode_changes)
        )

    def _status(self, now_s: float) -> Status:
        agenda, (phase, text) = self._strategy.agenda, self._phase
        self._recorder.counters["unknown_names"] += self._points.strangers
        self._points.strangers = 0
        return Status(
            **self._recorder.author.header(now_s),
            phase=phase,
            text=text[:2000],
            in_charge=self._lease.in_charge,
            plan=agenda.view() if agenda else None,
            awaiting=Awaiting(plan=agenda.plan.id, step=agenda.index) if agenda and phase == "approval" else None,
            counters=dict(self._recorder.counters),
            timings_s=dict(self._recorder.timings_s),
            **describe(self._memory, self._constraints, self._picture),
        )


def _busy(agenda: Agenda | None) -> Phase:
    return "isolating" if agenda and agenda.is_open and agenda.next.purpose == "isolate" else "executing"


def _essentials(message: Message) -> dict[str, Any]:
    """A message without the bulk that no decision rests on."""
    fields = message.model_dump(
        mode="json",
        exclude={"loads", "plan", "counters"} if isinstance(message, Telemetry | Status) else None,
        exclude_defaults=True,
    )
    return fields | {"kind": message.kind, "version": message.version}
