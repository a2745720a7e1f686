"""Stage 2, the pickups: which load comes on in which round, as cold load decays.

u[i, k] says that unit i is on in round k. The most weighted load comes first, then the most weighted energy, less
the delay that each command causes.
"""

from dataclasses import dataclass

import numpy as np

from gridmend.grid.cold_load import cold_factor
from gridmend.grid.network import Floats, Indices
from gridmend.planning.configuration import EXACT
from gridmend.planning.forest import Forest, Headroom
from gridmend.planning.solver import SCALE, Expr, Milp, Solution, total, weighted

NEVER = -1
NODES = 50
MOST_BINARIES = 150  # beyond this, only the choice of loads is a MILP, and list scheduling gives their rounds
_WAITS = (0.7, 1.0, 1.0, 1.5, 1.5, 2.0, 2.0, 3.0, 4.0)  # between rounds, in time constants after the peak has passed
_SLACK = 1e-7


@dataclass(frozen=True, eq=False)
class Rounds:
    """`effect[j, k]` is what each unit that came on in round j adds to each limit in round k. The last k is settled."""

    forest: Forest
    headroom: Headroom
    at_s: Floats
    effect: Floats  # by round of pickup, round, limit and unit

    @classmethod
    def of(cls, forest: Forest, headroom: Headroom, first_s: float, staged: bool) -> "Rounds":
        problem, curve = forest.problem, forest.problem.curve
        waits_s = np.cumsum(
            [0, *(curve.delay_s + curve.decay_s * wait for wait in _WAITS if staged and curve.peak > 1)]
        )
        at_s = first_s + waits_s[waits_s <= problem.options.horizon_s]
        served, times = problem.state.served, [*at_s, np.inf]
        steady = forest.by_unit(headroom.per_load * problem.steady * ~served) + headroom.per_unit
        effect = np.zeros((len(at_s), len(times), *steady.shape))
        for j, picked_s in enumerate(at_s):
            cold = forest.by_unit(headroom.per_load * (problem.demand_at(picked_s) - problem.steady) * ~served)
            for k in range(j, len(times)):
                decay = (cold_factor(curve, np.inf, times[k] - picked_s) - 1) / (curve.peak - 1 or 1)
                effect[j, k] = steady + decay * cold
        for k, now_s in enumerate(times):
            effect[0, k, :, 0] += headroom.per_load[:, served] @ problem.demand_at(min(now_s, 1e12))[served]
        return cls(forest, headroom, at_s, effect)

    def excess(self, rounds: Indices, waits: bool = True) -> float:
        """By how much a schedule exceeds its worst limit. Without `waits`, leave out the rounds that could be put off."""
        on = np.flatnonzero(rounds != NEVER)
        used = self.effect[rounds[on], :, :, on].sum(axis=0)
        if not waits:
            used[1:-1] = -np.inf
        return self._excess(used, rounds)

    def list_schedule(self, order: Indices) -> Indices:
        """Give each unit in turn, with what it needs, the first round in which it fits from then on."""
        forest = self.forest
        rounds = np.full(len(forest.units), NEVER)
        rounds[0], used = 0, self.effect[0, :, :, 0]
        for unit in order.tolist():
            needs = forest.with_needs(unit)
            new = [member for member in needs if rounds[member] == NEVER]
            for first in range(max(rounds[needs].max(), 0), len(self.at_s)) if new else ():
                rounds[new], trial = first, used + self.effect[first][:, :, new].sum(axis=2)
                if self._excess(trial, rounds) <= _SLACK:
                    used = trial
                    break
                rounds[new] = NEVER
        return rounds

    def energy(self, rounds: Indices) -> float:
        return float(self.forest.worth @ np.where(rounds == NEVER, 0, self.hours_left[rounds]))

    @property
    def hours_left(self) -> Floats:
        """From each round to an hour after the last."""
        return np.asarray((self.at_s[-1] - self.at_s) / 3600 + 1)

    def _excess(self, used: Floats, rounds: Indices) -> float:
        since = rounds[self.headroom.applies_with]
        applies = (since != NEVER) & (np.arange(len(used))[:, None] >= since)
        return float(np.where(applies, used - self.headroom.room, -1.0).max(initial=-1.0))


