"""How one plan compares with another: by its score, and among equal scores by its cost."""

from collections.abc import Sequence
from typing import NamedTuple

from gridmend.grid.state import GridState
from gridmend.grid.steps import Step
from gridmend.planning.problem import Problem

# Costs are in operations, and ranked so that each outweighs all of those below it.
GENERATOR_COST = 30.0
OFF_NORMAL_COST = 3.0  # of each device left off its normal position, on the way back to normal
BLINK_COST = 0.5  # of blinking all the load there is
TAP_COST = 0.002


class Merit(NamedTuple):
    score: float  # weighted kW, less the prices of operations and blinked load
    cost: float

    def beats(self, other: "Merit", resolution: float) -> bool:
        if abs(self.score - other.score) > resolution:
            return self.score > other.score
        return self.cost < other.cost - 1e-6


def merit(problem: Problem, steps: Sequence[Step], states: Sequence[GridState]) -> Merit:
    """`states` are those after each step."""
    network, options, start = problem.network, problem.options, problem.state
    end = states[-1] if states else start
    operations = sum(step.device not in network.load_switches for step in steps)
    blinked = start.served & ~start.served
    for state in states:
        blinked = blinked | (start.served & ~state.served)
    blinked_kw = float(network.load_kw[blinked].sum())
    score = (
        problem.worth[end.served & ~start.served].sum()
        - options.operation_kw * operations
        - options.blink_price * blinked_kw
    )
    cost = operations + GENERATOR_COST * len(end.started) + BLINK_COST * blinked_kw / problem.total_kw
    if problem.situation.to_normal:
        banks = [
            name
            for name, closed in end.forced.items()
            if network.capacitors[name].controls or closed != network.capacitors[name].normally_closed
        ]
        cost += OFF_NORMAL_COST * (
            len(end.closed ^ problem.normal.closed) + len(end.started) + len(end.held) + len(banks) + len(end.shed)
        )
    return Merit(float(score), cost)
