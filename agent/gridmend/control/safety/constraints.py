"""What the agent may not touch or energize just now."""

from dataclasses import dataclass, field

from gridmend.control.memory.whole import Memory
from gridmend.control.safety.blocks import Blocked
from gridmend.control.telemetry.points import Points
from gridmend.control.telemetry.state_estimate import StateEstimate
from gridmend.grid.state import GridState
from gridmend.grid.topology import sections_at, sections_behind


@dataclass(frozen=True)
class Constraints:
    # Sections:
    suspect: frozenset[int] = frozenset()
    unproven: frozenset[int] = frozenset()  # dead or perhaps dead, with no evidence that it is sound and no other bar
    hot: frozenset[int] = frozenset()  # under a hot-line tag
    switched_out: frozenset[int] = (
        frozenset()
    )  # dead by an operator's hand or by shedding, or a substation without supply
    # Devices:
    faulted_lines: frozenset[str] = frozenset()  # with a switch at each end
    do_not_operate: frozenset[str] = frozenset()
    local: frozenset[str] = frozenset()
    unknown: frozenset[str] = frozenset()  # stale, of bad quality, moving, or never reported
    may_be_open: frozenset[str] = frozenset()  # they read closed, and may have tripped unheard
    unseen: frozenset[str] = frozenset()  # not telemetered, and taken to be as in the model
    manual: frozenset[str] = frozenset()
    failed: frozenset[str] = frozenset()
    never_close: frozenset[str] = frozenset()
    blocks: Blocked = field(default_factory=Blocked)

    @property
    def unavailable(self) -> frozenset[str]:
        return (
            self.do_not_operate
            | self.local
            | self.unknown
            | self.unseen
            | self.manual
            | self.failed
            | self.blocks.devices
        )

    def faulted(self, state: GridState) -> frozenset[int]:
        """The suspect sections, and both sides of each faulted line that is closed."""
        return self.suspect | state.sections_out_for(self.faulted_lines)

    def barred(self, state: GridState) -> frozenset[int]:
        """What a plan may not energize. That includes each side of a device which reads open and may be closed."""
        network = state.network
        doubtful = (self.unknown & (network.switches.keys() | network.generators.keys())) - state.closed - state.started
        return self.hot.union(
            self.switched_out, self.unproven, self.blocks.sections, *(sections_at(network, name) for name in doubtful)
        )


def constraints_of(
    memory: Memory, points: Points, estimate: StateEstimate, may_be_open: frozenset[str], blocks: Blocked
) -> Constraints:
    network, state, findings = estimate.network, estimate.state, memory.findings
    unknown, unseen, local = set(memory.doubted), set[str](), set[str]()
    for name in network.commandable:
        point = points.status[name]
        position = point.held if name in network.regulators or name in network.capacitors else point.closed
        relay = network.relays.get(name)
        if point.local:
            local.add(name)
        if not point.good or point.moving:
            unknown.add(name)
        elif (point.group if relay else position) is None:
            (unknown if name in network.switches and name not in network.locked else unseen).add(name)
    tags = [tag for tag in memory.restrictions.tags if network.find(tag.device)]
    hot = [sections_at(network, tag.device) for tag in tags if tag.tag == "hot_line"]
    untouchable = {tag.device for tag in tags if tag.tag == "do_not_operate"}
    tagged = {tag.device for tag in tags}  # whoever tagged a switch counts on its settings too
    untouchable |= {name for name, relay in network.relays.items() if relay.switch in tagged}
    switched_out = frozenset(memory.shed).union(*memory.manual.values(), *(sections_at(network, s) for s in state.lost))
    # The plan counts on the awaited flags, and no close goes out before they have come.
    unproven = estimate.dark_sections.difference(findings.evidence(), findings.awaited)
    unproven |= sections_behind(network, state.supply, may_be_open)
    return Constraints(
        suspect=findings.suspect,
        unproven=unproven - findings.suspect - switched_out,
        hot=frozenset[int]().union(*hot),
        switched_out=switched_out,
        faulted_lines=frozenset(findings.lines),
        do_not_operate=frozenset(untouchable),
        local=frozenset(local),
        unknown=frozenset(unknown),
        may_be_open=may_be_open,
        unseen=frozenset(unseen),
        manual=frozenset(memory.manual),
        failed=frozenset(memory.failed),
        never_close=frozenset(findings.never_close),
        blocks=blocks,
    )
