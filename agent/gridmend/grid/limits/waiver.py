"""Leave to exceed one limit while cold load lasts. Only an operator can give it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from gridmend.grid.flow import Flow
from gridmend.grid.limits.violation import Kind, Violation
from gridmend.grid.topology import section_names

# The kinds that may be waived, and the step to which each bound is rounded outward. Protection is not among them:
# past a pickup the feeder would trip, and out of reach a fault would burn on.
_STEPS: dict[Kind, float] = {"loading": 0.05, "low voltage": -0.005, "high voltage": 0.005}


@dataclass(frozen=True)
class Waiver:
    kind: Kind
    element: str  # where the limit is exceeded most
    sections: tuple[str, ...]  # in which it may be exceeded, as conductors in series are overloaded together
    bound: float  # a share of the rating, or a voltage in per unit
    limit: float  # what holds without the waiver

    @classmethod
    def needed_for(cls, exceeded: Sequence[tuple[Flow, Violation]]) -> tuple["Waiver", ...]:
        """One for each kind that is exceeded and may be waived."""
        by_kind = ([(flow, one) for flow, one in exceeded if one.kind == kind] for kind in _STEPS)
        return tuple(cls._of_one_kind(each) for each in by_kind if each)

    @classmethod
    def _of_one_kind(cls, exceeded: Sequence[tuple[Flow, Violation]]) -> "Waiver":
        kind = exceeded[0][1].kind
        step = _STEPS[kind]
        network = exceeded[0][0].network
        nodes = [flow.wires.home[one.index] if kind == "loading" else one.index for flow, one in exceeded]
        nodes += [flow.wires.node[one.index] for flow, one in exceeded if kind == "loading"]
        sections = {int(network.bus_section[network.node_bus[node]]) for node in nodes if node >= 0}
        worst = max((violation for _, violation in exceeded), key=lambda one: one.value / step)
        bound = round(math.ceil(worst.value / step + 0.5) * step, 4)  # with room for a tap that rests otherwise
        return cls(kind, worst.element, section_names(network, sections), bound, worst.limit)

    def lessened(self, share: float) -> "Waiver":
        """With this share of the excess."""
        return replace(self, bound=self.limit + share * (self.bound - self.limit))

    def __str__(self) -> str:
        if self.kind == "loading":
            return f"{self.element} at up to {self.bound:.0%} of its rating (limit {self.limit:.0%})"
        side = "down" if self.kind == "low voltage" else "up"
        return f"{self.element} at {side} to {self.bound:.3f} pu (limit {self.limit:.3f})"
