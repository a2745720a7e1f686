"""The field's overcurrent relays and fuses. They know no margins and no time curves: a pickup is reached, or not."""

import numpy as np

from gridmend.grid.flow import Flow
from gridmend.grid.opendss.power_flow import PowerFlow
from gridmend.grid.protection.pickups import PickupLimits
from gridmend.grid.state import GridState


class Relays:
    def __init__(self, power_flow: PowerFlow) -> None:
        self._network, self._study, normal = power_flow.network, power_flow.fault_study, power_flow.normal
        self._pickups = (
            PickupLimits.of(normal, margin=1.0).excusing(GridState.normal(self._network), normal)
            if self._study
            else None
        )
        self._taps = normal.controls.taps

    def tripped_by_load(self, state: GridState, flow: Flow) -> str | None:
        """The switch of the relay furthest over its pickup. One that the normal load exceeds puts up with that."""
        self._taps = flow.controls.taps
        over = self._pickups.violations(state, flow) if self._pickups and flow.converged else []
        switches = (self._network.relays[one.element].switch for one in over)
        return next((switch for switch in switches if switch in state.closed), None)

    def blind_to(self, state: GridState, branch: str) -> set[str]:
        """The switches whose relays miss the weakest fault at either end of a branch. Secondaries are left out."""
        network, study = self._network, self._study
        buses = tuple(bus for bus in network.branches[branch].buses if network.bus_kv[bus] >= network.min_kv)
        zones = [zone for section in network.sections_of(branch) for zone in network.sections[section].zones]
        if not study or not state.supply.live[zones].any():
            return set()
        sightings = study.at_buses(buses, state, self._taps)
        is_blind = sightings.in_groups(study.table.active(state.groups)) < 1
        return {study.table.relays[relay].switch for relay in np.unique(sightings.relay[is_blind]).tolist()}
