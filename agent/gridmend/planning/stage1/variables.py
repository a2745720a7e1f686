"""The variables and objectives of stage 1.

y[r] says that route r feeds its section, δ[s] that switch s is closed, v[z] = Σ y that zone z is live, p[g, r] is the
share of load group g that route r picks up, h[k] says that regulator k is held, and g[r, k] that relay r is in
setting group k.
"""

from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from gridmend.grid.network import Floats
from gridmend.planning.linear.candidate_paths import CandidatePaths, Route
from gridmend.planning.linear.rows import Row
from gridmend.planning.objective import BLINK_COST, GENERATOR_COST, OFF_NORMAL_COST, OVERRIDE_COST, TAP_COST
from gridmend.planning.problem import Problem
from gridmend.planning.solver import Expr, LongSum, Milp, total, weighted
from gridmend.planning.stage1.choices import overloaded, small_laterals, undecided


class Hold(NamedTuple):
    held: Expr
    tap: Expr  # 0 unless held


class Override(NamedTuple):
    closed: Expr
    opened: Expr


class Configuration(Milp):
    """The variables. A *column* is what multiplies a slot: its route, or its load group's share of that route."""

    def __init__(self, problem: Problem, paths: CandidatePaths, demand: Floats, rows: Sequence[Row]) -> None:
        super().__init__(problem.budget)
        self.problem, self.paths = problem, paths
        network, state = problem.network, problem.state
        self._divisible = small_laterals(problem, paths, rows)
        self.closed = {
            name: self.share() if name in self._divisible else self.binary()
            for name in sorted(undecided(problem, paths, rows))
        }
        self.owner: list[int] = []  # by route, the route whose variable it shares
        for route in paths.routes:
            shared = route.parent and route.device not in self.closed
            self.owner.append(self.owner[route.parent.index] if route.parent and shared else route.index)
        self.feeding = {  # by zone, the owners of its routes
            zone: tuple(sorted({self.owner[route.index] for route in routes})) for zone, routes in paths.into.items()
        }
        self.slot_column = np.array(self.owner, dtype=np.intp)[paths.slots.route]
        self.slot_demand = paths.slots.spread(demand * (state.served | problem.reachable), 1.0)
        self.hopeless = overloaded(problem, paths, self.owner, self.slot_demand, rows)
        self.started: dict[str, Expr] = {}
        self.columns: list[Expr] = []
        for route in paths.routes:
            self.columns.append(self._add_route(route))
        self._add_load_groups()
        self._constants = np.array([column if isinstance(column, float) else 0.0 for column in self.columns])
        self._is_variable = np.array([not isinstance(column, float) for column in self.columns], dtype=bool)
        self._is_variable &= np.bincount(self.slot_column, minlength=len(self.columns)) > 0
        self._variables = [self.columns[index] for index in np.flatnonzero(self._is_variable).tolist()]
        self._commands: list[Expr] = []  # to regulators, capacitors and relays
        self._tap_sizes: list[Expr] = []
        useful = {
            *state.held,
            *state.forced,
            *state.groups,
            *(name for route in paths.routes for name in route.backfed),
        }
        for limit in (row.limit for row in rows):
            useful |= {
                limit.anchor,
                *limit.taps,
                *limit.groups,
                *(name for name, term in limit.banks.items() if term.effect),
            }
        useful -= problem.fixed
        self.holds = {name: self._add_hold(name, name in useful) for name in network.regulators}
        self.overrides = {name: self._add_override(name, name in useful) for name in network.capacitors}
        self.groups = {name: self._add_groups(name, name in useful) for name in network.relays}
        self.score, self.cost = self._objectives()
        self.floor = self.model.add_var(lb=-np.inf)
        self.at_most(self.floor, self.score)

    def fed(self, routes: Iterable[Route]) -> Expr:
        return total(self.columns[route.index] for route in routes)

    def any_of(self, owners: Iterable[int]) -> Expr:
        return total(self.columns[owner] for owner in owners)

    def long_sum(self, by_slot: Floats) -> LongSum:
        """Σ value · column, from a value for each slot."""
        by_column = np.bincount(self.slot_column, by_slot, len(self.columns))
        return LongSum(self._variables, by_column[self._is_variable], float(by_column @ self._constants))

    def _sum(self, by_slot: Floats) -> Expr:
        variables, weights, constant = self.long_sum(by_slot)
        used = np.flatnonzero(weights).tolist()
        return weighted([*((weights[index], variables[index]) for index in used), (1.0, constant)])

    def _add_route(self, route: Route) -> Expr:
        if self.owner[route.index] != route.index:
            return self.columns[self.owner[route.index]]
        if route.parent:
            # Along a lateral, y is whole whenever its switch and its parent are.
            lateral = route.device in self.problem.state.closed and len(self.paths.entries[route.section]) == 1
            return 0.0 if self.hopeless[route.index] else self.share() if lateral else self.binary()
        if route.device in self.problem.network.generators and route.device not in self.problem.fixed:
            return self.started.setdefault(route.device, self.binary())
        return 1.0

    def _add_load_groups(self) -> None:
        """The paper's (4): p[g, r] ≤ y[r]. And a group takes the same share on each of its phases."""
        problem, paths, network = self.problem, self.paths, self.problem.network
        groups: dict[Hashable, int] = {}
        group_of = np.full(len(problem.linear.shunts), -1)
        column_of = np.zeros((len(problem.optional), len(paths.routes)), dtype=np.intp)
        for name, loads in problem.optional.items():
            phases = sorted({self.feeding.get(zone, ()) for zone in network.load_zones[list(loads)].ravel().tolist()})
            key = (*phases, float(problem.weight[list(loads)].max())) if problem.pooled else name
            if key not in groups:
                groups[key] = len(groups)
                served = self.share() if problem.pooled else self.binary()
                for owner in sorted({owner for owners in phases for owner in owners}):
                    column_of[groups[key], owner] = len(self.columns)
                    self.columns.append(0.0 if self.hopeless[owner] else self.share())
                    self.at_most(self.columns[-1], self.columns[owner])
                for owners in phases:
                    self.equal(served, total(self.columns[column_of[groups[key], owner]] for owner in owners))
            group_of[list(loads)] = groups[key]
        group = group_of[paths.slots.shunt]
        self.slot_column[group >= 0] = column_of[group[group >= 0], self.slot_column[group >= 0]]

    def _add_hold(self, name: str, free: bool) -> Hold:
        """low · h ≤ tap ≤ high · h, and any change from the present hold is one command."""
        unit, now = self.problem.network.regulators[name], self.problem.state.held.get(name)
        if not free:
            return Hold(float(now is not None), float(now or 0))
        (low, high), held, size = unit.taps, self.binary(), self.share(np.inf)
        tap, command = self.integer(min(low, 0), max(high, 0)), held if now is None else self.binary()
        self.at_most(low * held, tap)
        self.at_most(tap, high * held)
        self.at_most(tap - (now or 0) * held, size)
        self.at_most((now or 0) * held - tap, size)
        if now is not None:
            self.at_most(1 - held, command)
            self.at_most(size, (high - low) * command)
        self._commands.append(command)
        self._tap_sizes.append(size)
        return Hold(held, tap)

    def _add_override(self, name: str, free: bool) -> Override:
        bank, now = self.problem.network.capacitors[name], self.problem.state.forced.get(name)
        if not free:
            return Override(float(now is True), float(now is False))
        closed, opened = self.binary(), self.binary()
        self.at_most(closed + opened, 1)
        if not bank.controls and now is not None:  # with no control to return to, it is open or closed
            self.equal(closed + opened, 1)
        self._commands.append(closed + opened if now is None else 1 - (closed if now else opened))
        return Override(closed, opened)

    def _add_groups(self, name: str, free: bool) -> list[Expr]:
        """Σk g[r, k] = 1."""
        count, now = len(self.problem.network.relays[name].groups), self.problem.state.groups.get(name, 1)
        if not free or count == 1:
            return [float(group == now) for group in range(1, count + 1)]
        in_group = [self.binary() for _ in range(count)]
        self.equal(total(in_group), 1)
        self._commands.append(1 - in_group[now - 1])
        return in_group

    def _objectives(self) -> tuple[Expr, Expr]:
        """The score is the paper's (1), and the cost its (2)."""
        problem, paths, options = self.problem, self.paths, self.problem.options
        network, state, share = problem.network, problem.state, problem.linear.draw_share[paths.slots.draw]
        positions = self.closed | self.started

        def changes(closed: frozenset[str]) -> Expr:
            return total(1 - on if name in closed else on for name, on in positions.items())

        switching, overrides = changes(state.closed | state.started), total(self._commands)
        restored = self._sum(paths.slots.spread(problem.weighted_kw * problem.reachable, 0) * share)
        moved = ~paths.route_present[paths.slots.route] & (network.case.switches.transfer == "open")
        blinked = self._sum(paths.slots.spread(network.load_kw * state.served, 0) * share * moved)
        costs = [
            (1.0, switching),
            (OVERRIDE_COST, overrides),
            (GENERATOR_COST, total(self.started.values())),
            (BLINK_COST / problem.total_kw, blinked),
            (TAP_COST, total(self._tap_sizes)),
        ]
        if problem.situation.to_normal:
            banks = [
                override.closed * (bool(bank.controls) or not bank.normally_closed)
                + override.opened * (bool(bank.controls) or bank.normally_closed)
                for bank, override in zip(network.capacitors.values(), self.overrides.values(), strict=True)
            ]
            off_normal = [changes(problem.normal.closed), *(hold.held for hold in self.holds.values()), *banks]
            off_normal += [1 - in_group[0] for in_group in self.groups.values()]
            costs.append((OFF_NORMAL_COST, total(off_normal)))
        return weighted(
            [(1.0, restored), (-options.operation_kw, switching + overrides), (-options.blink_price, blinked)]
        ), weighted(costs)
