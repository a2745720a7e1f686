"""Sending the next step of the plan in hand, or saying what keeps it back."""

from dataclasses import dataclass

from gridmend.bus.messages.agent import Phase
from gridmend.control.execution.executor import Executor
from gridmend.control.execution.strategy import Strategy
from gridmend.control.execution.switching_order import Agenda
from gridmend.control.journal.writer import RETRY_S, Scribe
from gridmend.control.memory import Memory
from gridmend.control.recorder import Recorder
from gridmend.control.safety.guard import Guard
from gridmend.control.telemetry.link import FieldLink

ROUNDING_S = 1e-7
LONG_WAIT_S = 30.0  # a longer gap between two steps is there for cold load


@dataclass(frozen=True)
class Activity:
    phase: Phase
    text: str
    wake_s: float | None = None


@dataclass
class Dispatcher:
    recorder: Recorder
    memory: Memory
    link: FieldLink
    strategy: Strategy
    guard: Guard
    executor: Executor
    scribe: Scribe

    def advance(self, fence: int) -> Activity:
        memory, strategy, agenda = self.memory, self.strategy, self.strategy.agenda
        if memory.stopped:
            return Activity("stopped", "Stopped by an operator. Set a mode to go on.")
        if agenda and agenda.is_open and self._is_authorized(agenda):
            return self._hold_up(agenda) or self._send(agenda, fence)
        if strategy.job:  # so that an operator is offered the isolation and the restoration as one plan
            return Activity("planning", "Planning.")
        if agenda is None or not agenda.is_open:
            return Activity("blocked", strategy.trouble) if strategy.trouble else Activity("watching", "Nothing to do.")
        if memory.mode == "shadow":
            return Activity("watching", "There is a plan, which shadow mode does not carry out.")
        step = agenda.next
        return Activity("approval", f"Step {agenda.index + 1} waits for approval: {step.action} {step.device}.")

    def confirming(self) -> Activity:
        assert self.memory.sent is not None
        return self._busy(f"Waiting for the field to confirm: {self.memory.sent.step(0)}.", self.executor.wake_s)

    def journal_fails(self) -> Activity:
        return Activity("blocked", f"The journal fails: {self.scribe.error}.", self.recorder.now_s + RETRY_S)

    def _is_authorized(self, agenda: Agenda) -> bool:
        return self.memory.mode == "auto" or (self.memory.mode == "advisory" and agenda.approver is not None)

    def _hold_up(self, agenda: Agenda) -> Activity | None:
        now_s, step = self.recorder.now_s, agenda.next
        due_s = max(agenda.due_s, self.strategy.ready_s if agenda.index == 0 else now_s)
        if due_s > now_s + ROUNDING_S:
            if due_s - (self.memory.last_moved_s or now_s) > LONG_WAIT_S:
                return Activity("waiting", f"Waiting for cold load to decay before step {agenda.index + 1}.", due_s)
            return self._busy(f"Next: {step.action} {step.device}.", due_s)
        if self.scribe.error and not self.scribe.write(durably=False):
            return self.journal_fails()
        if not self.link.is_current:
            self.link.refresh(step.device)
            return self._busy(f"Next: {step.action} {step.device}.", self.link.retry_s)
        return None

    def _send(self, agenda: Agenda, fence: int) -> Activity:
        """The interlocks, then the journal, and only then the bus."""
        recorder, grounds = self.recorder, self.strategy.grounds
        assert grounds is not None
        clearance = self.guard.check(agenda.intents(recorder.now_s), grounds.constraints, agenda.plan.goal == "relieve")
        if clearance.refusal:
            self.strategy.refused(clearance.refusal)
            return self.advance(fence)
        intent = next(agenda.intents(recorder.now_s))
        command = self.executor.prepare(agenda, intent, clearance.flow, fence, grounds.surprises)
        recorder.record(
            "command",
            command=command.model_dump(mode="json"),
            plan=agenda.plan.id,
            step=agenda.index,
            purpose=agenda.next.purpose,
            approver=agenda.approver or "auto",
        )
        if not self.scribe.write(durably=True):
            self.memory.sent = None
            return self.journal_fails()
        recorder.outbox.insert(0, command)
        agenda.mark("sent", recorder.now_s)
        recorder.notice("command", f"Step {agenda.index + 1}: {intent.step}.", command.device)
        return self.confirming()

    def _busy(self, text: str, wake_s: float | None) -> Activity:
        agenda = self.strategy.agenda
        is_isolating = agenda and agenda.is_open and agenda.next.purpose == "isolate"
        return Activity("isolating" if is_isolating else "executing", text, wake_s)
