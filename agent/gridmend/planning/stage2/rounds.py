"""The times at which load may be picked up, and what each pickup adds to each limit from then on."""

from dataclasses import dataclass

import numpy as np

from gridmend.grid.cold_load import cold_decay
from gridmend.grid.network import Floats, Indices
from gridmend.planning.stage2.forest import Forest, Headroom
from gridmend.planning.verify.verification import SETTLED_S

NEVER = -1
_WAITS = (0.7, 1.0, 1.0, 1.5, 1.5, 2.0, 2.0, 3.0, 4.0)  # between rounds, in time constants after the peak has passed
_ROUNDING = 1e-6


@dataclass(frozen=True, eq=False)
class Rounds:
    """A *schedule* gives each block its round, or NEVER."""

    forest: Forest
    headroom: Headroom
    at_s: Floats
    effect: Floats  # by round of pickup, round (and last, once settled), limit and block

    @classmethod
    def of(cls, forest: Forest, headroom: Headroom, first_s: float) -> "Rounds":
        problem, curve, off = forest.problem, forest.problem.curve, ~forest.problem.state.served
        reconnect_s = problem.network.case.der.reconnect_s
        waits_s = [curve.delay_s + curve.decay_s * wait for wait in _WAITS if curve.peak > 1]
        waits_s = waits_s or [reconnect_s] * (3 if headroom.der_help.any() else 0)
        after_s = np.cumsum([0.0, *waits_s])
        at_s = first_s + after_s[after_s <= problem.options.horizon_s]
        times = [*at_s, at_s[-1] + SETTLED_S]
        steady = forest.by_block(headroom.per_load * problem.steady * off) + headroom.per_block
        der_help = headroom.der_help @ (forest.der_block[:, None] == np.arange(len(forest.blocks)))
        effect = np.zeros((len(at_s), len(times), *steady.shape))
        for j, picked_s in enumerate(at_s):
            cold = forest.by_block(headroom.per_load * (problem.demand_at(picked_s) - problem.steady) * off)
            for k in range(j, len(times)):
                since_s = times[k] - picked_s
                effect[j, k] = (
                    steady + cold_decay(curve, since_s) * cold + der_help * (k > j and since_s >= reconnect_s)
                )
        for k, now_s in enumerate(times):
            effect[0, k, :, 0] += headroom.per_load @ (problem.demand_at(now_s) * ~off)
        return cls(forest, headroom, at_s, effect)

    def as_one(self, point: int) -> "Rounds":
        """A single round, in which load is as cold as it is at that point after the first."""
        return Rounds(self.forest, self.headroom, self.at_s[:1], self.effect[:1, [point, -1]])

    @property
    def hours_left(self) -> Floats:
        """From each round to an hour after the last."""
        return np.asarray((self.at_s[-1] - self.at_s) / 3600 + 1)

    def weighted_kw(self, schedule: Indices) -> tuple[float, float]:
        """The weighted load that a schedule serves in the end, and its weighted energy."""
        weighted_kw = self.forest.weighted_kw * (schedule != NEVER)
        return round(float(weighted_kw.sum()), 3), float(weighted_kw @ self.hours_left[schedule])

    def fits(self, schedule: Indices) -> bool:
        return self.excess(schedule) <= 10 * _ROUNDING

    def excess(self, schedule: Indices, waits: bool = True) -> float:
        """By how much a schedule exceeds its worst limit. Without `waits`, leave out the rounds that can be put off."""
        used = self._used(schedule)
        if not waits:
            used[1:-1] = -np.inf
        return self._excess(used, schedule)

    def list_schedule(self, order: Indices, start: Indices | None = None) -> Indices:
        """Give each block in turn, with what it needs, the first round in which it fits from then on."""
        schedule = np.full(len(self.forest.blocks), NEVER) if start is None else start.copy()
        schedule[0] = 0
        used = self._used(schedule)
        for block in order.tolist():
            needs = self.forest.with_needs(block)
            new = [member for member in needs if schedule[member] == NEVER]
            for first in range(max(schedule[needs].max(), 0), len(self.at_s)) if new else ():
                schedule[new], trial = first, used + self.effect[first][:, :, new].sum(axis=2)
                if self._excess(trial, schedule) <= _ROUNDING:
                    used = trial
                    break
                schedule[new] = NEVER
        return schedule

    def _used(self, schedule: Indices) -> Floats:
        on = np.flatnonzero(schedule != NEVER)
        return np.asarray(self.effect[schedule[on], :, :, on].sum(axis=0))

    def _excess(self, used: Floats, schedule: Indices) -> float:
        since = schedule[self.headroom.applies_with]
        applies = (since != NEVER) & (np.arange(len(used))[:, None] >= since)
        return float(np.where(applies, used - self.headroom.room, -1.0).max(initial=-1.0))
