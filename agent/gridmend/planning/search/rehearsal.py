"""Trying configurations and sequences on the screening power flow. Whatever fails teaches the linear model a limit."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from gridmend.grid.flow import Controls
from gridmend.grid.network import Floats
from gridmend.grid.state import GridState
from gridmend.grid.steps import Step
from gridmend.planning.linear.rows import LinearLimits
from gridmend.planning.objective import Merit, merit
from gridmend.planning.problem import Problem
from gridmend.planning.search.hunting import MOST_HOLDS, ways_to_hold
from gridmend.planning.search.lessons import Lessons, is_far_off
from gridmend.planning.stage1.configuration import Target
from gridmend.planning.stage2.lattice import Positions, positions
from gridmend.planning.verify.verification import OperatingPoint, Verifier


@dataclass(frozen=True, eq=False)
class Candidate:
    """Commands that have passed in AC."""

    points: tuple[OperatingPoint, ...]
    settled: OperatingPoint
    merit: Merit

    @property
    def steps(self) -> list[Step]:
        return [point.step for point in self.points if point.step]


def up_to_the_last_pickup(points: Sequence[OperatingPoint]) -> list[OperatingPoint]:
    """One that leaves no transfer half done."""
    kept = list(points)
    while kept and (kept[-1].state.blinking.any() or kept[-1].state.at_s not in kept[-1].state.changed_at_s):
        kept.pop()
    return kept


class Rehearsal:
    def __init__(self, problem: Problem, verifier: Verifier, limits: LinearLimits) -> None:
        self.problem, self.verifier, self.limits = problem, verifier, limits
        self.passed: list[Candidate] = []  # each better than the one before
        self.lessons = Lessons(problem, limits, self.solve)
        self._idle = Merit(-np.inf, np.inf) if problem.mending else merit(problem, ())
        self._last: list[OperatingPoint] = []
        self._refused: set[Positions] = set()  # by OpenDSS

    @property
    def to_beat(self) -> Merit:
        return self.passed[-1].merit if self.passed else self._idle

    def try_target(self, target: Target, demand: Floats) -> OperatingPoint:
        """A configuration as if reached in one move: now, and then at the times ahead."""
        point = self._try_now(target, demand)
        if not (self.problem.lookahead and point.flow.converged) or is_far_off(point):
            return point
        ahead = self.problem.failure_ahead(point, target.share)
        if ahead is None or (ahead.flow.hunting and not is_far_off(ahead)):  # stage 2 finds a hold for that
            return point
        self.lessons.learn_from([ahead])
        return ahead if point.ok or is_far_off(ahead) else point

    def _try_now(self, target: Target, demand: Floats) -> OperatingPoint:
        """First with the DER that it disturbs off, and then settled."""
        problem, network = self.problem, self.problem.network
        state = problem.state.at(problem.ready_s).moved(False, closed=target.closed, started=target.started)
        state = replace(state, held=target.held, forced=target.forced, groups=target.groups)
        disturbed = np.zeros(len(network.zone_section), dtype=bool)
        disturbed[[zone for route in target.routes if not route.present for zone in route.zones]] = True
        ready_s = np.where(disturbed[network.der_zones].any(axis=1), np.inf, state.der_ready_s)
        first = self.try_state(replace(state, der_ready_s=ready_s), target.share * demand)
        returning = (state.der_ready_s < np.inf) & ~first.state.der_online
        if not first.flow.converged or not (returning.any() or problem.operating_limits.short_time):
            return first
        state = replace(first.state.warmed(), der_ready_s=np.where(returning, -np.inf, ready_s))
        settled = self.try_state(state, target.share * problem.steady, first.flow.controls)
        if first.ok and not settled.ok:
            return settled
        # With the holds that either needs.
        return replace(first, state=replace(first.state, held=settled.state.held, forced=settled.state.forced))

    def try_state(self, state: GridState, demand: Floats, start: Controls | None = None) -> OperatingPoint:
        """With any controls that hunt held. What it breaks becomes rows."""
        start = start or self.problem.start.flow.controls
        point = self._steadied(self.solve(state, demand, start), start)
        self.lessons.learn_from([point])
        return point

    def try_steps(self, steps: Sequence[Step], briefly: bool = False) -> Candidate | list[OperatingPoint]:
        """The plan, or the points at which it fails: `briefly`, only the first. A plan that is the best is kept."""
        points = self._replay(steps, briefly)
        if failures := [point for point in points if not point.ok]:
            return failures
        problem = self.problem
        last = (points[-1] if points else problem.start).judged_by(problem.operating_limits)
        settled = self.verifier.settle(problem.situation, last) if last.ok else last
        if not settled.ok:
            return [settled]
        candidate = Candidate(tuple(points), settled, merit(problem, points))
        in_a_wait = problem.lookahead.failure_in_a_wait(points) if problem.lookahead else None
        if ahead := in_a_wait or problem.failure_ahead(last):
            return [ahead]
        if candidate.merit.beats(self.to_beat, problem.resolution):
            self.passed.append(candidate)
        return candidate

    def salvage(self, failure: OperatingPoint) -> None:
        """The steps up to the last pickup before a failure are a plan too."""
        points = self._last
        sound = up_to_the_last_pickup(points[: points.index(failure)] if failure in points else points[:-1])
        if sound and merit(self.problem, sound).beats(self.to_beat, self.problem.resolution):
            self.try_steps([point.step for point in sound if point.step])
            self._last = points

    def refuse(self, failure: OperatingPoint) -> None:
        """OpenDSS has failed a state that passed here. No plan may go through it."""
        self._refused.add(positions(failure.state) | failure.state.shed)
        self.passed = [candidate for candidate in self.passed if not any(map(self._is_refused, candidate.points))]
        self._last = []
        self.lessons.learn_from([failure])

    def timed(self, steps: Iterable[Step]) -> list[Step]:
        """One after the other, as soon as may be."""
        ready_s, operate_s = self.problem.ready_s, self.problem.network.case.switches.operate_s
        return [replace(step, at_s=ready_s + index * operate_s) for index, step in enumerate(steps)]

    def solve(self, state: GridState, demand: Floats, start: Controls) -> OperatingPoint:
        self.problem.budget.count_flows(1)
        flow, limits = self.verifier.power_flow.solve(state, demand, start), self.problem.operating_limits
        return OperatingPoint(None, state, demand, flow, limits).judged_by(limits)

    def _steadied(self, point: OperatingPoint, start: Controls) -> OperatingPoint:
        """Hold what hunts, unless a limit is too far off for that to help."""
        if not point.flow.hunting or is_far_off(point):
            return point
        for _ in range(MOST_HOLDS):
            ways = ways_to_hold(point.flow, start, self.problem.fixed, point.state.at_s)
            held = [self.solve(reduce(GridState.after, steps, point.state), point.demand, start) for steps in ways]
            point = min(held, key=lambda point: (not point.flow.converged, len(point.violations)), default=point)
        return point

    def _is_refused(self, point: OperatingPoint) -> bool:
        return bool(self._refused) and positions(point.state) | point.state.shed in self._refused

    def _replay(self, steps: Sequence[Step], briefly: bool) -> list[OperatingPoint]:
        """From where the steps part from the last attempt."""
        points: list[OperatingPoint] = []
        for step, point in zip(steps, self._last, strict=False):
            if step != point.step or not point.ok:
                break
            points.append(point)
        start = points[-1] if points else self.problem.start
        for point in self.verifier.replay(self.problem.situation, start, steps[len(points) :]):
            points.append(replace(point, broken=("OpenDSS refuses it",)) if self._is_refused(point) else point)
            if points[-1].broken or not point.flow.converged or (briefly and point.violations):
                break
        self.problem.budget.count_flows(len({point.flow for point in points} - {point.flow for point in self._last}))
        self._last = points
        return points
