"""Sending the next step of the plan in hand, or saying what keeps it back."""

from dataclasses import asdict, dataclass

from gridmend.bus.messages.agent import Phase
from gridmend.control.execution.executor import Executor
from gridmend.control.execution.jobs import waivers_of
from gridmend.control.execution.strategy import Strategy
from gridmend.control.execution.switching_order import SwitchingOrder
from gridmend.control.journal.writer import RETRY_S, JournalWriter
from gridmend.control.location.flags import FLAG_WAIT_S
from gridmend.control.location.moves import SLOWEST_SHOT_S
from gridmend.control.memory.whole import Memory
from gridmend.control.recorder import Recorder
from gridmend.control.safety.constraints import Survey
from gridmend.control.safety.interlocking import Interlocking, transfer
from gridmend.control.telemetry.link import FieldLink

AT_REST = "Nothing to do."
ROUNDING_S = 1e-7
LONG_WAIT_S = 30.0  # a longer gap between two steps is there for cold load


@dataclass(frozen=True)
class Activity:
    phase: Phase
    text: str


@dataclass
class Dispatcher:
    recorder: Recorder
    memory: Memory
    link: FieldLink
    strategy: Strategy
    interlocking: Interlocking
    executor: Executor
    journal: JournalWriter
    survey: Survey

    def advance(self, fence: int) -> Activity:
        memory, strategy, order = self.memory, self.strategy, self.strategy.order
        if memory.stopped:
            return Activity("stopped", f"Stopped by an operator{strategy.half_done()}. Set a mode to go on.")
        if order and order.is_open and self._is_authorized(order):
            return self._hold_up(order) or self._send(order, fence)
        # An operator is offered the isolation and the restoration as one plan.
        if strategy.job and not strategy.is_renewing:
            return Activity("planning", "Planning.")
        if order is None or not order.is_open:
            return Activity("blocked", strategy.trouble) if strategy.trouble else Activity("watching", AT_REST)
        if memory.mode == "shadow":
            return Activity("watching", "There is a plan, which shadow mode does not carry out.")
        text = f"Step {order.index + 1} waits for approval: {next(order.intents(0.0)).step}."
        why = self._why_not_auto(order) if memory.mode == "auto" or order.plan.past_limit or order.asks else ""
        strategy.keep_fresh()
        return Activity("approval", f"{text} {why}".rstrip())

    def needs_approval(self, order: SwitchingOrder) -> bool:
        return self.memory.mode == "advisory" or (self.memory.mode == "auto" and bool(self._why_not_auto(order)))

    def confirming(self) -> Activity:
        assert self.memory.sent is not None
        return self._busy(f"Waiting for the field to confirm: {self.memory.sent.step(0)}.")

    def journal_fails(self) -> Activity:
        self.recorder.wake_at(self.recorder.now_s + RETRY_S)
        return Activity("blocked", f"The journal fails: {self.journal.error}.")

    def _is_authorized(self, order: SwitchingOrder) -> bool:
        return order.approver is not None if self.needs_approval(order) else self.memory.mode == "auto"

    def _why_not_auto(self, order: SwitchingOrder) -> str:
        """A transfer that has begun goes on. The isolation is judged apart from the steps that follow it."""
        past, question = order.plan.past_limit, order.plan.question
        if past or question:
            return f"{f'With cold load, the plan puts {past.text}.' if past else ''} {question}".strip()
        if self.memory.transfer:
            return ""
        is_isolating, steps = order.next.purpose == "isolate", order.plan.steps[order.index :]
        return self.survey.blocks.why_approval(
            one.device for one in steps if (one.purpose == "isolate") == is_isolating
        )

    def _hold_up(self, order: SwitchingOrder) -> Activity | None:
        now_s, step = self.recorder.now_s, order.next
        due_s = max(order.due_s, self.strategy.ready_s if order.index == 0 else now_s)
        if due_s > now_s + ROUNDING_S:
            self.recorder.wake_at(due_s)
            if due_s - (self.memory.last_moved_s or now_s) > LONG_WAIT_S:
                return Activity("waiting", f"Waiting for cold load to decay before step {order.index + 1}.")
            return self._busy(f"Next: {step.action} {step.device}.")
        if self.journal.error and not self.journal.write(durably=False):
            return self.journal_fails()
        if step.purpose != "isolate" and (text := self._evidence_awaited(order)):
            return self._busy(text)
        if not self.link.is_current or (step.action in ("close", "start") and not self.link.has_just_answered):
            self.link.refresh(step.device)
            self.recorder.wake_at(self.link.retry_s)
            return self._busy(f"Next: {step.action} {step.device}.")
        return None

    def _feeding(self, device: str) -> list[str]:
        """The switches on the way from a source to either side of this one."""
        state = self.survey.estimate.state
        poles = switch.poles if (switch := state.network.switches.get(device)) else ()
        zones = (zone for pole in poles for zone in pole if state.supply.live[zone])
        return [name for zone in zones for name, _ in state.supply.upstream(zone)]

    def _evidence_awaited(self, order: SwitchingOrder) -> str:
        """What may soon show whether the next close is safe, as a sentence. Each wait has an end."""
        survey, state = self.survey, self.survey.estimate.state
        if survey.voltages.present != survey.voltages.lasting:
            steps, _ = transfer(state, order.intents(self.recorder.now_s))
            if survey.voltages.may_lag(steps, state):
                if not self.link.simulated and self.recorder.is_due(self.link.retry_s):
                    self.link.poll([order.next.device])
                return "Waiting for the voltages to follow the switching."
        if self.memory.transfer:
            return ""
        if survey.sections.those("awaited"):
            return "Waiting for the flags that show the dead sections to be sound."
        for device in self._feeding(order.next.device) if order.next.action == "close" else ():
            if (shot := survey.devices.last_shot(device)) and not self.recorder.is_due(
                shot.closed.heard_s + SLOWEST_SHOT_S
            ):
                return f"Waiting to see whether the reclose of {device} holds."
        is_over = self.recorder.is_due(survey.unheard.stray_s + FLAG_WAIT_S)
        return "" if is_over else "A flag has risen. Waiting to hear of a trip."

    def _send(self, order: SwitchingOrder, fence: int) -> Activity:
        """The interlocks, then the journal, and only then the bus."""
        recorder, preconditions = self.recorder, self.strategy.preconditions
        assert preconditions is not None
        waivers, is_relief = waivers_of(order.plan), order.plan.goal == "relieve"
        result = self.interlocking.check(order.intents(recorder.now_s), preconditions.constraints, is_relief, waivers)
        if result.refusal:
            self.strategy.refused(result.refusal)
            return self.advance(fence)
        intent = next(order.intents(recorder.now_s))
        command = self.executor.prepare(order, intent, result.flow, fence, preconditions.uncommanded)
        self.memory.waivers = tuple(dict.fromkeys((*self.memory.waivers, *waivers)))
        self.strategy.stop_renewing()
        recorder.record(
            "command",
            command=command.model_dump(mode="json"),
            plan=order.plan.id,
            step=order.index,
            purpose=order.next.purpose,
            approver=order.approver or "auto",
            evidence=result.permit.sound if result.permit else {},
            permit=result.permit and asdict(result.permit),
        )
        if not self.journal.write(durably=True):
            self.memory.sent = None
            return self.journal_fails()
        recorder.outbox.insert(0, command)
        order.mark("sent", recorder.now_s)
        recorder.notice("command", f"Step {order.index + 1}: {intent.step}.", command.device)
        return self.confirming()

    def _busy(self, text: str) -> Activity:
        order = self.strategy.order
        is_isolating = order and order.is_open and order.next.purpose == "isolate"
        return Activity("isolating" if is_isolating else "executing", text)
