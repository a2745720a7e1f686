"""Poudel and Dubey's two MILPs as printed: variables at every bus, and a copy of them for every time step.

Only errors are mended:

- Closing a tie is charged for, not rewarded.
- x̃ = Re(ααᴴ)∘x − Im(ααᴴ)∘r.
- The thermal polygon has twelve sides and lies inside the circle.
- A regulator has 33 positions.
- A switch between two dead buses may stay closed.
- Cold load counts its peak once, and decays.
- Healthy load ends up served, and may be off for one step of an open transfer.

Power is in MW and Mvar, and U is the square of the per-unit voltage.
"""

import cmath
import math
from collections import defaultdict
from dataclasses import dataclass

import mip
import networkx as nx
import numpy as np

from gridmend.grid.cold_load import cold_factor
from gridmend.grid.network import Branch, Network
from gridmend.grid.state import GridState

SUBSTEPS = 5  # for each switching operation
STEP_S = 300  # between samples of the cold-load curve
OPERATION_KW = 0.5  # β / α
POLYGON_SIDES = 12
BIG_MW = 10.0
BIG_U = 1.5

Linear = mip.LinExpr | mip.Var | float


@dataclass(frozen=True)
class Target:
    """What stage 1 hands to stage 2."""

    closed: frozenset[str]  # switches and generators
    served: frozenset[int]  # load buses
    operations: int
    restored_kw: float


def cycles_of(network: Network) -> list[list[str]]:
    """The switches and generators on every cycle. The paper lists these offline, so this is not timed."""
    graph = nx.Graph()
    for name, switch in network.switches.items():
        graph.add_edges_from((name, section) for section in switch.sections)
    for name, source in (network.sources | network.generators).items():
        graph.add_edges_from([("root", name), (name, int(network.bus_section[source.bus]))])
    operable = network.switches.keys() | network.generators.keys()
    return [[name for name in cycle if name in operable] for cycle in nx.simple_cycles(graph)]


def configure(isolated: GridState, cycles: list[list[str]]) -> Target | None:
    """Stage 1: max α·Σ w·s·P − β·(switches moved) − γ·(generators started)."""
    network, model = isolated.network, _new_model(isolated.network)
    grid = Snapshot(model, isolated, cycles)
    grid.balance(grid.s)
    healthy = _healthy_buses(isolated)
    for bus in healthy:
        model += grid.s[bus] == 1
    ties = sum(not switch.normally_closed for switch in network.switches.values())
    moved = mip.xsum(1 - grid.delta[name] if name in isolated.closed else grid.delta[name] for name in network.switches)
    started = mip.xsum(grid.delta[name] for name in network.generators)
    restored = mip.xsum(load.weight * load.kw * grid.s[load.bus] for load in network.loads if load.bus not in healthy)
    model.objective = mip.maximize(restored - OPERATION_KW * (moved + 2 * max(1, ties) * started))
    if not _solved(model):
        return None
    closed = frozenset(name for name, delta in grid.delta.items() if delta.x > 0.5)
    served = frozenset(bus for bus, s in grid.s.items() if s.x > 0.5)
    restored_kw = sum(load.kw for load in network.loads if load.bus in served - healthy)
    return Target(closed, served, len(closed ^ isolated.closed), restored_kw)


def sequence(isolated: GridState, cycles: list[list[str]], target: Target) -> list[str] | None:
    """Stage 2: max Σ_t Σ w·s·P over T copies of stage 1. Returns the devices in the order in which they move."""
    network, model = isolated.network, _new_model(isolated.network)
    steps = [Snapshot(model, isolated, cycles) for _ in range(SUBSTEPS * max(1, target.operations))]
    healthy, moving = _healthy_buses(isolated), sorted(target.closed ^ isolated.closed)
    curve = cold_factor(network.case.cold_load, math.inf, STEP_S * np.arange(len(steps)))
    rise = np.diff(curve, prepend=0.0).tolist()  # the peak, then each ΔD(k)

    def has_moved(name: str, t: int) -> Linear:
        return 0.0 if t < 0 else steps[t].delta[name] if name in target.closed else 1 - steps[t].delta[name]

    for t, grid in enumerate(steps):
        cold = {
            bus: mip.xsum(rise[k] * steps[t - k].s[bus] for k in range(t + 1) if rise[k])
            for bus in grid.s.keys() - healthy
        }
        grid.balance(grid.s | cold)
        for bus, s in grid.s.items() if t else ():
            model += s + steps[t - 1].s[bus] >= 1 if bus in healthy else s >= steps[t - 1].s[bus]
        for name, delta in grid.delta.items():
            model += (
                has_moved(name, t) >= has_moved(name, t - 1) if name in moving else delta == (name in target.closed)
            )
        if moving:
            model += mip.xsum(has_moved(name, t) - has_moved(name, t - 1) for name in moving) <= 1
    for name in moving:
        model += has_moved(name, len(steps) - 1) == 1
    for bus in target.served:
        model += steps[-1].s[bus] == 1
    model.objective = mip.maximize(
        mip.xsum(load.weight * load.kw * grid.s[load.bus] for grid in steps for load in network.loads)
    )
    if not _solved(model):
        return None
    return sorted(moving, key=lambda name: sum((grid.delta[name].x > 0.5) != (name in target.closed) for grid in steps))


