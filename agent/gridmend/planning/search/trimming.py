"""Leaving out the commands that a plan can do without."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import permutations

import numpy as np

from gridmend.grid.limits.violation import is_beyond
from gridmend.grid.state import GridState
from gridmend.grid.steps import Step
from gridmend.grid.topology import newly_live
from gridmend.planning.linear.candidate_paths import CandidatePaths
from gridmend.planning.problem import Problem
from gridmend.planning.search.rehearsal import Candidate, Rehearsal
from gridmend.planning.stage1.choices import is_allowed

PLAINLY_PU, PLAINLY_OVER = 0.001, 0.008  # past a limit by more than a pickup one command earlier could make up for


def trim(rehearsal: Rehearsal) -> None:
    """Until no command, and no transfer, can be left out of the best plan without losing load or breaking a rule."""
    problem, needed = rehearsal.problem, set[frozenset[str]]()  # needed in the plan as it now stands
    while rehearsal.passed and (
        untried := [one for one in _dispensable(problem, rehearsal.passed[-1]) if one not in needed]
    ):
        for left_out in untried:
            best = rehearsal.passed[-1]
            if problem.budget.is_late():
                return
            if left_out <= _names(best.steps):
                _try_without(rehearsal, best, left_out)
            needed = needed | {left_out} if rehearsal.passed[-1] is best else set()


def _try_without(rehearsal: Rehearsal, best: Candidate, left_out: frozenset[str]) -> None:
    problem = rehearsal.problem
    steps = _without(best.steps, left_out, problem.network.case.switches.operate_s)
    end = problem.after(steps)
    if _may_do(problem, best, end) and not _ends_badly(rehearsal, best, end):
        rehearsal.try_steps(steps, briefly=True)


def _names(steps: Sequence[Step]) -> frozenset[str]:
    return frozenset(map(str, steps))


def _dispensable(problem: Problem, best: Candidate) -> Iterator[frozenset[str]]:
    """Each command alone, and then each opening with each closing. Load switches are left to stage 2."""
    network, live = problem.network, problem.state.supply.live
    own = [step for step in best.steps if step.device not in network.load_switches]
    yield from (_names([step]) for step in own)
    switching = [step for step in own if step.device in network.switches]
    for opened, closed in permutations(switching, 2):
        is_transfer = live[network.switches[opened.device].poles[0][0]]
        if (opened.action, closed.action) == ("open", "close") and (is_transfer or opened.device == closed.device):
            yield _names([opened, closed])


def _without(steps: Sequence[Step], left_out: frozenset[str], operate_s: float) -> list[Step]:
    """The commands that followed straight on move up. One that waits for cold load keeps its time."""
    kept, gained_s, due_s = [], 0.0, 0.0
    for step in steps:
        gained_s, due_s = gained_s if step.at_s <= due_s + 1e-6 else 0.0, step.at_s + operate_s
        if str(step) in left_out:
            gained_s += operate_s
        else:
            kept.append(replace(step, at_s=step.at_s - gained_s))
    return kept


def _ends_badly(rehearsal: Rehearsal, best: Candidate, end: GridState) -> bool:
    """Most commands are plainly needed at the end, and one power flow shows that."""
    problem, last = rehearsal.problem, best.points[-1]
    end = replace(end.at(last.state.at_s), der_ready_s=np.maximum(last.state.der_ready_s, end.der_ready_s))
    demand = np.where(last.state.served, last.demand, problem.steady * end.served)
    stood, controls = problem.start.flow.controls.taps, last.flow.controls
    released = {name: stood[name] for name in last.state.held.keys() - end.held.keys()}
    point = rehearsal.solve(end, demand, replace(controls, taps={**controls.taps, **released}))
    return any(is_beyond(one, PLAINLY_PU, PLAINLY_OVER) for one in point.violations)


def _may_do(problem: Problem, best: Candidate, end: GridState) -> bool:
    """From the positions at the end alone: they serve the same load, with no loop and by allowed routes."""
    return not (best.settled.state.served & ~end.served).any() and is_fed_as_allowed(problem, end)


def is_fed_as_allowed(problem: Problem, end: GridState) -> bool:
    """What stage 1 sees to, and no power flow shows. Ask it of any plan from which a step has been taken."""
    if end.new_loops or not problem.barred.isdisjoint(newly_live(problem.network, problem.state.supply, end.supply)):
        return False
    routes = CandidatePaths.present(problem.linear, end, problem.scope).routes
    present = {route.way for route in problem.present.routes}
    new = [route for route in routes if route.way not in present]
    backfed = {name for route in routes for name in route.backfed if route in new or name in problem.state.held}
    return backfed <= end.held.keys() and all(is_allowed(problem, route) for route in new)
