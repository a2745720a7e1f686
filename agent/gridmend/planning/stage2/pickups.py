"""Stage 2, the pickups: which load comes on in which round, as cold load decays.

u[i, k] says that block i is on in round k. The most weighted load comes first, then the most weighted energy, less
the delay that each command causes.
"""

from collections.abc import Iterator

import numpy as np

from gridmend.grid.network import Indices
from gridmend.planning.problem import MILD_PEAK
from gridmend.planning.solver import Expr, LongSum, Milp, MilpSolution, total, weighted
from gridmend.planning.stage2.rounds import NEVER, Rounds

NODES = 50  # of branch and bound. It starts from the list schedule, which is seldom far from the best
MOST_BINARIES = 150  # with more, a binary for each block in each round takes seconds


def schedule(rounds: Rounds) -> Indices | None:
    """The best schedule, or None if the limits cannot be kept whatever is picked up."""
    forest, problem = rounds.forest, rounds.forest.problem
    wanted = np.flatnonzero((forest.weighted_kw > 0) | problem.situation.to_normal)
    at_once = np.full(len(forest.blocks), NEVER)
    at_once[[0, *(member for block in wanted.tolist() for member in forest.with_needs(block))]] = 0
    if rounds.fits(at_once) and not problem.options.operation_kw:
        return _riding_along(rounds, at_once)
    # Large loads go first, while there is still room for their peaks.
    size = forest.by_block(np.abs(problem.network.load_kw))[wanted]
    order = wanted[np.lexsort((-size, -np.round(forest.weighted_kw[wanted] / np.maximum(size, 1e-9), 6)))]
    found = [rounds.list_schedule(order)]
    if len(rounds.at_s) == 1 or len(rounds.at_s) * len(forest.blocks) <= MOST_BINARIES or problem.exhaustive:
        found += _optimize(rounds, found[0])
    else:
        found += _choose_and_list(rounds, order)
        found.sort(key=rounds.weighted_kw)
    return next((_riding_along(rounds, best) for best in reversed(found) if rounds.fits(best)), None)


def _choose_and_list(rounds: Rounds, order: Indices) -> Iterator[Indices]:
    """For many blocks, the MILP chooses the loads in a single round, and list scheduling gives them their rounds."""
    problem, warm, cold = rounds.forest.problem, rounds.as_one(-1), rounds.as_one(0)
    if problem.peak_at(rounds.at_s[0]) > MILD_PEAK:
        for choice in _optimize(warm, warm.list_schedule(order)):  # the best that fits in the end goes first
            yield rounds.list_schedule(order[np.argsort(choice[order] == NEVER, kind="stable")])
    for choice in _optimize(cold, cold.list_schedule(order)):  # or the best that fits at once, and then the rest
        yield rounds.list_schedule(order, choice)


def _riding_along(rounds: Rounds, schedule: Indices) -> Indices:
    """A closed block with no weighted kW comes on with its neighbour, if it fits, which saves opening it."""
    for index, block in enumerate(rounds.forest.blocks):
        needs = schedule[list(block.needs)]
        if len(needs) and not block.is_open and not rounds.forest.weighted_kw[index] and (needs != NEVER).all():
            was, schedule[index] = schedule[index], needs.max()
            if was != schedule[index] and not rounds.fits(schedule):
                schedule[index] = was
    return schedule


class Pickups(Milp):
    """The variables: u, and for each block that is closed now, whether it is opened and whether it is closed again."""

    def __init__(self, rounds: Rounds) -> None:
        super().__init__(rounds.forest.problem.budget)
        self.rounds, self.blocks = rounds, rounds.forest.blocks
        self.on = [[self.binary() if index else 1.0 for _ in rounds.at_s] for index in range(len(self.blocks))]
        self.opened = {i: self.share() for i, block in enumerate(self.blocks) if block.needs and not block.is_open}
        self.reclosed = {i: self.share() for i in self.opened}

    def commands(self, index: int) -> Expr:
        each = total([self.opened[index], self.reclosed[index]]) if index in self.opened else self.on[index][-1]
        return len(self.blocks[index].devices) * each

    def values_of(self, schedule: Indices) -> list[float]:
        """A schedule as the solver's columns."""
        count = len(self.rounds.at_s)
        when = np.where(schedule == NEVER, count, schedule)
        opened = [float(when[i] > when[list(self.blocks[i].needs)].min()) for i in self.opened]
        reclosed = [was * (when[i] < count) for i, was in zip(self.opened, opened, strict=True)]
        return [*(when[1:, None] <= np.arange(count)).astype(float).ravel(), *opened, *reclosed]

    def schedule_of(self, solution: MilpSolution) -> Indices:
        on = np.array([[solution[var] > 0.5 for var in block] for block in self.on])
        return np.where(on[:, -1], on.argmax(axis=1), NEVER)


