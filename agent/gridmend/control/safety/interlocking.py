"""Putting the next command, and the rest of the transfer that it belongs to, before the interlocks."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

from gridmend.control.safety import interlocks
from gridmend.control.safety.constraints import Constraints, Survey
from gridmend.control.safety.permit import Permit, write_permit
from gridmend.control.telemetry.state_estimate import after, is_unfinished
from gridmend.grid.flow import Flow
from gridmend.grid.limits.operating import advice_on
from gridmend.grid.limits.violation import LOADING_TOLERANCE, OF_PROTECTION, VOLTAGE_TOLERANCE_PU, Violation, is_beyond
from gridmend.grid.limits.waiver import Waiver
from gridmend.grid.state import GridState
from gridmend.grid.steps import Step

# The planner works up to the limits' tolerances, in another engine. Half of what the rules allow beyond those is
# for the difference between the two.
_VOLTAGE_PU = (VOLTAGE_TOLERANCE_PU + 0.001) / 2
_LOADING = (LOADING_TOLERANCE + 0.005) / 2


@dataclass(frozen=True)
class Intent:
    step: Step
    for_good: bool  # load that it drops is not meant to come back


@dataclass(frozen=True, eq=False)
class InterlockResult:
    refusal: interlocks.Refusal | None
    flow: Flow | None  # after the first step, if that changes it
    permit: Permit | None = None  # for the first step, if that is a close


class Interlocking:
    def __init__(self, survey: Survey, lag_s: float = 0.0) -> None:
        self._survey, self._estimate, self._memory, self._lag_s = survey, survey.estimate, survey.memory, lag_s
        self._limits = survey.estimate.limits

    def check(
        self, intents: Iterable[Intent], constraints: Constraints, relieving: bool, waivers: Sequence[Waiver] = ()
    ) -> InterlockResult:
        """A transfer is checked to its end, so that no load is dropped for one that could not finish.

        The `waivers` are those that an operator has approved with these steps.
        """
        estimate, survey = self._estimate, self._survey
        # A plan may count on the awaited flags being down, and on a voltage that only lags. A close may not.
        unproven = constraints.unproven | survey.sections.those("awaited")
        constraints = replace(constraints, unproven=unproven, voltages=survey.voltages.present)
        steps, states = transfer(colder(estimate.state, self._lag_s), intents)
        is_idle = len(steps) == 1 and interlocks.is_dead(
            steps[0].device, estimate.state
        )  # so there is no flow to solve
        if not self._memory.transfer and not is_idle:  # what is exceeded as a transfer begins may not get worse
            now, limits = estimate.flow(), estimate.limits
            self._limits = limits.excusing(estimate.state, now, slight=False) if now.converged else limits

        @cache
        def flow(index: int) -> Flow:
            return estimate.solve(states[index], flow(index - 1).controls if index else None)

        @cache
        def violations(index: int) -> list[Violation]:
            return estimate.exceeded(self._limits.waiving(waivers, flow(index)), states[index], flow(index))

        def exceeded(index: int, of_protection: bool) -> str | None:
            if not flow(index).converged:
                return None if of_protection else flow(index).failure
            found = (one for one in violations(index) if (one.kind in OF_PROTECTION) == of_protection)
            worst = next((one for one in found if is_beyond(one, _VOLTAGE_PU, _LOADING)), None)
            advice = advice_on(worst, estimate.network) if worst and not waivers else ""
            return f"it would leave {worst}.{advice}".removesuffix(".") if worst else None

        before, last_moved_s = estimate.state, self._memory.last_moved_s
        for index, (step, state) in enumerate(zip(steps, states, strict=True)):
            later, solve = tuple(states[index + 1 :]), partial(exceeded, index)
            move = interlocks.Move(step, before, state, later, constraints, last_moved_s, relieving, solve)
            if is_idle or move.clears_a_live_fault:  # no limit is a reason to leave a fault energized
                move = replace(move, exceeded=lambda _: None)
            if refusal := interlocks.refusal(move):
                return InterlockResult(refusal, None)
            before, last_moved_s = state, step.at_s
        closes = steps[0].action in ("close", "start")
        permit = write_permit(steps[0], estimate.state, states[0], survey) if closes else None
        return InterlockResult(None, None if is_idle else flow(0), permit)


def colder(state: GridState, by_s: float) -> GridState:
    """As if the outage had begun earlier, so that a pickup still holds when it comes that much late."""
    is_out = ~(state.served | state.blinking)
    return replace(state, changed_at_s=state.changed_at_s - by_s * is_out) if by_s else state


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
