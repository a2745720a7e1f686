"""Reading what stands at one bus: loads, generators, capacitors and sources, and the controls of regulators."""

import cmath
import math
from collections import defaultdict

import numpy as np

from gridmend.errors import InputError
from gridmend.grid.case import matches
from gridmend.grid.network import (
    TAP_STEP_PU,
    Branch,
    Capacitor,
    Generator,
    Load,
    NeutralShift,
    Regulator,
    Shunt,
    Source,
)
from gridmend.grid.opendss.reading.elements import ElementReader
from gridmend.grid.opendss.reading.load_models import exponents


class ShuntReader:
    def __init__(self, reader: ElementReader, shift: NeutralShift) -> None:
        self._reader, self._floating = reader, set(shift.nodes.tolist())
        self.engine, self.case, self.element = reader.engine, reader.case, reader.element

    def _connection(self) -> tuple[int, tuple[int, ...], tuple[complex, ...]]:
        """A shunt's bus, phase nodes, and share of its power at each. Between two phases, S·Va / (Va − Vb)."""
        buses, terminals = self._reader.terminals()
        nodes = self._reader.phases(terminals[0])
        if len(nodes) == 2 and self.element.NumPhases() == 1:
            turn = self._turn(nodes)
            if abs(1 - turn) > 0.5:
                return buses[0], nodes, (1 / (1 - turn), -turn / (1 - turn))
        if not nodes:
            raise InputError(
                f"{self.case.model_path}: {self.element.Name()} is connected to none of phases 1, 2 and 3."
            )
        return buses[0], nodes, (1 / len(nodes) + 0j,) * len(nodes)

    def _turn(self, nodes: tuple[int, ...]) -> complex:
        """From the first phase of the active element to its second, to the nearest 60°."""
        if nodes[0] in self._floating:  # the angles to ground tell nothing
            first, second = (int(self._reader.nodes[node][-1]) for node in nodes)
            return cmath.rect(1, math.radians(120 * (first - second)))
        volts = np.array(self.element.Voltages()).view(complex)
        return cmath.rect(1, math.radians(round(math.degrees(cmath.phase(volts[1] * volts[0].conjugate())) / 60) * 60))

    def load(self, name: str) -> Load:
        bus, nodes, shares = self._connection()
        load, rules, short = self.engine.Loads, self.case.loads, name.partition(".")[2]
        weights = [
            w for pattern, w in rules.priority.items() if matches(short, (pattern,)) or matches(name, (pattern,))
        ]
        switch = f"LoadSwitch.{self._reader.buses[bus]}" if matches(self._reader.buses[bus], rules.switchable) else None
        weight, (p_exponent, _) = max(weights, default=1.0), exponents(self.engine)
        return Load(name, bus, nodes, shares, load.kW(), load.kvar(), weight, load.NumCust(), switch, p_exponent)

    def der(self, name: str) -> Shunt:
        kw, kvar = self.element.TotalPowers()[:2]
        return Shunt(name, *self._connection(), kw, kvar)

    def capacitors(self) -> dict[str, Capacitor]:
        controls = defaultdict(list)
        for name in self._reader.each("CapControl"):
            controls[self.engine.Properties.Value("capacitor").lower()].append(name)
        found = {}
        for name in self._reader.each("Capacitor"):
            if self._reader.joins_buses():
                continue
            bank, short = self.engine.Capacitors, name.partition(".")[2]
            bank.Name(short)
            closed = any(bank.States()) and not self.element.IsOpen(1, 0)
            found[name] = Capacitor(name, *self._connection(), 0.0, -bank.kvar(), tuple(controls[short]), closed)
        return found

    def regulators(self, branches: dict[str, Branch]) -> dict[str, Regulator]:
        """A control whose transformer is disabled is left out."""
        found = {}
        for name in self._reader.each("RegControl"):
            self.engine.RegControls.Name(name.partition(".")[2])
            driven = self.engine.RegControls.Transformer().lower()
            if branch := branches.get(f"Transformer.{driven}") or branches.get(f"AutoTrans.{driven}"):
                found[name] = self._regulator(name, branch)
        return found

    def _regulator(self, name: str, branch: Branch) -> Regulator:
        control = self.engine.RegControls
        winding = control.Winding() - 1
        nodes, kv = self._reader.phases(branch.terminals[winding]), float(self._reader.bus_kv[branch.buses[winding]])
        self.engine.Circuit.SetActiveElement(branch.name)
        self.engine.Properties.Value("wdg", str(control.TapWinding()))
        lowest, highest, steps = (self._reader.numbers(key)[0] for key in ("MinTap", "MaxTap", "NumTaps"))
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
        buses, terminals = self._reader.terminals()
        self.engine.Vsources.Name(name.partition(".")[2])
        return Source(name, buses[0], self._reader.phases(terminals[0]), self.engine.Vsources.PU())

    def generators(self) -> dict[str, Generator]:
        found = {}
        for unit in self.case.generators:
            name, bus = f"Generator.{unit.name.lower()}", unit.bus.lower()
            nodes = tuple(self._reader.node_index[f"{bus}.{phase}"] for phase in (1, 2, 3))
            found[name] = Generator(
                name, self._reader.bus_index[bus], nodes, unit.v_pu, unit.kw, unit.kvar, unit.fault_a
            )
        return found
