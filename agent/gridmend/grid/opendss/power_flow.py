"""The unbalanced AC power flow of any state, solved by OpenDSS."""

import weakref
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np
from opendssdirect import DSSException

from gridmend.grid.case import Case, read_case
from gridmend.grid.consistency import check_names
from gridmend.grid.flow import Controls, Flow, Wires, centred
from gridmend.grid.limits.coverage import require_a_limit
from gridmend.grid.network import Floats, Indices, Network, Phasors, short_name
from gridmend.grid.opendss.diagnosis import hunting_controls
from gridmend.grid.opendss.engine import Engine, release, resume
from gridmend.grid.opendss.local_controls import LocalControls
from gridmend.grid.opendss.preparation import former_source, prepare
from gridmend.grid.opendss.pruning import Pruning
from gridmend.grid.opendss.reading.circuit import read_circuit
from gridmend.grid.opendss.reading.network import read_network
from gridmend.grid.opendss.script.commands import CONTROLS_HUNT
from gridmend.grid.opendss.units import GridFollowingUnits
from gridmend.grid.protection.fault_study import FaultStudy
from gridmend.grid.screening.circuit import Circuit
from gridmend.grid.screening.controls import most_control_iterations
from gridmend.grid.screening.reduction import Reduction
from gridmend.grid.state import GridState


