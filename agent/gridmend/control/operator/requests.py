"""What operators ask: the mode, a stop, approvals, tags, blocks, and word that something is in order again."""

from collections import OrderedDict

from gridmend.bus.messages.agent import Answer, TagView
from gridmend.bus.messages.base import MAX_TEXT_CHARS
from gridmend.bus.messages.operator import (
    Approve,
    BlockRequest,
    Clear,
    OperatorRequest,
    Reject,
    SetFeederMode,
    SetMode,
    Stop,
    Tag,
    Untag,
)
from gridmend.control.execution.dispatch import Dispatcher
from gridmend.control.execution.switching_order import SwitchingOrder
from gridmend.control.memory.new_model import placed_on
from gridmend.control.memory.restrictions import MODES, is_holder
from gridmend.control.operator.block_requests import block_change
from gridmend.control.recorder import Recorder
from gridmend.control.safety.interlocking import transfer
from gridmend.control.states.devices import LEFT_ALONE
from gridmend.control.telemetry.monitor import LoadMonitor
from gridmend.errors import InputError

REMEMBERED_REQUESTS = 1024


class RequestRefusedError(Exception):
    """The reason, as a sentence for the operator."""


class OperatorRequests:
    def __init__(self, recorder: Recorder, monitor: LoadMonitor, dispatcher: Dispatcher) -> None:
        self._recorder, self._monitor, self._dispatcher = recorder, monitor, dispatcher
        self._memory, self._strategy, self._estimate = (
            dispatcher.memory,
            dispatcher.strategy,
            dispatcher.survey.estimate,
        )
        self._devices, self._sections = dispatcher.survey.devices, dispatcher.survey.sections
        self._network = self._estimate.network
        self.mode_changes = 0
        self._answers = OrderedDict[str, tuple[bool, str]]()
        # For the mode and for each tagged device, the agent's sequence number when it was last restricted:
        self._restricted: dict[str, int] = {}

    def handle(self, request: OperatorRequest, answer: bool) -> None:
        recorder = self._recorder
        if request.id not in self._answers:
            try:
                self._answers[request.id] = (True, self._obey(request))
                recorder.notice("operator", f"{request.operator}: {self._answers[request.id][1]}")
            except (RequestRefusedError, InputError) as error:
                self._answers[request.id] = (False, str(error))
                recorder.counters["requests_refused"] += 1
        accepted, text = self._answers[request.id]
        if answer:
            text = text[:MAX_TEXT_CHARS]
            recorder.outbox.append(Answer(**recorder.header(), request=request.id, accepted=accepted, text=text))
        if len(self._answers) > REMEMBERED_REQUESTS:
            self._answers.popitem(last=False)

    def warn_of_journal(self) -> None:
        """What could not be written is in force, but nobody may rely on a tag that a restart would lose."""
        outbox = self._recorder.outbox
        for index, message in enumerate(outbox):
            if isinstance(message, Answer) and message.accepted:
                text = f"{message.text[:1000]} But the journal fails, so a restart would lose this."
                outbox[index] = message.model_copy(update={"text": text})

    def _obey(self, request: OperatorRequest) -> str:
        match request:
            case SetMode():
                return self._set_mode(request)
            case Stop():
                self._memory.restrictions.order(request.id, "stop")
                self._restrict("mode")
                return "Stopped. Nothing more is sent until a mode is set."
            case Approve():
                return self._approve(request)
            case Reject():
                self._plan_named(request.plan)
                self._strategy.reject()
                return f"The plan is rejected. {request.note}".strip()
            case Tag():
                return self._tag(request)
            case Untag():
                return self._untag(request)
            case Clear():
                return self._clear(request)
            case _:
                return self._block(request)

    def _block(self, request: BlockRequest) -> str:
        restrictions = self._memory.restrictions
        if request.id in restrictions.lifted:
            raise RequestRefusedError("A later request has replaced that one.")
        change = block_change(request, restrictions.blocks, self._estimate)
        if change.frees:
            self._require_fresh(request, "blocks")
        else:
            self._restrict("blocks")
        restrictions.lift({block.id or "" for block in change.lifts} - {request.id})
        if change.places:
            restrictions.block(change.places)
        self.mode_changes += isinstance(request, SetFeederMode)
        return change.text

    def _set_mode(self, request: SetMode) -> str:
        memory = self._memory
        lifts_stop = memory.stopped and request.mode != "shadow"
        if request.id in memory.restrictions.lifted:
            raise RequestRefusedError("A later request has set another mode.")
        if lifts_stop or MODES.index(request.mode) > MODES.index(memory.mode):
            self._require_fresh(request, "mode")
        else:
            self._restrict("mode")
        # To set the mode that is already set asks for a new plan, after a rejection or a failure.
        self.mode_changes += request.mode != memory.mode or bool(self._strategy.trouble)
        memory.mode = request.mode
        memory.restrictions.lift(memory.restrictions.orders.keys() - {request.id})
        if request.mode != "auto":
            memory.restrictions.order(request.id, request.mode)
        return f"The mode is {request.mode}."

    def _approve(self, request: Approve) -> str:
        self._require_fresh(request)
        in_hand = self._strategy.order
        is_asked = in_hand and in_hand.is_open and self._dispatcher.needs_approval(in_hand)
        if self._memory.stopped or not (self._memory.mode == "advisory" or is_asked):
            how = "stopped" if self._memory.stopped else f"in {self._memory.mode} mode"
            raise RequestRefusedError(f"The agent is {how}, so there is nothing to approve.")
        order = self._plan_named(request.plan)
        length, past = order.length_under(request.plan), order.plan.past_limit
        if past and (request.past_limit or "").strip().lower() != past.element.lower():
            raise RequestRefusedError(
                f"With cold load, this plan puts {past.text}. To approve that, name {past.element} as its limit."
            )
        self._strategy.stop_renewing()
        if request.step is not None and not order.index <= request.step <= min(length - 1, order.first_unapproved):
            raise RequestRefusedError(f"Step {request.step + 1} is not the next one.")
        if order.asks:
            self._require_fresh(request, "faults")
            self._strategy.take_yes(request.operator)
        if request.step is None:
            order.approve(request.operator, length)
            return "The plan is approved."
        # Load would stay dark, or a loop closed, while a transfer waited between its steps.
        state, end = self._estimate.state, order.index
        while end <= request.step:
            steps, states = transfer(state, order.intents(state.at_s, end))
            state, end = states[-1], end + len(steps)
        order.approve(request.operator, min(end, length))
        number = request.step + 1
        return (
            f"Step {number} is approved." if end == number else f"Steps {number} to {end}, one transfer, are approved."
        )

    def _tag(self, request: Tag) -> str:
        network, memory = self._network, self._memory
        device = network.device(request.device, "tag")
        if request.tag == "do_not_operate" and device not in network.commandable:
            raise RequestRefusedError(f"{device} takes no commands. A hot-line tag would keep it from being energized.")
        self._restrict(device)
        tag = TagView(
            device=device,
            tag=request.tag,
            operator=request.operator,
            since_s=self._recorder.now_s,
            note=request.note,
            id=request.id,
        )
        restrictions = memory.restrictions
        restrictions.place(placed_on(network, tag))
        own = [
            one
            for one in restrictions.tags
            if (one.device, one.tag, one.note) == (device, tag.tag, tag.note) and is_holder(one, tag.operator)
        ]
        restrictions.lift({one.id or "" for one in own[:-1]})  # with another note, it may be for another crew
        return f"{device} has a {request.tag.replace('_', '-')} tag."

    def _untag(self, request: Untag) -> str:
        """Each holder answers for a crew, so where there have been two, nobody lifts the other's tag by accident."""
        restrictions = self._memory.restrictions
        astray = (tag.device for tag in restrictions.tags if tag.device.lower() == request.device.lower())
        device = next(astray, None) or self._network.device(request.device, "untag")
        self._require_fresh(request, device)
        tags = [tag for tag in restrictions.tags if tag.device == device and request.tag in (None, tag.tag)]
        if not (tags := [tag for tag in tags if request.tag_id in (None, tag.id)]):
            raise RequestRefusedError(f"{device} has no such tag.")
        holder = request.holder or (request.operator if device in restrictions.shared else tags[0].operator)
        if not (theirs := [tag for tag in tags if is_holder(tag, holder)]):
            raise RequestRefusedError(
                f"{holder} holds no tag on {device}. It is tagged by {_holders(tags)}. To lift that, name the holder."
            )
        restrictions.lift({tag.id or "" for tag in theirs})
        if others := [tag for tag in restrictions.tags if tag.device == device]:
            return f"The tag of {holder} on {device} is removed. It is still tagged by {_holders(others)}."
        return f"The tag on {device} is removed."

    def _clear(self, request: Clear) -> str:
        """A line stands for its section. A switch stands only for itself, and for neither of its sides."""
        network = self._network
        names = [section.name.lower() for section in network.sections]
        wanted, device = request.device.strip().lower(), network.find(request.device)
        if wanted in names and device not in self._devices.those(*LEFT_ALONE).union(self._devices.failed):
            name, section = request.device, names.index(wanted)
        else:
            name = network.device(request.device, "clear")
            if name in network.commandable or name in network.sources:
                self._require_fresh(request, "faults")
                return self._clear_device(name, request.operator)
            section = min(network.sections_of(name))
        self._require_fresh(request, "faults")
        if not self._sections.clear(section, request.operator):
            raise RequestRefusedError(f"The section of {name} is not suspect, and needs no clearing.")
        return f"The section of {name} may be energized."

    def _clear_device(self, device: str, operator: str) -> str:
        """That also answers any question about it. What a person has surely switched off stays unproven."""
        devices, sections, questions = self._devices, self._sections, self._strategy.questions
        is_in_doubt = device in questions.open
        questions.say_yes({device: sections.holds.at(device)}, operator)
        if device in sections.faulted_lines:
            sections.release_line(device, f"{device} is cleared.")
            return f"{device} may be energized."
        if is_in_doubt or device in devices.failed or device in devices.those(*LEFT_ALONE, "partly open"):
            sections.change(sections.holds.at(device) - sections.suspect, "its evidence is lost")
            sections.holds.lift(device)
            devices.mend({device})
            devices.change(device, "it is handed back")
            self._memory.repaired |= not sections.has_fault
            return f"{device} is back in the agent's hands."
        if device in self._estimate.state.lost and self._monitor.cannot_see(device):
            self._monitor.assume_supply(device, True)
            return f"{device} has supply."
        raise RequestRefusedError(f"{device} has not failed. To release a section, name one of its lines.")

    def _plan_named(self, plan: str) -> SwitchingOrder:
        order = self._strategy.order
        if order is None or not order.is_open or not order.length_under(plan):
            raise RequestRefusedError("That plan has lapsed or is finished.")
        return order

    def _restrict(self, subject: str) -> None:
        self._restricted[subject] = self._recorder.author.sequence

    def _require_fresh(self, request: OperatorRequest, subject: str = "") -> None:
        seen = request.seen
        if seen is None or seen.session != self._recorder.author.session:
            raise RequestRefusedError(
                "The request does not rest on a status of this agent. Read the status and ask again."
            )
        if self._recorder.now_s > seen.expires_s:
            raise RequestRefusedError("The request has expired.")
        newest = self._sections.changed_at if subject == "faults" else self._restricted.get(subject, -1)
        if seen.sequence <= newest:
            raise RequestRefusedError("Something has changed since the status on which the request rests. Ask again.")


def _holders(tags: list[TagView]) -> str:
    return " and ".join(dict.fromkeys(tag.operator for tag in tags))
