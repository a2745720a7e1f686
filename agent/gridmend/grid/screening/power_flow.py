"""The screening power flow: OpenDSS's equations on Ward equivalents, where a tap change costs little."""

import logging
from collections.abc import Hashable

import numpy as np

from gridmend.grid.flow import Controls, Flow, centred
from gridmend.grid.network import Floats
from gridmend.grid.screening.circuit import Circuit
from gridmend.grid.screening.iteration import Iteration
from gridmend.grid.screening.reduction import Reduction
from gridmend.grid.state import GridState, disturbed_zones

log = logging.getLogger(__name__)

_FAITHFUL_PU = 1e-3  # a screen that is further than this from OpenDSS would mislead the search
_REMEMBERED = 16  # flows. One of a large grid takes megabytes


class Screen:
    """It keeps nothing from one solve to the next, so the same question always gets the same answer."""

    def __init__(self, circuit: Circuit, normal: Flow) -> None:
        self.normal, self.network, self.follows_controls = normal, normal.network, circuit.is_complete
        self._reduction = Reduction(circuit, normal)
        self._normal_state = GridState.normal(self.network)
        self._wire_node = np.where(normal.wires.node >= 0, normal.wires.node, normal.wires.home)
        self._zone_system = np.zeros(len(self.network.zone_section), dtype=np.intp)
        self._zone_system[self.network.node_zone] = self._reduction.node_system

    @classmethod
    def if_faithful(cls, circuit: Circuit, normal: Flow) -> "Screen | None":
        """None if it does not find the normal state as OpenDSS does: the model has something that it leaves out."""
        try:
            screen = cls(circuit, normal)
            state = screen._normal_state
            flow = screen._solve(tuple(screen._reduction.equivalents), state, state.demand(), normal.controls)
        except RuntimeError:  # a matrix is singular
            return None
        error_pu = np.abs(flow.v_pu - normal.v_pu)[(normal.v_pu > 0.5) & (flow.v_pu > 0)].max(initial=0)
        log.debug("The screening power flow is within %.5f pu of OpenDSS.", error_pu)
        return screen if flow.converged and error_pu < _FAITHFUL_PU else None

    def solve(self, state: GridState, demand: Floats, start: Controls) -> Flow:
        """A system that is in its normal state has its normal flow, so only the others are solved."""
        zones = disturbed_zones(state, demand, start, self._normal_state, self.normal.controls)
        systems = self._reduction.equivalents.keys() & self._zone_system[zones].tolist()
        return self._solve(tuple(sorted(systems)), state, demand, start) if systems else self.normal

    def _solve(self, systems: tuple[int, ...], state: GridState, demand: Floats, start: Controls) -> Flow:
        reduction, normal = self._reduction, self.normal
        run = Iteration(reduction, reduction.ports(systems), state, demand, start)
        with np.errstate(all="ignore"):  # a flow that diverges overflows
            converged = run.settle()
        volts_pu, amps, solved = normal.volts_pu.copy(), normal.amps.copy(), np.zeros_like(run.live)
        for system, volts in zip(systems, run.volts, strict=True):
            nodes, (wires, to_amps) = reduction.equivalents[system].nodes, reduction.fixed_wires[system]
            volts_pu[nodes], amps[wires], solved[nodes] = volts / reduction.base_v[nodes], to_amps @ volts, True
        readings, (wires, places) = run.readings(), reduction.device_wires
        here = solved[normal.wires.home[wires]]
        amps[wires[here]] = readings.amps[places[here]]
        volts_pu[~run.live], amps[~run.live[self._wire_node]] = 0, 0

        supplied = {name: kva for name, kva in normal.supplied_kva.items() if name not in state.lost}
        for name in (*supplied, *sorted(state.started)):
            own, norton = reduction.devices.wires[name], reduction.circuit.source_amps[name]
            if solved[reduction.devices.node[own.start]]:
                supplied[name] = complex(readings.volts[own] @ (norton - readings.amps[own]).conj()) / 1e3
        return Flow(
            self.network,
            normal.wires,
            converged,
            centred(volts_pu, self.network),
            amps,
            supplied,
            run.controls.positions,
            run.controls.would_reverse(readings),
            run.controls.hunting,
            run.controls.had_close_call,
        )


class RecentFlows:
    """A screen that does not solve again what it has just solved."""

    def __init__(self, screen: Screen) -> None:
        self.normal, self._screen = screen.normal, screen
        self._flows: dict[Hashable, Flow] = {}

    def solve(self, state: GridState, demand: Floats, start: Controls) -> Flow:
        manual = frozenset(state.held.items()), frozenset(state.forced.items())
        key = state.closed, state.started, state.lost, manual, start.key, demand.tobytes(), state.der_output.tobytes()
        self._flows[key] = flow = self._flows.pop(key, None) or self._screen.solve(state, demand, start)
        if len(self._flows) > _REMEMBERED:
            del self._flows[next(iter(self._flows))]
        return flow
