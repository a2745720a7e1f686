"""The referee's rules 7 and 8: load stays under the pickups, and every live bus is in reach."""

import math
from collections import defaultdict
from collections.abc import Iterator
from itertools import combinations
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
from opendssdirect import dss
from plain_circuit import Grid, bus_of
from scipy import sparse
from scipy.sparse.linalg import splu

PICKUP_TOLERANCE = 0.005
REACH_TOLERANCE = 0.02

Fault = tuple[str, ...]  # one node to ground, or two nodes
Way = tuple[tuple[str, int], ...]  # the source and then each switch, with +1 if it is fed at its first terminal


class Setting(NamedTuple):
    phase_a: float
    ground_a: float
    looks: int = 0  # +1 from the first terminal to the second, -1 the other way, 0 both


class Protection:
    def __init__(self, grid: Grid) -> None:
        """The circuit must stand solved in its normal state, at the model's own load."""
        self.grid, self.rules = grid, grid.rules["protection"]
        self.settings = dict(sorted(self._of_the_model(), reverse=True))
        self.settings |= dict(map(self._of_the_case, self.rules["relays"]))
        self.group = dict.fromkeys(self.settings, 0)
        self.excused_a: dict[tuple[str, int, int], float] = {}  # by switch, group and element
        self._excused_reach: dict[Fault, float] = {}
        self._seen: dict[Way, dict[Fault, dict[str, tuple[float, float]]]] = {}
        self._study: Any = None

    def _of_the_case(self, relay: dict[str, Any]) -> tuple[str, list[Setting]]:
        switch = relay["device"].lower()
        usual = next((sign for way in self._ways(set()).values() for name, sign in way if name == switch), 1)
        signs = {"both": 0, "forward": usual, "reverse": -usual}
        looks = [signs[word] for word in np.atleast_1d(relay.get("direction", "both"))]
        groups = zip(*np.broadcast_arrays(relay["phase_a"], relay.get("ground_a", math.inf), looks), strict=True)
        return switch, [Setting(*group) for group in groups]

    def _of_the_model(self) -> Iterator[tuple[str, list[Setting]]]:
        """Plain overcurrent elements. A setting that is OpenDSS's default, or under the normal load, is left out."""
        starts = {"": 1.0, "none": 1.0}
        dss.Circuit.SetActiveClass("TCC_Curve")
        for curve in dss.ActiveClass.AllNames():
            dss(f"? tcc_curve.{curve}.c_array")
            starts[curve] = min(map(float, dss.Text.Result().strip("[] ").replace(",", " ").split()), default=1.0)
        for name in self.grid.protective:
            dss.Circuit.SetActiveElement(name)
            value = dss.Properties.Value
            switch = value("SwitchedObj").lower()
            if name.startswith("Fuse"):
                rated_a, start = float(value("RatedCurrent")), starts[value("FuseCurve").lower()]
                given = [(rated_a * start if start > 5 else rated_a, rated_a * start), (0.0, 0.0)]
            elif name.startswith("Recloser") or value("Type").lower() == "current":
                given = [(float(value(key)),) * 2 for key in ("PhaseTrip", "GroundTrip")]
            else:
                continue
            if switch in self.grid.closed:
                loads = zip(given, self._currents(switch)[:2], strict=True)
                pickups = [pickup_a if set_a > max(1, load_a) else math.inf for (set_a, pickup_a), load_a in loads]
                if min(pickups) < math.inf:
                    yield switch, [Setting(*pickups)]

    def _currents(self, switch: str) -> tuple[float, float, float]:
        """The highest phase current, the residual current, and the kW into its first terminal."""
        dss.Circuit.SetActiveElement(switch)
        amps = np.array(dss.CktElement.Currents()).view(complex)[: min(3, dss.CktElement.NumPhases())]
        return float(np.abs(amps).max()), float(abs(amps.sum())), dss.CktElement.TotalPowers()[0]

    def _over(self) -> Iterator[tuple[tuple[str, int, int], float, float]]:
        for switch, group in self.group.items():
            setting, (*amps, kw) = self.settings[switch][group], self._currents(switch)
            for element in (0, 1) if setting.looks * kw >= 0 else ():
                key = (switch, group, element)
                most_a = max(setting[element] / self.rules["load_margin"], self.excused_a.get(key, 0.0))
                if amps[element] > most_a:
                    yield key, amps[element], most_a

    def excuse_load(self) -> None:
        self.excused_a |= {key: amps for key, amps, _ in self._over()}

    def overloaded(self) -> Iterator[str]:
        for (switch, _, element), amps, most_a in self._over():
            if amps > most_a * (1 + PICKUP_TOLERANCE):
                kind = ("phase", "ground")[element]
                yield f"the relay of {switch} has {amps / most_a / self.rules['load_margin']:.1%} of its {kind} pickup"

    def excuse_reach(self) -> None:
        self._excused_reach = dict(self._multiples(set()))

    def out_of_reach(self, forming: set[str]) -> Iterator[str]:
        """The worst such fault, if there is one."""
        least = self.rules["reach"]
        short = [
            (multiple, fault)
            for fault, multiple in self._multiples(forming)
            if multiple < min(least, self._excused_reach.get(fault, least)) * (1 - REACH_TOLERANCE)
        ]
        for multiple, fault in sorted(short)[:1]:
            yield f"a fault at {' and '.join(fault)} is out of reach, at {multiple:.2f} times the pickup"

    def _multiples(self, forming: set[str]) -> Iterator[tuple[Fault, float]]:
        """For each fault with settings on its way, the most that any of them sees."""
        ways = self._ways(forming) if self.settings else {}
        guarded = {zone: way for zone, way in ways.items() if any(name in self.settings for name, _ in way)}
        guarded = {zone: way for zone, way in guarded.items() if self._has_fault_current(way[0][0])}
        if new := {zone: way for zone, way in guarded.items() if (*way, ("zone", zone)) not in self._seen}:
            self._study_faults(new, set(ways), forming)
        for zone, way in guarded.items():
            for fault, currents in self._seen[*way, ("zone", zone)].items():
                seen = [
                    self._multiple(name, sign, fault, *currents[name]) for name, sign in way if name in self.settings
                ]
                if known := [multiple for multiple in seen if multiple is not None]:
                    yield fault, max(known)

    def _has_fault_current(self, source: str) -> bool:
        return source not in self.grid.formers or "fault_a" in self.grid.formers[source]

    def _multiple(self, switch: str, sign: int, fault: Fault, phase_a: float, residual_a: float) -> float | None:
        setting = self.settings[switch][self.group[switch]]
        if len(fault) == 1 and setting.ground_a < math.inf:
            multiple = max(residual_a / setting.ground_a, phase_a / setting.phase_a)
        elif setting.phase_a < math.inf:
            multiple = phase_a / setting.phase_a
        else:
            return None
        return multiple * (setting.looks * sign >= 0)

    def _ways(self, forming: set[str]) -> dict[int, Way]:
        grid, graph = self.grid, nx.DiGraph()
        graph.add_edges_from((("root", zone) for zone in grid.substations), by=("substation", 1))
        for name in forming:
            zones = grid.zones_at([f"{grid.formers[name]['bus'].lower()}.{phase}" for phase in (1, 2, 3)])
            graph.add_edges_from((("root", zone) for zone in zones), by=(name, 1))
        for name in (name for name, closed in grid.closed.items() if closed):
            graph.add_edges_from(grid.poles[name], by=(name, 1))
            graph.add_edges_from((pole[::-1] for pole in grid.poles[name]), by=(name, -1))
        ways: dict[Any, Way] = {}
        for near, far in nx.bfs_edges(graph, "root"):
            ways[far] = (*ways.get(near, ()), graph[near][far]["by"])
        return ways

    def _study_faults(self, ways: dict[int, Way], live: set[int], forming: set[str]) -> None:
        """Every fault in these zones, from OpenDSS's own matrix of the circuit with no load."""
        grid, study = self.grid, self._unloaded(forming)
        place = {node.lower(): index for index, node in enumerate(study.Circuit.YNodeOrder())}
        volts = np.array(study.Circuit.YNodeVArray()).view(complex)
        solve = splu(sparse.csc_array(study.YMatrix.getYsparse()) + 1e-9 * sparse.eye_array(len(place))).solve
        shares = {name: self._shares(name, place, solve) for name in self.settings}
        nodes = defaultdict(list)
        for node in sorted(node for node in grid.band if grid.zone[node] in live):
            nodes[bus_of(node)].append(node)
        self._seen |= {(*way, ("zone", zone)): {} for zone, way in ways.items()}
        for own in (own for own in nodes.values() if not ways.keys().isdisjoint(grid.zones_at(own))):
            rows = [place[node] for node in own]
            ohms = solve(np.array([np.arange(len(place)) == row for row in rows], dtype=complex).T)[rows]
            for fault in (*combinations(own, 2), *((node,) for node in own if node not in grid.against)):
                if way := ways.get(zone := grid.zone[fault[0]]):
                    across = np.array([(node == fault[0]) - (node in fault[1:]) for node in own])
                    amps = across @ volts[rows] / (across @ ohms @ across + self.rules["fault_ohms"] * (not fault[1:]))
                    flows = {name: shares[name][:, rows] @ across * amps for name, _ in way if name in shares}
                    seen = {name: (np.abs(flow).max(), abs(flow.sum())) for name, flow in flows.items()}
                    self._seen[*way, ("zone", zone)][fault] = seen

    def _shares(self, switch: str, place: dict[str, int], solve: Any) -> np.ndarray:
        """By phase and node: the current through a switch for one amp into that node."""
        element = self._study.CktElement
        self._study.Circuit.SetActiveElement(switch)
        buses = np.repeat([bus.split(".")[0].lower() for bus in element.BusNames()], element.NumConductors())
        siemens = np.array(element.YPrim()).view(complex).reshape(len(buses), -1)[: min(3, element.NumPhases())]
        spread = np.zeros((len(place), len(siemens)), dtype=complex)
        for column, (bus, node) in enumerate(zip(buses, element.NodeOrder(), strict=True)):
            if node:
                spread[place[f"{bus}.{node}"]] += siemens[:, column]
        return solve(spread, "T").T

    def _unloaded(self, forming: set[str]) -> Any:
        """A second engine with the same switch positions and taps, and nothing that draws or follows."""
        grid = self.grid
        if self._study is None:
            self._study = dss.NewContext()
            self._study(f'redirect "{grid.model}"\nset mode=snapshot controlmode=off')
            for name in self._study.Circuit.AllElementNames():
                self._study.Circuit.SetActiveElement(name)
                buses = {bus.split(".")[0] for bus in self._study.CktElement.BusNames()}
                is_shunt = name.startswith("Capacitor.") and len(buses) == 1
                if is_shunt or name.startswith(("Load.", "Generator.", "PVSystem.", "Storage.")):
                    self._study.Circuit.Disable(name)
            for name, unit in grid.formers.items():
                kv = grid.kv[unit["bus"].lower()] * unit.get("v_pu", 1.0)
                ohms = 1e3 * kv / unit.get("fault_a", 1.0)
                source = f"vsource.{name.partition('.')[2]} bus1={unit['bus']} basekv={kv * math.sqrt(3)}"
                self._study(f"new {source} r1=0 r0=0 x1={ohms} x0={ohms}")
        study = self._study
        for name, closed in grid.closed.items():
            study(f"enable {name}\nclose {name} 2\n{'close' if closed else 'open'} {name} 1")
        for name in grid.formers:
            study(f"{'enable' if name in forming else 'disable'} vsource.{name.partition('.')[2]}")
        for driven in (driven for driven, _ in grid.controls.values() if driven.startswith("transformer.")):
            for engine in (dss, study):
                engine.Transformers.Name(driven.partition(".")[2])
                engine.Transformers.Wdg(2)
            study.Transformers.Tap(dss.Transformers.Tap())
        study.Solution.SolveDirect()
        return study
