"""One screening power flow. The controls settle on the ports alone, and the inner nodes then correct the loads."""

from collections.abc import Iterable

import numpy as np

from gridmend.grid.flow import Controls
from gridmend.grid.network import Floats, Phasors
from gridmend.grid.screening.anderson import Anderson
from gridmend.grid.screening.controls import LocalControls, Readings
from gridmend.grid.screening.ports import Ports
from gridmend.grid.screening.reduction import Reduction
from gridmend.grid.state import GridState

_TOLERANCE_PU = 2e-4  # on the last correction. What is then left is about a tenth of it
_STALE_PU = 0.01  # once a port has moved this far, the power that it was given is too wrong to act on
_STEADY_PU = 0.9, 1.1  # outside these, a port is taken to draw as an impedance does, as most loads then do
_PLAIN_SOLVES = 2  # most flows need no acceleration
_MOST_CORRECTIONS, _MOST_SOLVES = 15, 30  # with the controls at rest. Only a flow near collapse needs half as many
_SOLVES_IN_ALL = 400  # ten times what a flow needs in which all the regulators of a large feeder move


class Iteration:
    def __init__(self, reduction: Reduction, ports: Ports, state: GridState, demand: Floats, start: Controls) -> None:
        self._reduction, self._ports, self._state = reduction, ports, state
        self.live = state.supply.live[state.network.node_zone]
        acts = np.zeros_like(self.live)
        acts[ports.nodes] = self.live[ports.nodes]
        self.controls = LocalControls(reduction.circuit, reduction.devices.first, state, start, acts)
        self.volts = [reduction.guess_v[system.nodes] for system in ports.systems]
        self._port_volts, self._base_v = reduction.guess_v[ports.nodes], reduction.base_v[ports.nodes]
        self._squares = [(v_pu * self._base_v) ** 2 for v_pu in _STEADY_PU]
        # By system, for each draw: its amps, and the part of its voltage that does not come from the ports.
        self._amps = [np.zeros(system.across.shape[0], dtype=complex) for system in ports.systems]
        self._across = [np.zeros(system.across.shape[0], dtype=complex) for system in ports.systems]
        self._output: Floats = np.concatenate([demand * state.served, state.der_output])
        self._solves_left = _SOLVES_IN_ALL
        self._dead = ~self.live[ports.nodes]
        self._keeps_amps = reduction.has_no_ground[ports.nodes] | self._dead

        self._ratio = reduction.switch_ratios(state.closed)
        self._source_amps = self._connect_sources()
        self._show([*state.network.regulators, *state.network.capacitors])

    def settle(self) -> bool:
        """True if it converges with its controls at rest."""
        if not self._correct_loads():
            return False
        idle, anderson = 0, Anderson()
        while idle < _MOST_CORRECTIONS:
            self._solve_inner_nodes()
            before = self._port_volts
            if not self._correct_loads():
                return False
            is_steady, idle = self._change_pu(before) < _TOLERANCE_PU, idle + 1
            while moves := self.controls.act(self.readings()):
                is_steady, idle, anderson = False, 0, Anderson()
                self._show([move.device for move in moves if move.by])
                if not self._correct_loads() or self.controls.hunting:
                    self._solve_inner_nodes()
                    return False
            if is_steady:
                self._solve_inner_nodes()
                return True
            if idle:
                self._port_volts = anderson.next(self._port_volts, (self._port_volts - before) / self._base_v)
        return False

    def at_devices(self) -> tuple[Phasors, Phasors]:
        """The volts and amps of their wires."""
        volts = np.append(self._port_volts, 0)[self._ports.wire_port]
        return volts, self._ratio * (self._reduction.devices.siemens @ (self._ratio * volts))

    def readings(self) -> Readings:
        return Readings(*self.at_devices())

    def _connect_sources(self) -> Phasors:
        """Returns their Norton currents, by port."""
        state, by_port = self._state, np.zeros(len(self._ports.nodes) + 1, dtype=complex)
        for name, amps in self._reduction.circuit.source_amps.items():
            if name in state.started or (name in state.network.sources and name not in state.lost):
                np.add.at(by_port, self._ports.wire_port[self._reduction.devices.wires[name]], amps)
            else:
                self._ratio[self._reduction.devices.wires[name]] = 0
        return by_port[:-1]

    def _show(self, moved: Iterable[str]) -> None:
        """Put these regulators and capacitors where the controls have them."""
        network, circuit, wires = self._state.network, self._reduction.circuit, self._reduction.devices.wires
        for name in moved:
            if unit := network.regulators.get(name):
                self._reduction.set_tap(self._ratio, unit, self.controls.taps[name])
            else:
                is_live = self.live[network.capacitors[name].nodes[0]]
                self._ratio[wires[name]] = (is_live * self.controls.steps[name] / circuit.steps[name]) ** 0.5
        self._ports.factorize(self._ratio, self._dead)

    def _correct_loads(self) -> bool:
        """Solve the ports, and let the loads' voltages follow theirs, until they agree. False if they do not."""
        anderson = Anderson()
        for _ in range(_MOST_CORRECTIONS):
            before, seen = self._port_volts, []
            for index, (system, ports) in enumerate(zip(self._ports.systems, self._ports.split(before), strict=True)):
                self._amps[index] = system.amps(self._across[index] + system.from_ports @ ports, self._output)
                seen.append(system.to_ports @ self._amps[index])
            if not self._solve_ports(np.concatenate(seen)):
                return False
            if self._change_pu(before) < _STALE_PU:
                return True
            self._port_volts = anderson.next(self._port_volts, (self._port_volts - before) / self._base_v)
        return False

    def _solve_ports(self, amps: Phasors) -> bool:
        """Each port draws these amps now, and from here on constant power. One with no ground keeps its current."""
        constant_amps = np.where(self._keeps_amps, amps, 0) + self._source_amps
        volts = np.where(self._keeps_amps, np.inf, self._port_volts)
        conjugate_va = amps / volts * self._square(self._port_volts)
        before, anderson = self._port_volts, Anderson()
        for count in range(min(_MOST_SOLVES, self._solves_left)):
            self._solves_left -= 1
            self._port_volts = volts = self._ports.solve(constant_amps + conjugate_va * before / self._square(before))
            if self._change_pu(before) < _TOLERANCE_PU:
                return True
            before = anderson.next(volts, (volts - before) / self._base_v) if count >= _PLAIN_SOLVES else volts
        return False

    def _square(self, volts: Phasors) -> Floats:
        return np.asarray(np.minimum(np.maximum(volts.real**2 + volts.imag**2, self._squares[0]), self._squares[1]))

    def _solve_inner_nodes(self) -> None:
        parts = zip(self._ports.systems, self._ports.split(self._port_volts), strict=True)
        for index, (system, ports) in enumerate(parts):
            self.volts[index] = system.volts(self._amps[index], ports)
            self._across[index] = system.across @ self.volts[index] - system.from_ports @ ports

    def _change_pu(self, before: Phasors) -> float:
        return float((np.abs(self._port_volts - before) / self._base_v).max())
