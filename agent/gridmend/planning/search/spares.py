"""What is left of the plans that OpenDSS has refused, for when the search finds no other in time."""

from collections.abc import Sequence

from gridmend.grid.state import GridState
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

    def served(end: GridState) -> float:
        return float(problem.weighted_kw[end.served].sum())

    ends = {tuple(steps): problem.after(steps) for steps in spares}
    for steps, end in sorted(ends.items(), key=lambda spare: served(spare[1]), reverse=True):
        if best and served(end) <= served(best.settled.state):
            break
        if is_fed_as_allowed(problem, end) and rehearsal.try_steps(steps, briefly=True) in rehearsal.passed:
            trim(rehearsal)
            break
    return rehearsal.passed[-1] if rehearsal.passed else None
