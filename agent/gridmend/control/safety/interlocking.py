"""Putting the next command, and the rest of the transfer that it belongs to, before the interlocks."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial

import numpy as np

from gridmend.control.memory.whole import Memory
from gridmend.control.safety import interlocks
from gridmend.control.safety.constraints import Constraints
from gridmend.control.telemetry.state_estimate import StateEstimate, after, is_unfinished
from gridmend.grid.flow import Flow
from gridmend.grid.limits.operating import advice_on
from gridmend.grid.limits.violation import LOADING_TOLERANCE, OF_PROTECTION, VOLTAGE_TOLERANCE_PU, Violation, is_beyond
from gridmend.grid.limits.waiver import Waiver
from gridmend.grid.state import GridState
from gridmend.grid.steps import Step
from gridmend.grid.topology import newly_live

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
    evidence: dict[str, str] = field(default_factory=dict)  # for each section that the first step energizes


class Interlocking:
    def __init__(self, estimate: StateEstimate, memory: Memory, lag_s: float = 0.0) -> None:
        self._estimate, self._memory, self._lag_s = estimate, memory, lag_s
        self._limits = estimate.limits

    def check(
        self, intents: Iterable[Intent], constraints: Constraints, relieving: bool, waivers: Sequence[Waiver] = ()
    ) -> InterlockResult:
        """A transfer is checked to its end, so that no load is dropped for one that could not finish.

        The `waivers` are those that an operator has approved with these steps.
        """
        estimate = self._estimate
        constraints = replace(constraints, unproven=constraints.unproven | self._memory.findings.awaited)
        steps, states = transfer(colder(estimate.state, self._lag_s), intents)
        is_idle = len(steps) == 1 and _is_dead(
            steps[0], estimate.state
        )  # it changes no flow, so there is none to solve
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
            if is_idle or _clears_a_live_fault(move):  # no limit is a reason to leave a fault energized
                move = replace(move, exceeded=lambda _: None)
            if refusal := interlocks.refusal(move):
                return InterlockResult(refusal, None)
            before, last_moved_s = state, step.at_s
        return InterlockResult(None, None if is_idle else flow(0), self._evidence_for(states[0]))

    def _evidence_for(self, state: GridState) -> dict[str, str]:
        network, evidence = state.network, self._memory.findings.evidence()
        energized = sorted(newly_live(network, self._estimate.state.supply, state.supply))
        return {network.sections[one].name: evidence.get(one, "it is dead in the normal state") for one in energized}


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


def _is_dead(step: Step, state: GridState) -> bool:
    switch = state.network.switches.get(step.device)
    return switch is not None and not state.supply.live[np.ravel(switch.poles)].any()


def _clears_a_live_fault(move: interlocks.Move) -> bool:
    cleared = move.before.network.zone_section[move.before.supply.live & ~move.after.supply.live]
    return not move.constraints.faulted(move.before).isdisjoint(cleared.tolist())
