"""How cold stage 1 takes the load to be."""

import numpy as np

from gridmend.grid.network import Floats
from gridmend.planning.problem import MILD_PEAK, Problem

NOTICEABLE_PEAK = 1.01  # a smaller one is lost in the error of the rows
TYPICAL_COMMANDS = 10  # before the first pickup of a large plan


class Coldness:
    """At first warm, as stage 2 can wait for a peak to pass. Colder each time that stage 2 shows that it cannot."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self.commands = problem, 0  # of the last target: each makes the outage longer
        is_mild = problem.peak_at(self._pickup_s(TYPICAL_COMMANDS)) <= MILD_PEAK
        self.share = float(is_mild and not problem.exhaustive and not problem.has_many_load_switches)

    def demand(self, share: float | None = None) -> Floats:
        """With this share of the extra demand. Load that is overloading the grid now counts in full."""
        problem = self._problem
        cold = problem.demand_at(self._pickup_s(self.commands))
        shares = np.where(problem.state.served & problem.situation.relieve, 1, self.share if share is None else share)
        return np.asarray(problem.steady + (cold - problem.steady) * shares)

    def hides_a_peak(self) -> bool:
        return self.share < 1 and self._problem.peak_at(self._pickup_s(self.commands)) > MILD_PEAK

    def deepen(self) -> None:
        if self._problem.peak_at(self._pickup_s(self.commands)) > NOTICEABLE_PEAK and not self._problem.exhaustive:
            self.share = min(self.share + 0.5, 1)

    def _pickup_s(self, commands: int) -> float:
        return self._problem.ready_s + max(commands - 1, 0) * self._problem.network.case.switches.operate_s
