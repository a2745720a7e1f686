"""Load must not trip a relay: each phase current and the residual current stay under the pickup, with a margin."""

from dataclasses import dataclass, replace

import numpy as np

from gridmend.grid.flow import Flow
from gridmend.grid.limits.violation import LOADING_TOLERANCE, PICKUPS, Violation
from gridmend.grid.network import Floats, Indices
from gridmend.grid.protection.settings import SettingTable
from gridmend.grid.state import GridState


@dataclass(frozen=True, eq=False)
class PickupLimits:
    table: SettingTable
    wires: Indices  # three for each relay, at the first bus of its switch; -1 for a phase that it lacks
    most_a: Floats  # by relay, group and element, which is 0 for phase and 1 for ground

    @classmethod
    def of(cls, normal: Flow, margin: float | None = None) -> "PickupLimits":
        """By default, with the case's margin."""
        network, table = normal.network, SettingTable(normal.network)
        wires = np.full((len(table.relays), 3), -1, dtype=np.intp)
        for row, relay in zip(wires, table.relays, strict=True):
            nodes = network.branches[relay.switch].terminals[0]
            phases = [wire for wire, node in enumerate(nodes) if node >= 0 and network.is_phase[node]][:3]
            row[: len(phases)] = np.add(phases, normal.wires.start[relay.switch])
        pickups_a = np.stack([table.phase_a, table.ground_a], axis=2)
        return cls(table, wires, pickups_a / (margin or network.case.protection.load_margin))

    def currents(self, flow: Flow) -> tuple[Floats, Floats]:
        """By relay: the amps of each element, and the direction of the power, which is +1 from its first bus."""
        has_phase, nodes = self.wires >= 0, flow.wires.node[self.wires]
        amps = flow.amps[self.wires] * has_phase
        direction = np.sign((flow.volts_pu[nodes] * amps.conj()).real.sum(axis=1))
        return np.column_stack([np.abs(amps).max(axis=1), np.abs(amps.sum(axis=1))]), direction

    def limits_a(self, direction: Floats) -> Floats:
        """As `most_a`, and +∞ for a group that looks the other way."""
        looks_away = self.table.direction * direction[:, None] < 0
        return np.where(looks_away[:, :, None], np.inf, self.most_a)

    def violations(self, state: GridState, flow: Flow) -> list[Violation]:
        """The one that is furthest over its limit comes first."""
        amps, direction = self.currents(flow)
        most_a = self.limits_a(direction)[np.arange(len(amps)), self.table.active(state.groups)]
        over = sorted(np.argwhere(amps > most_a).tolist(), key=lambda at: -amps[*at] / most_a[*at])
        names = [relay.name for relay in self.table.relays]
        return [Violation(PICKUPS[at[1]], names[at[0]], -1, float(amps[*at]), float(most_a[*at])) for at in over]

    def excusing(self, state: GridState, flow: Flow, slight: bool = True) -> "PickupLimits":
        """What is exceeded in this flow may stay so, in the same group. See `OperatingLimits.excusing`."""
        most_a, active = self.most_a.copy(), self.table.active(state.groups)
        for one in self.violations(state, flow):
            if slight or one.value > one.limit * (1 + LOADING_TOLERANCE):
                relay = self.table.number[one.element]
                most_a[relay, active[relay], PICKUPS.index(one.kind)] = one.value * (1 + LOADING_TOLERANCE)
        return replace(self, most_a=most_a)
