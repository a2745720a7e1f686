"""One command at a time: sent, polled for, and confirmed by position and by measurement, or else given up."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, TypeAlias

from gridmend.bus.messages.field import Command, CommandResult
from gridmend.control.execution.switching_order import SwitchingOrder
from gridmend.control.location.other_hands import OtherHands
from gridmend.control.memory.whole import Memory, Sent
from gridmend.control.recorder import Recorder
from gridmend.control.safety.interlocking import Intent
from gridmend.control.settings import Settings
from gridmend.control.states.devices import DeviceStates
from gridmend.control.telemetry.link import FieldLink
from gridmend.control.telemetry.load_estimate import metered_kw
from gridmend.control.telemetry.points import Points
from gridmend.control.telemetry.sequence import SequenceOfEvents
from gridmend.control.telemetry.state_estimate import StateEstimate
from gridmend.grid.flow import Flow

POLL_S = 2.0
MOST_ATTEMPTS = 3  # of a command that is lost, or refused for a passing reason
LEAST_SWING_KW, LEAST_SWING = 10.0, 0.15  # a smaller change in a meter, or share of its reading, is lost in noise
LEAST_RESPONSE = 0.2  # of the predicted change

Result: TypeAlias = Literal["done", "again", "failed"]


@dataclass(frozen=True)
class ConfirmingMeter:
    """The meter that a command should move most."""

    device: str
    before_kw: float
    after_kw: float  # as predicted
    swing_kw: float
    uncommanded: int  # any other change in the grid excuses it

    def has_followed(self, kw: Mapping[str, float]) -> bool:
        return self.device in kw and (kw[self.device] - self.before_kw) / self.swing_kw > 0.5


class Executor:
    def __init__(
        self,
        recorder: Recorder,
        settings: Settings,
        memory: Memory,
        link: FieldLink,
        points: Points,
        events: SequenceOfEvents,
        estimate: StateEstimate,
        devices: DeviceStates,
        other_hands: OtherHands,
    ) -> None:
        self._recorder, self._settings, self._memory = recorder, settings, memory
        self._link, self._points, self._estimate = link, points, estimate
        self._events, self._devices, self._other_hands = events, devices, other_hands
        self._meter: ConfirmingMeter | None = None
        self._answer: CommandResult | None = None
        self._poll_s = -math.inf
        self._attempts = Counter[str]()

    def prepare(
        self, order: SwitchingOrder, intent: Intent, predicted: Flow | None, fence: int, uncommanded: int
    ) -> Command:
        """Put a command in flight. It must not leave before the journal has it."""
        recorder, link, step = self._recorder, self._link, intent.step
        now_s = recorder.now_s
        verdict_s = self._verdict_s()
        expiry_s = min(now_s + self._settings.expire_s + link.round_trip_s, verdict_s)
        expiry_s = max(expiry_s, now_s + self._settings.least_expire_s)
        verdict_s = max(verdict_s, expiry_s)
        command = Command(
            **recorder.header(),
            command_id=recorder.new_id("c"),
            device=step.device,
            action=step.action,
            value=step.value,
            expires_s=expiry_s + link.offset_s - 0.001,
            fence=fence,
            field_session=link.session,
        )
        self._memory.sent = Sent(
            command=command,
            plan=order.plan.id,
            index=order.index,
            for_good=intent.for_good,
            expiry_s=expiry_s,
            verdict_s=verdict_s,
        )
        self._meter, self._answer = self._best_meter(predicted, uncommanded) if predicted else None, None
        self._poll_s = min(now_s + POLL_S + link.round_trip_s, verdict_s)
        recorder.wake_at(self._poll_s)
        return command

    def hear(self, result: CommandResult) -> None:
        sent = self._memory.sent
        if sent and result.command_id == sent.command.command_id:
            sent.accepted |= result.outcome in ("accepted", "done")
            sent.relayed |= result.relayed is not None
            sent.may_have_expired |= result.relayed == "with its expiry"
            if result.outcome == "done" and sent.done_s is None:
                sent.done_s = self._recorder.now_s
            elif result.outcome in ("failed", "refused"):
                self._answer = result

    def notice_retrip(self) -> None:
        """A locked-out switch that closes onto a fault may trip before any scan has seen it closed.

        With no timestamp and no buffer of events it looks like a stuck switch, which is the less dangerous reading.
        """
        sent = self._memory.sent
        if sent is None or sent.moved_s is not None or sent.command.action not in ("close", "start") or self._answer:
            return
        command, point = sent.command, self._points.status[sent.command.device]
        has_moved = any(event.device == command.device and event.point == "position" for event in self._events.unread())
        if has_moved or not point.good or point.closed or not point.lockout or point.moving:
            return
        is_stamped = point.changed_at_s is not None and command.field_session == self._link.session
        if is_stamped or (point.keeps_events and self._was_watched(command)):
            return
        sure_s = self._patience_s(sent) if sent.done_s is None else sent.done_s + 1
        rises = (event for event in self._events.of(command.device, "fault_flag") if event.value)
        if self._link.answered_s >= sure_s or any(event.at_s >= command.time_s for event in rises):
            self._events.infer_close_and_trip(command.device, command.time_s)

    def check(self, uncommanded: int, may_repeat: bool) -> Result | None:
        """What has become of the command in flight. None while that is not known."""
        sent = self._memory.sent
        assert sent is not None
        result = self._moved(sent, uncommanded) if sent.moved_s is not None else self._unmoved(sent, uncommanded)
        if result is None:
            self._follow_up(sent, may_repeat)
            return None
        self._memory.sent = None
        state = "done" if result == "done" else "failed"
        self._recorder.record("result", id=sent.command.command_id, plan=sent.plan, step=sent.index, state=state)
        return result

    def _moved(self, sent: Sent, uncommanded: int) -> Result | None:
        meter, device = self._meter, sent.command.device
        if meter and meter.uncommanded == uncommanded and meter.device in self._points.kw:
            change_kw = self._points.kw[meter.device] - meter.before_kw
            is_as_predicted = abs(self._points.kw[meter.device] - meter.after_kw) < abs(meter.swing_kw) / 2
            if change_kw / meter.swing_kw < LEAST_RESPONSE and not is_as_predicted:
                if self._link.answered_s < max(self._patience_s(sent), (sent.moved_s or 0) + POLL_S):
                    return None
                expected = f"{change_kw:+.0f} kW where {meter.swing_kw:+.0f} kW was expected"
                why = f"it reports the new position, but {meter.device} changed by {expected}"
                return self._fail(device, why, is_doubted=True)
        self._attempts.pop(device, None)
        self._recorder.timings_s["confirm"] = self._recorder.now_s - sent.command.time_s
        self._recorder.notice("confirmed", f"Confirmed: {sent.step(0)}.", device)
        return "done"

    def _unmoved(self, sent: Sent, uncommanded: int) -> Result | None:
        """Nothing is assumed until the device has been polled after the command could last have acted."""
        device, answer, answered_s = sent.command.device, self._answer, self._link.answered_s
        point = self._points.status[device]
        if answer and (answer.outcome == "failed" or answer.refusal in ("locked", "invalid")):
            return self._fail(device, f"the field answered: {answer.text or answer.refusal or 'failed'}".rstrip("."))
        if answer and answer.refusal == "local" and not point.local:
            return self._fail(device, "it is in local control")
        if answer and not sent.accepted:
            has_expired = answer.refusal == "expired"
            why = (
                "the command expired before it could act"
                if has_expired
                else f"the field refused it as {answer.refusal}"
            )
            return self._again(device, why)
        is_at_rest = point.good and point.moving is False and sent.accepted
        if answered_s < (sent.verdict_s if is_at_rest else self._patience_s(sent)):
            return None
        if point.moving and point.good and answered_s < sent.command.time_s + self._settings.travel_s:
            return None
        if not point.good or point.moving:
            return self._fail(device, "its position is not known")
        if self._meter and self._meter.uncommanded == uncommanded and self._meter.has_followed(self._points.kw):
            why = f"it reports the old position, but {self._meter.device} has changed as if it moved"
            return self._fail(device, why, is_doubted=True)
        return self._after_its_expiry(sent)

    def _after_its_expiry(self, sent: Sent) -> Result:
        """The device is where it was, and the command can no longer act."""
        command, device, kind = sent.command, sent.command.device, self._estimate.network.kinds[sent.command.device]
        if kind.position_in(self._estimate.state, device) == kind.position_after(command.action, command.value):
            return "again"  # it has tripped, which has ended the plan
        is_same_field = command.field_session == self._link.session
        has_own_answers = is_same_field and not sent.relayed  # so the field would have told of a move
        if not (has_own_answers or self._attempts[device] or self._was_watched(command)):
            self._attempts[device] += 1
            self._other_hands.note_unseen_outcome(sent.step(self._recorder.now_s))
            return "failed"
        if not (sent.accepted and is_same_field):
            return self._again(device, "it did not answer")
        if sent.may_have_expired and not self._attempts[device] and not self._memory.transfer:
            return self._again(device, "the command may have expired on its way")
        return self._fail(device, "it is stuck")

    def _was_watched(self, command: Command) -> bool:
        """An agent that has died since, or another, may have taken the events out of the device's buffer."""
        is_own = command.session == self._recorder.author.session
        return is_own and self._events.was_watched(command.device, command.time_s)

    def _again(self, device: str, why: str) -> Result:
        self._attempts[device] += not (self._answer and self._answer.refusal in ("fenced", "restarted"))
        if self._attempts[device] >= MOST_ATTEMPTS:
            return self._fail(device, why)
        self._recorder.notice("failure", f"{device} has not moved: {why}.", device, "warning")
        return "again"

    def _fail(self, device: str, why: str, is_doubted: bool = False) -> Result:
        self._attempts.pop(device, None)
        self._devices.fail(device, why, is_doubted)
        self._recorder.notice("failure", f"{device} has failed: {why}.", device, "alarm")
        return "failed"

    def _follow_up(self, sent: Sent, may_repeat: bool) -> None:
        """Poll, and repeat a command that has had no answer. The field acts on its ID only once."""
        recorder, command = self._recorder, sent.command
        if not recorder.is_due(self._poll_s):
            return
        may_repeat &= command.session == recorder.author.session and command.field_session == self._link.session
        if may_repeat and not sent.accepted and sent.moved_s is None and recorder.now_s < sent.expiry_s:
            recorder.counters["repeats"] += 1
            recorder.outbox.append(command)
        self._link.poll([command.device, *([self._meter.device] if self._meter else [])])
        turns = [turn for turn in (sent.verdict_s, self._patience_s(sent)) if turn > recorder.now_s]
        self._poll_s = min([recorder.now_s + POLL_S, *turns])
        recorder.wake_at(self._poll_s)

    def _patience_s(self, sent: Sent) -> float:
        return max(sent.command.time_s + self._settings.confirm_s, sent.verdict_s)

    def _verdict_s(self) -> float:
        """In a transfer, a stuck device must be found while there is still time to roll back."""
        state, now_s, round_trip_s = self._estimate.state, self._recorder.now_s, self._link.round_trip_s
        rules, usual_s = state.network.case.switches, now_s + self._settings.confirm_s + round_trip_s
        if not state.blinking.any():
            return usual_s
        back_by_s = float(state.changed_at_s[state.blinking].min()) + rules.transfer_s
        undoing_s = (len(self._memory.transfer) - 1) * rules.operate_s + 2 * round_trip_s + 1
        return min(usual_s, max(back_by_s - undoing_s, now_s + POLL_S + round_trip_s))

    def _best_meter(self, predicted: Flow, uncommanded: int) -> ConfirmingMeter | None:
        now, best, largest = self._estimate.flow(), None, LEAST_SWING
        for device, measured_kw in self._points.kw.items():
            before_kw, after_kw = metered_kw(now, device), metered_kw(predicted, device)
            swing_kw = after_kw - before_kw
            share = abs(swing_kw) / max(abs(before_kw), abs(after_kw), abs(measured_kw), 1.0)
            if abs(swing_kw) >= LEAST_SWING_KW and share > largest:
                best, largest = ConfirmingMeter(device, measured_kw, after_kw, swing_kw, uncommanded), share
        return best if now.converged else None
