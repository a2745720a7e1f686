"""The figures that telemetry alone gives: lowest voltage, highest loading and the flow into each feeder."""

import math
from collections import defaultdict

from gridmend.bus.messages.field import Measurement, Telemetry
from gridmend.display.drawing.diagram import feeders
from gridmend.grid.network import Branch, Network
from gridmend.grid.topology import head_terminals

LIVE_PU = 0.5


class MeterValues:
    """The latest good value of each analog point."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self.points: dict[str, Measurement] = {}
        self._load_v_pu: dict[str, float] = {}
        self._weakest = _weakest_in_series(network)
        banded = network.bus_kv >= network.min_kv
        self._banded_loads = {load.name.lower() for load in network.loads if banded[load.bus]}
        self._banded = {name for name in network.switches if banded[network.branches[name].buses[0]]}
        self._banded |= {name for name, unit in (network.sources | network.generators).items() if banded[unit.bus]}
        sides = head_terminals(network)
        self._feeder_signs = {name: -1 if sides.get(name) else 1 for name in feeders(network)}

    def hear(self, telemetry: Telemetry) -> None:
        for written, point in telemetry.measurements.items():
            if not (name := self.network.find(written)):
                continue
            if point.quality == "good":
                self.points[name] = self.points.get(name, point).model_copy(update=point.model_dump(exclude_none=True))
            else:
                self.points.pop(name, None)
        if loads := telemetry.loads:
            readings = zip(map(str.lower, loads.names), loads.v_pu, strict=False)
            self._load_v_pu |= {name: v_pu for name, v_pu in readings if name in self._banded_loads}

    @property
    def v_min_pu(self) -> float | None:
        banded = (point for name, point in self.points.items() if name in self._banded)
        volts = [v_pu for point in banded for v_pu in point.v_pu or ()]
        return min((v_pu for v_pu in (*volts, *self._load_v_pu.values()) if v_pu > LIVE_PU), default=None)

    @property
    def loading(self) -> dict[str, float]:
        """Of each metered generator, and of each metered switch or the weakest branch that carries its current."""
        generators = self.network.generators
        loading = {}
        for name, point in self.points.items():
            if name in generators and point.kw is not None:
                loading[name] = point.kw / generators[name].kw
            elif name in self._weakest and (amps := self._amps(name, point)) is not None:
                loading[name] = amps / self._weakest[name][1]
        return loading

    def rated_element(self, name: str) -> str:
        """The one whose rating a point's `loading` is a share of."""
        return self._weakest[name][0] if name in self._weakest else name

    def _amps(self, switch: str, point: Measurement) -> float | None:
        """Where only power is metered, as if the phases were balanced and at their base voltage."""
        branch = self.network.branches[switch]
        kv = len(branch.conductors) * float(self.network.bus_kv[branch.buses[0]])
        if point.amps:
            return max(point.amps)
        return math.hypot(point.kw, point.kvar or 0.0) / kv if point.kw is not None and kv else None

    @property
    def feeder_kw(self) -> dict[str, float]:
        metered = {name: self.points[name].kw for name in self._feeder_signs if name in self.points}
        return {name: self._feeder_signs[name] * kw for name, kw in metered.items() if kw is not None}


def _weakest_in_series(network: Network) -> dict[str, tuple[str, float]]:
    """For each switch, the branch with the fewest rated amps, up to the first tap on either side, and those amps."""
    touching = defaultdict[int, list[Branch]](list)
    for branch in network.branches.values():
        for bus in branch.buses:
            touching[bus].append(branch)
    tapped = {shunt.bus for shunt in (*network.loads, *network.ders, *network.capacitors.values())}
    tapped |= {source.bus for source in (network.sources | network.generators).values()}
    ratings = {}
    for name in network.switches:
        switch = network.branches[name]
        chain, ends, rated = [switch], list(switch.buses), [(name, amps) for amps in switch.rating_a]
        while ends:
            bus = ends.pop()
            for branch in touching[bus] if len(touching[bus]) == 2 and bus not in tapped else ():
                if branch not in chain:
                    chain.append(branch)
                    rated += [(branch.name, amps) for amps in branch.rating_a[branch.buses.index(bus) :][:1]]
                    ends += branch.buses if branch.name.startswith("Line.") else ()  # amps change in a transformer
        if rated:
            ratings[name] = min(rated, key=lambda one: one[1])
    return ratings
