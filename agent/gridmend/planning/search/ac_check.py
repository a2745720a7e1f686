"""The AC side of the search: trying a configuration or a sequence, and learning limits from what fails."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from gridmend.grid.network import Floats
from gridmend.grid.state import GridState
from gridmend.grid.steps import Step
from gridmend.planning.linear.limits import LinearLimits
from gridmend.planning.objective import Merit, merit
from gridmend.planning.problem import Problem
from gridmend.planning.search.hunting import MOST_HOLDS, ways_to_hold
from gridmend.planning.search.learning import learn
from gridmend.planning.stage1.configuration import Target
from gridmend.planning.stage2.lattice import positions
from gridmend.planning.stage2.sequence import Sequencer
from gridmend.planning.verify.verification import OperatingPoint, Verifier, expected_demand

log = logging.getLogger(__name__)

# Work is counted, not timed, so that the plan does not depend on the machine. A unit is about a second on one core.
EFFORT = 4.0
AC_WORK = 2.5e-6  # for each node in each control iteration
SEQUENCES = 8  # tried for one target


@dataclass(frozen=True, eq=False)
class Candidate:
    """Commands that passed in AC."""

    points: tuple[OperatingPoint, ...]
    settled: OperatingPoint
    merit: Merit


class AcCheck:
    """Keeps the best plan that has passed, and the count of work."""

    def __init__(self, problem: Problem, verifier: Verifier, limits: LinearLimits) -> None:
        self.problem, self.verifier, self.limits = problem, verifier, limits
        self.best: Candidate | None = None
        self.to_beat = Merit(-np.inf, np.inf) if problem.mending else merit(problem, ())
        self._ac_work_before = verifier.power_flow.work

    @property
    def spent(self) -> float:
        """The share of the allowed work that is done."""
        work = self.problem.budget.work + AC_WORK * (self.verifier.power_flow.work - self._ac_work_before)
        return 0.0 if self.problem.exhaustive else work / (EFFORT * self.problem.options.effort)

    def try_target(self, target: Target, demand: Floats) -> OperatingPoint:
        """A configuration as if reached in one move, with the DER that it disturbs off, and hunting controls held."""
        problem, network = self.problem, self.problem.network
        state = problem.state.at(problem.ready_s).moved(False, closed=target.closed, started=target.started)
        disturbed = np.zeros(len(network.zone_section), dtype=bool)
        disturbed[[zone for route in target.routes if not route.present for zone in route.zones]] = True
        der_ready_s = np.where(disturbed[network.der_zones].any(axis=1), np.inf, state.der_ready_s)
        state = replace(state, held=target.held, forced=target.forced, der_ready_s=der_ready_s)
        return self._try(state, target.share * demand)

    def realize(self, sequencer: Sequencer, doubtful: bool) -> Candidate | None:
        """Stage 2, replayed and tightened until it passes. A `doubtful` one first has its last step tried alone."""
        tried: list[list[Step]] = []
        points: list[OperatingPoint] = []
        while len(tried) < SEQUENCES and self.problem.remaining_s > 0 and not (tried and self.best and self.spent > 1):
            if (steps := sequencer.steps()) is None or steps in tried:
                break
            tried.append(steps)
            if doubtful and len(tried) < SEQUENCES / 2 and self._try_end(steps).violations:
                continue
            points = self._replay(steps, points)
            failures = [point for point in points if not point.ok]
            if not failures:
                if isinstance(ending := self._finish(points), Candidate):
                    return ending
                failures = [ending]
            log.debug("stage 2: %s", self.verifier.verdict(failures[:-1], failures[-1]).broken[:2])
            if failures[0].flow.hunting and (held := self._try(failures[0].state, failures[0].demand)).flow.converged:
                sequencer = sequencer.holding(held.state)
            revision = self.limits.revision
            for point in _worst(failures):
                learn(self.problem, self.limits, point)
            if revision == self.limits.revision or failures[0].state.new_loops or not failures[0].violations:
                sequencer.unsafe.add(positions(failures[0].state))
            if not self.best or self.spent > 1:
                self._salvage(points, failures[0])
        return None

    def _try(self, state: GridState, demand: Floats) -> OperatingPoint:
        problem, point = self.problem, self._solve(state, demand)
        for _ in range(MOST_HOLDS):
            ways = ways_to_hold(point.flow, problem.start.flow.controls, problem.fixed, state.at_s)
            held = [self._solve(reduce(GridState.after, steps, point.state), demand) for steps in ways]
            point = min(held, key=lambda point: (not point.flow.converged, len(point.violations)), default=point)
        learn(problem, self.limits, point)
        return point

    def _solve(self, state: GridState, demand: Floats) -> OperatingPoint:
        flow = self.verifier.power_flow.solve(state, demand, start=self.problem.start.flow.controls)
        return OperatingPoint(None, state, demand, flow, self.problem.operating_limits).judged_by(
            self.problem.operating_limits
        )

    def _try_end(self, steps: Sequence[Step]) -> OperatingPoint:
        state = reduce(GridState.after, steps, self.problem.state)
        return self._try(state, expected_demand(self.problem.situation, state))

    def _replay(self, steps: Sequence[Step], earlier: Sequence[OperatingPoint]) -> list[OperatingPoint]:
        """From where the steps part from the last attempt. While work is plenty, go on past a failure."""
        points: list[OperatingPoint] = []
        for step, point in zip(steps, earlier, strict=False):
            if step != point.step:
                break
            points.append(point)
        start = points[-1] if points else self.problem.start
        for point in self.verifier.replay(self.problem.situation, start, steps[len(points) :]):
            points.append(point)
            if not point.ok and self.spent > 0.5:
                break
        return points

    def _finish(self, points: Sequence[OperatingPoint]) -> Candidate | OperatingPoint:
        """The plan that ends with these points, or the point at which that ending fails."""
        problem = self.problem
        last = (points[-1] if points else problem.start).judged_by(problem.operating_limits)
        settled = self.verifier.settle(problem.situation, last) if last.ok else last
        if not settled.ok:
            return settled
        candidate = Candidate(tuple(points), settled, merit(problem, points))
        if candidate.merit.beats(self.to_beat, problem.resolution):
            self.best, self.to_beat = candidate, candidate.merit
        return candidate

    def _salvage(self, points: Sequence[OperatingPoint], failure: OperatingPoint) -> None:
        """The steps up to the last pickup before a failure are a plan too."""
        sound = list(points[: points.index(failure)] if failure in points else points[:-1])
        while sound and (
            sound[-1].state.blinking.any() or not (sound[-1].state.changed_at_s == sound[-1].state.at_s).any()
        ):
            sound.pop()
        if sound and merit(self.problem, sound).beats(self.to_beat, self.problem.resolution):
            self._finish(sound)


def _worst(failures: list[OperatingPoint]) -> list[OperatingPoint]:
    """For each limit, the radial point that exceeds it most."""
    worst: dict[tuple[str, int, str], tuple[float, OperatingPoint]] = {}
    for point in failures:
        for violation in () if point.state.new_loops else point.violations:
            key, excess = (violation.kind, violation.index, violation.element), abs(violation.value - violation.limit)
            if excess > worst.get(key, (0.0,))[0]:
                worst[key] = excess, point
    chosen = {point for _, point in worst.values()}
    return [point for point in failures if point in chosen][:6]
