"""The whole grid as equivalents and devices. It is worked out once, and holds nothing about any state."""

from collections.abc import Collection
from functools import lru_cache

import networkx as nx
import numpy as np

from gridmend.grid.flow import Flow
from gridmend.grid.network import Floats, Indices, Network, Regulator
from gridmend.grid.screening.circuit import Circuit
from gridmend.grid.screening.equivalent import Equivalent, Matrix, Wiring, incidence
from gridmend.grid.screening.ports import Ports
from gridmend.grid.topology import first_of_parts

_NEUTRAL_PU = 0.3  # a node with less is a neutral


class Reduction:
    """A *system* is all that is normally joined together. A *device* is an element that can change."""

    def __init__(self, circuit: Circuit, normal: Flow) -> None:
        self.circuit, network, count = circuit, normal.network, len(normal.network.nodes)
        changing = _changing(network, circuit)
        self.devices = devices = Wiring({name: one for name, one in circuit.elements.items() if name in changing})
        fixed = Wiring({name: one for name, one in circuit.elements.items() if name not in changing})
        self._switches = {name: index for index, name in enumerate(devices.first) if name in network.switches}

        self.base_v = 1e3 * np.where(network.bus_kv > 0, network.bus_kv, 1.0)[network.node_bus]
        was_dead = network.is_phase & (normal.v_pu < _NEUTRAL_PU)
        self.guess_v = np.asarray(np.where(was_dead, normal.phase_angles, normal.volts_pu) * self.base_v, dtype=complex)
        self.has_no_ground = np.abs(self.guess_v) < _NEUTRAL_PU * self.base_v
        self.has_no_ground[network.neutral_shift.nodes] = True

        self.node_system = _systems(network, circuit)
        at_nodes, is_port = incidence(fixed.node, count), np.isin(np.arange(count), devices.node)
        to_amps = (fixed.siemens @ at_nodes).tocsr()
        siemens = (at_nodes.T @ to_amps).tocsr()
        self.equivalents = equivalents = {
            system: Equivalent(np.flatnonzero(self.node_system == system), is_port, siemens, circuit.draws)
            for system in np.unique(self.node_system[is_port]).tolist()
        }
        self.join = lambda systems: Ports([equivalents[one] for one in systems], devices, count)
        self.ports = lru_cache(maxsize=8)(self.join)

        # Where the wires of a flow are among those of the devices, or how their currents follow from the voltages.
        wires, first = normal.wires, devices.first | fixed.first
        place = np.arange(len(wires.node)) + np.array([first[name] - wires.start[name] for name in wires.branch])
        is_device = np.array([name in changing for name in wires.branch])
        self.device_wires = np.flatnonzero(is_device), place[is_device]
        self.fixed_wires: dict[int, tuple[Indices, Matrix]] = {}
        for system, equivalent in equivalents.items():
            here = np.flatnonzero(~is_device & (self.node_system[wires.home] == system))
            self.fixed_wires[system] = here, to_amps[place[here]][:, equivalent.nodes].tocsr()

        self._ties = {
            name: self.node_system[list(network.branches[name].conductors[0])].tolist()
            for name in network.switches.keys() - network.normally_closed
        }

    def switch_ratios(self, closed: Collection[str]) -> Floats:
        """By wire of the devices: 0 on an open switch, and else 1."""
        is_on = np.ones(len(self.devices.first))
        is_on[[index for name, index in self._switches.items() if name not in closed]] = 0
        return is_on[self.devices.owner]

    def set_tap(self, ratio: Floats, unit: Regulator, tap: int) -> None:
        tapped = list(self.circuit.tap_changers[unit.name].tapped)
        ratio[self.devices.wires[unit.transformer]][tapped] = 1 / (1 + tap * unit.step_pu)

    def joined_systems(self, nodes: Indices, closed: Collection[str]) -> tuple[int, ...]:
        """The systems of these nodes, and those that closed ties join to them."""
        systems = set(self.node_system[nodes].tolist())
        ties = [set(ends) for name, ends in self._ties.items() if name in closed]
        while crossing := [ends for ends in ties if ends & systems and ends - systems]:
            systems = systems.union(*crossing)
        return tuple(sorted(systems & self.equivalents.keys()))


def _changing(network: Network, circuit: Circuit) -> set[str]:
    """The devices. A fuse, or a switch of one or two poles, is none if it only feeds a lateral.

    There may be thousands of those, and to open one is nearly the same as to take off the load behind it.
    """
    graph = nx.MultiGraph(switch.sections for switch in network.switches.values())
    sources = network.sources | network.generators
    graph.add_edges_from(("supply", int(network.bus_section[source.bus])) for source in sources.values())
    only_ways = set(map(frozenset, nx.bridges(graph)))
    laterals = {
        name
        for name, switch in network.switches.items()
        if switch.normally_closed and frozenset(switch.sections) in only_ways
        if name in network.fuses or len(switch.poles) < 3
    }
    watched = {control.watches for control in circuit.bank_controls}
    regulators = {unit.transformer for unit in network.regulators.values()}
    return {*network.switches.keys() - laterals, *sources, *network.capacitors, *regulators, *watched}


def _systems(network: Network, circuit: Circuit) -> Indices:
    """By node, the first of all that are normally joined to it."""
    ties = network.switches.keys() - network.normally_closed
    joined = ([node for node in one.nodes if node >= 0] for name, one in circuit.elements.items() if name not in ties)
    return first_of_parts(len(network.nodes), ((nodes[0], node) for nodes in joined for node in nodes[1:]))
