"""OpenDSS has the last word: the plan that the search has chosen is replayed in it, step by step."""

import logging

from gridmend.planning.objective import merit
from gridmend.planning.search.rehearsal import Candidate
from gridmend.planning.search.steps import Search
from gridmend.planning.verify.verification import OperatingPoint, Verifier

log = logging.getLogger(__name__)


def search_and_confirm(search: Search, opendss: Verifier, start: OperatingPoint) -> Candidate | None:
    """The best plan that passes in OpenDSS from its own `start`, or None.

    If OpenDSS refuses one, the screening power flow is wrong about this outage. The search then goes on with OpenDSS
    in its place, which is slower.
    """
    search.run()
    if not (passed := search.rehearsal.passed):
        return None
    if confirmed := _confirm(search, opendss, start, passed[-1]):
        return confirmed
    log.debug("OpenDSS has refused a plan that the screening power flow passed.")
    again = search.using(opendss, start)
    again.run()
    return again.rehearsal.passed[-1] if again.rehearsal.passed else None


def _confirm(search: Search, opendss: Verifier, start: OperatingPoint, candidate: Candidate) -> Candidate | None:
    problem, points = search.problem, [start]
    for point in opendss.replay(problem.situation, start, candidate.steps):
        if not point.ok:
            return None
        points.append(point)
    last = points[-1].judged_by(problem.operating_limits) if problem.situation.relieve else points[-1]
    settled = opendss.settle(problem.situation, last)
    return Candidate(tuple(points[1:]), settled, merit(problem, points[1:])) if last.ok and settled.ok else None