class Snapshot:
    """One copy of stage 1's variables and constraints."""

    def __init__(self, model: mip.Model, isolated: GridState, cycles: list[list[str]]) -> None:
        self.model, self.network = model, isolated.network
        network = self.network
        self.v = [self._binary() for _ in network.buses]
        self.s = {load.bus: self._binary() if load.switch else self.v[load.bus] for load in network.loads}
        self.delta = {name: self._binary() for name in (*network.switches, *network.generators)}
        self.u = [model.add_var(ub=BIG_U) for _ in network.nodes]
        self.p_in: dict[int, list[Linear]] = defaultdict(list)
        self.q_in: dict[int, list[Linear]] = defaultdict(list)
        self._connect(isolated, cycles)
        self._limit_voltages()
        self._supply()
        self._switch_capacitors()
        for branch in network.branches.values():
            self._carry(branch)

    def balance(self, demand: dict[int, Linear]) -> None:
        """What flows into a node is what its load draws."""
        network = self.network
        shunts = [(load, demand[load.bus]) for load in network.loads] + [(der, self.v[der.bus]) for der in network.ders]
        for shunt, multiple in shunts:
            for node, share in zip(shunt.nodes, shunt.shares, strict=True):
                mva = share * complex(shunt.kw, shunt.kvar) / 1e3
                self.p_in[node].append(-mva.real * multiple)
                self.q_in[node].append(-mva.imag * multiple)
        for terms in (*self.p_in.values(), *self.q_in.values()):
            self.model += mip.xsum(terms) == 0

    def _connect(self, isolated: GridState, cycles: list[list[str]]) -> None:
        """s ≤ v; a closed switch has both ends live or both dead; the fault stays cut off; Σ δ ≤ |cycle| − 1."""
        network, model = self.network, self.model
        for bus in {load.bus for load in network.loads if load.switch}:
            model += self.s[bus] <= self.v[bus]
        for name, switch in network.switches.items():
            near, far = (self.v[bus] for bus in network.branches[name].buses)
            model += near - far <= 1 - self.delta[name]
            model += far - near <= 1 - self.delta[name]
            if isolated.faulted_sections & set(switch.sections):
                model += self.delta[name] == (name in isolated.closed)
        for section in isolated.faulted_sections:
            for bus in network.sections[section].buses:
                model += self.v[bus] == 0
        for cycle in cycles:
            model += mip.xsum(self.delta[name] for name in cycle) <= len(cycle) - 1

    def _limit_voltages(self) -> None:
        """v·U_min ≤ U ≤ v·U_max."""
        limits = self.network.case.limits
        for u, bus in zip(self.u, self.network.node_bus.tolist(), strict=True):
            self.model += u >= limits.v_min**2 * self.v[bus]
            self.model += u <= limits.v_max**2 * self.v[bus]

    def _supply(self) -> None:
        """A substation holds its voltage. So does a generator behind a closed virtual edge: Σφ P ≤ δ·P_max."""
        for source in self.network.sources.values():
            for node in source.nodes:
                self.model += self.u[node] == source.v_pu**2
                self._flow(None, node)
        for name, unit in self.network.generators.items():
            delta = self.delta[name]
            p, q = zip(*(self._flow(None, node, delta) for node in unit.nodes), strict=True)
            self.model += mip.xsum(p) <= unit.kw / 1e3 * delta
            self.model += mip.xsum(q) <= unit.kvar / 1e3 * delta
            for node in unit.nodes:
                self._zero_if(delta, self.u[node] - unit.v_pu**2)

    def _switch_capacitors(self) -> None:
        """q = u_cap · q_rated · U."""
        for bank in self.network.capacitors.values():
            on = self._binary()
            for node in bank.nodes:
                self.q_in[node].append(-bank.kvar / 1e3 / len(bank.nodes) * self._product(on, self.u[node]))

    def _carry(self, branch: Branch) -> None:
        """U_i − U_j = 2(r̃P + x̃Q), with U_i times the squared ratio in a regulator, and only if a switch is closed."""
        network, delta = self.network, self.delta.get(branch.name)
        p, q = zip(*(self._flow(near, far, delta) for near, far in branch.conductors), strict=True)
        alpha = np.exp([-2j * math.pi / 3 * (int(network.nodes[near][-1]) - 1) for near, _ in branch.conductors])
        coupling, z = np.outer(alpha, alpha.conj()), 1e3 * branch.z_pu
        r = (coupling.real * z.real + coupling.imag * z.imag).tolist()
        x = (coupling.real * z.imag - coupling.imag * z.real).tolist()
        taps = self._taps(branch)
        for row, (near, far) in enumerate(branch.conductors):
            sent = mip.xsum(ratio**2 * self._product(on, self.u[near]) for ratio, on in taps) if taps else self.u[near]
            drop = mip.xsum(2 * r[row][k] * p[k] + 2 * x[row][k] * q[k] for k in range(len(p)))
            if delta is None:
                self.model += sent - self.u[far] == drop
            else:
                self._zero_if(delta, sent - self.u[far] - drop)
            if delta is None and branch.rating_a:
                kva = branch.rating_a[0] * network.bus_kv[branch.buses[0]] * network.case.limits.loading
                self._limit_flow(p[row], q[row], float(kva) / 1e3)

    def _taps(self, branch: Branch) -> list[tuple[float, mip.Var]]:
        """One binary for each position of the branch's regulator: Σ u_tap = 1."""
        for regulator in self.network.regulators.values():
            if regulator.transformer == branch.name:
                positions = range(regulator.taps[0], regulator.taps[1] + 1)
                taps = [(1 + regulator.step_pu * tap, self._binary()) for tap in positions]
                self.model += mip.xsum(on for _, on in taps) == 1
                return taps
        return []

    def _limit_flow(self, p: mip.Var, q: mip.Var, mva: float) -> None:
        for side in range(POLYGON_SIDES):
            normal = cmath.exp(2j * math.pi * side / POLYGON_SIDES)
            self.model += round(normal.real, 9) * p + round(normal.imag, 9) * q <= mva * math.cos(
                math.pi / POLYGON_SIDES
            )

    def _flow(self, near: int | None, far: int, delta: mip.Var | None = None) -> tuple[mip.Var, mip.Var]:
        """P and Q on one conductor. Through a switch, −M·δ ≤ P, Q ≤ M·δ."""
        p, q = (self.model.add_var(lb=-mip.INF) for _ in range(2))
        for flow, into in ((p, self.p_in), (q, self.q_in)):
            into[far].append(flow)
            if near is not None:
                into[near].append(-1 * flow)
            if delta is not None:
                self.model += flow <= BIG_MW * delta
                self.model += flow >= -BIG_MW * delta
        return p, q

    def _product(self, on: mip.Var, u: mip.Var) -> mip.Var:
        """z = on · U, by big M."""
        z = self.model.add_var()
        self.model += z <= BIG_U * on
        self.model += z <= u
        self.model += z >= u - BIG_U * (1 - on)
        return z

    def _zero_if(self, on: mip.Var, difference: mip.LinExpr) -> None:
        self.model += difference <= BIG_U * (1 - on)
        self.model += difference >= -BIG_U * (1 - on)

    def _binary(self) -> mip.Var:
        return self.model.add_var(var_type=mip.BINARY)


def _healthy_buses(state: GridState) -> frozenset[int]:
    return frozenset(load.bus for load, on in zip(state.network.loads, state.served, strict=True) if on)


def _new_model(network: Network) -> mip.Model:
    model = mip.Model(solver_name=mip.HIGHS)
    model.verbose = 0
    model.threads = 1
    model.max_mip_gap = network.case.planning.gap  # the baseline may stop as early as Gridmend does
    return model


def _solved(model: mip.Model) -> bool:
    return model.optimize() in (mip.OptimizationStatus.OPTIMAL, mip.OptimizationStatus.FEASIBLE)
