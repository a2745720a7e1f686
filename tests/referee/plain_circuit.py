"""The referee's own reading of a case and its OpenDSS circuit."""

import fnmatch
import math
import tomllib
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
from daily_shapes import DailyShapes
from opendssdirect import dss

DEFAULTS: dict[str, dict[str, Any]] = {
    "limits": {
        "v_min": 0.95,
        "v_max": 1.05,
        "loading": 1.0,
        "cold_loading": None,
        "min_kv": None,
        "ratings": {},
        "ignore": [],
    },
    "switches": {"operate_s": 5.0, "transfer": "open", "transfer_s": 30.0}
    | {key: [] for key in ("include", "open", "both_ends", "locked")},
    "loads": {"switchable": []},
    "cold_load": {"peak": 2.0, "delay_s": 300.0, "decay_s": 600.0, "full_after_s": 1800.0},
    "der": {"reconnect_s": 300.0},
    "protection": {"relays": [], "load_margin": 1.1, "reach": 1.5, "fault_ohms": 0.0},
    "forecast": {"hours": 0.0},
}


def matches(name: str, patterns: list[str]) -> bool:
    return any(fnmatch.fnmatchcase(name, pattern.lower()) for pattern in patterns)


def terminals(element: str) -> list[list[str]]:
    """The phase nodes ('bus.1') at each terminal, without ground and neutral."""
    dss.Circuit.SetActiveElement(element)
    order, width = dss.CktElement.NodeOrder(), dss.CktElement.NumConductors()
    return [
        [f"{bus.split('.')[0].lower()}.{n}" for n in order[i * width : (i + 1) * width] if 1 <= n <= 3]
        for i, bus in enumerate(dss.CktElement.BusNames())
    ]


def bus_of(node: str) -> str:
    return node.rsplit(".", 1)[0]


def conductors(element: str) -> list[tuple[str, str]]:
    first, *others = terminals(element)
    if element.startswith("transformer.") and dss.CktElement.NumPhases() == 1:
        return [(first[0], node) for other in others for node in other]
    return [pair for other in others for pair in zip(first, other, strict=False)]


