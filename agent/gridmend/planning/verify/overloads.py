"""What a plan overloads without breaking a rule, for its warnings."""

from collections.abc import Iterator, Sequence

import numpy as np

from gridmend.errors import some
from gridmend.grid.limits.violation import LOADING_TOLERANCE
from gridmend.grid.limits.waiver import Waiver
from gridmend.planning.verify.verification import OperatingPoint


def dead_end_overloads(before: OperatingPoint, points: Sequence[OperatingPoint]) -> tuple[str, ...]:
    """The transformers with no switch beyond them that these points load past their rating, and more than before."""
    if not (worst := _overloaded(before, points, is_new=True)):
        return ()
    first, *rest = worst
    others = f" {len(rest):,} more go over theirs: {some(rest)}." if rest else ""
    return (
        f"{first} reaches {worst[first]:.0%} of its rating.{others} A transformer with no switch beyond it "
        "carries the same load on every path, so no switching can avoid that.",
    )


def limits_exceeded(
    before: OperatingPoint, points: Sequence[OperatingPoint], waivers: Sequence[Waiver]
) -> Iterator[str]:
    """Every limit that a verified plan exceeds, as words that go on from "except for"."""
    yield from map(str, waivers)
    if dead_ends := _overloaded(before, points, is_new=True):
        yield f"{some(list(dead_ends))}, with no switch beyond"
    if already := [name for name in _overloaded(before, points, is_new=False) if name not in dead_ends]:
        yield f"{some(already)}, overloaded before the plan"


def _overloaded(before: OperatingPoint, points: Sequence[OperatingPoint], is_new: bool) -> dict[str, float]:
    """The highest loading of each, the worst first: of the dead ends that get worse, or of what was over before."""
    wires, limits = before.flow.wires, before.flow.network.case.limits
    was_over = before.flow.loading > limits.loading + LOADING_TOLERANCE
    counts, worst = np.isinf(before.operating_limits.loading) if is_new else was_over, np.zeros(len(wires.branch))
    for point in (point for point in points if point.flow.converged):
        most = limits.while_cold if point.state.has_cold_load else limits.loading
        is_over = point.flow.loading > np.maximum(most, before.flow.loading * is_new) + LOADING_TOLERANCE
        worst = np.maximum(worst, point.flow.loading * (counts & is_over))
    found: dict[str, float] = {}
    over = np.flatnonzero(worst)
    for wire in over[np.argsort(-worst[over], kind="stable")].tolist():
        found.setdefault(wires.branch[wire], float(worst[wire]))
    return found
