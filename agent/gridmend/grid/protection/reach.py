"""Every live bus is in reach: some relay or fuse between it and its source sees a fault there, with a margin."""

from dataclasses import dataclass, replace

import numpy as np

from gridmend.grid.flow import Flow
from gridmend.grid.limits.violation import LOADING_TOLERANCE, Violation, worst_of_each
from gridmend.grid.network import Floats
from gridmend.grid.protection.fault_study import FaultStudy, Sightings
from gridmend.grid.state import GridState


@dataclass(frozen=True, eq=False)
class ReachLimits:
    study: FaultStudy
    least: Floats  # by fault, the multiple of its pickup that a relay must see

    @classmethod
    def of(cls, study: FaultStudy) -> "ReachLimits":
        return cls(study, np.full(len(study.faults.node), study.network.case.protection.reach))

    def violations(self, state: GridState, flow: Flow) -> list[Violation]:
        """The worst in each section. The loop of a closed transfer is judged by the states on either side of it."""
        if state.new_loops:
            return []
        study, sightings = self.study, self.study.sightings(state, flow.controls.taps)
        best, found = self._best(state, sightings), []
        for fault in worst_of_each(self.least - best, state.network.zone_section[study.faults.zone]):
            seeing = (sightings.fault == fault) & (sightings.in_groups(study.table.active(state.groups)) == best[fault])
            relay = study.table.relays[sightings.relay[seeing][-1]].name
            multiples = float(best[fault]), float(self.least[fault])
            found.append(Violation("reach", relay, fault, *multiples, fault=study.faults.describe(fault)))
        return found

    def excusing(self, state: GridState, flow: Flow) -> "ReachLimits":
        """What is out of reach in this state may stay so, and get no worse."""
        best = self._best(state, self.study.sightings(state, flow.controls.taps))
        return replace(self, least=np.where(best < self.least, best * (1 - LOADING_TOLERANCE), self.least))

    def groups_that_see(self, fault: int, state: GridState, flow: Flow) -> dict[str, list[bool]]:
        """For each relay on the way to a fault, which of its groups have it in reach."""
        sightings, seeing = self.study.sightings(state, flow.controls.taps), {}
        for pair in np.flatnonzero(sightings.fault == fault).tolist():
            relay = self.study.table.relays[sightings.relay[pair]]
            seeing[relay.name] = (sightings.multiple[pair, : len(relay.groups)] >= self.least[fault]).tolist()
        return seeing

    def _best(self, state: GridState, sightings: Sightings) -> Floats:
        """By fault, the most that any relay sees. It is NaN where there are no settings, and passes every test."""
        best = np.full(len(self.least), np.nan)
        np.fmax.at(best, sightings.fault, sightings.in_groups(self.study.table.active(state.groups)))
        return best
