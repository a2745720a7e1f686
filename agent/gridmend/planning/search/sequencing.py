"""Stage 2 and the screening power flow in turn, until every step to a target holds in AC."""

import logging
from collections.abc import Sequence
from functools import reduce

from gridmend.grid.state import GridState
from gridmend.grid.steps import Step
from gridmend.planning.search.rehearsal import Candidate, Rehearsal
from gridmend.planning.stage1.configuration import Target
from gridmend.planning.stage2.lattice import positions
from gridmend.planning.stage2.sequence import Sequencer
from gridmend.planning.verify.verification import expected_demand

log = logging.getLogger(__name__)

SEQUENCES = 8  # for one target. Each failure rules out a state or tightens a row, and few need more than three


def sequence(rehearsal: Rehearsal, target: Target, doubtful: bool) -> Candidate | None:
    """A `doubtful` target first has the end of each sequence tried alone, which takes one power flow."""
    problem, sequencer = rehearsal.problem, Sequencer(rehearsal.problem, rehearsal.limits, target)
    tried: list[list[Step]] = []
    while len(tried) < SEQUENCES and not problem.budget.is_late():
        if (steps := sequencer.steps()) is None or tried.count(steps) > 1:
            break
        is_repeat = steps in tried
        tried.append(steps)
        if doubtful and len(tried) < SEQUENCES / 2 and _ends_past_a_limit(rehearsal, steps):
            continue
        if isinstance(failures := rehearsal.try_steps(steps), Candidate):
            return failures
        first = failures[0]
        log.debug("Stage 2 fails at %s: %s", first.step, [*first.broken, *map(str, first.violations[:2])])
        if first.flow.hunting and (held := rehearsal.try_state(first.state, first.demand)).flow.converged:
            sequencer = sequencer.holding(held.state)
        rehearsal.lessons.learn_from(failures)
        if is_repeat or first.state.new_loops or not first.violations:  # no row shows what is wrong with it
            sequencer.unsafe.add(positions(first.state))
        rehearsal.salvage(first)
    return None


def _ends_past_a_limit(rehearsal: Rehearsal, steps: Sequence[Step]) -> bool:
    state = reduce(GridState.after, steps, rehearsal.problem.state)
    return bool(rehearsal.try_state(state, expected_demand(rehearsal.problem.situation, state)).violations)
