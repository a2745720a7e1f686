"""The last resort against an overload: taking restored load off again."""

from dataclasses import replace

import numpy as np

from gridmend.grid.steps import Step
from gridmend.planning.linear.candidate_paths import CandidatePaths
from gridmend.planning.linear.limits import LinearLimits
from gridmend.planning.problem import Problem
from gridmend.planning.search.learning import learn
from gridmend.planning.verify.verification import OperatingPoint, Verifier

MOST_COMMANDS = 40


def shed(problem: Problem, verifier: Verifier) -> list[OperatingPoint]:
    """Open one device after another, each the one that clears most of the excess for the least weighted kW."""
    moments, at_s = [problem.judged_start], problem.ready_s
    while moments[-1].violations and len(moments) <= MOST_COMMANDS:
        step = _best_to_open(problem, moments[-1], at_s)
        if step is None:
            break
        moment = next(verifier.replay(problem.situation, replace(moments[-1], envelope=problem.start.envelope), [step]))
        if not moment.ok:
            break
        moments.append(moment.judged_by(problem.envelope))
        at_s += problem.network.case.switches.operate_s
    return [moment.judged_by(problem.start.envelope) for moment in moments[1:]]


def _best_to_open(problem: Problem, moment: OperatingPoint, at_s: float) -> Step | None:
    network, state, limits = problem.network, moment.state, LinearLimits()
    learn(problem, limits, moment)
    area = CandidatePaths.present(problem.linear, state, problem.scope)
    rows = limits.rows(area)
    loads = problem.linear.first_der
    drawn = [row.effects * area.by_slot(moment.demand, 1.0) for row in rows]
    effects = np.array([np.bincount(area.slot_shunt, e, len(problem.linear.shunts))[:loads] for e in drawn]).reshape(
        -1, loads
    )
    excess = np.array(
        [e.sum() - row.limit.room_with(state.held, state.forced) for e, row in zip(drawn, rows, strict=True)]
    ).clip(0)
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
            cleared = np.minimum(effects[:, dropped].sum(axis=1), excess).sum()
            if (ratio := cleared / (problem.weighted_kw[dropped].sum() + 1e-6)) > best_ratio:
                best, best_ratio = step, ratio
    return best
