"""Which switches to open around a fault. This is a graph search, so isolation never waits for a solver."""

from collections.abc import Collection

import numpy as np

from gridmend.grid.network import Mask
from gridmend.grid.state import GridState
from gridmend.grid.topology import joined_to, zones_behind


def fault_area(state: GridState, suspect: Collection[int], unavailable: Collection[str] = ()) -> frozenset[int]:
    """The faulted and suspect sections, and those that a closed switch which cannot be opened joins to them."""
    stuck = state.closed & state.network.locked.union(unavailable)
    return joined_to(state.network, state.faulted_sections.union(suspect), stuck)


def reachable_zones(state: GridState, barred: Collection[int], unavailable: Collection[str] = ()) -> Mask:
    """The zones that some path could feed from a substation or a generator without entering a barred section."""
    network, supply = state.network, state.supply
    shut = network.locked.union(unavailable, state.faults & network.both_ends) - state.closed - state.started
    is_barred = np.isin(network.zone_section, list(barred))
    reached = supply.live.copy()
    reached[list(zones_behind(supply, np.flatnonzero(is_barred & supply.live).tolist()))] = False
    units = (unit for name, unit in (network.sources | network.generators).items() if name not in shut | state.lost)
    edge = [zone for unit in units for zone in network.zones_of(unit.nodes)]
    for zone in np.flatnonzero(~reached).tolist():
        edge += [zone for name, far in network.zone_poles[zone] if reached[far] and name not in shut]
    for zone in edge:
        if not (reached[zone] or is_barred[zone]):
            reached[zone] = True
            edge += [far for name, far in network.zone_poles[zone] if name not in shut]
    return reached


def isolating_switches(state: GridState, suspect: Collection[int], unavailable: Collection[str] = ()) -> list[str]:
    """The closed switches between the fault area and anything that could be energized, live ones first.

    A switch to a lateral that no source can reach stays closed: opening it would only delay the restoration.
    A faulted line with a switch at each end is opened itself.
    """
    network = state.network
    lines = sorted((state.faults & network.both_ends & state.closed).difference(network.locked, unavailable))
    state = state.moved(False, closed=state.closed.difference(lines)) if lines else state
    area = fault_area(state, suspect, unavailable)
    reached = reachable_zones(state, area, unavailable)
    beyond = {
        name: far
        for section in sorted(area)
        for zone in network.sections[section].zones
        for name, far in network.zone_poles[zone]
        if name in state.closed and reached[far]
    }
    return lines + sorted(beyond, key=lambda name: not state.supply.live[beyond[name]])
