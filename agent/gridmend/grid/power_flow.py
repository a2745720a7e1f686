"""The unbalanced AC power flow of any state, solved by OpenDSS."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from opendssdirect import DSSException

from gridmend.grid.case import Case, read_case
from gridmend.grid.consistency import check_names
from gridmend.grid.engine import Engine
from gridmend.grid.flow import Controls, Flow, Wires
from gridmend.grid.network import Floats, Mask, Network
from gridmend.grid.parking import Parking
from gridmend.grid.preparation import former_source, prepare
from gridmend.grid.reader import read_network
from gridmend.grid.state import GridState

_REUSE_FACTORIZATION = 2  # a tap change updates the admittance matrix in place, and keeps its symbolic factors


class PowerFlow:
    """One engine, for one thread. Taps and capacitors carry over from one `solve` to the next, as in the field."""

    def __init__(self, network: Network, engine: Engine | None = None) -> None:
        self.network, self.wires = network, Wires.of(network)
        self._engine = engine or prepare(network.case)[0]
        self._engine.YMatrix.SolverOptions(_REUSE_FACTORIZATION)
        # Controls that have not settled by then are hunting, and each further iteration costs a factorization.
        self._engine.Solution.MaxControlIterations(min(60 + 2 * len(network.capacitors), 200))
        self._shown = GridState.normal(network)
        self._demand = np.ones(len(network.loads))
        self._enabled: dict[str, bool] = {}
        self._offline: dict[str, tuple[int, float, float]] = {}  # DER, with a generator's own model, kW and kvar
        self._reversed = frozenset[str]()
        self.work = 0  # nodes × control iterations, over all solves
        self._formers = {name: former_source(index) for index, name in enumerate(network.generators)}
        self._node_index = {name.lower(): index for index, name in enumerate(network.nodes)}
        self._base_v = 1e3 * np.where(network.bus_kv > 0, network.bus_kv, np.inf)[network.node_bus]
        self._node_order = np.arange(len(network.nodes))
        self._wire_order = self._find_wires()
        self._nodes_moved = True
        self._parked = np.zeros(len(network.zone_section), dtype=bool)  # by zone
        self.normal = self._read(self._shown, converged=True)
        self._controls = self.normal.controls
        self._parking = Parking(self._engine, self._shown, self.normal.controls)
        self._repark(self._parking.tidy(self._parking.needed(self._shown, self._shown.demand(), self._controls)))

    @classmethod
    def load(cls, case: Case | Path) -> "PowerFlow":
        """Compile a case. For a second engine on the same network, call `PowerFlow(network)`."""
        case = read_case(case) if isinstance(case, Path) else case
        engine, switches = prepare(case)
        network = read_network(engine, case, switches)
        check_names(network)
        return cls(network, engine)

    def solve(self, state: GridState, demand: Floats | None = None, start: Controls | None = None) -> Flow:
        """Solve with the local controls settled.

        `demand` multiplies each load's normal power, and defaults to the state's own. `start` first puts the local
        controls where they stood at some earlier time.
        """
        demand = state.demand() if demand is None else demand
        needed = self._parking.needed(state, demand, start or self._controls)
        self._repark(self._parking.fetch(needed) | self._parking.tidy(needed))
        if start is not None:
            self._restore(start)
        self._show_positions(state)
        self._show_overrides(state, afresh=start is not None)
        self._enable_controls(state)
        self._show_demand(state, demand)
        self._discharge(self._shown.supply.live & ~state.supply.live)
        if not self._shown.supply.live[self.network.der_zones[state.der_online]].all():
            self._engine.YMatrix.SolutionInitialized(False)  # a generator cannot start from a guess of zero volts
        self._shown = state
        try:
            self._engine.Solution.Solve()
            converged = bool(self._engine.Solution.Converged())
        except DSSException:  # the engine raises when regulators hunt
            converged = False
        self.work += self._engine.Circuit.NumNodes() * (1 + self._engine.Solution.ControlIterations())
        flow = self._read(state, converged)
        self._controls = flow.controls if flow.converged else self.normal.controls
        if not flow.converged:
            self._recover()
        return flow

    def set_source_voltage(self, source: str, v_pu: float) -> None:
        self._parking.keep(source)
        self._engine.Vsources.Name(_short(source))
        self._engine.Vsources.PU(v_pu)

    def _repark(self, changed: bool) -> None:
        if changed:
            self._parked, self._nodes_moved = self._parking.zones, True
            self._engine.YMatrix.SolutionInitialized(False)

    def _recover(self) -> None:
        """After a failed solve, neither the voltages nor the regulators' directions can be trusted.

        In the normal state the flows are known, so one look at them turns each reversible regulator the known way.
        """
        engine, normal = self._engine, GridState.normal(self.network)
        engine.CtrlQueue.DoAllQueue()
        self._show_positions(normal)
        self._show_overrides(normal, afresh=True)
        self._enable_controls(normal)
        self._show_demand(normal, normal.demand())
        self._shown = normal
        self._restore(replace(self.normal.controls, reversed=self._reversed))
        engine.YMatrix.SolutionInitialized(False)
        engine.Solution.SolveNoControl()
        engine.Solution.SampleControlDevices()
        engine.CtrlQueue.DoAllQueue()
        self._reversed = self.normal.controls.reversed
        self._restore(self.normal.controls)

    def _show_positions(self, state: GridState) -> None:
        element = self._engine.CktElement
        for name in state.closed ^ self._shown.closed:
            self._engine.Circuit.SetActiveElement(name)
            if name in state.closed:
                element.Close(1, 0)
                element.Close(2, 0)
            else:
                element.Open(1, 0)
        for name in state.lost ^ self._shown.lost:
            self._enable(name, name not in state.lost)
        for name, source in self._formers.items():
            self._enable(source, name in state.started, normally=False)

    def _discharge(self, zones: Mask) -> None:
        """Zero the engine's starting guess where the supply is gone. In a dead area its iteration need not converge."""
        if zones.any():
            guess = self._engine.YMatrix.VVector()
            for place in (np.flatnonzero(zones[self.network.node_zone[self._node_order]]) + 1).tolist():
                guess[2 * place] = guess[2 * place + 1] = 0.0

    def _show_overrides(self, state: GridState, afresh: bool) -> None:
        for name, tap in state.held.items():
            if afresh or tap != self._shown.held.get(name):
                self._set_tap(name, tap)
        for name, closed in state.forced.items():
            self._set_steps(name, closed)
        for name in self._shown.forced.keys() - state.forced.keys():
            if not self.network.capacitors[name].controls:
                self._set_steps(name, self.normal.controls.steps[name])

    def _enable_controls(self, state: GridState) -> None:
        """A local control acts while it is live and no command overrides it."""
        live = (state.supply.live & ~self._parked)[self.network.node_zone]
        for name, regulator in self.network.regulators.items():
            self._enable(name, name not in state.held and all(live[node] for node in regulator.nodes))
        for name, bank in self.network.capacitors.items():
            for control in bank.controls:
                self._enable(control, name not in state.forced and all(live[node] for node in bank.nodes))

    def _show_demand(self, state: GridState, demand: Floats) -> None:
        """What is off gets zero power: disabling it would make the engine number its buses again, which is slow."""
        dead = ~state.supply.live[self.network.load_zones].any(axis=1)
        demand = np.where(dead, self._demand, demand)
        loads = self._engine.Loads
        for index in np.flatnonzero(np.abs(demand - self._demand) > 1e-9).tolist():
            load = self.network.loads[index]
            loads.Name(_short(load.name))
            loads.kW(load.kw * demand[index])
            loads.kvar(load.kvar * demand[index])
        self._demand = demand
        for der, online in zip(self.network.ders, state.der_online.tolist(), strict=True):
            if online == (der.name in self._offline):
                self._connect(der.name, online)

    def _connect(self, der: str, online: bool) -> None:
        engine = self._engine
        if der.startswith("Generator."):  # it would go on injecting through an open terminal
            engine.Generators.Name(_short(der))
            model, kw, kvar = self._offline.pop(der) if online else (1, 0.0, 0.0)  # model 7 gives NaN when dead
            if not online:
                self._offline[der] = engine.Generators.Model(), engine.Generators.kW(), engine.Generators.kvar()
            engine.Generators.Model(model)
            engine.Generators.kW(kw)
            engine.Generators.kvar(kvar)
            return
        engine.Circuit.SetActiveElement(der)
        if online:
            del self._offline[der]
            engine.CktElement.Close(1, 0)
        else:
            self._offline[der] = 0, 0.0, 0.0
            engine.CktElement.Open(1, 0)

    def _enable(self, name: str, enabled: bool, normally: bool = True) -> None:
        if self._enabled.get(name, normally) != enabled:
            self._engine.Circuit.SetActiveElement(name)
            self._engine.CktElement.Enabled(enabled)
            self._enabled[name] = enabled
            self._nodes_moved |= name.startswith("Vsource.")

    def _set_tap(self, regulator: str, tap: int) -> None:
        controls = self._engine.RegControls
        controls.Name(_short(regulator))
        if controls.TapNumber() != tap:
            controls.TapNumber(tap)

    def _steps(self, capacitor: str) -> int:
        self._engine.Capacitors.Name(_short(capacitor))
        return 0 if self._engine.CktElement.IsOpen(1, 0) else int(sum(self._engine.Capacitors.States()))

    def _set_steps(self, capacitor: str, steps: int | bool) -> None:
        """True is all of them. They are added one by one, as a control does, to keep its count of them right."""
        bank, element, now = self._engine.Capacitors, self._engine.CktElement, self._steps(capacitor)
        steps = bank.NumSteps() if steps is True else int(steps)
        if steps != now:
            for _ in range(bank.NumSteps()):
                bank.SubtractStep()
            for _ in range(steps):
                bank.AddStep()
            element.Close(1, 0) if steps else element.Open(1, 0)

    def _restore(self, controls: Controls) -> None:
        if turned := self._reversed ^ controls.reversed:
            self._turn_round(turned)
        for name, tap in controls.taps.items():
            self._set_tap(name, tap)
        for name, closed in controls.capacitors.items():
            steps = controls.steps.get(name, 0)
            self._set_steps(name, steps if closed and steps else closed)

    def _turn_round(self, regulators: frozenset[str]) -> None:
        """The engine has no setter for a regulator's direction, but a threshold that any flow passes flips it."""
        engine, thresholds = self._engine, {}
        for name in self.network.regulators:
            self._enable(name, name in regulators)
        for name in regulators:
            engine.Circuit.SetActiveElement(name)
            thresholds[name] = engine.Properties.Value("revThreshold")
            engine.Properties.Value("revThreshold", "-1e9")
        engine.Solution.SampleControlDevices()
        engine.CtrlQueue.DoAllQueue()
        for name, threshold in thresholds.items():
            engine.Circuit.SetActiveElement(name)
            engine.Properties.Value("revThreshold", threshold)
        self._reversed ^= regulators

    def _find_wires(self) -> np.ndarray:
        elements = self._engine.PDElements
        sizes = np.multiply(elements.AllNumTerminals(), elements.AllNumConductors())
        start = dict(zip(elements.AllNames(), (np.cumsum(sizes) - sizes).tolist(), strict=True))
        shift = [start[name] - self.wires.start[name] for name in self.wires.branch]
        return np.arange(len(shift)) + np.array(shift, dtype=np.intp)

    def _read(self, state: GridState, converged: bool) -> Flow:
        engine, network = self._engine, self.network
        if self._nodes_moved:
            self._node_order = np.array([self._node_index[name.lower()] for name in engine.Circuit.YNodeOrder()])
            self._nodes_moved = False
        volts = np.zeros(len(network.nodes), dtype=complex)
        volts[self._node_order] = np.asarray(engine.Circuit.YNodeVArray()).view(complex)
        amps = np.asarray(engine.PDElements.AllCurrents() if network.branches else []).view(complex)[self._wire_order]
        converged = converged and bool(np.isfinite(volts).all())
        volts_pu, amps = (np.nan_to_num(values, posinf=0, neginf=0) for values in (volts / self._base_v, amps))
        if self._parked.any():
            parked = self._parked[network.node_zone]
            volts_pu = np.where(parked, self.normal.volts_pu, volts_pu)
            amps = np.where(parked[self.wires.home], self.normal.amps, amps)
        supplied = {}
        for name in (*(name for name in network.sources if name not in state.lost), *sorted(state.started)):
            if name in network.sources and self._is_parked(network.sources[name].nodes):
                supplied[name] = self.normal.supplied_kva[name]
            else:
                engine.Circuit.SetActiveElement(self._formers.get(name, name))
                supplied[name] = -complex(*engine.CktElement.TotalPowers()[:2])
        return Flow(network, self.wires, converged, volts_pu, amps, supplied, *self._read_controls())

    def _is_parked(self, nodes: tuple[int, ...]) -> bool:
        return bool(self._parked[self.network.node_zone[nodes[0]]])

    def _read_controls(self) -> tuple[Controls, frozenset[str]]:
        engine, taps, steps = self._engine, {}, {}
        would_reverse = set(self._reversed)
        for name, regulator in self.network.regulators.items():
            engine.RegControls.Name(_short(name))
            taps[name] = engine.RegControls.TapNumber()
            if regulator.reverse_target_pu is not None and not self._is_parked(regulator.nodes):
                threshold_kw, winding = float(engine.Properties.Value("revThreshold")), engine.RegControls.Winding()
                engine.Circuit.SetActiveElement(regulator.transformer)
                forward_kw = -engine.CktElement.TotalPowers()[2 * winding - 2]
                if abs(forward_kw) > threshold_kw:
                    (would_reverse.discard if forward_kw > 0 else would_reverse.add)(name)
        idle = {name for name in taps if not self._enabled.get(name, True)}
        self._reversed = frozenset(would_reverse - idle | self._reversed & idle)
        for name in self.network.capacitors:
            steps[name] = self._steps(name)
        closed = {name: count > 0 for name, count in steps.items()}
        return Controls(taps, closed, self._reversed, steps), frozenset(would_reverse)


def _short(name: str) -> str:
    return name.partition(".")[2]
