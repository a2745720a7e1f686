"""A *slot* is one draw on one route, and is what a row has a coefficient for."""

from collections.abc import Sequence

import numpy as np

from gridmend.grid.network import Floats, Indices, Mask
from gridmend.planning.linear.entrances import Entrance
from gridmend.planning.linear.model import LinearModel, Sensitivity


class Slots:
    def __init__(self, linear: LinearModel, entrances: Sequence[Entrance], parents: Sequence[int]) -> None:
        """For each route, its entrance and the index of its parent, or -1."""
        self._linear = linear
        phases = np.array([len(entrance.zones) for entrance in entrances], dtype=np.intp)
        table = np.concatenate([np.zeros((0, 6), dtype=np.intp), *(entrance.table for entrance in entrances)])
        zone, entry, leave, phase, conductor, self._sign = table.T
        feed_route, first_feed = np.repeat(np.arange(len(phases)), phases), np.cumsum(phases) - phases
        self._entry, self._exit, self._pole = linear.gate_of(entry), linear.gate_of(leave), linear.pole_of(conductor)
        self._parent = np.where(phase < 0, -1, first_feed[np.array(parents, dtype=np.intp)[feed_route]] + phase)
        self._at_source = {
            entrance.device: slice(first_feed[index], first_feed[index] + phases[index])
            for index, entrance in enumerate(entrances)
            if parents[index] < 0
        }
        self._zone, self._strides = zone, _strides(self._parent)

        first, sizes = linear.zone_draws[zone], np.diff(linear.zone_draws)[zone]
        self._feed = np.repeat(np.arange(len(zone)), sizes)
        self.draw: Indices = np.arange(sizes.sum()) + np.repeat(first - np.cumsum(sizes) + sizes, sizes)
        self.shunt: Indices = linear.draw_shunt[self.draw]
        self.route: Indices = feed_route[self._feed]
        self._kva = linear.draw_kva[self.draw]
        self.of_capacitors = np.flatnonzero(self.shunt >= linear.first_capacitor)
        self.of_der = np.flatnonzero((self.shunt >= linear.first_der) & (self.shunt < linear.first_capacitor))

    def effects(self, sensitivity: Sensitivity, source: str = "", source_weight: complex = 0j) -> Floats:
        """What each adds to Σ Re(w·S) over the conductors, and over the output of one source."""
        at_entry = sensitivity.at_gates[self._entry]
        crossing = (
            sensitivity.at_gates[self._exit] - at_entry[self._parent] + sensitivity.of_poles[self._pole] * self._sign
        )
        gained = np.append(np.where(self._parent < 0, 0, crossing), 0)
        gained[self._at_source.get(source, slice(0))] = source_weight
        for ancestor in self._strides:
            gained += gained[ancestor]
        return np.asarray(((gained[:-1] - at_entry)[self._feed] * self._kva).real + sensitivity.of_draws[self.draw])

    def spread(self, of_load: Floats | Mask, otherwise: float) -> Floats:
        """From a value for each load. DER and capacitors get `otherwise`."""
        others = np.full(len(self._linear.shunts) - len(of_load), otherwise)
        return np.asarray(np.concatenate([of_load, others])[self.shunt], dtype=float)

    def most(self, by_slot: Floats) -> float:
        """A bound on the sum over any choice of routes: each zone on the route where it counts most."""
        by_zone = np.zeros(len(self._linear.zone_draws))
        np.maximum.at(by_zone, self._zone, np.bincount(self._feed, np.maximum(by_slot, 0), len(self._zone)))
        return float(by_zone.sum())

    def by_shunt(self, by_slot: Floats) -> Floats:
        return np.asarray(np.bincount(self.shunt, by_slot, len(self._linear.shunts)), dtype=float)


def _strides(parent: Indices) -> list[Indices]:
    """Each feed's ancestors 1, 2, 4, 8… steps back, or -1. Adding these in turn sums a value back to the source."""
    strides, ancestor = [], np.append(parent, -1)
    while (ancestor >= 0).any():
        strides.append(ancestor)
        ancestor = ancestor[ancestor]
    return strides
