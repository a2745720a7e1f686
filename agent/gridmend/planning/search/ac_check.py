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

    moments: tuple[OperatingPoint, ...]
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
        moments: list[OperatingPoint] = []
        while len(tried) < SEQUENCES and self.problem.remaining_s > 0 and not (tried and self.best and self.spent > 1):
            if (steps := sequencer.steps()) is None or steps in tried:
                break
            tried.append(steps)
            if doubtful and len(tried) < SEQUENCES / 2 and self._try_end(steps).violations:
                continue
            moments = self._replay(steps, moments)
            failures = [moment for moment in moments if not moment.ok]
            if not failures:
                if isinstance(ending := self._finish(moments), Candidate):
                    return ending
                failures = [ending]
            log.debug("stage 2: %s", self.verifier.verdict(failures[:-1], failures[-1]).broken[:2])
            if failures[0].flow.hunting and (held := self._try(failures[0].state, failures[0].demand)).flow.converged:
                sequencer = sequencer.holding(held.state)
            revision = self.limits.revision
            for moment in _worst(failures):
                learn(self.problem, self.limits, moment)
            if revision == self.limits.revision or failures[0].state.new_loops or not failures[0].violations:
                sequencer.unsafe.add(positions(failures[0].state))
            if not self.best or self.spent > 1:
                self._salvage(moments, failures[0])
        return None

    def _try(self, state: GridState, demand: Floats) -> OperatingPoint:
        problem, moment = self.problem, self._solve(state, demand)
        for _ in range(MOST_HOLDS):
            ways = ways_to_hold(moment.flow, problem.start.flow.controls, problem.fixed, state.at_s)
            held = [self._solve(reduce(GridState.after, steps, moment.state), demand) for steps in ways]
            moment = min(held, key=lambda point: (not point.flow.converged, len(point.violations)), default=moment)
        learn(problem, self.limits, moment)
        return moment

    def _solve(self, state: GridState, demand: Floats) -> OperatingPoint:
        flow = self.verifier.power_flow.solve(state, demand, start=self.problem.start.flow.controls)
        return OperatingPoint(None, state, demand, flow, self.problem.envelope).judged_by(self.problem.envelope)

    def _try_end(self, steps: Sequence[Step]) -> OperatingPoint:
        state = reduce(GridState.after, steps, self.problem.state)
        return self._try(state, expected_demand(self.problem.situation, state))

    def _replay(self, steps: Sequence[Step], earlier: Sequence[OperatingPoint]) -> list[OperatingPoint]:
        """From where the steps part from the last attempt. While work is plenty, go on past a failure."""
        moments: list[OperatingPoint] = []
        for step, moment in zip(steps, earlier, strict=False):
            if step != moment.step:
                break
            moments.append(moment)
        start = moments[-1] if moments else self.problem.start
        for moment in self.verifier.replay(self.problem.situation, start, steps[len(moments) :]):
            moments.append(moment)
            if not moment.ok and self.spent > 0.5:
                break
        return moments

    def _finish(self, moments: Sequence[OperatingPoint]) -> Candidate | OperatingPoint:
        """The plan that ends with these moments, or the moment at which that ending fails."""
        problem = self.problem
        last = (moments[-1] if moments else problem.start).judged_by(problem.envelope)
        settled = self.verifier.settle(problem.situation, last) if last.ok else last
        if not settled.ok:
            return settled
        candidate = Candidate(tuple(moments), settled, merit(problem, moments))
        if candidate.merit.beats(self.to_beat, problem.resolution):
            self.best, self.to_beat = candidate, candidate.merit
        return candidate

    def _salvage(self, moments: Sequence[OperatingPoint], failure: OperatingPoint) -> None:
        """The steps up to the last pickup before a failure are a plan too."""
        sound = list(moments[: moments.index(failure)] if failure in moments else moments[:-1])
        while sound and (
            sound[-1].state.blinking.any() or not (sound[-1].state.changed_at_s == sound[-1].state.at_s).any()
        ):
            sound.pop()
        if sound and merit(self.problem, sound).beats(self.to_beat, self.problem.resolution):
            self._finish(sound)


def _worst(failures: list[OperatingPoint]) -> list[OperatingPoint]:
    """For each limit, the radial moment that exceeds it most."""
    worst: dict[tuple[str, int, str], tuple[float, OperatingPoint]] = {}
    for moment in failures:
        for violation in () if moment.state.new_loops else moment.violations:
            key, excess = (violation.kind, violation.index, violation.element), abs(violation.value - violation.limit)
            if excess > worst.get(key, (0.0,))[0]:
                worst[key] = excess, moment
    chosen = {moment for _, moment in worst.values()}
    return [moment for moment in failures if moment in chosen][:6]
