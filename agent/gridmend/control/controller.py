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
from gridmend.control.location.observer import Observer
from gridmend.control.operator.lease import Lease
from gridmend.control.operator.outage import Outage, describe_outage
from gridmend.control.operator.requests import OperatorRequests
from gridmend.control.operator.standby import Standby
from gridmend.control.operator.status import at_rest, describe
from gridmend.control.recorder import Recorder
from gridmend.control.safety.blocks import Blocks
from gridmend.control.safety.constraints import Constraints, Survey
from gridmend.control.safety.interlocking import Interlocking
from gridmend.control.settings import Settings
from gridmend.control.states.devices import DeviceStates
from gridmend.control.states.sections import SectionStates
from gridmend.control.telemetry.blindness import Blindness
from gridmend.control.telemetry.link import CLOCK_JITTER_S, FieldLink
from gridmend.control.telemetry.load_ahead import LoadAhead
from gridmend.control.telemetry.monitor import LoadMonitor
from gridmend.control.telemetry.points import Arrival, Points
from gridmend.control.telemetry.sequence import SequenceOfEvents
from gridmend.control.telemetry.state_estimate import StateEstimate
from gridmend.control.telemetry.voltages import Voltages
from gridmend.grid.flow import Flow
from gridmend.grid.opendss.power_flow import PowerFlow

