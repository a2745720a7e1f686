"""Stage 1: the final configuration. Most weighted load, then fewest operations, generators last."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from gridmend.grid.network import Floats
from gridmend.grid.state import GridState
from gridmend.planning.linear.candidate_paths import CandidatePaths, Route
from gridmend.planning.linear.rows import Overrides, Row
from gridmend.planning.objective import TAP_COST, Merit
from gridmend.planning.problem import Problem
from gridmend.planning.solver import Expr, MilpSolution, weighted
from gridmend.planning.stage1.constraints import (
    exclude,
    hold_backfed_regulators,
    keep_limits,
    keep_off,
    keep_phases_together,
    match_switches,
    require_radiality,
    set_taps_safely,
)
from gridmend.planning.stage1.variables import Configuration

NODE_ROWS = 50_000  # nodes of branch and bound times rows: a solve then spends about as long in its tree as at its root
FEWEST_NODES = 20  # enough for one dive to a solution
DENSE = 12_000  # coefficients. With more, to show that not everything can be restored takes as long as to find the most
POOLED_COST_GAP = 0.25  # operations: less than any command costs, and far quicker to prove than none
OPERATIONS_IN_TOLERANCE = 10  # so many together cost no more load than the gap allows
_USED = 1e-3  # a lateral of which any share is taken is closed


@dataclass(frozen=True, eq=False)
class Target:
    """A final configuration, as the linear model sees it."""

    paths: CandidatePaths
    routes: tuple[Route, ...]
    closed: frozenset[str]
    started: frozenset[str]
    held: Mapping[str, int]
    forced: Mapping[str, bool]
    groups: Mapping[str, int]
    share: Floats  # of each load that is served; a fraction where loads are pooled
    score: float  # weighted kW, less the prices
    cost: float  # operations, with generators dearest
    bound: float  # on the score of any configuration

    @property
    def positions(self) -> Hashable:
        return self.closed, self.started, frozenset(_overrides(self).items())

    @property
    def merit(self) -> Merit:
        return Merit(self.score, self.cost)

    def summary(self, state: GridState) -> str:
        """For the log."""
        on = sorted((self.closed | self.started) - state.closed - state.started)
        off, overrides = sorted(state.closed - self.closed), _overrides(self)
        return f"Stage 1 scores {self.score:.1f} at a cost of {self.cost:.2f}: on {on}, off {off}, {overrides}"

    def commands(self, state: GridState) -> int:
        """How many it takes to get here from a state, apart from load switches."""
        moved = (self.closed ^ state.closed) | (self.started ^ state.started)
        return len(moved) + len(dict(_overrides(self).items() ^ _overrides(state).items()))


def _overrides(of: Overrides) -> dict[str, int]:
    return {**of.held, **of.forced, **of.groups}


def build(
    problem: Problem,
    paths: CandidatePaths,
    demand: Floats,
    rows: Sequence[Row],
    ruled_out: Sequence[Target],
    off: Collection[str],
) -> Configuration:
    model = Configuration(problem, paths, demand, rows)
    require_radiality(model)
    match_switches(model)
    keep_phases_together(model)
    hold_backfed_regulators(model)
    keep_limits(model, rows)
    set_taps_safely(model, rows)
    keep_off(model, off)
    for target in ruled_out:
        exclude(model, target.routes, target.held)
    return model


def configure(model: Configuration, at_least: float, at_most: float) -> Target | None:
    """The best configuration that scores `at_least`, or None. `at_most` is a bound that is already known."""
    problem, options = model.problem, model.problem.options
    all_of_it = problem.everything - problem.resolution / 2
    # Restoring everything needs no search for a bound, and the relaxation soon shows when it cannot be done.
    if problem.is_everything(at_most) and not (options.operation_kw or options.blink_price):
        is_all_or_nothing = problem.is_everything(at_least)
        if is_all_or_nothing or model.model.num_nz < DENSE:
            if solution := _cheapest(model, all_of_it):
                return _read(model, solution, problem.everything)
            if is_all_or_nothing:
                return None
    tolerance = max(problem.tolerance / 2, problem.resolution)
    if not problem.pooled:
        if not (most := _maximize(model, model.score, tolerance, at_least)):
            return None
        return _read(model, _cheapest(model, max(most.objective - tolerance, at_least), most) or most, most.bound)
    # Stage 2 will round the shares anyway, so one solve serves both aims.
    price = tolerance / OPERATIONS_IN_TOLERANCE
    if not (both := _maximize(model, weighted([(1, model.score), (-price, model.cost)]), 1.5 * tolerance, at_least)):
        return None
    cheapest = _cheapest(model, all_of_it, both) if both[model.score] >= all_of_it else None
    return _read(model, cheapest or both, both.bound + price * both[model.cost])


def _cheapest(model: Configuration, floor: float, start: MilpSolution | None = None) -> MilpSolution | None:
    return _maximize(model, -model.cost, POOLED_COST_GAP if model.problem.pooled else TAP_COST / 2, floor, start)


def _maximize(
    model: Configuration, objective: Expr, gap: float, floor: float, start: MilpSolution | None = None
) -> MilpSolution | None:
    """With a score of at least `floor`."""
    model.floor.lb = floor
    nodes = None if model.problem.exhaustive else max(NODE_ROWS // max(model.model.num_rows, 1), FEWEST_NODES)
    return model.maximize(objective, gap, nodes, start.values if start else ())


def _read(model: Configuration, solution: MilpSolution, bound: float) -> Target:
    paths, state, linear = model.paths, model.problem.state, model.problem.linear
    columns = np.array([solution[column] for column in model.columns])
    drawn = columns[model.slot_column] * linear.draw_share[paths.slots.draw]
    share = paths.slots.by_shunt(drawn)[: linear.first_der]

    def chosen(variables: Mapping[str, object]) -> frozenset[str]:
        return frozenset(name for name, variable in variables.items() if solution[variable] > _USED)

    return Target(
        paths,
        routes=tuple(route for route in paths.routes if columns[route.index] > _USED),
        closed=state.closed.difference(model.closed) | chosen(model.closed),
        started=state.started.difference(model.started) | chosen(model.started),
        held={name: round(solution[hold.tap]) for name, hold in model.holds.items() if solution[hold.held] > 0.5},
        forced={
            name: solution[bank.closed] > 0.5
            for name, bank in model.overrides.items()
            if solution[bank.closed] + solution[bank.opened] > 0.5
        },
        groups={
            name: group
            for name, in_group in model.groups.items()
            for group, is_in in enumerate(in_group[1:], start=2)
            if solution[is_in] > 0.5
        },
        share=np.where(state.served, 1.0, np.clip(share, 0, 1) * model.problem.reachable),
        score=solution[model.score],
        cost=solution[model.cost],
        bound=bound,
    )
