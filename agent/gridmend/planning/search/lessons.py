"""Which AC power flows the rows are learnt from. One that has collapsed, or that hunts, is no use as it stands."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from gridmend.grid.flow import Controls
from gridmend.grid.limits.violation import is_beyond
from gridmend.grid.network import Floats
from gridmend.grid.state import GridState
from gridmend.planning.limits.learning import anticipate, back_off, learn
from gridmend.planning.linear.rows import LinearLimits
from gridmend.planning.problem import Problem
from gridmend.planning.verify.verification import OperatingPoint

LIGHTER = 0.7, 0.4, 0.2  # shares of a pickup that collapses the voltage. Each is about half as far from collapse
COLLAPSE_PU = 0.2  # past a voltage limit by this much, a power flow says nothing of the flows near the limit
GROSS = 0.02, 0.05  # pu and share of a rating: more than holding a control that hunts could mend
MOST_LESSONS = 6  # points of one failed sequence. Its later ones mostly repeat them


class Lessons:
    def __init__(
        self, problem: Problem, limits: LinearLimits, solve: Callable[[GridState, Floats, Controls], OperatingPoint]
    ) -> None:
        self._problem, self._limits, self._solve = problem, limits, solve
        self.unusable: set[str] = set()  # generators whose island has no solution even under a light load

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
            learn(self._problem, self._limits, point)
        if unsteady and unsteady[0].flow.hunting:
            self._from_hunting(unsteady[0])
        elif unsteady:
            self._from_collapse(unsteady[0])

    def _from_hunting(self, point: OperatingPoint) -> None:
        """Its last power flow still shows a limit that is far off. If none is, a hold is all that it needs."""
        if is_far_off(point):
            last = replace(point, flow=replace(point.flow, converged=True)).judged_by(point.operating_limits)
            back_off(self._problem, self._limits, last, point.demand)
            if not _has_collapsed(last):
                learn(self._problem, self._limits, last)

    def _from_collapse(self, point: OperatingPoint) -> None:
        """Its power flow says nothing, so look at the same positions with less of the load that is picked up."""
        problem, state, demand = self._problem, point.state, point.demand
        before, controls = problem.state, problem.start.flow.controls
        for share in LIGHTER:
            lighter = self._solve(state, np.where(before.served, demand, share * demand), controls)
            lighter = replace(lighter, ahead=point.ahead)
            if lighter.flow.converged and not _has_collapsed(lighter):
                back_off(problem, self._limits, lighter, demand)
                anticipate(problem, self._limits, lighter)
                return
        if lighter.flow.converged:  # so it is not for the load, but for a regulator that runs away
            learn(problem, self._limits, lighter)
            return
        for name in sorted(state.started - before.started):
            alone = state.moved(False, closed=state.closed & before.closed, started=before.started | {name})
            if _has_collapsed(self._solve(alone, lighter.demand * alone.served, controls)):
                self.unusable.add(name)


def is_far_off(point: OperatingPoint) -> bool:
    """Whether its power flow, converged or not, is further past a limit than a hold could mend."""
    return any(is_beyond(one, *GROSS) for one in point.operating_limits.violations(point.state, point.flow))


def _has_collapsed(point: OperatingPoint) -> bool:
    if not point.flow.converged:
        return not point.flow.hunting
    return any("voltage" in one.kind and abs(one.value - one.limit) > COLLAPSE_PU for one in point.violations)