def schedule(forest: Forest, headroom: Headroom, first_s: float, quick: bool) -> tuple[Rounds, Indices] | None:
    """The round of each unit, or NEVER. None if the limits cannot be kept whatever is picked up.

    A `quick` schedule is a stand-in for when time runs out, and is only list-scheduled.
    """
    options = forest.problem.options
    plan = Rounds.of(forest, headroom, first_s, staged=True)
    size = forest.by_unit(np.abs(forest.problem.network.load_kw))
    wanted = np.flatnonzero((forest.worth > 0) | forest.problem.situation.to_normal)
    weight = np.round(forest.worth[wanted] / np.maximum(size[wanted], 1e-9), 6)
    orders = [wanted[np.lexsort((-size[wanted], -weight))]]
    at_once = np.full(len(forest.units), NEVER)
    at_once[[0, *(member for unit in wanted.tolist() for member in forest.with_needs(unit))]] = 0
    if plan.excess(at_once) <= _SLACK and not options.operation_kw:
        return plan, _riding_along(plan, at_once)
    found = [plan.list_schedule(orders[0])]
    if quick and plan.excess(found[0]) <= _SLACK:
        return plan, _riding_along(plan, found[0])
    if len(plan.at_s) * len(forest.units) <= MOST_BINARIES or len(plan.at_s) == 1 or not options.gap:
        found += _optimize(plan, found[0])
    else:
        # Give first place to the best that fits once warm, or else to the best that fits all at once.
        for moment in (-1, 0):
            single = Rounds(forest, headroom, plan.at_s[:1], plan.effect[:1, [moment, -1]])
            for choice in _optimize(single, single.list_schedule(orders[0])):
                found.append(plan.list_schedule(orders[0][np.argsort(choice[orders[0]] == NEVER, kind="stable")]))
        found.sort(key=lambda rounds: (round(float(forest.worth @ (rounds != NEVER)), 3), plan.energy(rounds)))
    safe = [rounds for rounds in found if plan.excess(rounds) <= 10 * _SLACK]
    return (plan, _riding_along(plan, safe[-1])) if safe else None


def _riding_along(plan: Rounds, rounds: Indices) -> Indices:
    """A unit of no worth that is closed now comes on with its neighbour, if it fits, which saves opening it."""
    for index, unit in enumerate(plan.forest.units):
        needs = rounds[list(unit.needs)]
        if len(needs) and not unit.is_open and not plan.forest.worth[index] and (needs != NEVER).all():
            was, rounds[index] = rounds[index], needs.max()
            if was != rounds[index] and plan.excess(rounds) > 10 * _SLACK:
                rounds[index] = was
    return rounds


class _Pickups(Milp):
    def __init__(self, plan: Rounds) -> None:
        super().__init__()
        self.plan, self.units = plan, plan.forest.units
        self.on: list[list[Expr]] = [[self.binary() if i else 1.0 for _ in plan.at_s] for i in range(len(self.units))]
        self.opened = {i: self.share() for i, unit in enumerate(self.units) if unit.needs and not unit.is_open}
        self.reclosed = {i: self.share() for i in self.opened}

    def commands(self, index: int) -> Expr:
        unit = self.units[index]
        each = total([self.opened[index], self.reclosed[index]]) if index in self.opened else self.on[index][-1]
        return len(unit.devices) * each

    def values_of(self, rounds: Indices) -> list[float]:
        """A schedule as the solver's columns."""
        count = len(self.plan.at_s)
        when = np.where(rounds == NEVER, count, rounds)
        opened = [float(when[i] > when[list(self.units[i].needs)].min()) for i in self.opened]
        reclosed = [was * (when[i] < count) for i, was in zip(self.opened, opened, strict=True)]
        return [*(when[1:, None] <= np.arange(count)).astype(float).ravel(), *opened, *reclosed]

    def rounds_of(self, solution: Solution) -> Indices:
        on = np.array([[solution[var] > 0.5 for var in unit] for unit in self.on])
        return np.where(on[:, -1], on.argmax(axis=1), NEVER)


