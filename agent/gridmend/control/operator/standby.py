"""Two agents in one area: each holds what the other knows, or else does not energize.

Tags, stops and lower modes are pooled at once, in both directions. The rest of the memory of the agent in charge is
kept aside, and at a takeover this agent goes on from it, just as it would from its own journal after a restart.
"""

import math
from dataclasses import dataclass

from gridmend.bus.messages.agent import AgentStatus, Handover
from gridmend.bus.pointmap.gateway import LONGEST_HOLD_S
from gridmend.control.memory.clocks import shift
from gridmend.control.memory.new_model import placed_on
from gridmend.control.memory.upgrade import read_memory, with_id
from gridmend.control.memory.whole import Memory
from gridmend.control.recorder import Recorder
from gridmend.control.states.devices import DeviceStates
from gridmend.control.states.sections import SectionStates
from gridmend.control.telemetry.link import RETRY_S, FieldLink
from gridmend.control.telemetry.sequence import SequenceOfEvents
from gridmend.control.telemetry.state_estimate import StateEstimate

ABSENT_S = 60.0  # an agent that has been silent for this long is told nothing more
# The parts of the memory that are about the grid, and not about one agent:
_TAKEN_OVER = (
    "log", "devices", "sections", "trips", "reports", "grid", "repaired", "sent", "last_moved_s", "transfer", "waivers",
)  # fmt: skip


@dataclass(frozen=True)
class _Received:
    memory: Memory
    message: Handover
    shift_s: float  # from the sender's clock to this agent's


