"""Reading each kind of element out of a solved OpenDSS engine."""

import cmath
import math
from collections import Counter, defaultdict
from collections.abc import Iterable

import numpy as np

from gridmend.errors import InputError
from gridmend.grid.case import Case, matches
from gridmend.grid.network import TAP_STEP_PU, Branch, Capacitor, Generator, Load, Phasors, Regulator, Shunt, Source
from gridmend.grid.opendss.engine import Engine

RATED_FROM_KV = 1.0
_UNRATED = ("Reactor.", "Capacitor.")


class ElementReader:
    """Each method reads the engine's active element, which `each` selects."""

    def __init__(self, engine: Engine, case: Case) -> None:
        self.engine, self.case, self.element = engine, case, engine.CktElement
        self.names: list[str] = engine.Circuit.AllElementNames()
        self.buses: tuple[str, ...] = tuple(engine.Circuit.AllBusNames())
        self.nodes: tuple[str, ...] = tuple(engine.Circuit.AllNodeNames())
        self.bus_index = {name: index for index, name in enumerate(self.buses)}
        self.node_index = {name: index for index, name in enumerate(self.nodes)}
        self.node_bus = np.array([self.bus_index[name.rpartition(".")[0]] for name in self.nodes], dtype=np.intp)
        self.is_phase = [name[-2:] in (".1", ".2", ".3") for name in self.nodes]
        self.bus_kv, self.bus_xy = np.zeros(len(self.buses)), np.full((len(self.buses), 2), np.nan)
        for index in range(len(self.buses)):
            engine.Circuit.SetActiveBusi(index)
            self.bus_kv[index] = engine.Bus.kVBase()
            if engine.Bus.Coorddefined():
                self.bus_xy[index] = engine.Bus.X(), engine.Bus.Y()

    def each(self, *classes: str) -> Iterable[str]:
        prefixes = tuple(f"{name}." for name in classes)
        # The engine's search by name slows down as a model grows, so the large classes go by index.
        by_index = {"Line": self.engine.Lines, "Load": self.engine.Loads, "Transformer": self.engine.Transformers}
        seen = Counter[str]()
        for name in self.names:
            if name.startswith(prefixes):
                kind = name.partition(".")[0]
                seen[kind] += 1
                by_index[kind].Idx(seen[kind]) if kind in by_index else self.engine.Circuit.SetActiveElement(name)
                if self.element.Enabled():
                    yield name

    def joins_buses(self) -> bool:
        """Tells a series reactor or capacitor from a shunt one."""
        buses = {name.partition(".")[0].lower() for name in self.element.BusNames()}
        return len(buses) > 1 or not self.element.Name().startswith(_UNRATED)

    def is_closed(self, name: str) -> bool:
        self.engine.Circuit.SetActiveElement(name)
        return not self._is_open(name)

    def _is_open(self, name: str) -> bool:
        element = self.element
        if not (element.IsOpen(1, 0) or element.IsOpen(2, 0)):
            return False
        poles = [n + 1 for n, node in enumerate(element.NodeOrder()[: element.NumPhases()]) if 1 <= node <= 3]
        if not all(element.IsOpen(1, pole) or element.IsOpen(2, pole) for pole in poles):
            raise InputError(
                f"{self.case.model_path}: {name} is open on only some of its phases. "
                "Open all of them, or model each phase as a line of its own."
            )
        return True

    def terminals(self) -> tuple[tuple[int, ...], tuple[tuple[int, ...], ...]]:
        buses = [name.partition(".")[0].lower() for name in self.element.BusNames()]
        order, width = self.element.NodeOrder(), self.element.NumConductors()
        wires = tuple(
            tuple(self.node_index[f"{bus}.{n}"] if n else -1 for n in order[i * width : (i + 1) * width])
            for i, bus in enumerate(buses)
        )
        return tuple(self.bus_index[bus] for bus in buses), wires

    def phases(self, wires: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(node for node in wires if node >= 0 and self.is_phase[node])

    def branch(self, name: str, is_switch: bool) -> Branch:
        buses, terminals = self.terminals()
        kv = [float(self.bus_kv[bus]) for bus in buses]
        amps = self.element.NormalAmps()
        rated = amps > 0 and min(kv) >= RATED_FROM_KV and not name.startswith(_UNRATED)
        in_service = is_switch or not self._is_open(name)
        if name.startswith("AutoTrans."):  # its series winding ends on the second bus
            half = self.element.NumPhases()
            amps = self._numbers("NormHkVA")[0] / half / kv[0] if rated else 0  # the engine's is that winding's
            terminals = (terminals[0][:half] + terminals[1][:half], *terminals[1:])
        if name.startswith(("Transformer.", "AutoTrans.")):
            conductors, z_pu = self._windings(name, terminals)
            rating = tuple(amps * kv[0] / side for side in kv) if rated else ()
        else:
            conductors, z_ohm = self._wires(name, terminals, is_switch or not in_service)
            z_pu = z_ohm / (1e3 * kv[0] ** 2) if kv[0] else 0 * z_ohm
            rating = (amps, amps) if rated else ()
        return Branch(name, buses, conductors, z_pu, terminals, rating, in_service)

    def _wires(
        self, name: str, terminals: tuple[tuple[int, ...], ...], may_be_open: bool
    ) -> tuple[tuple[tuple[int, int], ...], Phasors]:
        near, far = terminals
        width = len(near)
        kept = [i for i in range(width) if len(self.phases((near[i], far[i]))) == 2]
        if may_be_open and name.startswith("Line."):  # the admittance of an open line is zero
            lines = self.engine.Lines
            z_ohm = (np.array(lines.RMatrix()) + 1j * np.array(lines.XMatrix())).reshape(width, width) * lines.Length()
            series = np.linalg.pinv(z_ohm)
        else:
            series = -np.array(self.element.YPrim()).view(complex).reshape(2 * width, 2 * width)[:width, width:]
        if len(kept) < width:
            series = series[np.ix_(kept, kept)]  # takes the neutral to be grounded
        try:
            z_ohm = np.linalg.inv(series)
        except np.linalg.LinAlgError:
            z_ohm = np.zeros_like(series)
        return tuple((near[i], far[i]) for i in kept), z_ohm

    def _windings(
        self, name: str, terminals: tuple[tuple[int, ...], ...]
    ) -> tuple[tuple[tuple[int, int], ...], Phasors]:
        primary, *others = (self.phases(wires) for wires in terminals)
        phases = self.element.NumPhases()
        if name.startswith("AutoTrans."):
            primary = primary[:phases]
        if phases == 1 and (len(primary) == 1 or len(others) > 1):
            conductors = [(near, node) for near in primary[:1] for other in others for node in other]
        else:
            conductors = [pair for other in others for pair in zip(primary, other, strict=False)]
        percent, kva = self._leakage(name)
        z_pu = percent / 100 / (kva / phases)
        coupled = [[a == b for b, _ in conductors] for a, _ in conductors]  # split-phase legs share one primary
        return tuple(conductors), z_pu * np.array(coupled, dtype=complex)

    def _leakage(self, name: str) -> tuple[complex, float]:
        """The impedance between the first two windings in percent, and the kVA that it is on."""
        if name.startswith("AutoTrans."):
            return complex(sum(self._numbers("%Rs")[:2]), self._numbers("XHX")[0]), self._numbers("kVAs")[0]
        unit = self.engine.Transformers
        unit.Wdg(2)
        percent = complex(unit.R(), unit.Xhl())
        unit.Wdg(1)
        return percent + unit.R(), unit.kVA()

    def _numbers(self, key: str) -> list[float]:
        """A property that the engine gives only as text."""
        return [float(number) for number in self.engine.Properties.Value(key).strip("[]").replace(",", " ").split()]

    def _connection(self) -> tuple[int, tuple[int, ...], tuple[complex, ...]]:
        """A shunt's bus, phase nodes, and share of its power at each. Between two phases, S·Va / (Va − Vb)."""
        buses, terminals = self.terminals()
        nodes = self.phases(terminals[0])
        if len(nodes) == 2 and self.element.NumPhases() == 1:
            volts = np.array(self.element.Voltages()).view(complex)
            turn = cmath.exp(
                1j * math.radians(round(math.degrees(cmath.phase(volts[1] * volts[0].conjugate())) / 60) * 60)
            )
            if abs(1 - turn) > 0.5:
                return buses[0], nodes, (1 / (1 - turn), -turn / (1 - turn))
        if not nodes:
            raise InputError(
                f"{self.case.model_path}: {self.element.Name()} is connected to none of phases 1, 2 and 3."
            )
        return buses[0], nodes, (1 / len(nodes) + 0j,) * len(nodes)

    def load(self, name: str) -> Load:
        bus, nodes, shares = self._connection()
        load, rules, short = self.engine.Loads, self.case.loads, name.partition(".")[2]
        weights = [
            w for pattern, w in rules.priority.items() if matches(short, (pattern,)) or matches(name, (pattern,))
        ]
        switch = f"LoadSwitch.{self.buses[bus]}" if matches(self.buses[bus], rules.switchable) else None
        return Load(name, bus, nodes, shares, load.kW(), load.kvar(), max(weights, default=1.0), load.NumCust(), switch)

    def der(self, name: str) -> Shunt:
        kw, kvar = self.element.TotalPowers()[:2]
        return Shunt(name, *self._connection(), kw, kvar)

    def capacitors(self) -> dict[str, Capacitor]:
        controls = defaultdict(list)
        for name in self.each("CapControl"):
            controls[self.engine.Properties.Value("capacitor").lower()].append(name)
        found = {}
        for name in self.each("Capacitor"):
            if self.joins_buses():
                continue
            bank, short = self.engine.Capacitors, name.partition(".")[2]
            bank.Name(short)
            closed = any(bank.States()) and not self.element.IsOpen(1, 0)
            found[name] = Capacitor(name, *self._connection(), 0.0, -bank.kvar(), tuple(controls[short]), closed)
        return found

    def regulators(self, branches: dict[str, Branch]) -> dict[str, Regulator]:
        """A control whose transformer is disabled is left out."""
        found = {}
        for name in self.each("RegControl"):
            self.engine.RegControls.Name(name.partition(".")[2])
            driven = self.engine.RegControls.Transformer().lower()
            if branch := branches.get(f"Transformer.{driven}") or branches.get(f"AutoTrans.{driven}"):
                found[name] = self._regulator(name, branch)
        return found

    def _regulator(self, name: str, branch: Branch) -> Regulator:
        control = self.engine.RegControls
        winding = control.Winding() - 1
        nodes, kv = self.phases(branch.terminals[winding]), float(self.bus_kv[branch.buses[winding]])
        self.engine.Circuit.SetActiveElement(branch.name)
        self.engine.Properties.Value("wdg", str(control.TapWinding()))
        lowest, highest, steps = (self._numbers(key)[0] for key in ("MinTap", "MaxTap", "NumTaps"))
        between_phases = len(nodes) == 2 or self.engine.Properties.Value("conn").lower() == "delta"
        base_v = 1e3 * kv * (math.sqrt(3) if between_phases else 1) / control.PTRatio() or 120.0
        step_pu = (highest - lowest) / steps if highest > lowest and steps else TAP_STEP_PU
        compensator_v = complex(control.ForwardR(), control.ForwardX())
        return Regulator(
            name,
            branch.name,
            nodes,
            taps=(round((lowest - 1) / step_pu), round((highest - 1) / step_pu)),
            step_pu=step_pu,
            target_pu=control.ForwardVreg() / base_v,
            reverse_target_pu=control.ReverseVreg() / base_v if control.IsReversible() else None,
            compensator_pu=compensator_v / base_v / (control.CTPrimary() * kv) if kv else 0j,
            normal_tap=control.TapNumber(),
        )

    def source(self, name: str) -> Source:
        buses, terminals = self.terminals()
        self.engine.Vsources.Name(name.partition(".")[2])
        return Source(name, buses[0], self.phases(terminals[0]), self.engine.Vsources.PU())

    def generators(self) -> dict[str, Generator]:
        found = {}
        for unit in self.case.generators:
            name, bus = f"Generator.{unit.name.lower()}", unit.bus.lower()
            nodes = tuple(self.node_index[f"{bus}.{phase}"] for phase in (1, 2, 3))
            found[name] = Generator(name, self.bus_index[bus], nodes, unit.v_pu, unit.kw, unit.kvar)
        return found
