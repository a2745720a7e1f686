"""The last resort against an overload: taking restored load off again."""

from dataclasses import replace

import numpy as np

from gridmend.grid.steps import Step
from gridmend.planning.limits.learning import learn
from gridmend.planning.linear.candidate_paths import CandidatePaths
from gridmend.planning.linear.excess import excess_of
from gridmend.planning.linear.rows import LinearLimits
from gridmend.planning.problem import Problem
from gridmend.planning.verify.verification import OperatingPoint, Verifier

MOST_COMMANDS = 40


def shed(problem: Problem, verifier: Verifier) -> list[OperatingPoint]:
    """Open one device after another, each the one that clears most of the excess for the least weighted kW."""
    points, at_s = [problem.judged_start], problem.ready_s
    while len(points) <= MOST_COMMANDS and (failure := problem.failure_of(points[-1])):
        step = _best_to_open(problem, failure, at_s)
        if step is None:
            break
        point = next(
            verifier.replay(
                problem.situation, replace(points[-1], operating_limits=problem.start.operating_limits), [step]
            )
        )
        if not point.ok:
            break
        points.append(point.judged_by(problem.operating_limits))
        at_s += problem.network.case.switches.operate_s
    return [point.judged_by(problem.start.operating_limits) for point in points[1:]]


def _best_to_open(problem: Problem, point: OperatingPoint, at_s: float) -> Step | None:
    network, state, limits = problem.network, point.state, LinearLimits()
    learn(problem, limits, point)
    paths = CandidatePaths.present(problem.linear, state, problem.scope)
    excess = excess_of(limits, paths, point.demand)
    may_drop = state.outaged & state.served
    devices = {network.loads[load].switch or "" for load in np.flatnonzero(may_drop).tolist()} - {""}
    devices |= {
        name for zone in np.unique(network.load_zones[may_drop]).tolist() for name, _ in state.supply.upstream(zone)
    }
    best, best_ratio = None, 0.0
    for device in sorted((devices | state.started) - problem.fixed):
        step = Step(at_s, "stop" if device in state.started else "open", device)
        after = state.after(step)
        dropped = state.served & ~after.served
        if dropped.any() and not (dropped & ~may_drop).any() and not after.partly_fed.any():
            cleared = np.minimum(excess.by_load[:, dropped].sum(axis=1), excess.over.clip(0)).sum()
            if (ratio := cleared / (problem.weighted_kw[dropped].sum() + 1e-6)) > best_ratio:
                best, best_ratio = step, ratio
    return best