class Standby:
    def __init__(
        self,
        recorder: Recorder,
        memory: Memory,
        link: FieldLink,
        events: SequenceOfEvents,
        estimate: StateEstimate,
        devices: DeviceStates,
        sections: SectionStates,
    ) -> None:
        self._recorder, self._memory, self._link, self._events = recorder, memory, link, events
        self._estimate, self._devices, self._sections, self._network = estimate, devices, sections, estimate.network
        self._held: _Received | None = None
        self._leader: AgentStatus | None = None  # the last word of the agent in charge
        self._peer_s = self._told_s = -math.inf
        self._told: object = None
        self._is_owed = False

    @property
    def revision(self) -> int:
        """Of the newest memory that it holds."""
        return max(self._memory.revision, self._held.memory.revision if self._held else 0)

    def hear_status(self, status: AgentStatus, in_charge: bool) -> None:
        memory, self._peer_s = self._memory, self._recorder.now_s
        if status.revision is not None:
            theirs = {*(tag.id for tag in status.tags), *(block.id for block in status.blocks if block.id)}
            has_other_tags = theirs != memory.restrictions.ids - memory.restrictions.orders.keys()
            self._is_owed |= status.revision < self.revision or has_other_tags or status.stopped != memory.stopped
            if in_charge and status.revision > memory.revision:
                memory.revision = status.revision + 1
        is_older = self._leader and self._leader.session == status.session and self._leader.sequence > status.sequence
        if status.in_charge and not in_charge and not is_older:
            self._leader = status
            mode = memory.restrictions.cap(memory.configured_mode, status.mode)
            if not memory.following and status.revision is not None:  # what it decided alone counts for nothing
                memory.revision = min(memory.revision, status.revision - 1)
            if (memory.following, memory.mode) != (True, mode):
                memory.following, memory.mode = True, mode
                self._recorder.record("followed", leader=status.sender)

    def hear_handover(self, message: Handover, in_charge: bool) -> None:
        memory = self._memory
        try:
            theirs = read_memory(message.memory, self._network)
        except ValueError:  # from a later release. Its status still gives the tags
            self._recorder.counters["handovers_refused"] += 1
            return
        shift_s = self._recorder.now_s - message.time_s
        theirs.restrictions.tags = [
            placed_on(self._network, tag.model_copy(update={"since_s": tag.since_s + shift_s}))
            for tag in theirs.restrictions.tags
        ]
        if memory.restrictions.pool(theirs.restrictions):
            memory.mode = memory.restrictions.cap(memory.mode)
            self._recorder.record("followed", leader=message.sender)
        if not in_charge and not theirs.following and theirs.model == memory.model and theirs.revision > self.revision:
            if self._held and self._held.message.session == message.session:
                shift_s = min(shift_s, self._held.shift_s)  # the message that was least delayed is the best measure
            self._held = _Received(theirs, message, shift_s)

    def tell(self) -> None:
        """Call this once the journal has the memory. It goes out on each change, and again to one who lacks it."""
        recorder, memory = self._recorder, self._memory
        if recorder.now_s > self._peer_s + ABSENT_S:
            return
        news = (memory.revision, memory.restrictions.ids)
        if news != self._told or (self._is_owed and recorder.now_s >= self._told_s + RETRY_S):
            self._told, self._told_s, self._is_owed = news, recorder.now_s, False
            link = {"field_session": self._link.session, "field_offset_s": self._link.offset_s}
            fields = {"memory": memory.model_dump_json(), **link, **recorder.header()}
            recorder.outbox.append(Handover.model_validate(fields))

    def take_over(self) -> bool:
        """This agent has just come into charge. True if it has replaced its memory, and so needs a new snapshot."""
        memory, held, leader = self._memory, self._held, self._leader
        was_following, memory.following, self._held, self._leader = memory.following, False, None, None
        if held:
            self._adopt(held, leader)
        if leader and (leader.revision is None or leader.revision > memory.revision):
            self._make_do_with(leader)
        elif was_following and not leader and not held:
            self._sections.forget()
            memory.restrictions.order(self._recorder.new_id("stop"), "stop")
            self._alarm(
                "Stopped: this agent was on standby before it restarted, and has not heard the other since. "
                "Check the tags, and set a mode."
            )
        return held is not None

    def _adopt(self, held: _Received, leader: AgentStatus | None) -> None:
        memory, theirs, link = self._memory, held.memory, self._link
        is_current = leader and (leader.session, leader.revision) == (held.message.session, theirs.revision)
        if leader and is_current and leader.phase not in ("starting", "blocked") and theirs.log.heard_s is not None:
            # Any event would have made a new revision, so it had heard of none by its last status.
            theirs.log.heard_s = max(theirs.log.heard_s, leader.time_s - LONGEST_HOLD_S)
        is_same_field = held.message.field_session == link.session
        field_by_s = 0.0 if is_same_field else held.shift_s + link.offset_s - held.message.field_offset_s
        shift(theirs, held.shift_s, field_by_s)
        for report in (*memory.reports.latest.values(), *memory.reports.waiting):  # some came after its last word
            known = theirs.reports.latest.get(report.device)
            if known is None or report.happened_s > known.happened_s + (
                RETRY_S if known.action == report.action else 0
            ):
                theirs.reports.waiting.append(report)
        for name in (*_TAKEN_OVER, "revision"):
            setattr(memory, name, getattr(theirs, name))
        if theirs.meters == memory.meters:
            memory.scales, memory.cold_peak = theirs.scales, theirs.cold_peak
        memory.forecasts = theirs.forecasts | memory.forecasts
        memory.mode = memory.restrictions.cap(memory.mode, theirs.mode)
        self._estimate.restore(memory)
        self._recorder.record("followed", leader=held.message.sender)
        self._sections.note_the_unknown()
        self._sections.write_suspects()
        self._events.resume()

    def _make_do_with(self, leader: AgentStatus) -> None:
        """Its last status is newer than any handover. That says what is barred, but not what is sound."""
        network, memory = self._network, self._memory
        memory.revision = leader.revision or memory.revision
        for tag in leader.tags:
            memory.restrictions.place(placed_on(network, with_id(tag)))
        for block in (block for block in leader.blocks if block.id):
            memory.restrictions.block(block)
        if leader.stopped and not memory.stopped:
            memory.restrictions.order(self._recorder.new_id("stop"), "stop")
        left_alone = leader.unavailable.keys() & set(network.commandable) - {*leader.never_close}
        for name in sorted(left_alone):
            self._devices.fail(name, leader.unavailable[name])
        sections, field_s = self._sections, self._recorder.now_s + self._link.offset_s
        sections.forget()
        suspect = {number for name, number in network.section_numbers.items() if name in leader.suspect}
        why = "it was suspect to the agent that was in charge"
        sections.change(suspect - sections.suspect, "it is suspected", why, field_s)
        for line in sorted(network.both_ends.intersection(leader.suspect)):
            sections.blame_line(line, field_s)
        sections.write_suspects()
        if self._estimate.dark_sections:
            self._alarm("This agent lacks the last decisions of the other. What is dead stays so until it is cleared.")

    def _alarm(self, text: str) -> None:
        self._recorder.notice("lease", text, level="alarm")
