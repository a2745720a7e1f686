"""What each relay would see of each fault behind it, in any state of the grid."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from gridmend.grid.flow import Flow
from gridmend.grid.network import Floats, Indices, Mask
from gridmend.grid.protection.fault_currents import FaultCurrents
from gridmend.grid.protection.faults import Faults, end_buses
from gridmend.grid.protection.settings import SettingTable
from gridmend.grid.screening.reduction import Reduction
from gridmend.grid.state import GridState

_REMEMBERED = 64  # states


class Sightings(NamedTuple):
    """One entry for each fault and each relay between it and its source."""

    fault: Indices
    relay: Indices
    multiple: Floats  # of its pickup that the relay sees, by group. NaN if it has no element for such a fault

    def in_groups(self, active: Indices) -> Floats:
        return self.multiple[np.arange(len(self.relay)), active[self.relay]]

    def joined(self, kept: Mask, more: "Sightings") -> "Sightings":
        return Sightings(
            np.concatenate([self.fault[kept], more.fault]),
            np.concatenate([self.relay[kept], more.relay]),
            np.concatenate([self.multiple[kept], more.multiple]),
        )


class FaultStudy:
    def __init__(self, reduction: Reduction, normal: Flow) -> None:
        self.network, self._reduction = normal.network, reduction
        self.table, self.faults = SettingTable(self.network), Faults.at(self.network, end_buses(self.network))
        self._currents = FaultCurrents(reduction, self.faults)
        self._relay_on = {relay.switch: number for number, relay in enumerate(self.table.relays)}
        self._normal_state = normal_state = GridState.normal(self.network)
        self._normal = self._sight(self._currents, normal_state, normal.controls.taps, normal_state.supply.live)
        self._known: dict[object, Sightings] = {}

    def sightings(self, state: GridState, taps: Mapping[str, int]) -> Sightings:
        """A bus on its normal path keeps its normal fault current, whatever the taps, as it does from day to day."""
        key = (state.closed, state.started, state.lost, frozenset(taps.items()))
        if key not in self._known:
            moved = self._moved_zones(state)
            as_normal = (state.supply.live & ~moved)[self.faults.zone[self._normal.fault]]
            self._known[key] = self._normal.joined(as_normal, self._sight(self._currents, state, taps, moved))
            if len(self._known) > _REMEMBERED:
                del self._known[next(iter(self._known))]
        return self._known[key]

    def at_buses(self, buses: tuple[int, ...], state: GridState, taps: Mapping[str, int]) -> Sightings:
        """Of the faults that `Faults.at` lists for any buses."""
        currents = FaultCurrents(self._reduction, Faults.at(self.network, buses))
        return self._sight(currents, state, taps, state.supply.live)

    def _moved_zones(self, state: GridState) -> Mask:
        """The live ones that are not on their normal path."""
        supply, normal = state.supply, self._normal_state.supply
        moved: set[int] = set()
        for zone, source in supply.source.items():
            parent = supply.parent.get(zone)
            if (
                source != normal.source.get(zone)
                or parent != normal.parent.get(zone)
                or (parent and parent[1] in moved)
            ):
                moved.add(zone)
        return np.isin(np.arange(len(supply.live)), list(moved))

    def _sight(self, currents: FaultCurrents, state: GridState, taps: Mapping[str, int], zones: Mask) -> Sightings:
        table, faults = self.table, currents.faults
        fault, relay, sign = self._pairs(faults, state, zones)
        if not len(fault):
            return Sightings(fault, relay, np.zeros((0, table.phase_a.shape[1])))
        phase_a, residual_a = currents.through(state, taps, fault, relay, table.relays)
        phase_pickup, ground_pickup = table.phase_a[relay], table.ground_a[relay]
        has_ground = (faults.against[fault] < 0)[:, None] & np.isfinite(ground_pickup)
        # Behind a delta winding a ground fault has no residual, and is left to the phase element.
        to_ground = np.maximum(
            residual_a[:, None] / ground_pickup, phase_a[:, None] / np.maximum(phase_pickup, ground_pickup)
        )
        multiple = np.where(has_ground, to_ground, phase_a[:, None] / phase_pickup)
        multiple[table.direction[relay] * sign[:, None] < 0] = 0
        return Sightings(fault, relay, np.where(has_ground | np.isfinite(phase_pickup), multiple, np.nan))

    def _pairs(self, faults: Faults, state: GridState, zones: Mask) -> Indices:
        """Three rows: each fault in these zones, each relay on its way, and +1 if that is fed at its first bus."""
        network, supply = self.network, state.supply
        on_the_way: dict[int, tuple[tuple[int, int], ...]] = {}
        for zone, (switch, near) in supply.parent.items():
            on_the_way[zone] = on_the_way.get(near, ())
            unit = network.generators.get(supply.source[zone])
            if switch in self._relay_on and (unit is None or unit.fault_a):
                sign = 1 if (near, zone) in network.switches[switch].poles else -1
                on_the_way[zone] += ((self._relay_on[switch], sign),)
        wanted = np.flatnonzero(
            zones[faults.zone] & (supply.live[network.node_zone[faults.against]] | (faults.against < 0))
        )
        places = zip(wanted.tolist(), faults.zone[wanted].tolist(), strict=True)
        pairs = [(fault, *relay) for fault, zone in places for relay in on_the_way.get(zone, ())]
        return np.array(pairs, dtype=np.intp).reshape(-1, 3).T
