"""A limit that is exceeded."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from gridmend.grid.network import Floats

# The rules of a safe plan allow 0.001 pu and 0.5%. The rest of that is kept for the power flow's own error.
VOLTAGE_TOLERANCE_PU = 0.0008
LOADING_TOLERANCE = 0.003

Kind = Literal[
    "low voltage", "high voltage", "loading", "kw", "kvar", "reverse power", "rotation",
    "phase pickup", "ground pickup", "reach",
]  # fmt: skip
PICKUPS: tuple[Kind, Kind] = ("phase pickup", "ground pickup")
OF_PROTECTION = (*PICKUPS, "reach")


@dataclass(frozen=True)
class Violation:
    kind: Kind
    element: str  # a node, branch, generator, load or relay
    index: int  # of the node or wire, or for reach of the fault; otherwise -1
    value: float
    limit: float
    at_band_edge: bool = False  # the value is for another tap on which a regulator could rest
    fault: str = ""  # that is out of reach, in words

    def __str__(self) -> str:
        match self.kind:
            case "low voltage" | "high voltage":
                aside = ", with its regulator at the edge of its band" * self.at_band_edge
                return f"{self.element} at {self.value:.4f} pu (limit {self.limit:.4f}){aside}"
            case "loading":
                return f"{self.element} at {self.value:.1%} of its rating (limit {self.limit:.1%})"
            case "reverse power":
                return f"{self.element} absorbing {-self.value:.0f} kW"
            case "rotation":
                return f"{self.element} on a reversed phase rotation"
            case "phase pickup" | "ground pickup":
                return f"{self.value:.1f} A on the {self.kind} of {self.element} (limit {self.limit:.1f})"
            case "reach":
                sees = f"{self.value:.2f} times its pickup (least {self.limit:.2f})" if self.value else "nothing of it"
                return f"{self.fault} out of reach: {self.element} sees {sees}"
        return f"{self.element} at {self.value:.0f} {'kW' if self.kind == 'kw' else 'kvar'} (limit {self.limit:.0f})"


def worst_of_each(excess: Floats, group: np.ndarray) -> list[int]:
    """The index of the largest positive excess in each group, largest first."""
    over = np.flatnonzero(excess > 0)
    over = over[np.argsort(-excess[over], kind="stable")]
    _, first = np.unique(group[over], return_index=True)
    return [int(index) for index in over[np.sort(first)]]


def is_beyond(violation: Violation, voltage_pu: float, share: float) -> bool:
    """Whether a limit is exceeded by more than this voltage, or this share of a rating."""
    excess = abs(abs(violation.value) - violation.limit)
    if violation.kind in ("low voltage", "high voltage"):
        return excess > voltage_pu
    return excess > share * (1 if violation.kind == "loading" else violation.limit)


def worst_of(violations: Sequence[Violation]) -> Violation | None:
    """The one to tell an operator of: any other kind before a voltage, and then the furthest past its limit."""
    return max(
        violations, key=lambda v: ("voltage" not in v.kind, abs(v.value - v.limit) / max(v.limit, 1)), default=None
    )
