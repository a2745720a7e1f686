"""The agent as a state machine with no I/O: messages and the time go in, and messages come out.

The same inputs always give the same outputs, whether MQTT, HELICS, a replay or a test supplies them.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import get_args

from gridmend.bus.messages.agent import AgentStatus, Awaiting, Handover, Phase, StatusRequest
from gridmend.bus.messages.base import MAX_TEXT_CHARS, Author, Channel, Message
from gridmend.bus.messages.field import CommandResult, OutageReport, Telemetry
from gridmend.bus.messages.forecast import LoadForecast
from gridmend.bus.messages.link import Presence
from gridmend.bus.messages.operator import OperatorRequest
from gridmend.bus.messages.points import BlindPoints
from gridmend.bus.pole_banks import PoleBanks
from gridmend.control.execution.dispatch import AT_REST, ROUNDING_S, Activity, Dispatcher
from gridmend.control.execution.executor import Executor
from gridmend.control.execution.jobs import Job, PlanningResult
from gridmend.control.execution.outlook import Outlook
from gridmend.control.execution.strategy import Preconditions, Strategy
from gridmend.control.journal.writer import JournalWriter, Store, recall
from gridmend.control.location.evidence import Evidence
from gridmend.control.location.observer import Observer
from gridmend.control.operator.lease import Lease
from gridmend.control.operator.outage import Outage, describe_outage
from gridmend.control.operator.requests import OperatorRequests
from gridmend.control.operator.standby import Standby
from gridmend.control.operator.status import at_rest, describe
from gridmend.control.recorder import Recorder
from gridmend.control.safety.blocks import Blocks
from gridmend.control.safety.constraints import Constraints, constraints_of
from gridmend.control.safety.interlocking import Interlocking
from gridmend.control.settings import Settings
from gridmend.control.telemetry.blindness import Blindness
from gridmend.control.telemetry.link import FieldLink
from gridmend.control.telemetry.load_ahead import LoadAhead
from gridmend.control.telemetry.monitor import LoadMonitor
from gridmend.control.telemetry.points import Arrival, Points
from gridmend.control.telemetry.state_estimate import StateEstimate
from gridmend.grid.flow import Flow
from gridmend.grid.opendss.power_flow import PowerFlow

_REQUESTS = get_args(OperatorRequest)
_AT_REST: frozenset[Phase] = frozenset({"watching", "approval", "stopped"})
_STARTING = Activity("starting", "Waiting for a snapshot of the field.")
_RESYNCING = Activity("blocked", "Waiting for a new snapshot of the field.")
_CLOCK_JITTER_S = 1.0


class Controller:
    """It needs a power flow to itself. After each step, send what it returns, then run the job from `take_job`."""

    def __init__(
        self,
        power_flow: PowerFlow,
        settings: Settings,
        session: str,
        journal: Store | None = None,
        sender: str = "agent",
    ) -> None:
        self.network, self.settings = power_flow.network, settings
        recorder = self._recorder = Recorder(Author(sender, session))
        self._memory, self._opening_notice = recall(journal, self.network, settings)
        memory = self._memory
        self.resumed_s = memory.at_s or 0.0  # where the journal's time ends
        estimate = self._estimate = StateEstimate(power_flow, memory)
        link = self._link = FieldLink(recorder, memory, settings.stale_s)
        self._banks = PoleBanks(self.network)
        points = self._points = Points(self.network, memory)
        evidence = Evidence(recorder, memory, estimate)
        self._observer = Observer(recorder, settings, memory, link, points, estimate, evidence)
        self._monitor = LoadMonitor(recorder, memory, points, estimate)
        interlocking = Interlocking(estimate, memory, settings.lag_s)
        self._strategy = Strategy(recorder, settings, memory, estimate, interlocking)
        self._executor = Executor(recorder, settings, memory, link, points, estimate)
        self._ahead, self._outlook = LoadAhead(recorder, memory, link, estimate), Outlook(recorder, memory, estimate)
        self._blocks = Blocks(recorder, settings, memory, points, estimate, evidence)
        self._lease = Lease(recorder, settings.lease_s)
        self._standby = Standby(recorder, memory, link, estimate, evidence)
        self._blindness = Blindness(recorder, points, estimate)
        self._journal = JournalWriter(journal, recorder, settings, memory, self.network, self._gather)
        self._dispatcher = Dispatcher(
            recorder,
            memory,
            link,
            self._strategy,
            interlocking,
            self._executor,
            self._journal,
            self._observer.unheard,
            self._blocks,
        )
        self._requests = OperatorRequests(recorder, memory, estimate, evidence, self._monitor, self._dispatcher)
        recorder.now_s = -math.inf if memory.at_s is None else memory.at_s
        self._shift_s = 0.0  # its own clock never runs backwards, though the driver's may
        self._wake_s = -math.inf
        self._activity = _STARTING
        self._constraints = Constraints()
        self._outage = Outage()
        self._outcomes: list[PlanningResult] = []
        self._unrecorded: list[PlanningResult] = []
        self._handed_out: Job | None = None
        self._is_ready = self._is_new_fault = False
        self.status = self._status(0.0)
        self._status_s = -math.inf

    @property
    def wake_s(self) -> float:
        """When it next needs a step, if no message comes first."""
        wake_s = max(self._wake_s, self._recorder.now_s)
        return 0.0 if wake_s == -math.inf else wake_s - self._shift_s

    @property
    def in_charge(self) -> bool:
        return self._lease.in_charge

    @property
    def stands_by(self) -> bool:
        return self._lease.has_rival

    @property
    def idle(self) -> bool:
        """It has nothing left to do by itself."""
        if self._unrecorded or self._strategy.job or self._memory.sent or self._memory.findings.awaited:
            return False
        if self._strategy.waits_for_cold_load and self._activity.phase == "watching":
            return False
        phase = self._activity.phase
        return phase in _AT_REST or (phase == "blocked" and self._link.in_sync and not self._journal.error)

    def modelled_flow(self) -> Flow:
        """Of the present positions with the model's own loads, which no meter has corrected."""
        return self._estimate.uncorrected_flow()

    def take_job(self) -> Job | None:
        """The planning that is wanted, once. Run it anywhere, give its outcome to `finish`, and step again."""
        job = self._strategy.job
        if job is self._handed_out:
            return None
        self._handed_out = job
        return job and replace(job, situation=replace(job.situation, controls=self._estimate.controls))

    def finish(self, outcome: PlanningResult) -> None:
        self._unrecorded.append(outcome)
        self._wake_s = -math.inf

    def step(self, now_s: float, inbox: Sequence[Message] = ()) -> list[Message]:
        recorder = self._recorder
        if now_s + self._shift_s < recorder.now_s - _CLOCK_JITTER_S:
            self._shift_s = recorder.now_s - now_s
        own_s = max(now_s + self._shift_s, recorder.now_s)
        is_due = own_s >= self._wake_s - ROUNDING_S
        recorder.now_s = max(own_s, self._wake_s) if is_due else own_s
        inputs = [message for message in inbox if self._concerns_it(message)]
        has_news = any(isinstance(message, StatusRequest) for message in inbox)
        if inputs or is_due:
            text, notices = self._activity.text, recorder.counters.total()
            self._think(inputs)
            has_news |= self._activity.text != text or recorder.counters.total() != notices
        if has_news or recorder.now_s >= self._status_s + self.settings.heartbeat_s - ROUNDING_S:
            self.status, self._status_s = self._status(recorder.now_s), recorder.now_s
            recorder.outbox.append(self.status)
        outbox, recorder.outbox = recorder.outbox, []
        return [part for message in outbox for part in self._banks.split(message)]

    def repeat(self, at_s: float, inputs: list[Message], sequence: int) -> None:
        """Take a step that a journal recorded. Heartbeats are not recorded, so it gives the count of messages."""
        self._recorder.now_s, self._recorder.author.sequence = at_s, sequence
        self._think(inputs)
        self._recorder.outbox.clear()

    def _concerns_it(self, message: Message) -> bool:
        if isinstance(message, AgentStatus | Handover):
            return message.session != self._recorder.author.session
        if isinstance(message, Presence):
            return message.role == "field"
        return message.channel in (Channel.TELEMETRY, Channel.OPERATOR, Channel.OUTAGE, Channel.FORECAST)

    def _think(self, inputs: list[Message]) -> None:
        recorder, settings = self._recorder, self.settings
        self._journal.record_inputs(inputs, [result.to_dict() for result in self._unrecorded])
        self._outcomes, self._unrecorded = self._outcomes + self._unrecorded, []
        self._estimate.advance(recorder.now_s)
        self._monitor.wake_s = self._outlook.wake_s = self._observer.trips.wake_s = None
        self._observer.unheard.forget_the_old()
        if self._opening_notice:
            recorder.notice("journal", self._opening_notice, level="alarm" if self._memory.stopped else "warning")
            self._opening_notice = ""
        rises = self._points.rises
        for message in inputs:
            self._receive(message)
        self._link.tend()
        hindrance = self._observe()
        # Requests go after the telemetry that came with them, so that an approval meets the state as it now is.
        requests = [message for message in inputs if isinstance(message, _REQUESTS)]
        for request in requests:
            self._requests.handle(request, answer=not self._lease.has_rival)
        # The field may never say these again, so the journal must have them before anything is decided on them.
        is_fleeting = self._points.rises != rises or any(isinstance(message, OutageReport) for message in inputs)
        if not hindrance:
            self._observer.review_fuses()
            self._blocks.review()
        hindrance = self._tend_lease() or hindrance
        before = self._activity, self._constraints
        self._activity = hindrance or self._act()
        if before != (self._activity, self._constraints) or any(entry.kind != "input" for entry in recorder.entries):
            self._review_outage()
        if not self._journal.write(durably=bool(requests), has_news=is_fleeting):
            self._activity = self._dispatcher.journal_fails()
            self._requests.warn_of_journal()
        self._standby.tell()
        beat_s = recorder.now_s + min(settings.heartbeat_s, settings.lease_s / 3) if settings.lease_s else None
        parts = (self._activity, self._link, self._lease, self._monitor, self._observer.trips, self._observer.unheard)
        again_s = None if hindrance or self._memory.sent else self._strategy.wake_s
        times = (beat_s, again_s, self._outlook.wake_s, self._blocks.wake_s, *(part.wake_s for part in parts))
        self._wake_s = min(time_s for time_s in times if time_s is not None)

    def _review_outage(self) -> None:
        self._preconditions()
        before = self._outage
        self._outage = describe_outage(self._memory, self._constraints, self._estimate, self._strategy, self._activity)
        if self._outage.parts != before.parts:
            self._recorder.record("out", parts=[part.model_dump(mode="json") for part in self._outage.parts])

    def _tend_lease(self) -> Activity | None:
        lease, was_in_charge = self._lease, self._lease.in_charge
        lease.tend(may_command=self._memory.mode != "shadow", in_sync=self._link.in_sync)
        # To be put in shadow mode is the last decision of an agent in charge.
        self._journal.in_charge = lease.in_charge or (was_in_charge and self._memory.mode == "shadow")
        if lease.in_charge and not was_in_charge and self._standby.take_over():
            self._observer.resume()
            self._link.lose("this agent has taken over")
            self._link.tend()
            return _RESYNCING
        return None

    def _gather(self) -> None:
        memory = self._memory
        self._estimate.save(memory)
        memory.flags_rose_s = self._points.flags_rose_s
        if self._link.in_sync and not self._points.touched:  # or else it has heard what the state does not show yet
            memory.flags, memory.heard_s = self._points.flags, self._link.heard_s

    def _receive(self, message: Message) -> None:
        if isinstance(message, BlindPoints):
            self._blindness.hear(message)
        elif message.channel == Channel.TELEMETRY:
            now_s, heard_s = self._recorder.now_s, self._link.heard_s
            is_newest = self._link.accept(message)
            if isinstance(message, CommandResult):
                self._executor.hear(self._banks.joined_result(message))
            elif is_newest and isinstance(message, Telemetry):
                since_s = heard_s if message.scope == "snapshot" else now_s
                self._points.merge(self._banks.joined(message), Arrival(now_s, since_s, self._link.offset_s))
                self._lease.hear_field(message)
                self._ahead.hear_field(message)
        elif isinstance(message, LoadForecast):
            self._ahead.hear(message)
        elif isinstance(message, OutageReport):
            self._observer.reports.hear(message)
        elif isinstance(message, Presence):
            self._link.lose("the field has joined" if message.online else "the field has left")
            self._lease.interrupt()
        elif isinstance(message, AgentStatus):
            self._lease.hear_rival(message, self._standby.revision)
            self._standby.hear_status(message, self._lease.in_charge)
        elif isinstance(message, Handover):
            self._standby.hear_handover(message, self._lease.in_charge)

    def _observe(self) -> Activity | None:
        """Bring the state estimate up to date. None if it is then good enough to act on."""
        observer, memory = self._observer, self._memory
        if not self._link.in_sync:
            return _RESYNCING if self._is_ready else _STARTING
        self._executor.notice_retrip()
        suspect, lines = memory.findings.suspect, set(memory.findings.lines)
        is_settled = observer.digest(self._lease.rivals_devices)
        self._is_new_fault = self._is_ready and not (
            memory.findings.suspect <= suspect and memory.findings.lines.keys() <= lines
        )
        if is_settled and not memory.sent:
            self._monitor.infer_supply(observer.changes.settle_s)
            is_settled = observer.digest(self._lease.rivals_devices)
        if not is_settled:
            return Activity("locating", "Waiting for protection to finish and for the flags.", observer.changes.wake_s)
        observer.reports.take()
        self._blindness.review()
        if not self._is_ready:
            self._is_ready = True
            self._recorder.notice("ready", f"The snapshot is in. The mode is {memory.mode}.")
        return None

    def _act(self) -> Activity:
        strategy, lease = self._strategy, self._lease
        if sent := self._memory.sent:
            may_repeat = lease.in_charge and not self._journal.error and strategy.stands_on(self._preconditions())
            result = self._executor.check(self._observer.uncommanded, may_repeat)
            if result is None:
                return self._dispatcher.confirming()
            strategy.conclude(sent, result)
        # A new fault's isolation goes first, and its plan rests on what was measured before it.
        # And a flow that has fallen because of a trip that is yet to be reported says nothing of the load.
        is_steady = not self._is_new_fault and self._observer.unheard.stray_s == -math.inf
        overloaded = is_steady and self._monitor.sample(self._observer.changes.settle_s)
        if self._memory.mode != "shadow" and not lease.in_charge:
            strategy.stand_by()
            return Activity(
                "standby", "Another agent is in charge." if lease.has_rival else "Listening for another agent."
            )
        if is_steady and not (strategy.job or strategy.overloaded or self._memory.transfer):
            overloaded |= self._outlook.look()
        self._estimate.follow_waivers(self._memory)
        strategy.review(self._preconditions(), overloaded)
        while self._outcomes:
            strategy.adopt(self._outcomes.pop(0))
        return self._dispatcher.advance(lease.token)

    def _preconditions(self) -> Preconditions:
        memory = self._memory
        may_be_open = self._observer.unheard.may_be_open(self._estimate.state)
        self._constraints = constraints_of(memory, self._points, self._estimate, may_be_open, self._blocks.blocked())
        return Preconditions(
            self._constraints, self._observer.uncommanded, (memory.mode, memory.stopped, self._requests.mode_changes)
        )

    def _status(self, now_s: float) -> AgentStatus:
        order, phase = self._strategy.order, self._activity.phase
        self._recorder.counters["unknown_names"] += self._points.strangers
        self._points.strangers = 0
        grid = describe(self._memory, self._constraints, self._estimate)
        blindness, text = self._blindness, self._activity.text
        problems = (text,) if phase in ("starting", "blocked") else blindness.problems
        return AgentStatus(
            **self._recorder.author.header(now_s),
            phase=phase,
            text=(at_rest(self._outage, problems) if text == AT_REST else text)[:MAX_TEXT_CHARS],
            problems=tuple(problem[:MAX_TEXT_CHARS] for problem in problems),
            out=self._outage.parts,
            dead=self._outage.sections,
            gave_up=bool(self._strategy.trouble),
            blocks=tuple(self._blocks.in_force),
            outlook=self._outlook.text,
            blind=blindness.points,
            blind_count=blindness.count,
            revision=self._standby.revision,
            in_charge=self._lease.in_charge,
            plan=order.view() if order else None,
            awaiting=Awaiting(plan=order.plan.id, step=order.index) if order and phase == "approval" else None,
            counters=dict(self._recorder.counters),
            timings_s=dict(self._recorder.timings_s),
            **grid,
        )