def _optimize(rounds: Rounds, start: Indices) -> list[Indices]:
    model = Pickups(rounds)
    keep_picked_up(model)
    count_commands(model)
    keep_limits(model)

    problem, weighted_kw, blocks = rounds.forest.problem, rounds.forest.weighted_kw, range(1, len(model.blocks))
    nodes, tolerance = None if problem.exhaustive else NODES, max(problem.tolerance / 4, problem.resolution)
    operations = total(model.commands(i) for i in blocks if not model.blocks[i].is_load_switch)
    score = weighted(
        [*((weighted_kw[i], model.on[i][-1]) for i in blocks), (-problem.options.operation_kw, operations)]
    )
    most = model.maximize(score, tolerance, nodes, model.values_of(start))
    if not most:
        return []
    model.at_most(most.objective - tolerance, score)
    hours = -np.diff(rounds.hours_left, append=0) * (len(rounds.at_s) > 1)
    delay_kwh = max(problem.network.case.switches.operate_s, 1) / 3600 * max(weighted_kw.sum(), 1) / 2
    energy = weighted((weighted_kw[i] * hours[k] / delay_kwh, var) for i in blocks for k, var in enumerate(model.on[i]))
    objective = total([energy], [*map(model.commands, blocks), 0.01 * operations])
    best = model.maximize(objective, 1e-3 if problem.exhaustive else 0.5, nodes, most.values)
    return [model.schedule_of(best or most)]


def keep_picked_up(model: Pickups) -> None:
    """The paper's (16a): a block stays on, and is on only with what it needs: u[i, k−1] ≤ u[i, k] ≤ u[need, k]."""
    for index, block in enumerate(model.blocks[1:], 1):
        for k, on in enumerate(model.on[index]):
            if k:
                model.at_most(model.on[index][k - 1], on)
            for need in filter(None, block.needs):
                model.at_most(on, model.on[need][k])
        if not all(map(model.rounds.forest.problem.can_close, block.devices)):
            model.at_most(model.reclosed.get(index, 0.0), 0)


def count_commands(model: Pickups) -> None:
    """A closed block that waits is opened first and closed later: u[need, k] − u[i, k] ≤ o, o + u[i, last] − 1 ≤ c."""
    for index, opened in model.opened.items():
        for need in model.blocks[index].needs:
            for before, on in zip(model.on[need], model.on[index], strict=True):
                model.at_most(total([before], [on]), opened)
        model.at_most(total([opened, model.on[index][-1]], [1]), model.reclosed[index])


def keep_limits(model: Pickups) -> None:
    """In every round and once settled: Σi Σj≤k effect[j, k, i] · (u[i, j] − u[i, j−1]) ≤ room."""
    effect, headroom, count = model.rounds.effect, model.rounds.headroom, len(model.rounds.at_s)
    for k in range(count + 1):
        last = min(k, count - 1)
        weights = -np.diff(effect[: last + 1, k], axis=0, append=0)
        variables = [block[j] for j in range(last + 1) for block in model.on[1:]]
        most = np.maximum(effect[: last + 1, k].max(axis=0), 0).sum(axis=1)
        for line in np.flatnonzero(most > headroom.room).tolist():
            drawn = LongSum(variables, weights[:, line, 1:].ravel(), float(weights[:, line, 0].sum()))
            idle = most[line] - headroom.room[line]  # frees a limit in a section that is not on yet
            unless = [(idle, model.on[headroom.applies_with[line]][last]), (-idle, 1.0)]
            model.limit(unless, headroom.room[line], drawn)
