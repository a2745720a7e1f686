"""The three-phase linearized power flow, reduced once so that any path can be priced quickly.

Without losses, a conductor carries the sum of the power drawn beyond it, and every voltage and loading is a weighted
sum of conductor flows, Σ Re(w·S). Each zone is stored as a tree. The *potential* of a node is the sum of the weights
between it and the tree's root, so the effect of a load on the weighted sum is its power times the difference in
potential between its node and the node at which its zone is fed, whichever that is.
"""

from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy import sparse

from gridmend.grid.flow import Flow
from gridmend.grid.limits.rotation import reversing_switches
from gridmend.grid.network import Floats, Indices, Network, Phasors, Regulator, Shunt
from gridmend.grid.screening.equivalent import side_by_side
from gridmend.planning.linear.entrances import Entrances, Hop


class Sensitivity(NamedTuple):
    """All that any route needs to know of one weighted sum. A *gate* is a node of a switch or a source."""

    of_draws: Floats  # what each adds to the sum, if its zone is fed at the root of its tree
    at_gates: Phasors  # the potentials
    of_poles: Phasors  # the weights of the switches' conductors

    def times(self, factor: float) -> "Sensitivity":
        return Sensitivity(factor * self.of_draws, factor * self.at_gates, factor * self.of_poles)


