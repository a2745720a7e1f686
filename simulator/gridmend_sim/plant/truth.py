"""When to solve the grid, and the record of what was true."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Executor, Future
from dataclasses import replace
from functools import partial

from gridmend.grid.state import GridState
from gridmend_sim.plant.demand import TrueDemand
from gridmend_sim.plant.samples import Series
from gridmend_sim.plant.solver import Instant, Solution, Solver

RESOLVE_SHARE = 0.002  # a scan solves again once any load has moved by this much


class Truth:
    """With a `worker` of one thread, power flows run there in order, and a scan never waits for one."""

    def __init__(
        self,
        solver: Solver,
        demand: TrueDemand,
        source_pu: dict[str, float],
        series: Series,
        state: GridState,
        steps: int,
        worker: Executor | None,
    ) -> None:
        self._solver, self._demand, self._source_pu, self._series = solver, demand, source_pu, series
        self._worker = worker
        self._queue: deque[tuple[Instant, Future[Solution] | None]] = deque()
        self._asked = self._instant(state, steps)
        self.solution = solver.step(self._asked, excused=True)
        series.add(self.solution.sample)

    @property
    def behind(self) -> bool:
        return bool(self._queue)

    @property
    def behind_a_step(self) -> bool:
        """Whether devices have moved since the latest power flow."""
        solved, asked = self.solution.instant, self._asked
        return solved.steps != asked.steps or solved.state.closed != asked.state.closed

    def step(self, state: GridState, steps: int, excused: bool) -> None:
        instant = self._instant(state, steps)
        self._submit(instant, partial(self._solver.step, instant, excused))

    def note(self, state: GridState, steps: int) -> None:
        """Record an instant in which the power flow is as before."""
        self._queue.append((replace(self._asked, state=state, steps=steps), None))

    def scan(self, state: GridState, steps: int) -> None:
        instant = self._instant(state, steps)
        if instant.is_near(self._asked, RESOLVE_SHARE):
            if not self.behind:
                self.note(state, steps)
        elif not self.behind or state.closed != self._asked.state.closed:
            self._submit(instant, partial(self._solver.scan, instant))

    def collect(self) -> bool:
        """Take in the power flows that are finished, and say whether there were any."""
        solved = False
        while self._queue and ((future := self._queue[0][1]) is None or future.done()):
            instant, _ = self._queue.popleft()
            if future:
                self.solution, solved = future.result(), True
            self._series.add(replace(self.solution.sample, at_s=instant.state.at_s, steps=instant.steps))
        return solved

    def _instant(self, state: GridState, steps: int) -> Instant:
        scale = self._demand.scale(state.at_s) * state.load_shape
        return Instant(state, steps, scale, self._demand.cold(state), dict(self._source_pu))

    def _submit(self, instant: Instant, solve: Callable[[], Solution]) -> None:
        if self._worker:
            future = self._worker.submit(solve)
        else:
            future = Future()
            future.set_result(solve())
        self._asked = instant
        self._queue.append((instant, future))
