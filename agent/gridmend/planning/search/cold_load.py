"""How cold stage 1 takes the load to be."""

import numpy as np

from gridmend.grid.network import Floats
from gridmend.planning.problem import Problem

MILD = 1.15  # a peak so small that waiting it out is not worth the commands
NOTICEABLE = 1.01  # a peak under this is lost in the error of the rows
TYPICAL_COMMANDS = 10  # before the first pickup of a large plan


class Coldness:
    """At first warm, as stage 2 can wait for a peak to pass. Colder each time that stage 2 shows that it cannot."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self.commands = problem, TYPICAL_COMMANDS  # of the last target: each makes the outage longer
        is_mild = self.peak <= MILD and not problem.exhaustive and not problem.has_many_load_switches
        self.share, self.commands = float(is_mild), 0

    @property
    def peak(self) -> float:
        """The most that any load draws at its pickup, as a multiple of what it draws later."""
        problem = self._problem
        return float((self.demand(1.0) / np.maximum(problem.steady, 1e-9))[problem.reachable].max(initial=1))

    def demand(self, share: float | None = None) -> Floats:
        """With this share of the extra demand. Load that is overloading the grid now counts in full."""
        problem = self._problem
        cold = problem.demand_at(problem.ready_s + max(self.commands - 1, 0) * problem.network.case.switches.operate_s)
        shares = np.where(problem.state.served & problem.situation.relieve, 1, self.share if share is None else share)
        return np.asarray(problem.steady + (cold - problem.steady) * shares)

    def hides_a_peak(self) -> bool:
        return self.share < 1 and self.peak > MILD

    def deepen(self) -> None:
        if self.peak > NOTICEABLE and not self._problem.exhaustive:
            self.share = min(self.share + 0.5, 1)
