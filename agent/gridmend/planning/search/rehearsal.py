"""Trying configurations and sequences on the screening power flow. Whatever fails teaches the linear model a limit."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from gridmend.grid.flow import Controls
from gridmend.grid.limits.operating import is_beyond
from gridmend.grid.network import Floats
from gridmend.grid.state import GridState
from gridmend.grid.steps import Step
from gridmend.planning.limits.learning import anticipate, back_off, learn
from gridmend.planning.linear.rows import LinearLimits
from gridmend.planning.objective import Merit, merit
from gridmend.planning.problem import Problem
from gridmend.planning.search.hunting import MOST_HOLDS, ways_to_hold
from gridmend.planning.stage1.configuration import Target
from gridmend.planning.stage2.lattice import Positions, positions
from gridmend.planning.stage2.sequence import Sequencer
from gridmend.planning.verify.verification import OperatingPoint, Verifier, expected_demand

log = logging.getLogger(__name__)

SEQUENCES = 8  # for one target. Each failure rules out a state or tightens a row, and few need more than three
LIGHTER = 0.7, 0.4, 0.2  # shares of a pickup that collapses the voltage. Each is about half as far from collapse
COLLAPSE_PU = 0.2  # past a voltage limit by this much, a power flow says nothing of the flows near the limit
GROSS = 0.02, 0.05  # pu and share of a rating: more than holding a control that hunts could mend
MOST_LESSONS = 6  # points of one failed sequence. Its later ones mostly repeat them


@dataclass(frozen=True, eq=False)
class Candidate:
    """Commands that have passed in AC."""

    points: tuple[OperatingPoint, ...]
    settled: OperatingPoint
    merit: Merit

    @property
    def steps(self) -> list[Step]:
        return [point.step for point in self.points if point.step]


class Rehearsal:
    def __init__(self, problem: Problem, verifier: Verifier, limits: LinearLimits) -> None:
        self.problem, self.verifier, self.limits = problem, verifier, limits
        self.passed: list[Candidate] = []  # each better than the one before
        self.unusable: set[str] = set()  # generators whose island has no solution even under a light load
        self._idle = Merit(-np.inf, np.inf) if problem.mending else merit(problem, ())
        self._last: list[OperatingPoint] = []
        self._refused: set[Positions] = set()  # by OpenDSS

    @property
    def to_beat(self) -> Merit:
        return self.passed[-1].merit if self.passed else self._idle

    def try_target(self, target: Target, demand: Floats) -> OperatingPoint:
        """A configuration as if reached in one move: first with the DER that it disturbs off, and then settled."""
        problem, network = self.problem, self.problem.network
        state = problem.state.at(problem.ready_s).moved(False, closed=target.closed, started=target.started)
        state = replace(state, held=target.held, forced=target.forced)
        disturbed = np.zeros(len(network.zone_section), dtype=bool)
        disturbed[[zone for route in target.routes if not route.present for zone in route.zones]] = True
        ready_s = np.where(disturbed[network.der_zones].any(axis=1), np.inf, state.der_ready_s)
        first = self.try_state(replace(state, der_ready_s=ready_s), target.share * demand)
        returning = (state.der_ready_s < np.inf) & ~first.state.der_online
        if not first.flow.converged or not returning.any():
            return first
        state = replace(first.state, der_ready_s=np.where(returning, -np.inf, ready_s))
        settled = self.try_state(state, target.share * problem.steady, first.flow.controls)
        return (
            replace(first, state=replace(settled.state, der_ready_s=ready_s)) if settled.ok or not first.ok else settled
        )

    def try_state(self, state: GridState, demand: Floats, start: Controls | None = None) -> OperatingPoint:
        """With any controls that hunt held. What it breaks becomes rows."""
        start = start or self.problem.start.flow.controls
        point = self._steadied(self.solve(state, demand, start), start)
        self.learn_from([point])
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
        if candidate.merit.beats(self.to_beat, problem.resolution):
            self.passed.append(candidate)
        return candidate

    def realize(self, target: Target, doubtful: bool) -> Candidate | None:
        """Stage 2, replayed and tightened until it passes. A `doubtful` target first has its last step tried alone."""
        problem, sequencer, tried = self.problem, Sequencer(self.problem, self.limits, target), list[list[Step]]()
        while len(tried) < SEQUENCES and not problem.budget.is_late():
            if (steps := sequencer.steps()) is None or tried.count(steps) > 1:
                break
            is_repeat = steps in tried
            tried.append(steps)
            if doubtful and len(tried) < SEQUENCES / 2 and self.try_end(steps).violations:
                continue
            if isinstance(failures := self.try_steps(steps), Candidate):
                return failures
            first = failures[0]
            log.debug("Stage 2 fails at %s: %s", first.step, [*first.broken, *map(str, first.violations[:2])])
            if first.flow.hunting and (held := self.try_state(first.state, first.demand)).flow.converged:
                sequencer = sequencer.holding(held.state)
            self.learn_from(failures)
            if is_repeat or first.state.new_loops or not first.violations:
                sequencer.unsafe.add(positions(first.state))
            self._salvage(first)
        return None

    def try_end(self, steps: Sequence[Step]) -> OperatingPoint:
        state = reduce(GridState.after, steps, self.problem.state)
        return self.try_state(state, expected_demand(self.problem.situation, state))

    def learn_from(self, failures: Sequence[OperatingPoint]) -> None:
        """For each limit, from the radial point that exceeds it most. And from the first that has no steady state."""
        radial = [point for point in failures if not point.state.new_loops]
        unsteady = [point for point in radial if point.flow.hunting or _has_collapsed(point)]
        worst: dict[tuple[str, int, str], tuple[float, OperatingPoint]] = {}
        for point in radial:
            for one in () if point in unsteady else point.violations:
                key, excess = (one.kind, one.index, one.element), abs(one.value - one.limit)
                if excess > worst.get(key, (0.0,))[0]:
                    worst[key] = excess, point
        chosen = {point for _, point in worst.values()}
        for point in [point for point in failures if point in chosen][:MOST_LESSONS]:
            learn(self.problem, self.limits, point)
        for point in unsteady[:1]:
            (self._learn_from_hunting if point.flow.hunting else self._learn_from_collapse)(point)

    def refuse(self, failure: OperatingPoint) -> None:
        """OpenDSS has failed a state that passed here. No plan may go through it."""
        self._refused.add(positions(failure.state) | failure.state.shed)
        self.passed = [candidate for candidate in self.passed if not any(map(self._is_refused, candidate.points))]
        self._last = []
        self.learn_from([failure])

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
        if not point.flow.hunting or _is_gross(point):
            return point
        for _ in range(MOST_HOLDS):
            ways = ways_to_hold(point.flow, start, self.problem.fixed, point.state.at_s)
            held = [self.solve(reduce(GridState.after, steps, point.state), point.demand, start) for steps in ways]
            point = min(held, key=lambda point: (not point.flow.converged, len(point.violations)), default=point)
        return point

    def _learn_from_hunting(self, point: OperatingPoint) -> None:
        """Its last power flow still shows a limit that is far off. If none is, a hold is all that it needs."""
        last = replace(point, flow=replace(point.flow, converged=True)).judged_by(point.operating_limits)
        if _is_gross(last):
            back_off(self.problem, self.limits, last, point.demand)
            if not _has_collapsed(last):
                learn(self.problem, self.limits, last)

    def _learn_from_collapse(self, point: OperatingPoint) -> None:
        """Its power flow says nothing, so look at the same positions with less of the load that is picked up."""
        problem, state, demand, start = self.problem, point.state, point.demand, self.problem.start.flow.controls
        for share in LIGHTER:
            lighter = self.solve(state, np.where(problem.state.served, demand, share * demand), start)
            if lighter.flow.converged and not _has_collapsed(lighter):
                back_off(problem, self.limits, lighter, demand)
                anticipate(problem, self.limits, lighter)
                return
        if lighter.flow.converged:  # so it is not for the load, but for a regulator that runs away
            learn(problem, self.limits, lighter)
            return
        for name in sorted(state.started - problem.state.started):
            alone = state.moved(
                False, closed=state.closed & problem.state.closed, started=problem.state.started | {name}
            )
            if _has_collapsed(self.solve(alone, lighter.demand * alone.served, start)):
                self.unusable.add(name)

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

    def _salvage(self, failure: OperatingPoint) -> None:
        """The steps up to the last pickup before a failure are a plan too."""
        points = self._last
        sound = points[: points.index(failure)] if failure in points else points[:-1]
        while sound and (sound[-1].state.blinking.any() or sound[-1].state.at_s not in sound[-1].state.changed_at_s):
            sound.pop()
        if sound and merit(self.problem, sound).beats(self.to_beat, self.problem.resolution):
            self.try_steps([point.step for point in sound if point.step])
            self._last = points


def _is_gross(point: OperatingPoint) -> bool:
    return any(is_beyond(one, *GROSS) for one in point.operating_limits.violations(point.state, point.flow))


def _has_collapsed(point: OperatingPoint) -> bool:
    if not point.flow.converged:
        return not point.flow.hunting
    return any("voltage" in one.kind and abs(one.value - one.limit) > COLLAPSE_PU for one in point.violations)