class Grid:
    """An OpenDSS circuit with its switches, sources and ratings. `at_s` is the time of day, if there is one."""

    def __init__(self, case_path: Path, at_s: float | None = None) -> None:
        is_case = case_path.suffix == ".toml"
        case = tomllib.loads(case_path.read_text()) if is_case else {"feeder": {"model": case_path.name}}
        self.rules = {table: values | case.get(table, {}) for table, values in DEFAULTS.items()}
        self.formers = {f"generator.{g['name'].lower()}": g for g in case.get("generators", [])}
        self.model = (case_path.parent / case["feeder"]["model"]).resolve()
        dss("clear\nset defaultbasefrequency=60")  # as in a new process
        dss.Text.Command(f'redirect "{self.model}"')
        self._read_switch_controls()
        dss("set mode=snapshot controlmode=static maxiterations=100 maxcontroliter=200")
        self._read_topology()
        self._add_grid_formers()
        self.solve()
        self._hold_generator_kvar()
        self.shapes = DailyShapes(at_s)
        self._read_limits()

    def _read_switch_controls(self) -> None:
        """Then idle them: setting the mode resets them, and with them the positions that the script ended in."""
        controls = defaultdict[str, list[str]](list)
        self.opened_at: dict[str, set[int]] = {}
        self.locked, relayed, fused = set[str](), set[str](), set[str]()
        regulated = {f"transformer.{control.Transformer().lower()}" for control in dss.RegControls}
        for name in dss.Circuit.AllElementNames():
            kind = name.partition(".")[0]
            dss.Circuit.SetActiveElement(name)
            if kind in ("SwtControl", "Relay", "Recloser", "Fuse") and dss.CktElement.Enabled():
                controls[kind].append(name)
                branch = dss.Properties.Value("SwitchedObj").lower()
                if (
                    branch.startswith(("line.", "transformer.") if kind == "Fuse" else "line.")
                    and branch not in regulated
                ):
                    self.opened_at.setdefault(branch, set()).add(int(dss.Properties.Value("SwitchedTerm")))
                    is_locked = kind == "SwtControl" and dss.Properties.Value("Lock").lower() == "yes"
                    self.locked |= {branch} if is_locked else set()
                    {"Fuse": fused, "Relay": relayed, "Recloser": relayed}.get(kind, set()).add(branch)
        self.fuses = fused - relayed
        self.protective = [*controls["Relay"], *controls["Recloser"], *controls["Fuse"]]
        for name in self.protective:
            dss.Circuit.Disable(name)
        if controls["SwtControl"]:
            self.solve()  # which carries out their orders
        for name in controls["SwtControl"]:
            dss.Circuit.Disable(name)

    def _read_topology(self) -> None:
        names = [name.lower() for name in dss.Circuit.AllElementNames()]
        flagged = {f"line.{line.Name()}" for line in dss.Lines if line.IsSwitch()}
        disabled = set()
        for name in names:
            dss.Circuit.SetActiveElement(name)
            if not dss.CktElement.Enabled():
                disabled.add(name)
                if name.startswith("line.") and dss.Properties.Value("switch").lower() in ("yes", "true"):
                    flagged.add(name)
        rules, lines = self.rules["switches"], [name for name in names if name.startswith("line.")]
        opened, self.both_ends = (
            {name for name in lines if matches(name, rules[key])} for key in ("open", "both_ends")
        )
        named = flagged | opened | self.both_ends | {name for name in lines if matches(name, rules["include"])}
        switches = named | self.opened_at.keys() - (self.fuses & disabled)
        self.both_ends |= {name for name, ends in self.opened_at.items() if len(ends) == 2 and name not in flagged}
        self.both_ends -= self.fuses
        self.opened_at = {name: ends for name, ends in self.opened_at.items() if name not in flagged | self.both_ends}
        for name in switches & disabled | opened:
            dss(f"enable {name}\nopen {name} 1")
        dss("makebuslist")
        names = [name for name in names if name in switches or name not in disabled]

        fixed = nx.Graph()
        fixed.add_nodes_from(dss.Circuit.AllNodeNames())
        self.closed: dict[str, bool] = {}
        self.branches = [n for n in names if n.startswith(("line.", "transformer.", "reactor."))]
        unrated = [n for n in names if n.startswith(("autotrans.", "capacitor."))]  # a shunt joins no two nodes
        for name in self.branches + unrated:
            pairs = conductors(name)
            closed = not (dss.CktElement.IsOpen(1, 0) or dss.CktElement.IsOpen(2, 0))
            if name in switches:
                self.closed[name] = closed
            elif closed:
                fixed.add_edges_from(pairs)
        self.zone = {node: i for i, part in enumerate(nx.connected_components(fixed)) for node in part}
        self.poles = {n: [(self.zone[a], self.zone[b]) for a, b in conductors(n)] for n in self.closed}
        self._find_banks()

        def of_kind(*kinds: str) -> dict[str, set[int]]:
            return {n: self.zones_at(terminals(n)[0]) for n in names if n.startswith(kinds)}

        self.substations = set().union(*of_kind("vsource.").values())
        self.der = of_kind("generator.", "pvsystem.", "storage.")
        self.loads = of_kind("load.")
        self.controls = {}  # control: (the device that it drives, that device's zones)
        for name in names:
            if kind := {"regcontrol": "transformer", "capcontrol": "capacitor"}.get(name.partition(".")[0]):
                dss.Circuit.SetActiveElement(name)
                driven = f"{kind}.{dss.Properties.Value(kind).lower()}"
                self.controls[name] = (driven, self.zones_at(terminals(driven)[0]))
        self.motors = {name: terminals(name)[0] for name in (*self.loads, *self.der) if len(terminals(name)[0]) == 3}
        self.load_bus = {name: terminals(name)[0][0].rsplit(".", 1)[0] for name in self.loads}
        self.demand = {f"load.{load.Name()}": (load.kW(), load.kvar()) for load in dss.Loads}

    def _find_banks(self) -> None:
        """Switches on different phases between the same two buses."""
        between = defaultdict(list)
        for name, closed in self.closed.items():
            if name not in self.fuses:
                between[frozenset(map(bus_of, conductors(name)[0])), closed].append(name)
        self.bank: dict[str, set[str]] = {}
        for names in between.values():
            nodes = [node for name in names for pair in conductors(name) for node in pair]
            if len(set(nodes)) == len(nodes):
                self.bank |= {name: set(names) for name in names}

    def faulted_zones(self, branch: str) -> set[int]:
        """A relay or a fuse sits at one end of its line, which then belongs to the other."""
        if branch in self.both_ends and not self.closed[branch]:
            return set()
        sides, ends = terminals(branch), self.opened_at.get(branch, set())
        sides = [side for end, side in enumerate(sides, 1) if len(ends) != 1 or end not in ends]
        return self.zones_at([node for side in sides for node in side])

    def zones_at(self, nodes: list[str]) -> set[int]:
        return {self.zone[node] for node in nodes}

    def _add_grid_formers(self) -> None:
        for name, unit in self.formers.items():
            dss.Circuit.SetActiveBus(unit["bus"])
            kv = dss.Bus.kVBase() * math.sqrt(3)
            ohms = 0.01 * kv**2 / (unit["kw"] / 1e3)
            dss(
                f"new vsource.{name.split('.', 1)[1]} bus1={unit['bus']} basekv={kv} pu={unit.get('v_pu', 1.0)} "
                f"r1=0 r0=0 x1={ohms} x0={ohms} enabled=no"
            )

    def _hold_generator_kvar(self) -> None:
        """The engine's voltage-regulating generator (model 3) often never converges after switching."""
        for name in [unit.Name() for unit in dss.Generators if unit.Model() == 3]:
            dss.Circuit.SetActiveElement(f"generator.{name}")
            dss(f"edit generator.{name} model=1 kvar={-dss.CktElement.TotalPowers()[1]}")
        self.solve()

    def _with_no_switch_beyond(self) -> set[str]:
        """Transformers. Two loads on one voltage level that a load switch can part count as a switch."""
        solid, windings = nx.Graph(), {}
        solid.add_nodes_from(dss.Circuit.AllBusNames())
        for name in self.branches:
            buses = [bus_of(side[0]) for side in terminals(name) if side]
            if name.startswith("transformer."):
                windings[name] = buses
            elif name in self.fuses or (name not in self.closed and not dss.CktElement.IsOpen(1, 0)):
                nx.add_path(solid, buses)
        level = {bus: min(part) for part in nx.connected_components(solid) for bus in part}
        switched = {level[bus_of(node)] for name in self.closed.keys() - self.fuses for node in conductors(name)[0]}
        switched |= {level[bus_of(node)] for node, zone in self.zone.items() if zone in self.substations}
        switched |= {level[unit["bus"].lower()] for unit in self.formers.values()}
        groups = defaultdict(set)
        for bus in self.load_bus.values():
            groups[level[bus]].add(matches(bus, self.rules["loads"]["switchable"]) and bus)
        switched |= {part for part, its in groups.items() if len(its) > 1}
        # Take off, again and again, each level with no switch that hangs on one other level alone.
        graph = nx.Graph((level[buses[0]], level[bus]) for buses in windings.values() for bus in buses[1:])
        while leaves := [part for part in graph if part not in switched and len(graph[part].keys() - {part}) < 2]:
            graph.remove_nodes_from(leaves)
        return {
            name
            for name, buses in windings.items()
            if len(left := {level[bus] for bus in buses if level[bus] in graph}) < 2
            and (not left or len({level[bus] for bus in buses}) > 1)
        }

    def _read_limits(self) -> None:
        limits, kv = self.rules["limits"], {}
        for bus in dss.Circuit.AllBusNames():
            dss.Circuit.SetActiveBus(bus)
            kv[bus] = dss.Bus.kVBase()
        min_kv = limits["min_kv"]
        if min_kv is None:
            levels = {kv[bus_of(node)] for name in self.closed.keys() - self.fuses for node in conductors(name)[0]}
            loaded = {kv[bus] for bus in self.load_bus.values()}
            min_kv = min(1.0, max(kv.values()), *(v for v in levels if any(abs(v / w - 1) < 0.1 for w in loaded if w)))
        self.amps: dict[str, np.ndarray] = {}
        for name in self.branches:
            if not name.startswith("reactor.") and not matches(name, limits["ignore"]):
                self._rate(
                    name, [kv[bus_of(side[0])] >= min(1.0, min_kv) if side else False for side in terminals(name)]
                )
        self.max_loading = dict.fromkeys(self.amps, limits["loading"])
        self.max_loading |= dict.fromkeys(self._with_no_switch_beyond() & self.amps.keys(), math.inf)
        self._find_ungrounded()
        self.band = {
            node: (limits["v_min"], limits["v_max"])
            for node, v in self.voltages().items()
            if v > 0.5 and node[-2:] in (".1", ".2", ".3") and kv[bus_of(node)] >= min_kv
            if not matches(f"bus.{bus_of(node)}", limits["ignore"])
        }
        self.rotation = self.rotations()
        self.kv = kv

    def follow_shapes(self, now_s: float) -> None:
        """Put every load and unit where its shape has it, with no cold load."""
        for name, factor in self.shapes.loads(now_s).items():
            self.scale_load(name, factor)
        self.shapes.set_units(now_s)

    def scale_load(self, name: str, factor: float) -> None:
        dss.Loads.Name(name.removeprefix("load."))
        dss.Loads.kW(self.demand[name][0] * factor)
        dss.Loads.kvar(self.demand[name][1] * factor)

    def _rate(self, name: str, checked: list[bool]) -> None:
        """Each winding may carry the same share of its own nameplate."""
        amps, width, shares = dss.CktElement.NormalAmps(), dss.CktElement.NumConductors(), [1.0] * len(checked)
        if name.startswith("transformer."):
            dss.Transformers.Name(name.partition(".")[2])
            for winding in range(len(checked)):
                dss.Transformers.Wdg(winding + 1)
                shares[winding] = dss.Transformers.kVA() / dss.Transformers.kV()
        given = {key.lower(): value for key, value in self.rules["limits"]["ratings"].items() if matches(name, [key])}
        if given:
            amps, checked = given.get(name, min(given.values())), [True] * len(checked)
        if amps > 0 and any(checked):
            self.amps[name] = np.repeat(np.where(checked, amps * np.array(shares) / shares[0], np.inf), width)

    def _find_ungrounded(self) -> None:
        """A source grounds its system, and so does a grounded winding, unless all its fellows are grounded too."""
        joined = nx.Graph()
        for name in self.branches:
            buses = [bus_of(side[0]) for side in terminals(name) if side]
            if name.startswith("transformer."):
                order, width = dss.CktElement.NodeOrder(), dss.CktElement.NumConductors()
                dss.Transformers.Name(name.partition(".")[2])
                earthed = []
                for winding, bus in enumerate(buses):
                    dss.Transformers.Wdg(winding + 1)
                    wires = order[winding * width : (winding + 1) * width]
                    is_wye = width == 2 or not dss.Transformers.IsDelta()
                    earthed += [bus] * (is_wye and any(not 1 <= node <= 3 for node in wires))
                nx.add_star(joined, earthed if len(earthed) == len(buses) else ["", *earthed])
            elif self.closed.get(name, True):
                nx.add_star(joined, buses)
        for name in (name.lower() for name in dss.Circuit.AllElementNames()):
            dss.Circuit.SetActiveElement(name)
            if name.startswith(("vsource.", "autotrans.")) and dss.CktElement.Enabled():
                joined.add_edges_from(("", bus_of(side[0])) for side in terminals(name) if side)
        grounded, phases = nx.node_connected_component(joined, ""), defaultdict(list)
        for node in self.zone:
            if bus_of(node) not in grounded and node[-2:] in (".1", ".2", ".3"):
                phases[bus_of(node)].append(node)
        self.against = {a: b for own in phases.values() if own[1:] for a, b in zip(own, own[1:] + own[:1], strict=True)}

    def excuse(self, live: set[int]) -> None:
        """A limit that is exceeded now, through no command, becomes 'no worse than now'."""
        for name, value in self.loadings().items():
            self.max_loading[name] = max(self.max_loading[name], value)
        for node, v in self.voltages().items():
            if node in self.band and self.zone[node] in live:
                self.band[node] = (min(self.band[node][0], v), max(self.band[node][1], v))

    @contextmanager
    def controls_put_back(self) -> Iterator[None]:
        taps = [(unit.Name(), unit.TapNumber()) for unit in dss.RegControls]
        banks = [(bank.Name(), bank.States()) for bank in dss.Capacitors]
        yield
        for name, tap in taps:
            dss.RegControls.Name(name)
            if dss.RegControls.TapNumber() != tap:
                dss.RegControls.TapNumber(tap)
        for name, states in banks:
            dss.Capacitors.Name(name)
            if dss.Capacitors.States() != states:
                dss.Capacitors.Close() if any(states) else dss.Capacitors.Open()
                dss.Capacitors.States(states)

    def solve(self) -> bool:
        self.__dict__.pop("phasors", None)
        try:
            dss.Solution.Solve()
        except Exception:  # the engine raises when controls hunt, and builds no matrix again until it gets a command
            dss("get mode")
            return False
        return bool(dss.Solution.Converged())

    @cached_property
    def phasors(self) -> dict[str, complex]:
        volts = np.array(dss.Circuit.AllBusVolts()).view(complex)
        per_unit = np.array(dss.Circuit.AllBusMagPu()) * np.exp(1j * np.angle(volts))
        return dict(zip(dss.Circuit.AllNodeNames(), per_unit.tolist(), strict=True))

    def voltages(self) -> dict[str, float]:
        """To ground, or between phases where the system has no ground."""
        v = self.phasors
        return {node: abs(v[node]) for node in v} | {
            a: abs(v[a] - v[b]) / math.sqrt(3) for a, b in self.against.items()
        }

    def rotations(self) -> dict[str, float]:
        """The positive sequence less the negative one, at each three-phase load or unit."""
        v, a = self.phasors, np.exp(2j * np.pi / 3)
        phases = {name: np.array([v.get(node, 0) for node in nodes]) for name, nodes in self.motors.items()}
        return {name: (abs(p @ [1, a, a * a]) - abs(p @ [1, a * a, a])) / 3 for name, p in phases.items()}

    def loadings(self) -> dict[str, float]:
        rated, first = self._rated_wires
        most = np.maximum.reduceat(np.array(dss.PDElements.AllCurrentsMagAng()[::2]) / rated, list(first.values()))
        by_element = dict(zip(first, most.tolist(), strict=True))
        return {name: by_element[name] for name in self.amps}

    @cached_property
    def _rated_wires(self) -> tuple[np.ndarray, dict[str, int]]:
        """The rating of every wire of every element, in OpenDSS's order, and each element's first wire."""
        rated, first, elements = [], {}, dss.PDElements
        for name, *counts in zip(
            elements.AllNames(), elements.AllNumTerminals(), elements.AllNumConductors(), strict=True
        ):
            first[name.lower()] = len(rated)
            rated.extend(self.amps.get(name.lower(), [math.inf] * math.prod(counts)))
        return np.array(rated), first
