"""What the agent may not touch or energize just now."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field

from gridmend.control.location.flags import joined
from gridmend.control.location.unheard import UnheardTrips
from gridmend.control.memory.whole import Memory
from gridmend.control.safety.blocks import Blocked, Blocks
from gridmend.control.states.devices import LEFT_ALONE, DeviceStates
from gridmend.control.states.sections import SectionStates
from gridmend.control.telemetry.points import Points
from gridmend.control.telemetry.state_estimate import StateEstimate
from gridmend.control.telemetry.voltages import Disagreements, Voltages
from gridmend.grid.device_kinds import SWITCH
from gridmend.grid.state import GridState
from gridmend.grid.topology import live_sections, sections_at, sections_behind


@dataclass(frozen=True)
class Constraints:
    # Sections:
    suspect: frozenset[int] = frozenset()
    unproven: frozenset[int] = frozenset()  # dead or perhaps dead, with no evidence that it is sound and no other bar
    on_trial: frozenset[int] = frozenset()  # live, but too lately to move more load onto
    hot: frozenset[int] = frozenset()  # under a hot-line tag
    held: frozenset[int] = frozenset()  # by a person, or perhaps so
    without_supply: frozenset[int] = frozenset()  # the buses of substations that are dark
    # Devices:
    faulted_lines: frozenset[str] = frozenset()  # with a switch at each end
    do_not_operate: frozenset[str] = frozenset()
    local: frozenset[str] = frozenset()
    unknown: frozenset[str] = frozenset()  # stale, of bad quality, moving, or never reported
    may_be_open: frozenset[str] = frozenset()  # they read closed, and may have tripped unheard
    may_be_closed: frozenset[str] = frozenset()  # they read open, and nothing bears that out
    unseen: frozenset[str] = frozenset()  # not telemetered, and taken to be as in the model
    failed: frozenset[str] = frozenset()
    never_close: frozenset[str] = frozenset()
    # A plan may itself end these, by opening one to isolate. So they are not among what it rests on:
    left_alone: frozenset[str] = field(default=frozenset(), compare=False)  # somebody else has moved them
    may_isolate: frozenset[str] = field(default=frozenset(), compare=False)  # of those, the ones that may be opened

    blocks: Blocked = field(default_factory=Blocked)
    voltages: Disagreements = field(default_factory=Disagreements)
    single_phased: frozenset[str] = frozenset()  # open switches on a feeder that may have lost a pole

    @property
    def unavailable(self) -> frozenset[str]:
        return self._out_of_use | self.left_alone

    @property
    def unavailable_to_isolate(self) -> frozenset[str]:
        return self._out_of_use | self.left_alone - self.may_isolate

    @property
    def not_to_close(self) -> frozenset[str]:
        return self.never_close.union(self.voltages.no_supply, self.single_phased)

    @property
    def _out_of_use(self) -> frozenset[str]:
        return self.do_not_operate | self.local | self.unknown | self.unseen | self.failed | self.blocks.devices

    def faulted(self, state: GridState) -> frozenset[int]:
        """The suspect sections, and both sides of each faulted line that is closed."""
        return self.suspect | state.sections_out_for(self.faulted_lines)

    def hazards(self, state: GridState) -> frozenset[int]:
        """The sections that must not be energized even by a switch which is not where it reads."""
        return self.faulted(state).union(self.unproven, self.hot, self.without_supply, self.blocks.sections)

    def barred(self, state: GridState) -> frozenset[int]:
        """What a plan may not energize. That includes each side of a device which reads open and may be closed."""
        network = state.network
        doubtful = (self.unknown & (network.switches.keys() | network.generators.keys())) - state.closed - state.started
        return self.hot.union(
            self.held,
            self.without_supply,
            self.unproven,
            self.blocks.sections,
            self.voltages.back_fed,
            (section for section, _ in self.not_isolated(state)),
            *(sections_at(network, name) for name in doubtful),
        )

    def not_isolated(self, state: GridState) -> Iterator[tuple[int, str]]:
        """The dead sections that only a switch which `may_be_closed` parts from a hazard or a supply, each with it."""
        network = state.network
        live = live_sections(network, state.supply) if self.may_be_closed else frozenset()
        for switch in sorted(self.may_be_closed):
            sides, links = network.switches[switch].sections, state.closed | self.may_be_closed - {switch}
            for near, far in (sides, sides[::-1]):
                beyond = joined(network, [far], range(len(network.sections)), links)
                if near not in live and not beyond.isdisjoint(self.hazards(state) | live):
                    yield near, switch


@dataclass
class Survey:
    """Gathers the constraints from the states, the points and the operators' restrictions."""

    memory: Memory
    points: Points
    voltages: Voltages
    estimate: StateEstimate
    devices: DeviceStates
    sections: SectionStates
    unheard: UnheardTrips
    blocks: Blocks

    def constraints(self, answered: Collection[str] = ()) -> Constraints:
        """As they would be if an operator had said yes to the questions about the `answered` devices."""
        network, state, devices, sections = self.estimate.network, self.estimate.state, self.devices, self.sections
        unknown, unseen, local = self._by_the_points()
        tags = [tag for tag in self.memory.restrictions.tags if network.find(tag.device)]
        untouchable = {tag.device for tag in tags if tag.tag == "do_not_operate"}
        tagged = {tag.device for tag in tags}  # whoever tagged a switch counts on its settings too
        untouchable |= {name for name, relay in network.relays.items() if relay.switch in tagged}
        held, may_be_open = sections.holds.sections(but_for=answered), self.unheard.may_be_open(state)
        without_supply = frozenset[int]().union(*(sections_at(network, source) for source in state.lost))
        # The plan counts on the awaited flags, and no close goes out before they have come.
        unproven = self.estimate.dark_sections - sections.those("sound", "awaited")
        unproven |= sections_behind(network, state.supply, may_be_open)
        single_phased = sections_behind(network, state.supply, devices.those("partly open"))
        return Constraints(
            suspect=sections.suspect,
            unproven=unproven - sections.suspect - without_supply - sections.holds.sections(sections.holds.in_doubt),
            on_trial=sections.those("on trial"),
            hot=frozenset[int]().union(*(sections_at(network, tag.device) for tag in tags if tag.tag == "hot_line")),
            held=held,
            without_supply=without_supply,
            faulted_lines=frozenset(sections.faulted_lines),
            do_not_operate=frozenset(untouchable),
            local=local,
            unknown=unknown | devices.doubted,
            may_be_open=may_be_open,
            may_be_closed=devices.those("reads open").difference(answered),
            unseen=unseen,
            failed=frozenset(devices.failed),
            never_close=sections.never_close,
            left_alone=devices.those(*LEFT_ALONE) - devices.those("perhaps undone").intersection(answered),
            may_isolate=devices.those("moved by somebody else") & state.closed,
            blocks=self.blocks.blocked(),
            voltages=self.voltages.lasting,
            single_phased=frozenset(name for one in single_phased for name in network.sections[one].switches)
            - state.closed,
        )

    def _by_the_points(self) -> tuple[frozenset[str], frozenset[str], frozenset[str]]:
        """The devices whose position is unknown, those that have none, and those in local control."""
        network, unknown, unseen, local = self.estimate.network, set[str](), set[str](), set[str]()
        for name in network.commandable:
            point, kind = self.points.status[name], network.kinds[name]
            if point.local:
                local.add(name)
            if not point.good or point.moving:
                unknown.add(name)
            elif not kind.is_reported(point):
                (unknown if kind is SWITCH and name not in network.locked else unseen).add(name)
        return frozenset(unknown), frozenset(unseen), frozenset(local)
