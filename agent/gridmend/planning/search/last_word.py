"""OpenDSS has the last word: the plan that the search has chosen is replayed in it, step by step."""

import logging
from dataclasses import replace

from gridmend.grid.steps import Step
from gridmend.planning.objective import merit
from gridmend.planning.problem import Problem
from gridmend.planning.search.rehearsal import Candidate
from gridmend.planning.search.spares import best_spare, spares_of
from gridmend.planning.search.steps import Search
from gridmend.planning.verify.verification import OperatingPoint, Verifier

log = logging.getLogger(__name__)

REFUSALS = 3  # One is mostly a capacitor that has come to rest otherwise. So many show that the screen is wrong here


def best_plan(
    problem: Problem, screening: Verifier, opendss: Verifier, start: OperatingPoint
) -> tuple[Search, Candidate | None]:
    """With the search that gave it. If no plan holds through `forecast.hours`, a second search may ask for less."""
    search = Search(problem, screening)
    if (best := search_and_confirm(search, opendss, start)) or not (easier := _asking_less(problem)):
        return search, best
    search, easier.budget.work = Search(easier, screening), 0
    return search, search_and_confirm(search, opendss, start)


def _asking_less(problem: Problem) -> Problem | None:
    """No load is shed for an overload that is hours away. Nor is any kept out for what doing nothing would break."""
    situation, lookahead = problem.situation, problem.lookahead
    if not lookahead:
        return None
    if problem.mending and situation.hold_s > situation.least_hold_s:
        return replace(problem, situation=replace(situation, for_now=True), lookahead=lookahead.lenient())
    if problem.has_work and not situation.relieve and problem.failure_ahead(problem.start):
        return replace(problem, lookahead=lookahead.lenient())
    return None


def search_and_confirm(search: Search, opendss: Verifier, start: OperatingPoint) -> Candidate | None:
    """The best plan that passes in OpenDSS from its own `start`, or None.

    The search goes on without a state that OpenDSS refuses. In the end it runs on OpenDSS itself, which is slow.
    """
    spares: list[list[Step]] = []
    best = _search_until_confirmed(search, opendss, start, spares)
    if spares and (not best or search.problem.budget.timed_out):
        return best_spare(search.using(opendss, start).rehearsal, spares, best)
    return best


def _search_until_confirmed(
    search: Search, opendss: Verifier, start: OperatingPoint, spares: list[list[Step]]
) -> Candidate | None:
    """It adds to `spares` the plans that it gives up on the way."""
    rehearsal = search.rehearsal
    for _ in range(REFUSALS):
        search.run()
        if not rehearsal.passed:
            return None
        verdict = _confirm(search, opendss, start, rehearsal.passed[-1])
        if isinstance(verdict, Candidate):
            return verdict
        log.debug("OpenDSS refuses %s: %s", verdict.step, [*map(str, verdict.violations[:2])] or verdict.flow.failure)
        spares += spares_of(rehearsal.passed[-1], verdict.step)
        rehearsal.refuse(verdict)
        search.problem.budget.work = 0
    spares += [candidate.steps for candidate in rehearsal.passed[-1:]]
    search = search.using(opendss, start)
    search.run()
    return search.rehearsal.passed[-1] if search.rehearsal.passed else None


def _confirm(
    search: Search, opendss: Verifier, start: OperatingPoint, candidate: Candidate
) -> Candidate | OperatingPoint:
    """The plan with OpenDSS's power flows, or the point at which it fails."""
    problem, points = search.problem, [start]
    for point in opendss.replay(problem.situation, start, candidate.steps):
        if not point.ok:
            return point
        points.append(point)
    last = points[-1].judged_by(problem.operating_limits) if problem.situation.relieve else points[-1]
    settled = opendss.settle(problem.situation, last) if last.ok else last
    return Candidate(tuple(points[1:]), settled, merit(problem, points[1:])) if settled.ok else settled
