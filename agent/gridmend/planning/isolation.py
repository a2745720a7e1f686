"""Which switches to open around a fault. This is a graph search, so isolation never waits for a solver."""

from collections.abc import Collection

from gridmend.grid.state import GridState


def fault_area(state: GridState, faulted: Collection[int], unavailable: Collection[str] = ()) -> frozenset[int]:
    """The faulted sections, and those that a closed switch which cannot be opened joins to them."""
    network = state.network
    area, frontier = set(faulted), list(faulted)
    while frontier:
        for name in network.sections[frontier.pop()].switches:
            if name in state.closed and (name in unavailable or name in network.locked):
                beyond = set(network.switches[name].sections) - area
                area |= beyond
                frontier += beyond
    return frozenset(area)


def reachable_zones(state: GridState, barred: Collection[int], unavailable: Collection[str] = ()) -> set[int]:
    """The zones that some path could feed from a substation or a generator without entering a barred section."""
    network = state.network

    def usable(name: str) -> bool:
        return name in state.closed or name in state.started or not (name in unavailable or name in network.locked)

    roots = [source for name, source in network.sources.items() if name not in state.lost]
    roots += [unit for name, unit in network.generators.items() if usable(name)]
    frontier = [zone for root in roots for zone in network.zones_of(root.nodes)]
    frontier = [zone for zone in frontier if network.zone_section[zone] not in barred]
    reached = set(frontier)
    while frontier:
        for switch, far in network.zone_poles[frontier.pop()]:
            if far not in reached and usable(switch) and network.zone_section[far] not in barred:
                reached.add(far)
                frontier.append(far)
    return reached


def isolating_switches(state: GridState, faulted: Collection[int], unavailable: Collection[str] = ()) -> list[str]:
    """The closed switches between the fault area and anything that could be energized, live ones first.

    A switch to a lateral that no source can reach stays closed: opening it would only delay the restoration.
    """
    network = state.network
    area = fault_area(state, faulted, unavailable)
    reached = reachable_zones(state, area, unavailable) if area else set()
    beyond = {
        name: far
        for section in sorted(area)
        for zone in network.sections[section].zones
        for name, far in network.zone_poles[zone]
        if name in state.closed and far in reached
    }
    return sorted(beyond, key=lambda name: not state.supply.live[beyond[name]])