_REQUESTS = get_args(OperatorRequest)
_AT_REST: frozenset[Phase] = frozenset({"watching", "approval", "stopped"})
_STARTING = Activity("starting", "Waiting for a snapshot of the field.")
_LOCATING = Activity("locating", "Waiting for protection to finish and for the flags.")
_RESYNCING = Activity("blocked", "Waiting for a new snapshot of the field.")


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
        self._memory, notice = recall(journal, self.network, settings)
        self._opening_notice: str | None = notice  # None after the first step
        memory = self._memory
        self.resumed_s = memory.at_s or 0.0  # where the journal's time ends
        recorder.now_s = -math.inf if memory.at_s is None else memory.at_s
        self._banks = PoleBanks(self.network)
        # From the field to the sequence of events:
        estimate = self._estimate = StateEstimate(power_flow, memory)
        points = self._points = Points(self.network)
        events = self._events = SequenceOfEvents(recorder, memory, points, estimate.normal)
        link = self._link = FieldLink(recorder, settings, memory, events)
        voltages = self._voltages = Voltages(recorder, points, self.network)
        self._monitor = LoadMonitor(recorder, memory, points, events, estimate)
        self._blindness = Blindness(recorder, points, estimate)
        self._ahead, self._outlook = LoadAhead(recorder, memory, link, estimate), Outlook(recorder, memory, estimate)
        # From there to the states of the devices and the sections:
        devices = self._devices = DeviceStates(memory)
        sections = self._sections = SectionStates(recorder, memory, estimate)
        observer = Observer(recorder, settings, memory, link, points, events, voltages, estimate, devices, sections)
        self._observer, self._blocks = observer, Blocks(recorder, settings, memory, points, estimate, sections)
        survey = Survey(memory, points, voltages, estimate, devices, sections, observer.unheard, self._blocks)
        # From there to a command:
        self._survey, interlocking = survey, Interlocking(survey, settings.lag_s)
        strategy = self._strategy = Strategy(recorder, settings, survey, interlocking)
        executor = Executor(recorder, settings, memory, link, points, events, estimate, devices, observer.other_hands)
        writer = JournalWriter(journal, recorder, settings, memory, self.network, self._gather)
        self._executor, self._journal = executor, writer
        self._dispatcher = Dispatcher(recorder, memory, link, strategy, interlocking, executor, writer, survey)
        # Operators, and other agents:
        self._requests = OperatorRequests(recorder, self._monitor, self._dispatcher)
        self._lease = Lease(recorder, settings.lease_s)
        self._standby = Standby(recorder, memory, link, events, estimate, devices, sections)
        self._shift_s = 0.0  # its own clock never runs backwards, though the driver's may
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
        wake_s = max(self._deadline_s, self._recorder.now_s)
        return 0.0 if wake_s == -math.inf else wake_s - self._shift_s

    @property
    def _deadline_s(self) -> float:
        return min(self._recorder.deadlines_s)

    @property
    def in_charge(self) -> bool:
        return self._lease.in_charge

    @property
    def stands_by(self) -> bool:
        return self._lease.has_rival

    @property
    def idle(self) -> bool:
        """It has nothing left to do by itself."""
        if self._unrecorded or self._strategy.job or self._memory.sent or self._sections.those("awaited"):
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
        self._recorder.wake_at(-math.inf)

    def step(self, now_s: float, inbox: Sequence[Message] = ()) -> list[Message]:
        recorder = self._recorder
        if now_s + self._shift_s < recorder.now_s - CLOCK_JITTER_S:
            self._shift_s = recorder.now_s - now_s
        own_s = max(now_s + self._shift_s, recorder.now_s)
        is_due = own_s >= self._deadline_s - ROUNDING_S
        recorder.now_s = max(own_s, self._deadline_s) if is_due else own_s
        inputs = [message for message in inbox if self._concerns_it(message)]
        has_news = any(isinstance(message, StatusRequest) for message in inbox)
        if inputs or is_due:
            text, notices = self._activity.text, recorder.counters.total()
            self._decide(inputs)
            has_news |= self._activity.text != text or recorder.counters.total() != notices
        if has_news or recorder.now_s >= self._status_s + self.settings.heartbeat_s - ROUNDING_S:
            self.status, self._status_s = self._status(recorder.now_s), recorder.now_s
            recorder.outbox.append(self.status)
        outbox, recorder.outbox = recorder.outbox, []
        return [part for message in outbox for part in self._banks.split(message)]

    def repeat(self, at_s: float, inputs: list[Message], sequence: int) -> None:
        """Take a step that a journal recorded. Heartbeats are not recorded, so it gives the count of messages."""
        self._recorder.now_s, self._recorder.author.sequence = at_s, sequence
        self._decide(inputs)
        self._recorder.outbox.clear()

    def _concerns_it(self, message: Message) -> bool:
        if isinstance(message, AgentStatus | Handover):
            return message.session != self._recorder.author.session
        if isinstance(message, Presence):
            return message.role == "field"
        return message.channel in (Channel.TELEMETRY, Channel.OPERATOR, Channel.OUTAGE, Channel.FORECAST)

    def _decide(self, inputs: list[Message]) -> None:
        recorder, settings = self._recorder, self.settings
        self._journal.record_inputs(inputs, [result.to_dict() for result in self._unrecorded])
        self._outcomes, self._unrecorded = self._outcomes + self._unrecorded, []
        recorder.deadlines_s.clear()
        self._estimate.advance(recorder.now_s)
        if self._opening_notice is not None:
            self._begin(self._opening_notice)
        for message in inputs:
            self._receive(message)
        self._link.tend()
        hindrance = self._observe()
        # Requests go after the telemetry that came with them, so that an approval meets the state as it now is.
        requests = [message for message in inputs if isinstance(message, _REQUESTS)]
        for request in requests:
            self._requests.handle(request, answer=not self._lease.has_rival)
        if not hindrance:
            self._observer.review()
            self._blocks.review()
        hindrance = self._tend_lease() or hindrance
        before = self._activity, self._constraints
        self._activity = hindrance or self._act()
        if before != (self._activity, self._constraints) or any(entry.kind != "input" for entry in recorder.entries):
            self._review_outage()
        # The field may never repeat a report, so the journal must have it before anything is decided on it.
        has_report = any(isinstance(message, OutageReport) for message in inputs)
        if not self._journal.write(durably=bool(requests), has_news=has_report):
            self._activity = self._dispatcher.journal_fails()
            self._requests.warn_of_journal()
        self._standby.tell()
        if settings.lease_s:
            recorder.wake_at(recorder.now_s + min(settings.heartbeat_s, settings.lease_s / 3))

    def _begin(self, notice: str) -> None:
        if notice:
            self._recorder.notice("journal", notice, level="alarm" if self._memory.stopped else "warning")
        if self._memory.log.heard_s is not None:
            self._events.note_gap("the agent has restarted", self._memory.log.heard_s)
        self._opening_notice = None

    def _review_outage(self) -> None:
        before, self._constraints = self._outage, self._survey.constraints()
        self._outage = describe_outage(self._survey, self._constraints, self._strategy, self._activity)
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
        self._estimate.save(self._memory)
        if self._link.in_sync:
            self._events.note_heard(self._link.heard_s)

    def _receive(self, message: Message) -> None:
        if isinstance(message, BlindPoints):
            self._blindness.hear(message)
        elif message.channel == Channel.TELEMETRY:
            now_s, heard_s = self._recorder.now_s, self._link.heard_s
            is_newest = self._link.accept(message)
            if isinstance(message, CommandResult):
                self._executor.hear(self._banks.joined_result(message))
            elif is_newest and isinstance(message, Telemetry):
                since_s = now_s if self._link.in_sync and message.scope != "snapshot" else heard_s
                self._events.hear(self._banks.joined(message), Arrival(now_s, since_s, self._link.offset_s))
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
        """Bring the states up to the sequence of events. None if they are then good enough to act on."""
        observer, sections = self._observer, self._sections
        if not self._link.in_sync:
            return _RESYNCING if self._is_ready else _STARTING
        self._executor.notice_retrip()
        suspect, lines = sections.suspect, set(sections.faulted_lines)
        if not observer.read_events(self._lease.rivals_devices):
            return _LOCATING
        self._is_new_fault = self._is_ready and not (
            sections.suspect <= suspect and set(sections.faulted_lines) <= lines
        )
        if not self._memory.sent:
            self._monitor.infer_supply(self._link.settle_s)
        if self._events.unread() and not observer.read_events(self._lease.rivals_devices):
            return _LOCATING
        observer.reports.take()
        self._voltages.review(self._estimate.state)
        self._blindness.review(self._devices.those("partly open"))
        if not self._is_ready:
            self._is_ready = True
            self._recorder.notice("ready", f"The snapshot is in. The mode is {self._memory.mode}.")
        return None

    def _act(self) -> Activity:
        strategy, lease = self._strategy, self._lease
        if sent := self._memory.sent:
            may_repeat = lease.in_charge and not self._journal.error and strategy.stands_on(self._preconditions())
            result = self._executor.check(self._uncommanded, may_repeat)
            if result is None:
                return self._dispatcher.confirming()
            strategy.conclude(sent, result)
        # A new fault's isolation goes first, and its plan rests on what was measured before it.
        # And a flow that has fallen because of a trip that is yet to be reported says nothing of the load.
        is_steady = not self._is_new_fault and self._observer.unheard.stray_s == -math.inf
        overloaded = is_steady and self._monitor.sample(self._link.settle_s)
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
        memory, self._constraints = self._memory, self._survey.constraints()
        authority = memory.mode, memory.stopped, self._requests.mode_changes
        return Preconditions(self._constraints, self._uncommanded, authority)

    @property
    def _uncommanded(self) -> int:
        """Grows with each change to the devices that was not the agent's."""
        return self._observer.uncommanded + self._devices.handed_back

    def _status(self, now_s: float) -> AgentStatus:
        order, phase = self._strategy.order, self._activity.phase
        self._recorder.counters["unknown_names"] += self._points.strangers
        self._points.strangers = 0
        grid = describe(self._survey, self._constraints)
        blindness, text = self._blindness, self._activity.text
        problems = (text,) if phase in ("starting", "blocked") else blindness.problems
        astray = self._strategy.announcements.astray() if self._memory.repaired else ()
        return AgentStatus(
            **self._recorder.author.header(now_s),
            phase=phase,
            text=(at_rest(self._outage, problems, astray) if text == AT_REST else text)[:MAX_TEXT_CHARS],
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