class LinearModel:
    def __init__(self, normal: Flow) -> None:
        self.network = network = normal.network
        self.branch: list[str] = []  # of each conductor
        self.first: dict[str, int] = {}  # conductor of each branch
        self.ends: list[tuple[int, int]] = []
        for name, branch in network.branches.items():
            self.first[name] = len(self.branch)
            self.branch += [name] * len(branch.conductors)
            self.ends += branch.conductors
        self.regulator_of = {
            conductor: unit for unit in network.regulators.values() for conductor in self.conductors(unit.transformer)
        }
        self._wires = np.array(
            [
                [normal.wires.start[name] + sum(network.branches[name].terminals, ()).index(node) for node in ends]
                for name, ends in zip(self.branch, self.ends, strict=True)
            ]
        )
        self._turn = normal.phase_angles
        self.reversing = reversing_switches(normal)
        self._drops = self._drop_matrix()
        self._grow_trees()
        self._list_draws()
        self.joints = _joints(network)
        outputs = [unit.nodes[0] for unit in network.regulators.values()]
        self.regulated = set(network.bus_section[network.node_bus[outputs]].tolist())  # sections
        self.rotating = {int(network.bus_section[shunt.bus]) for shunt in network.three_phase}  # sections
        self.entrances = Entrances(network, self.first, self._backfed)
        poles = sorted(conductor for name in network.switches for conductor in self.conductors(name))
        gates = [node for source in (network.sources | network.generators).values() for node in source.nodes]
        self._poles = np.array(poles or [0])  # a source takes the first, and gives it no sign
        self._gates = np.unique([*gates, *(node for conductor in poles for node in self.ends[conductor])])
        self._one_way: dict[int, list[tuple[Regulator, int, int]]] = {}
        for unit in network.regulators.values():
            for conductor in self.conductors(unit.transformer) if unit.reverse_target_pu is None else ():
                if (child := int(self._child[conductor])) >= 0:
                    regulated = child if child in unit.nodes else self._parent[child]
                    self._one_way.setdefault(int(network.node_zone[child]), []).append((unit, child, regulated))

    def conductors(self, branch: str) -> range:
        return range(self.first[branch], self.first[branch] + len(self.network.branches[branch].conductors))

    def path(self, start: int, end: int) -> list[Hop]:
        """The way between two nodes of one zone."""
        up, down = [], []
        while not self._is_under(end, start):
            up.append(Hop(self._hop[start].conductor, -self._hop[start].sign))
            start = self._parent[start]
        while end != start:
            down.append(self._hop[end])
            end = self._parent[end]
        return up + down[::-1]

    def inflow(self, branch: str, node: int, upstream: bool) -> Phasors:
        """Conductor weights that give the power into a branch at one of its nodes, on its source side if `upstream`."""
        weights = np.zeros(len(self.branch), dtype=complex)
        conductors = self.conductors(branch)
        for own in (conductor for conductor in conductors if node in self.ends[conductor]):
            near, far = self.ends[own]
            side = 1 if node == near else -1
            turns = self._turn[node] / self._turn[[self.ends[conductor][side > 0] for conductor in conductors]]
            if self._child[own] < 0 and branch not in self.network.switches:  # it closes a fixed loop
                for conductor, sign in self.path(near, far)[-1:]:
                    weights[conductor] = side * sign
            elif upstream and len(conductors) == 3 and 0.3 < abs(np.angle(turns[own - conductors[0]])) < 0.8:
                weights[conductors] = side * 2 / 3 * turns.real * turns  # a delta winding takes from two phases
            else:
                weights[own] = side
        return weights

    def _backfed(self, entry: int) -> list[str]:
        """The one-way regulators that are fed backwards when their zone is fed at this node."""
        units = self._one_way.get(int(self.network.node_zone[entry]), [])
        return [unit.name for unit, child, node in units if self._is_under(entry, child) == (node == child)]

    def wires(self, hops: Sequence[Hop]) -> Indices:
        """The wires at both ends of each conductor on a path, in its order."""
        conductor, sign = _columns(hops)
        ends = self._wires[conductor]
        return np.asarray(np.where(sign[:, None] > 0, ends, ends[:, ::-1]).ravel())

    def drop(self, hops: Sequence[Hop]) -> Phasors:
        """Conductor weights that give the fall of squared voltage along a path."""
        conductor, sign = _columns(hops)
        return np.asarray(self._drops @ np.bincount(conductor, sign, len(self.branch)))

    def _drop_matrix(self) -> sparse.csr_array:
        """The paper's voltage equation (7c), with a column for each conductor φ and a line for each ψ beside it:

        Uᵢ − Uⱼ = 2 Σψ Re((αφ / αψ) · conj(zφψ) · Sψ), which is 2 (r̃·P + x̃·Q).
        """
        impedances = [branch.z_pu for branch in self.network.branches.values()]
        z_pu, turn = side_by_side(impedances).tocoo(), self._turn[[near for near, _ in self.ends]]
        weights = 2 * turn[z_pu.row] / turn[z_pu.col] * z_pu.data.conj()
        return sparse.csr_array((weights, (z_pu.col, z_pu.row)), shape=z_pu.shape)

    def sensitivity(self, weights: Phasors | None = None) -> Sensitivity:
        """Of the sum with these conductor weights, or with none."""
        weights = np.zeros(len(self.branch), dtype=complex) if weights is None else weights
        used = np.flatnonzero((weights != 0) & (self._child >= 0))
        child = self._child[used]
        signed = weights[used] * self._sign[child]
        steps = np.zeros(len(self._position) + 1, dtype=complex)
        np.add.at(steps, self._position[child], signed)
        np.add.at(steps, self._end[child], -signed)
        potential = np.cumsum(steps)
        of_draws = (potential[self._position[self.draw_node]] * self.draw_kva).real.copy()
        return Sensitivity(of_draws, potential[self._position[self._gates]], weights[self._poles])

    def gate_of(self, nodes: Indices) -> Indices:
        return np.searchsorted(self._gates, nodes)

    def pole_of(self, conductors: Indices) -> Indices:
        return np.searchsorted(self._poles, conductors)

    def _is_under(self, node: int, ancestor: int) -> bool:
        return bool(self._position[ancestor] <= self._position[node] < self._end[ancestor])

    def _grow_trees(self) -> None:
        """Number the nodes depth first, so that all beyond a conductor is one run of positions."""
        network, count = self.network, len(self.network.nodes)
        neighbours: list[list[tuple[int, Hop]]] = [[] for _ in range(count)]
        for conductor, (near, far) in enumerate(self.ends):
            name = self.branch[conductor]
            if name not in network.switches and network.branches[name].in_service:
                neighbours[near].append((far, Hop(conductor, 1)))
                neighbours[far].append((near, Hop(conductor, -1)))
        self._parent, self._hop = [-1] * count, [Hop(-1, 0)] * count
        order, seen = [], [False] * count
        for root in range(count):
            stack = [] if seen[root] else [root]
            seen[root] = True
            while stack:
                order.append(node := stack.pop())
                for far, hop in neighbours[node]:
                    if not seen[far]:
                        seen[far], self._parent[far], self._hop[far] = True, node, hop
                        stack.append(far)
        size = [1] * count
        for node in reversed(order):
            if self._parent[node] >= 0:
                size[self._parent[node]] += size[node]
        self._position: Indices = np.argsort(order)
        self._end = self._position + size
        via, self._sign = np.array(self._hop, dtype=np.intp).T
        self._child = np.full(len(self.branch), -1, dtype=np.intp)
        self._child[via[via >= 0]] = np.flatnonzero(via >= 0)

    def _list_draws(self) -> None:
        """A *draw* is the power of one shunt at one node. Loads are numbered first, then DER, then capacitors."""
        network = self.network
        self.shunts: tuple[Shunt, ...] = (*network.loads, *network.ders, *network.capacitors.values())
        self.shunt_section = network.bus_section[[shunt.bus for shunt in self.shunts]]
        self.first_der, self.first_capacitor = len(network.loads), len(network.loads) + len(network.ders)
        draws = sorted(
            (int(network.node_zone[node]), node, index, share.real, share.imag)
            for index, shunt in enumerate(self.shunts)
            for node, share in zip(shunt.nodes, shunt.shares, strict=True)
        )
        table = np.array(draws, dtype=float).reshape(-1, 5)
        zone, self.draw_node, self.draw_shunt = table[:, :3].astype(np.intp).T
        kva = np.array([complex(shunt.kw, shunt.kvar) for shunt in self.shunts], dtype=complex)
        kva[: self.first_der] *= network.load_multiplier
        self.draw_share = table[:, 3]
        self.draw_kva = kva[self.draw_shunt] * (table[:, 3] + 1j * table[:, 4])
        self.zone_draws = np.searchsorted(zone, np.arange(len(network.zone_section) + 1))


def _columns(hops: Sequence[Hop]) -> Indices:
    return np.fromiter(chain.from_iterable(hops), np.intp, 2 * len(hops)).reshape(-1, 2).T


def _joints(network: Network) -> dict[int, set[tuple[int, ...]]]:
    """By section, the zones that must be live together: those of a polyphase transformer or a load with no switch."""
    groups = [load.nodes for load in network.loads if load.switch is None or load.switch in network.locked]
    groups += [bank.nodes for bank in network.capacitors.values() if len(bank.nodes) == 2]
    for name, branch in network.branches.items():
        if name.startswith("Transformer.") and branch.in_service:
            groups.append(tuple(node for node in branch.terminals[0] if node >= 0 and network.is_phase[node]))
    joints: dict[int, set[tuple[int, ...]]] = {}
    for nodes in groups:
        if len(nodes) > 1 and len(zones := network.zones_of(nodes)) > 1:
            joints.setdefault(int(network.zone_section[zones[0]]), set()).add(tuple(sorted(zones)))
    return joints
