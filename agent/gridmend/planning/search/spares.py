"""What is left of the plans that OpenDSS has refused, for when the search finds no other in time."""

from collections.abc import Sequence

from gridmend.grid.steps import Step
from gridmend.planning.search.rehearsal import Candidate, Rehearsal, up_to_the_last_pickup
from gridmend.planning.search.trimming import is_fed_as_allowed, trim


def spares_of(candidate: Candidate, refused: Step | None) -> list[list[Step]]:
    """The plan without the refused step, and the plan cut short before it. With no step, it failed once settled."""
    steps = candidate.steps
    index = steps.index(refused) if refused else len(steps) - 1
    before = up_to_the_last_pickup(candidate.points[:index])
    return [steps[:index] + steps[index + 1 :], steps[: len(before)]] if steps else []


def best_spare(rehearsal: Rehearsal, spares: Sequence[list[Step]], best: Candidate | None) -> Candidate | None:
    """The one that serves most and passes every check, if it beats `best`."""
    problem = rehearsal.problem
    rehearsal.passed = [best] if best else []

    def served(steps: Sequence[Step]) -> float:
        return float(problem.weighted_kw[problem.after(steps).served].sum())

    allowed = [steps for steps in dict.fromkeys(map(tuple, spares)) if is_fed_as_allowed(problem, problem.after(steps))]
    for steps in sorted(allowed, key=served, reverse=True):
        if best and served(steps) <= served(best.steps):
            break
        if rehearsal.try_steps(steps, briefly=True) in rehearsal.passed:
            trim(rehearsal)
            break
    return rehearsal.passed[-1] if rehearsal.passed else None
