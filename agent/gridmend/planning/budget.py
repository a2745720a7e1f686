"""When a search must stop. Work is counted, not timed, so that any machine finds the same plan."""

import time
from dataclasses import dataclass

# Work is in rough seconds of one core, on a grid of 10,000 nodes.
_FOR_EACH_COEFFICIENT, _FOR_EACH_PIVOT = 6e-6, 1e-4
_DENSE = 30_000  # coefficients, with which a pivot takes twice as long
_FOR_EACH_FLOW = 0.02


@dataclass
class Budget:
    deadline_s: float  # on the clock of `time.perf_counter`
    work: float = 0.0
    timed_out: bool = False  # the clock has cut some work short

    @property
    def remaining_s(self) -> float:
        return self.deadline_s - time.perf_counter()

    def is_late(self, reserve_s: float = 0.0) -> bool:
        """Ask only when there is work left to do."""
        is_late = self.remaining_s <= reserve_s
        self.timed_out |= is_late
        return is_late

    def count_solve(self, coefficients: int, pivots: int) -> None:
        self.work += _FOR_EACH_COEFFICIENT * coefficients + _FOR_EACH_PIVOT * pivots * (1 + coefficients / _DENSE)

    def count_flows(self, flows: int) -> None:
        """The same on a grid of any size, so that a large one is searched as well as a small one."""
        self.work += _FOR_EACH_FLOW * flows