class PowerFlow:
    """One engine, for one thread. Taps and capacitors carry over from one `solve` to the next, as in the field.

    The engine's options to reuse a factorization are left off: they leak memory at every switching.
    """

    def __init__(self, network: Network, engine: Engine | None = None) -> None:
        self.network, self.wires = network, Wires.of(network)
        self._engine = engine or prepare(network.case)[0]
        self._release = weakref.finalize(self, release, self._engine)
        self._release.atexit = False  # another thread may still be solving then
        self._engine.Solution.MaxControlIterations(most_control_iterations(len(network.capacitors)))
        self._local = LocalControls(self._engine, network)
        self._formers = {name: former_source(index) for index, name in enumerate(network.generators)}
        self._node_index = {name.lower(): index for index, name in enumerate(network.nodes)}
        self._base_v = 1e3 * np.where(network.bus_kv > 0, network.bus_kv, np.inf)[network.node_bus]
        self._wire_order = self._find_wires()
        # What the engine holds now:
        self._shown = GridState.normal(network)
        self._demand = np.ones(len(network.loads))
        self._units = GridFollowingUnits(self._engine, network)
        self._present = np.ones(len(network.nodes), dtype=bool)  # by node: not pruned
        self._node_order: Indices | None = None  # unknown once the engine has numbered its nodes again

        self.normal = self._read(converged=True)
        self._controls = self.normal.controls
        self._local.discharge()
        self._pruning = Pruning(self._engine, self._shown, self._controls)
        self._prune(self._shown, self._shown.demand(), self._controls)

    @classmethod
    def load(cls, case: Case | Path) -> "PowerFlow":
        """Compile a case. For a second engine on the same network, call `PowerFlow(network)`."""
        case = read_case(case) if isinstance(case, Path) else case
        engine, switchgear = prepare(case)
        try:
            network = read_network(engine, case, switchgear)
            check_names(network)
        except BaseException:
            release(engine)
            raise
        power_flow = cls(network, engine)
        require_a_limit(power_flow.normal)
        return power_flow

    def close(self) -> None:
        """Give the engine's memory back now, as dropping this object does."""
        self._release()

    def solve(
        self, state: GridState, demand: Floats | None = None, start: Controls | None = None, guess: Flow | None = None
    ) -> Flow:
        """Solve with the local controls settled.

        `demand` multiplies each load's normal power, and defaults to the state's own. `start` first puts the local
        controls where they stood at some earlier time. The iterations begin at the voltages of `guess`.
        """
        demand = state.demand() * state.load_shape if demand is None else demand
        self._prune(state, demand, start or self._controls)
        if start is self.normal.controls:  # a new beginning: neither dead loads nor the first guess may carry over
            self._set_loads(np.where(state.served, self._demand, 1.0))
            self._engine.YMatrix.SolutionInitialized(False)
        if start is not None:
            self._local.restore(start)
        self._show(state, demand)
        if guess:
            self._begin_at(guess)
        converged, hunting = False, frozenset[str]()
        try:
            self._engine.Solution.Solve()
            converged = bool(self._engine.Solution.Converged())
        except DSSException as error:
            hunting = hunting_controls(self._engine) if error.args[0] == CONTROLS_HUNT else hunting
        flow = replace(self._read(converged), hunting=hunting)
        self._controls = flow.controls if flow.converged else self.normal.controls
        if not flow.converged:
            self._recover()
        if not flow.converged or self._engine.Solution.ControlIterations() > 1:
            self._local.discharge()
        return flow

    @cached_property
    def fault_study(self) -> FaultStudy | None:
        """None for a case with no settings. Like `circuit`, ask for it before the first solve."""
        return FaultStudy(Reduction(self.circuit, self.normal), self.normal) if self.network.relays else None

    @cached_property
    def circuit(self) -> Circuit:
        """The model as the screening power flow needs it. Reading it puts the engine in its normal state."""
        engine, normal, controls = self._engine, GridState.normal(self.network), self.normal.controls
        self._pruning.fetch_all()
        self._present, self._node_order = np.ones_like(self._present), None
        self._local.restore(controls)
        self._show(normal, normal.demand())
        engine.Solution.SolveNoControl()
        circuit = read_circuit(engine, self.normal)
        self._shown = replace(normal, closed=frozenset(self.network.switches))
        self._show(normal, normal.demand())
        self._local.restore(controls)
        self._controls = controls
        self._prune(normal, normal.demand(), controls)
        return circuit

    def set_source_voltage(self, source: str, v_pu: float) -> None:
        self._pruning.keep(source)
        self._prune(self._shown, self._demand, self._controls)
        self._engine.Vsources.Name(short_name(source))
        self._engine.Vsources.PU(v_pu)

    def _prune(self, state: GridState, demand: Floats, controls: Controls) -> None:
        needed = self._pruning.needed(state, demand, controls)
        if self._pruning.fetch(needed) | self._pruning.tidy(needed):
            self._present, self._node_order = ~self._pruning.zones[self.network.node_zone], None

    def _recover(self) -> None:
        """After a failed solve, neither the voltages nor the regulators' directions can be trusted.

        In the normal state the flows are known, so one look at them turns each reversible regulator the known way.
        """
        engine, normal, controls = self._engine, GridState.normal(self.network), self.normal.controls
        resume(engine)
        engine.CtrlQueue.DoAllQueue()
        self._show(normal, normal.demand())
        self._local.restore(replace(controls, reversed=self._local.reversed))
        engine.YMatrix.SolutionInitialized(False)
        with suppress(DSSException):
            engine.Solution.SolveNoControl()
            self._local.act_once()
        self._local.reversed = controls.reversed
        self._local.restore(controls)

    def _show(self, state: GridState, demand: Floats) -> None:
        """Edit the engine by what differs from the state that it holds."""
        self._show_positions(state)
        self._local.show(state, self._shown, state.supply.live[self.network.node_zone] & self._present)
        self._show_demand(state, demand)
        self._mend_guess(state)
        self._shown = state

    def _show_positions(self, state: GridState) -> None:
        element, shown = self._engine.CktElement, self._shown
        for switch in state.closed ^ shown.closed:
            for name in self.network.pole_names(switch):
                self._engine.Circuit.SetActiveElement(name)
                if switch in state.closed:
                    element.Close(1, 0)
                    element.Close(2, 0)
                else:
                    element.Open(1, 0)
        sources = {name: name not in state.lost for name in state.lost ^ shown.lost}
        sources |= {self._formers[name]: name in state.started for name in state.started ^ shown.started}
        for name, enabled in sources.items():
            self._engine.Circuit.SetActiveElement(name)
            element.Enabled(enabled)
            self._node_order = None

    def _show_demand(self, state: GridState, demand: Floats) -> None:
        """What is off gets zero power: disabling it would make the engine number its nodes again, which is slow."""
        dead = ~state.supply.live[self.network.load_zones].any(axis=1)
        self._set_loads(np.where(dead, self._demand, demand))
        self._units.show(state.der_output)

    def _set_loads(self, demand: Floats) -> None:
        loads = self._engine.Loads
        for index in np.flatnonzero(demand != self._demand).tolist():
            load = self.network.loads[index]
            loads.Name(short_name(load.name))
            loads.kW(load.kw * demand[index])
            loads.kvar(load.kvar * demand[index])
        self._demand = demand

    def _mend_guess(self, state: GridState) -> None:
        """The engine starts from its last voltages. Those must be zero in a dead area, and not zero at a generator."""
        network, was_live = self.network, self._shown.supply.live
        if self._node_order is None or not was_live[network.der_zones[state.der_online]].all():
            self._engine.YMatrix.SolutionInitialized(False)
        elif (gone := was_live & ~state.supply.live).any():
            self._volts()[gone[network.node_zone[self._node_order]]] = 0

    def _begin_at(self, guess: Flow) -> None:
        if self._node_order is not None:
            self._volts()[:] = (guess.volts_pu * np.nan_to_num(self._base_v, posinf=0))[self._node_order]
            self._engine.YMatrix.SolutionInitialized(True)

    def _volts(self) -> Phasors:
        """The engine's own voltages, in its order, to write to."""
        assert self._node_order is not None
        memory = self._engine._api_util.ffi.buffer(self._engine.YMatrix.VVector(), 16 * (len(self._node_order) + 1))
        return np.frombuffer(memory, dtype=complex)[1:]

    def _find_wires(self) -> Indices:
        """Where each wire stands among the engine's currents."""
        elements = self._engine.PDElements
        sizes = np.multiply(elements.AllNumTerminals(), elements.AllNumConductors())
        start = dict(zip(elements.AllNames(), (np.cumsum(sizes) - sizes).tolist(), strict=True))
        shift = [start[name] - self.wires.start[name] for name in self.wires.branch]
        order = np.arange(len(shift)) + np.array(shift, dtype=np.intp)
        for bank, poles in self.network.banks.items():
            places = [
                start[pole.name] + (side ^ pole.is_reversed) * len(pole.wires) + wire
                for side in (0, 1)
                for pole in poles
                for wire in range(len(pole.wires))
            ]
            order[self.wires.start[bank] :][: len(places)] = places
        return order

    def _read(self, converged: bool) -> Flow:
        engine, network, state, present = self._engine, self.network, self._shown, self._present
        if self._node_order is None:
            self._node_order = np.array([self._node_index[name.lower()] for name in engine.Circuit.YNodeOrder()])
        volts = np.zeros(len(network.nodes), dtype=complex)
        volts[self._node_order] = np.asarray(engine.Circuit.YNodeVArray()).view(complex)
        amps = np.asarray(engine.PDElements.AllCurrents() if network.branches else []).view(complex)[self._wire_order]
        converged = converged and bool(np.isfinite(volts).all())
        volts_pu = centred(np.asarray(np.where(np.isfinite(volts), volts, 0) / self._base_v, dtype=complex), network)
        amps = np.where(np.isfinite(amps), amps, 0)
        if not present.all():
            volts_pu = np.where(present, volts_pu, self.normal.volts_pu)
            amps = np.where(present[self.wires.home], amps, self.normal.amps)
        supplied = {}
        for name in (*(name for name in network.sources if name not in state.lost), *sorted(state.started)):
            if name in state.started or present[network.sources[name].nodes[0]]:
                engine.Circuit.SetActiveElement(self._formers.get(name, name))
                supplied[name] = -complex(*engine.CktElement.TotalPowers()[:2])
            else:
                supplied[name] = self.normal.supplied_kva[name]
        return Flow(network, self.wires, converged, volts_pu, amps, supplied, *self._local.read(present))
