"""Short-circuit currents, from the same admittances as the screening power flow.

As in any short-circuit study, loads, capacitors and grid-following units are left out. A fault across the nodes c
draws I = V / (Z + R). On the Ward equivalents, with h = cᵀ·H for the ports' part in that voltage:

    V = h·Vp,   Z = cᵀ·Yii⁻¹·c + h·Zpp·hᵀ,   and the ports' voltages fall by Zpp·hᵀ·I
"""

from collections.abc import Mapping, Sequence
from functools import lru_cache

import numpy as np
from scipy import sparse

from gridmend.grid.network import Floats, Indices, Phasors, Relay
from gridmend.grid.opendss.preparation import FORMER_REACTANCE_PU
from gridmend.grid.protection.faults import Faults
from gridmend.grid.screening.equivalent import Matrix, incidence
from gridmend.grid.screening.ports import Ports
from gridmend.grid.screening.reduction import Reduction
from gridmend.grid.state import GridState


class FaultCurrents:
    def __init__(self, reduction: Reduction, faults: Faults) -> None:
        self.faults, self._reduction, network = faults, reduction, faults.network
        self._ports, count = lru_cache(maxsize=8)(reduction.join), len(network.nodes)
        across = (incidence(faults.node, count) - incidence(faults.against, count)).tocsr()
        self._ohms = np.where(faults.against < 0, network.case.protection.fault_ohms, 0).astype(complex)
        self._from_ports: Matrix = sparse.csr_array((len(faults.node), count), dtype=complex)  # h, by the ports' nodes
        for system in reduction.equivalents.values():
            if (own := across[:, system.nodes]).nnz:
                self._ohms += system.inner_ohms(own)
                self._from_ports += own @ system.no_load @ incidence(system.ports, count)

    def through(
        self, state: GridState, taps: Mapping[str, int], fault: Indices, relay: Indices, relays: Sequence[Relay]
    ) -> tuple[Floats, Floats]:
        """For each pair of a fault and a relay on its way, the highest phase current and the residual current."""
        network, reduction = state.network, self._reduction
        wanted, row = np.unique(fault, return_inverse=True)
        ports, ratio, source_amps = self._circuit(state, taps, self.faults.node[wanted])
        h = self._from_ports[wanted][:, ports.nodes]
        used = np.unique(h.indices)
        unit = np.zeros((len(ports.nodes), len(used)), dtype=complex)
        unit[used, np.arange(len(used))] = 1
        ohms, volts, h = ports.solve(unit), h @ ports.solve(source_amps), h[:, used]
        amps = np.abs(volts / (self._ohms[wanted] + h.multiply(h @ ohms[used]).sum(axis=1)))

        # A lateral has no ports, and its relay or fuse carries all of the current.
        own_kv = np.array([network.bus_kv[network.branches[one.switch].buses[0]] for one in relays])
        phase = network.bus_kv[network.node_bus[self.faults.node[fault]]] / own_kv[relay]
        residual = phase * (self.faults.against[fault] < 0)
        devices, ohms = reduction.devices, np.vstack([ohms, np.zeros(len(used))])
        for number in np.unique(relay).tolist():
            if own := devices.wires.get(switch := relays[number].switch):
                nodes, here = network.branches[switch].terminals[0], relay == number
                phases = [wire for wire, node in enumerate(nodes) if node >= 0 and network.is_phase[node]]
                siemens = reduction.circuit.elements[switch].siemens * np.outer(ratio[own], ratio[own])
                shares = (h @ (siemens[phases] @ ohms[ports.wire_port[own]]).T)[row[here]]
                phase[here], residual[here] = np.abs(shares).max(axis=1), np.abs(shares.sum(axis=1))
        return phase * amps[row], residual * amps[row]

    def _circuit(self, state: GridState, taps: Mapping[str, int], nodes: Indices) -> tuple[Ports, Floats, Phasors]:
        """The systems around these nodes, factorized, with each wire's ratio and the sources' currents by port."""
        network, reduction, devices = state.network, self._reduction, self._reduction.devices
        ports = self._ports(reduction.joined_systems(nodes, state.closed))
        ratio, source_amps = reduction.switch_ratios(state.closed), np.zeros(len(ports.nodes) + 1, dtype=complex)
        for name, amps in reduction.circuit.source_amps.items():
            strength = self._strength(state, name)
            ratio[devices.wires[name]] = strength**0.5
            np.add.at(source_amps, ports.wire_port[devices.wires[name]], strength * amps)
        for name in network.capacitors:
            ratio[devices.wires[name]] = 0
        for name, tap in taps.items():
            reduction.set_tap(ratio, network.regulators[name], tap)
        ports.factorize(ratio, ~state.supply.live[network.node_zone[ports.nodes]])
        return ports, ratio, source_amps[:-1]

    @staticmethod
    def _strength(state: GridState, source: str) -> float:
        """Its admittance, as a multiple of that in a power flow. A unit's follows from its fault current."""
        if not (unit := state.network.generators.get(source)):
            return float(source not in state.lost)
        rated_a = unit.kw / 3 / state.network.bus_kv[unit.bus]
        return float((source in state.started) * (unit.fault_a or rated_a) / unit.v_pu * FORMER_REACTANCE_PU / rated_a)
