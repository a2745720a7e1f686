"""What a trip makes suspect beyond what its flags point to. Each function gives sections, and why."""

from collections.abc import Iterator

from gridmend.control.location.flags import joined
from gridmend.control.memory.findings import Trip
from gridmend.control.memory.whole import Sent
from gridmend.control.telemetry.points import Points
from gridmend.grid.network import Network
from gridmend.grid.state import GridState
from gridmend.grid.topology import live_sections, trace


def beyond_open_switches(
    trip: Trip, after: GridState, points: Points, sent: Sent | None, earliest_s: float
) -> Iterator[tuple[set[int], str]]:
    """One may have closed unheard, or be the fault itself. A far side that was live would have tripped too."""
    network, dead = after.network, _wholly_dead(after)
    closing = sent.command.device if sent and sent.moved_s is None and sent.command.action == "close" else None
    for name in sorted({name for one in trip.sections for name in network.sections[one].switches} - trip.closed):
        flag, sides = points.status[name].flag, network.switches[name].sections
        may_have_closed = name == closing or flag.rose_s >= earliest_s
        is_damaged = flag.quality in ("bad", "stale") and not trip.suspect.isdisjoint(sides)
        if may_have_closed and (beyond := joined(network, sides, dead - trip.sections, trip.closed)):
            yield beyond, f"{name} may have closed onto it, though it read open"
        elif is_damaged and (beyond := dead.intersection(sides) - trip.suspect):
            yield beyond, f"the fault may be on {name}, whose flag has gone bad"


def around_dead_switches(trip: Trip, before: GridState) -> Iterator[tuple[set[int], str]]:
    """A switch that was taken to be dead has tripped. So current came from somewhere, in some direction."""
    network, dead = before.network, _wholly_dead(before)
    for name in trip.devices:
        if name in network.switches and dead.issuperset(sides := network.switches[name].sections):
            yield joined(network, sides, dead, trip.closed), f"{name} has tripped, though it had no known supply"


def behind_the_last_close(trip: Trip) -> Iterator[tuple[set[int], str]]:
    """The agent's own close has tripped while it was not listening. A flag may have risen and reset itself unseen."""
    if trip.in_a_gap and (energized := trip.energized & trip.sections - trip.suspect):
        yield energized, f"closing {trip.closed_onto} onto it has tripped, and its flags were not heard in time"


def lines_at_fault(network: Network, trip: Trip) -> dict[int, str]:
    """The suspect sections that are only a bus, each with the line that fed it, which has a switch at each end.

    The fault is taken to be on that line. If closing onto the bus trips again, the bus itself is suspect.
    """
    bare = [one for one in sorted(trip.suspect - trip.energized) if not network.sections[one].branches]
    bare = [one for one in bare if network.fuses.isdisjoint(network.sections[one].switches)]
    if not (network.both_ends and bare) or trip.back_fed:
        return {}
    supply, found = trace(network, trip.closed, trip.started, trip.lost), {}
    for section in bare if supply.loops.isdisjoint(trip.flags) else ():
        first, *others = {supply.parent.get(zone, ("", 0))[0] for zone in network.sections[section].zones}
        if first in network.both_ends and not others:
            found[section] = first
    return found


def _wholly_dead(state: GridState) -> set[int]:
    return set(range(len(state.network.sections))) - live_sections(state.network, state.supply)
