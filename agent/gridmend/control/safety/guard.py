"""Putting the next command, and the rest of the transfer that it belongs to, before the interlocks."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from gridmend.control.memory import Memory
from gridmend.control.safety import interlocks
from gridmend.control.safety.constraints import Constraints
from gridmend.control.telemetry.state_estimate import Picture, after
from gridmend.grid.flow import Flow
from gridmend.grid.operating_limits import LOADING_TOLERANCE, VOLTAGE_TOLERANCE_PU, Violation
from gridmend.grid.state import GridState
from gridmend.grid.steps import Step

# The planner works up to the envelope's tolerances, in another engine. Half of what the rules allow beyond those is
# for the difference between the two.
_VOLTAGE_PU = (VOLTAGE_TOLERANCE_PU + 0.001) / 2
_LOADING = (LOADING_TOLERANCE + 0.005) / 2


@dataclass(frozen=True)
class Intent:
    step: Step
    for_good: bool  # load that it drops is not meant to come back


@dataclass(frozen=True, eq=False)
class Clearance:
    refusal: interlocks.Refusal | None
    flow: Flow | None  # after the first step, if that changes it


class Guard:
    def __init__(self, picture: Picture, memory: Memory) -> None:
        self._picture, self._memory = picture, memory
        self._limits = picture.limits

    def check(self, intents: Iterable[Intent], constraints: Constraints, relieving: bool) -> Clearance:
        """A transfer is checked to its end, so that no load is dropped for one that could not finish."""
        picture = self._picture
        steps, states = transfer(picture.state, intents)
        is_idle = len(steps) == 1 and _is_dead(steps[0], picture.state)  # it changes no flow, so there is none to solve
        if not self._memory.transfer and not is_idle:  # what is exceeded as a transfer begins may not get worse
            now, limits = picture.flow(), picture.limits
            self._limits = limits.excusing(picture.state, now, slight=False) if now.converged else limits

        @cache
        def flow(index: int) -> Flow:
            return picture.solve(states[index], flow(index - 1).controls if index else None)

        def exceeded(index: int) -> str | None:
            if not flow(index).converged:
                return "the power flow does not converge"
            found = picture.exceeded(self._limits, states[index], flow(index))
            return next((f"it would leave {one}" for one in found if is_beyond(one, _VOLTAGE_PU, _LOADING)), None)

        before, last_moved_s = picture.state, self._memory.last_moved_s
        for index, (step, state) in enumerate(zip(steps, states, strict=True)):
            later, solve = tuple(states[index + 1 :]), partial(exceeded, index)
            move = interlocks.Move(step, before, state, later, constraints, last_moved_s, relieving, solve)
            if is_idle or _clears_a_live_fault(move):  # no limit is a reason to leave a fault energized
                move = replace(move, exceeded=lambda: None)
            if refusal := interlocks.refusal(move):
                return Clearance(refusal, None)
            before, last_moved_s = state, step.at_s
        return Clearance(None, None if is_idle else flow(0))


def transfer(state: GridState, intents: Iterable[Intent]) -> tuple[list[Step], list[GridState]]:
    """The first step, and those that follow until no load is blinking and their loop is open, with each one's state."""
    steps, states = [], []
    for intent in intents:
        state = after(state, intent.step, intent.for_good)
        steps.append(intent.step)
        states.append(state)
        if not is_unfinished(state, steps):
            break
    return steps, states


def is_unfinished(state: GridState, steps: Sequence[Step]) -> bool:
    return bool(state.blinking.any()) or any(step.device in state.supply.loops for step in steps)


def is_beyond(violation: Violation, voltage_pu: float, share: float) -> bool:
    """Whether a limit is exceeded by more than this voltage, or this share of a rating."""
    excess = abs(abs(violation.value) - violation.limit)
    if violation.kind in ("low voltage", "high voltage"):
        return excess > voltage_pu
    return excess > share * (1 if violation.kind == "loading" else violation.limit)


def _is_dead(step: Step, state: GridState) -> bool:
    switch = state.network.switches.get(step.device)
    return switch is not None and not state.supply.live[np.ravel(switch.poles)].any()


def _clears_a_live_fault(move: interlocks.Move) -> bool:
    cleared = move.before.network.zone_section[move.before.supply.live & ~move.after.supply.live]
    return not move.constraints.suspect.isdisjoint(cleared.tolist())
