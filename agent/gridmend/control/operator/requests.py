"""What operators ask: the mode, a stop, approvals, tags, and word that something is in order again."""

from collections import OrderedDict

from gridmend.bus.messages.agent import Answer, Mode, Status, TagKind, TagView
from gridmend.bus.messages.base import MAX_TEXT_CHARS
from gridmend.bus.messages.operator import Approve, Clear, OperatorRequest, Reject, SetMode, Stop, Tag, Untag
from gridmend.control.execution.strategy import Strategy
from gridmend.control.execution.switching_order import SwitchingOrder
from gridmend.control.location.incidents import Incidents, section_names
from gridmend.control.memory import Memory
from gridmend.control.recorder import Recorder
from gridmend.control.safety.constraints import sections_at
from gridmend.control.safety.interlocking import transfer
from gridmend.control.telemetry.monitor import LoadMonitor
from gridmend.control.telemetry.state_estimate import StateEstimate
from gridmend.errors import InputError

REMEMBERED_REQUESTS = 1024
CATCH_UP_S = 3.0  # by then the agent in charge has seen what this one has
_FREEDOM: dict[Mode, int] = {"shadow": 0, "advisory": 1, "auto": 2}


class RequestRefusedError(Exception):
    """The reason, as a sentence for the operator."""


class OperatorRequests:
    def __init__(
        self,
        recorder: Recorder,
        memory: Memory,
        estimate: StateEstimate,
        incidents: Incidents,
        monitor: LoadMonitor,
        strategy: Strategy,
    ) -> None:
        self._recorder, self._memory, self._estimate = recorder, memory, estimate
        self._incidents, self._monitor, self._strategy = incidents, monitor, strategy
        self._network = estimate.network
        self.mode_changes = 0
        self._answers = OrderedDict[str, tuple[bool, str]]()
        self._restricted: dict[
            str, int
        ] = {}  # for the mode and each tagged device: the sequence at its last tightening
        self._leaders_tags: set[tuple[str, TagKind]] = set()
        self._leader_stopped = False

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

    def follow(self, leader: Status) -> None:
        """An agent on standby keeps the restrictions of the one in charge, so that none is lost in a takeover."""
        memory = self._memory
        tags = {(tag.device, tag.tag): tag for tag in leader.tags if self._network.find(tag.device) == tag.device}
        # Only what the leader has lifted is lifted here: it may have missed a tag or a stop that this agent heard.
        lifted, self._leaders_tags = self._leaders_tags - tags.keys(), set(tags)
        kept = {(tag.device, tag.tag): tag for tag in memory.tags if (tag.device, tag.tag) not in lifted}
        stopped, self._leader_stopped = leader.stopped or (memory.stopped and not self._leader_stopped), leader.stopped
        if (kept.keys() | tags.keys(), stopped) != ({(tag.device, tag.tag) for tag in memory.tags}, memory.stopped):
            memory.tags, memory.stopped = list((kept | tags).values()), stopped
            self._recorder.record("followed", leader=leader.sender)
        if memory.incidents:
            memory.incidents[-1].never_close |= set(leader.never_close) & set(self._network.commandable)
        is_caught_up = self._recorder.now_s > (memory.last_moved_s or 0.0) + CATCH_UP_S
        if is_caught_up and leader.phase not in ("starting", "locating", "blocked"):
            memory.manual = {name: dead for name, dead in memory.manual.items() if name in leader.manual}

    def _obey(self, request: OperatorRequest) -> str:
        match request:
            case SetMode():
                return self._set_mode(request)
            case Stop():
                self._memory.stopped = True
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

    def _set_mode(self, request: SetMode) -> str:
        memory = self._memory
        lifts_stop = memory.stopped and request.mode != "shadow"
        if lifts_stop or _FREEDOM[request.mode] > _FREEDOM[memory.mode]:
            self._require_fresh(request, "mode")
        else:
            self._restrict("mode")
        # To set the mode that is already set asks for a new plan, after a rejection or a failure.
        self.mode_changes += request.mode != memory.mode or bool(self._strategy.trouble)
        memory.mode, memory.stopped = request.mode, False
        return f"The mode is {request.mode}."

    def _approve(self, request: Approve) -> str:
        self._require_fresh(request)
        if self._memory.mode != "advisory" or self._memory.stopped:
            how = "stopped" if self._memory.stopped else f"in {self._memory.mode} mode"
            raise RequestRefusedError(f"The agent is {how}, so there is nothing to approve.")
        order = self._plan_named(request.plan)
        length = order.length_under(request.plan)
        if request.step is None:
            order.approve(request.operator, length)
            return "The plan is approved."
        if not order.index <= request.step < length or request.step > order.first_unapproved:
            raise RequestRefusedError(f"Step {request.step + 1} is not the next one.")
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
        if not any((tag.device, tag.tag) == (device, request.tag) for tag in memory.tags):
            barred = section_names(network, sections_at(network, device)) if request.tag == "hot_line" else ()
            now_s, operator = self._recorder.now_s, request.operator
            memory.tags.append(
                TagView(
                    device=device, tag=request.tag, operator=operator, since_s=now_s, note=request.note, sections=barred
                )
            )
        return f"{device} has a {request.tag.replace('_', '-')} tag."

    def _untag(self, request: Untag) -> str:
        device, tags = self._network.device(request.device, "untag"), self._memory.tags
        self._require_fresh(request, device)
        kept = [tag for tag in tags if tag.device != device or request.tag not in (None, tag.tag)]
        if len(kept) == len(tags):
            raise RequestRefusedError(f"{device} has no such tag.")
        self._memory.tags = kept
        return f"The tag on {device} is removed."

    def _clear(self, request: Clear) -> str:
        """A device's own trouble goes first, so that to clear a stuck isolator does not clear the fault behind it."""
        network, memory = self._network, self._memory
        device = network.device(request.device, "clear")
        self._require_fresh(request, "faults")
        if device in memory.failed or device in memory.manual:
            memory.failed.pop(device, None)
            memory.manual.pop(device, None)
            memory.doubted.discard(device)
            memory.repaired |= not memory.incidents
            return f"{device} is back in the agent's hands."
        if device in self._estimate.state.lost and self._monitor.cannot_see(device):
            self._monitor.assume_supply(device, True)
            return f"{device} has supply."
        if self._incidents.clear(sections_at(network, device), f"The section of {device} is cleared.", device):
            return f"The section of {device} may be energized."
        raise RequestRefusedError(f"{device} has not failed, and is in no suspect section.")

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
        newest = self._incidents.added_at if subject == "faults" else self._restricted.get(subject, -1)
        if seen.sequence <= newest:
            raise RequestRefusedError("Something has changed since the status on which the request rests. Ask again.")
