"""The faults that protection must see: to ground and between phases, at the ends of each section."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import combinations

import networkx as nx
import numpy as np

from gridmend.grid.limits.ratings import waived_buses
from gridmend.grid.network import Indices, Network


@dataclass(frozen=True, eq=False)
class Faults:
    network: Network
    node: Indices
    against: Indices  # the other phase, or -1 for ground

    @classmethod
    def at(cls, network: Network, buses: Iterable[int]) -> "Faults":
        """An ungrounded system has no ground faults here: they draw next to nothing."""
        phases: dict[int, list[int]] = {bus: [] for bus in buses}
        for node in np.flatnonzero(network.is_phase & np.isin(network.node_bus, list(phases))).tolist():
            phases[int(network.node_bus[node])].append(node)
        floating = set(network.neutral_shift.nodes.tolist())
        pairs = [pair for nodes in phases.values() for pair in combinations(nodes, 2)]
        pairs += [(node, -1) for nodes in phases.values() for node in nodes if node not in floating]
        return cls(network, *np.array(pairs, dtype=np.intp).reshape(-1, 2).T)

    @property
    def zone(self) -> Indices:
        return self.network.node_zone[self.node]

    def describe(self, fault: int) -> str:
        kind = "ground" if self.against[fault] < 0 else "phase-to-phase"
        return f"a {kind} fault at {self.network.buses[self.network.node_bus[self.node[fault]]]}"


def end_buses(network: Network) -> list[int]:
    """Those at which the least fault current may be.

    Where two lines go on from a bus with all its phases, one leads further from the source, whichever side that is.
    """
    is_checked = (network.bus_kv >= network.min_kv) & (network.bus_kv > 0) & ~waived_buses(network)
    phases = np.bincount(network.node_bus[network.is_phase], minlength=len(network.buses))
    lines, going_on = nx.Graph(), Counter[int]()
    for name, line in network.branches.items():
        is_plain = name.startswith("Line.") and line.in_service and name not in network.switches
        if is_plain and is_checked[list(line.buses)].all() and not lines.has_edge(*line.buses):
            lines.add_edge(*line.buses)
            going_on.update(bus for bus in line.buses if len(line.conductors) == phases[bus])
    lines.remove_edges_from(list(nx.selfloop_edges(lines)))
    in_a_mesh = set(nx.k_core(lines, 2))
    return [bus for bus in np.flatnonzero(is_checked).tolist() if going_on[bus] < 2 or bus in in_a_mesh]
