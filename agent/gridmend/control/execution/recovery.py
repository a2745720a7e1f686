"""Ways out of a transfer that cannot go on as planned. They need no solver, because dropped load is waiting."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import accumulate

from gridmend.control.safety.interlocking import Intent, transfer
from gridmend.control.telemetry.state_estimate import is_unfinished
from gridmend.grid.state import GridState
from gridmend.grid.steps import Action, Step

_INVERSE: dict[Action, Action] = {"open": "close", "close": "open", "start": "stop", "stop": "start", "set": "release"}


def ways_out(state: GridState, done: Sequence[Step], rest: Sequence[Intent], first_s: float) -> Iterator[list[Step]]:
    """Each ends with no load blinking and no loop. The cheapest is first, and the interlocks choose.

    They are: finish the transfer; close again what it opened; undo all its switching; undo all of it.
    """
    undo = [replace(step, action=_INVERSE[step.action], value=None) for step in done[::-1] if step.action in _INVERSE]
    switching = [
        step for step in undo if step.device in state.network.switches or step.device in state.network.generators
    ]
    closing = [step for step in undo if step.action in ("close", "start")]
    for steps in ([intent.step for intent in rest], closing, switching, undo):
        gaps_s = (state.network.kinds[step.device].operate_s(state.network.case) for step in steps)
        timed = [
            replace(step, at_s=at_s) for step, at_s in zip(steps, accumulate(gaps_s, initial=first_s), strict=False)
        ]
        if way := _until_finished(state, done, timed):
            yield way


def _until_finished(state: GridState, done: Sequence[Step], steps: list[Step]) -> list[Step]:
    way: list[Step] = []
    while rest := steps[len(way) :]:
        more, states = transfer(state, (Intent(step, for_good=False) for step in rest))
        way, state = way + more, states[-1]
        if not is_unfinished(state, [*done, *way]):
            return way
    return []
