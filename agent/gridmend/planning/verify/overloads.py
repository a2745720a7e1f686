"""What a plan overloads without breaking a rule, for its warnings."""

from collections.abc import Sequence

import numpy as np

from gridmend.errors import some
from gridmend.grid.limits.violation import LOADING_TOLERANCE
from gridmend.planning.verify.verification import OperatingPoint


def dead_end_overloads(before: OperatingPoint, points: Sequence[OperatingPoint]) -> tuple[str, ...]:
    """The transformers with no switch beyond them that these points load past their rating, and more than before."""
    wires, limits = before.flow.wires, before.flow.network.case.limits
    is_exempt, worst = np.isinf(before.operating_limits.loading), np.zeros(len(wires.branch))
    for point in (point for point in points if point.flow.converged):
        most = np.maximum(limits.while_cold if point.state.has_cold_load else limits.loading, before.flow.loading)
        is_over = is_exempt & (point.flow.loading > most + LOADING_TOLERANCE)
        worst = np.maximum(worst, point.flow.loading * is_over)
    order = [wire for wire in np.argsort(-worst, kind="stable").tolist() if worst[wire]]
    if not (names := list(dict.fromkeys(wires.branch[wire] for wire in order))):
        return ()
    others = f" {len(names) - 1:,} more go over theirs: {some(names[1:])}." if names[1:] else ""
    return (
        f"{names[0]} reaches {worst[order[0]]:.0%} of its rating.{others} A transformer with no switch beyond it "
        "carries the same load on every path, so no switching can avoid that.",
    )
