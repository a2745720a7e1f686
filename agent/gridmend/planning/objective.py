"""How one plan compares with another: by its score, and among equal scores by its cost."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gridmend.grid.network import Mask
from gridmend.planning.problem import Problem, is_override
from gridmend.planning.verify.verification import OperatingPoint

# Costs are in operations, and ranked so that each outweighs all of those below it.
GENERATOR_COST = 30.0
OFF_NORMAL_COST = 3.0  # of each device left off its normal position, on the way back to normal
OVERRIDE_COST = 0.3  # of a command to a regulator, capacitor or relay: a bank of three is about one operation
BLINK_COST = 0.25  # of blinking all the load there is
TAP_COST = 0.002  # of each tap away from neutral, or from the present hold


class Merit(NamedTuple):
    score: float  # weighted kW, less the prices of operations and blinked load
    cost: float

    def beats(self, other: "Merit", resolution: float) -> bool:
        if abs(self.score - other.score) > resolution:
            return self.score > other.score
        return self.cost < other.cost - 1e-6


def merit(problem: Problem, points: Sequence[OperatingPoint]) -> Merit:
    """Of the plan whose steps lead to these points."""
    network, options, start = problem.network, problem.options, problem.state
    end = points[-1].state if points else start
    devices = [point.step.device for point in points if point.step and point.step.device not in network.load_switches]
    overrides = sum(is_override(network, name) for name in devices)
    blinked_kw = float(network.load_kw[interrupted([problem.start, *points])].sum())
    restored = float(problem.weighted_kw[end.served & ~start.served].sum())
    cost = len(devices) - overrides + OVERRIDE_COST * overrides
    cost += GENERATOR_COST * len(end.started) + BLINK_COST * blinked_kw / problem.total_kw
    if problem.situation.to_normal:
        banks = network.capacitors
        forced = [name for name, on in end.forced.items() if banks[name].controls or on != banks[name].normally_closed]
        cost += OFF_NORMAL_COST * len(
            [*(end.closed ^ problem.normal.closed), *end.started, *end.held, *forced, *end.groups, *end.shed]
        )
    return Merit(restored - options.operation_kw * len(devices) - options.blink_price * blinked_kw, cost)


def interrupted(points: Sequence[OperatingPoint]) -> Mask:
    """The loads that are served at the first point and not at all of the others."""
    return np.asarray(points[0].state.served & ~np.logical_and.reduce([point.state.served for point in points]))
