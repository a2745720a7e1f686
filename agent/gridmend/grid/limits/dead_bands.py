"""How far each voltage may differ from a power flow, as a regulator may rest on any tap that is in its band."""

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from gridmend.grid.flow import Controls, Flow
from gridmend.grid.network import Floats, Network
from gridmend.grid.screening.circuit import TapChanger
from gridmend.grid.screening.controls import Readings, taps_short
from gridmend.grid.state import GridState
from gridmend.grid.topology import first_of_parts

_SENSING_ERROR = 0.03  # of a tap: one that is this near the band may be in it


class DeadBands:
    """A *stretch* is a zone, cut at its regulators. The last regulator on the way to it sets its voltage."""

    def __init__(self, network: Network, tap_changers: dict[str, TapChanger]) -> None:
        self._network, self._tap_changers = network, tap_changers
        cuts = {*network.switches, *(unit.transformer for unit in network.regulators.values())}
        fixed = (branch for name, branch in network.branches.items() if branch.in_service and name not in cuts)
        first = first_of_parts(len(network.nodes), (pair for branch in fixed for pair in branch.conductors))
        self._stretch = np.unique(first, return_inverse=True)[1]
        self._links = {name: self._stretch[np.array(network.branches[name].conductors)].tolist() for name in cuts}

    def extremes(self, state: GridState, flow: Flow, moved: Collection[str]) -> tuple[Floats, Floats]:
        """The lowest and highest voltage of each node, over the taps on which these regulators could rest."""
        network, count, supply = self._network, self._stretch.max() + 1, state.supply
        passing, play = set(state.closed), {}
        for name, unit in network.regulators.items():
            acts = supply.live[network.node_zone[unit.nodes[0]]] and name not in state.held
            if acts and name in moved and (own := self._play(name, flow)):
                play[name] = own
            elif not acts or flow.controls.taps[name] in unit.taps:
                passing.add(unit.transformer)
        if not any(map(any, play.values())):
            return flow.v_pu, flow.v_pu
        region = first_of_parts(count, (link for name in passing for link in self._links[name]))
        down, up = np.zeros((2, count))
        for name, own in play.items():
            unit = network.regulators[name]
            regulated = set(self._stretch[list(unit.nodes)].tolist())
            ends = {end for link in self._links[unit.transformer] for end in link}
            side = region[list(ends - regulated if name in flow.controls.reversed else regulated)]
            down[side], up[side] = own
        return flow.v_pu * (1 - down[region][self._stretch]), flow.v_pu * (1 + up[region][self._stretch])

    def taps_in_band(self, name: str, flow: Flow, is_reversed: bool) -> tuple[int, int]:
        """By how many taps the side that it regulates could fall, and rise, and be in its band.

        One of them is negative if it is out of its band.
        """
        network, unit, control = self._network, self._network.regulators[name], self._tap_changers[name]
        first = flow.wires.start[unit.transformer]
        wires = slice(first, first + max(control.terminal) + 1)
        nodes = flow.wires.node[wires]
        volts = flow.volts_pu[nodes] * 1e3 * network.bus_kv[network.node_bus[nodes]] * (nodes >= 0)
        readings = Readings(volts, flow.amps[wires])
        short, half_band = taps_short(unit, control, flow.controls.taps[name], is_reversed, readings, 0)
        short, reach = short * control.sense(is_reversed), max(half_band, 0.5) + _SENSING_ERROR
        return math.floor(reach - short), math.floor(reach + short)

    def _play(self, name: str, flow: Flow) -> tuple[float, float] | None:
        """Down and up, as shares of the voltage that it regulates. None if it has run out of taps."""
        unit, tap = self._network.regulators[name], flow.controls.taps[name]
        is_reversed = name in flow.controls.reversed
        down, up = self.taps_in_band(name, flow, is_reversed)
        if min(down, up) < 0:
            return None
        fewer, more = (tap - unit.taps[0], unit.taps[1] - tap)[:: self._tap_changers[name].sense(is_reversed)]
        return min(down, fewer) * unit.step_pu, min(up, more) * unit.step_pu


class TapPlay(NamedTuple):
    """A regulator that still stands where it stood is known. One that has moved may rest anywhere in its band."""

    dead_bands: DeadBands
    stood: Controls

    def extremes(self, state: GridState, flow: Flow) -> tuple[Floats, Floats]:
        moved = {name for name, _ in flow.controls.taps.items() - self.stood.taps.items()}
        return self.dead_bands.extremes(state, flow, moved | flow.controls.reversed ^ self.stood.reversed)