def _optimize(plan: Rounds, start: Indices) -> list[Indices]:
    problem, worth = plan.forest.problem, plan.forest.worth
    options, model = problem.options, _Pickups(plan)
    keep_picked_up(model)
    count_commands(model)
    keep_limits(model)
    indices = range(1, len(model.units))
    operations = total(model.commands(i) for i in indices if not model.units[i].is_load_switch)
    score = weighted([*((worth[i], model.on[i][-1]) for i in indices), (-options.operation_kw, operations)])
    nodes, tolerance = NODES if options.gap else None, max(options.gap * worth.sum() / 4, EXACT)
    pooled = len(problem.optional) > 12 and options.gap > 0
    most = model.maximize(score, tolerance if pooled else EXACT, nodes, problem.remaining_s, model.values_of(start))
    if not most:
        return []
    model.at_most(most.objective - (tolerance if pooled else EXACT), score)
    hours = -np.diff(plan.hours_left, append=0)
    energy = weighted((worth[i] * hours[k], var) for i in indices for k, var in enumerate(model.on[i]))
    delay_kwh = max(problem.network.case.switches.operate_s, 1) / 3600 * max(worth.sum(), 1) / 2
    commands = weighted([(1.0, total(map(model.commands, indices))), (0.01, operations)])
    objective = -commands if len(plan.at_s) == 1 else weighted([(1 / delay_kwh, energy), (-1, commands)])
    best = model.maximize(objective, 0.5 if options.gap else 1e-3, nodes, problem.remaining_s, most.values)
    return [model.rounds_of(best or most)]


def keep_picked_up(model: _Pickups) -> None:
    """A unit stays on, and is on only with what it needs: u[i, k−1] ≤ u[i, k] ≤ u[need, k]."""
    for index, unit in enumerate(model.units[1:], 1):
        for k, on in enumerate(model.on[index]):
            if k:
                model.at_most(model.on[index][k - 1], on)
            for need in filter(None, unit.needs):
                model.at_most(on, model.on[need][k])
        if not all(map(model.plan.forest.problem.can_close, unit.devices)):
            model.at_most(model.reclosed.get(index, 0.0), 0)


def count_commands(model: _Pickups) -> None:
    """A closed unit that waits is opened first and closed later: u[need, k] − u[i, k] ≤ o, o + u[i, last] − 1 ≤ c."""
    for index, opened in model.opened.items():
        for need in model.units[index].needs:
            for before, on in zip(model.on[need], model.on[index], strict=True):
                model.at_most(total([before], [on]), opened)
        model.at_most(total([opened, model.on[index][-1]], [1]), model.reclosed[index])


def keep_limits(model: _Pickups) -> None:
    """In every round and once settled: Σi Σj≤k effect[j, k, i] · (u[i, j] − u[i, j−1]) ≤ room."""
    plan, headroom = model.plan, model.plan.headroom
    count = len(plan.at_s)
    for k in range(count + 1):
        last = min(k, count - 1)
        steps = -np.diff(plan.effect[: last + 1, k], axis=0, append=0)  # the weight of u[i, j]
        most = np.maximum(plan.effect[: last + 1, k].max(axis=0), 0).sum(axis=1)
        for line in np.flatnonzero(most > headroom.room).tolist():
            terms = [(SCALE * steps[j, line, i], model.on[i][j]) for j, i in np.argwhere(steps[:, line]).tolist()]
            idle = SCALE * (most[line] - headroom.room[line])
            terms += [(idle, model.on[headroom.applies_with[line]][last]), (-idle, 1.0)]
            model.at_most(weighted(terms), SCALE * headroom.room[line])
