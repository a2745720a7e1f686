"""The utility's own blocks: inhibits, the field's hot-line tags, each feeder's mode, and a time limit on `auto`."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache

from gridmend.bus.messages.agent import Block
from gridmend.control.memory.trips import Trip
from gridmend.control.memory.whole import Memory
from gridmend.control.recorder import Recorder
from gridmend.control.settings import Settings
from gridmend.control.states.sections import SectionStates
from gridmend.control.telemetry.points import Points
from gridmend.control.telemetry.state_estimate import StateEstimate
from gridmend.errors import some
from gridmend.grid.topology import section_names, sections_at, sections_fed_by

THE_FIELD = "the field"
SHEDDING_S = 60.0  # an inhibit may come this long after the trip that it explains
_MODES = {"off": "is off", "help": "only gives help", "advisory": "is in advisory mode", "auto": "is in auto mode"}


@dataclass(frozen=True)
class Cover:
    """What one block forbids."""

    block: Block
    sections: frozenset[int]  # to energize
    devices: frozenset[str]  # to operate


@dataclass(frozen=True)
class Blocked:
    """What all the blocks forbid."""

    covers: tuple[Cover, ...] = ()

    @property
    def sections(self) -> frozenset[int]:
        return frozenset[int]().union(*(cover.sections for cover in self.covers))

    @property
    def devices(self) -> frozenset[str]:
        return frozenset[str]().union(*(cover.devices for cover in self.covers))


class Blocks:
    def __init__(
        self,
        recorder: Recorder,
        settings: Settings,
        memory: Memory,
        points: Points,
        estimate: StateEstimate,
        sections: SectionStates,
    ) -> None:
        self._recorder, self._memory, self._points = recorder, memory, points
        self._estimate, self._sections, self._network = estimate, sections, estimate.network
        limit = Block(kind="auto_limit", for_s=settings.auto_for_s, operator="--auto-for-s")
        self._configured = [described(limit)] * (settings.auto_for_s is not None)
        self._of_the_field: list[Block] = []
        self._normally_fed = cache(lambda device: sections_fed_by(self._network, estimate.normal.supply, device))
        self._fallen_back_s: float | None = None  # the event for which that has been announced

    @property
    def in_force(self) -> list[Block]:
        return [*self._memory.restrictions.blocks, *self._of_the_field, *self._configured]

    @property
    def auto_until_s(self) -> float:
        limits_s = [block.for_s for block in self.in_force if block.for_s is not None]
        event_s = self._memory.trips.event_s
        return math.inf if event_s is None else event_s + min(limits_s, default=math.inf)

    def review(self) -> None:
        """Call this while the states are up to the events."""
        self._follow_the_field()
        memory, now_s = self._memory, self._recorder.now_s
        inhibited = [block for block in self.in_force if block.kind == "inhibit"]
        for trip in memory.trips.trips if inhibited else ():
            is_recent = now_s < trip.located_s + SHEDDING_S and not trip.is_flagged
            if is_recent and any(self._sections.of_trip(trip.number) & self._covered(block) for block in inhibited):
                self._take_as_shed(trip)
        is_late = self._recorder.is_due(self.auto_until_s) and memory.mode == "auto" and self._sections.has_fault
        if is_late and self._fallen_back_s != memory.trips.event_s:
            self._fallen_back_s = memory.trips.event_s
            self._recorder.notice(
                "approval", "The time for auto is over. From here on, steps need approval.", level="warning"
            )

    def blocked(self) -> Blocked:
        network, covers = self._network, []
        for block in self.in_force:
            if block.kind == "auto_limit" or block.mode == "advisory":
                continue
            sections = self._covered(block)
            touching = {name for name in network.commandable if self._side_of(name) & sections}
            ties = touching & network.switches.keys() - network.normally_closed
            if block.kind == "hot_line":
                devices = ties | {name for name in touching if self._switch_of(name) == block.device}
            elif block.mode == "help":
                devices = touching.difference(ties, network.regulators, network.capacitors, network.relays)
            else:
                devices = touching
            covers.append(Cover(block, sections, frozenset(devices)))
        return Blocked(tuple(covers))

    def why_approval(self, devices: Iterable[str]) -> str:
        """What keeps these devices from being operated in `auto`, as a sentence. Empty if nothing does."""
        if self._recorder.now_s >= self.auto_until_s:
            return "The time for auto is over."
        advisory = [block for block in self.in_force if block.mode == "advisory"]
        touched = frozenset[int]().union(*map(self._side_of, devices)) if advisory else frozenset()
        return next((block.text for block in advisory if touched & self._covered(block)), "")

    def _take_as_shed(self, trip: Trip) -> None:
        """The trip was load shedding, and no fault. What it left dead is for an operator to bring back."""
        states, sections = self._sections, self._sections.of_trip(trip.number)
        states.change(sections, "its evidence is lost")
        for device in trip.devices:
            states.holds.lift(device)
        states.holds.place(trip.devices[0], sections, "Its load was shed")
        states.write_suspects()
        text = f"{some(trip.devices)} opened under an inhibit with no fault flag. That load is shed, and stays off."
        self._recorder.notice("switching", text, trip.devices[0], "alarm")

    def _follow_the_field(self) -> None:
        now = [
            self._field_block(kind, device)
            for device, point in self._points.status.items()
            for kind, is_on in (("hot_line", point.hot_line), ("inhibit", point.inhibit))
            if is_on
        ]
        for block in now:
            if block not in self._of_the_field:
                self._recorder.notice("operator", block.text, block.device, "warning")
        for block in self._of_the_field:
            if block not in now:
                self._recorder.notice("operator", f"Lifted: {block.text}", block.device)
        self._of_the_field = now

    def _field_block(self, kind: str, device: str) -> Block:
        note = "its point is on, or cannot be read"
        block = described(Block.model_validate({"kind": kind, "device": device, "operator": THE_FIELD, "note": note}))
        barred = section_names(self._network, self._covered(block)) if kind == "hot_line" else ()
        return block.model_copy(update={"sections": barred})

    def _covered(self, block: Block) -> frozenset[int]:
        """What its device normally feeds. An inhibit, and a feeder that is off, also cover what it feeds now."""
        network, device = self._network, self._network.find(block.device or "")
        if not device:
            return frozenset(range(len(network.sections)) if block.device is None else ())
        if block.kind == "hot_line":  # the crew may be anywhere that it protects
            return self._normally_fed(device) | sections_at(network, device)
        is_whole = block.kind == "inhibit" or block.mode == "off"
        return self._normally_fed(device).union(
            sections_fed_by(network, self._estimate.state.supply, device) if is_whole else ()
        )

    def _side_of(self, device: str) -> frozenset[int]:
        """The sections by which a device belongs to a feeder."""
        switch = self._network.switches.get(self._switch_of(device))
        return frozenset(switch.sections) if switch else sections_at(self._network, device)

    def _switch_of(self, device: str) -> str:
        return relay.switch if (relay := self._network.relays.get(device)) else device


def described(block: Block) -> Block:
    where = f"the feeder of {block.device}" if block.device else "the area"
    what = {
        "inhibit": f"Restoration is inhibited in {where}",
        "hot_line": f"{block.device} has a hot-line tag",
        "mode": f"The feeder of {block.device} {_MODES[block.mode or 'auto']}",
        "auto_limit": f"Auto falls back to advisory {block.for_s or 0:g} s after a fault",
    }[block.kind]
    return block.model_copy(update={"text": f"{what}, by {block.operator}{block.note and ': '}{block.note[:1000]}."})
