"""What a trip makes suspect beyond what its flags point to, and which flags an earlier trip leaves to it."""

from collections.abc import Callable, Collection, Iterator

from gridmend.control.location.flags import joined
from gridmend.control.memory.trips import Trip
from gridmend.control.telemetry.points import Points
from gridmend.grid.network import Network
from gridmend.grid.state import GridState
from gridmend.grid.topology import Supply, live_sections, newly_live, sections_fed_by


def beyond_open_switches(
    before: GridState,
    after: GridState,
    suspect: Collection[int],
    points: Points,
    may_have_closed: Callable[[str], bool],
) -> Iterator[tuple[set[int], str]]:
    """One may have closed unheard, or be the fault itself. A far side that was live would have tripped too."""
    network, dead, dropped = after.network, _wholly_dead(after), newly_live(after.network, after.supply, before.supply)
    for name in sorted({name for one in dropped for name in network.sections[one].switches} - before.closed):
        sides = network.switches[name].sections
        is_damaged = points.status[name].flag_quality in ("bad", "stale") and any(one in suspect for one in sides)
        if may_have_closed(name) and (beyond := joined(network, sides, dead - dropped, before.closed)):
            yield beyond, f"{name} may have closed onto it, though it read open"
        elif is_damaged and (beyond := dead.intersection(sides).difference(suspect)):
            yield beyond, f"the fault may be on {name}, whose flag has gone bad"


def around_dead_switches(trip: Trip, before: GridState) -> Iterator[tuple[set[int], str]]:
    """A switch that was taken to be dead has tripped. So current came from somewhere, in some direction."""
    network, dead = before.network, _wholly_dead(before)
    for name in trip.devices:
        if name in network.switches and dead.issuperset(sides := network.switches[name].sections):
            yield joined(network, sides, dead, trip.closed), f"{name} has tripped, though it had no known supply"


def lines_at_fault(network: Network, supply: Supply, trip: Trip, suspect: Collection[int]) -> dict[int, str]:
    """The suspect sections that are only a bus, each with the line that fed it, which has a switch at each end.

    The fault is taken to be on that line. If closing onto the bus trips again, the bus itself is suspect.
    """
    bare = [one for one in sorted(suspect) if not network.sections[one].branches]
    bare = [one for one in bare if network.fuses.isdisjoint(network.sections[one].switches)]
    if not (network.both_ends and bare) or trip.back_fed or not supply.loops.isdisjoint(trip.flags):
        return {}
    found = {}
    for section in bare:
        first, *others = {supply.parent.get(zone, ("", 0))[0] for zone in network.sections[section].zones}
        if first in network.both_ends and not others:
            found[section] = first
    return found


def on_the_way_to(network: Network, supply: Supply, sections: Collection[int]) -> set[str]:
    """The switches between a source and these sections."""
    return {name for one in sections for zone in network.sections[one].zones for name, _ in supply.upstream(zone)}


def may_be_back_fed(network: Network, supply: Supply, trip: Trip, switch: str, points: Points) -> bool:
    """Whether a machine behind the switch could have raised its flag, by feeding a fault before it.

    A standby unit counts if it was running at the trip, or does not report whether it is.
    """
    running = {*trip.started, *(name for name in network.generators if points.status[name].closed is None)}
    buses = [unit.bus for name, unit in network.generators.items() if name in running]
    buses += [unit.bus for unit in network.ders if unit.name.startswith("Generator.")]
    return not sections_fed_by(network, supply, switch).isdisjoint(network.bus_section[buses].tolist())


def _wholly_dead(state: GridState) -> set[int]:
    return set(range(len(state.network.sections))) - live_sections(state.network, state.supply)
