"""The voltage band."""

from collections.abc import Iterator, Sequence

import numpy as np

from gridmend.planning.limits.regulator import OnPath, regulators_on, rise_to_band_edge, tap_term
from gridmend.planning.limits.snapshot import Snapshot
from gridmend.planning.linear.entrances import Hop
from gridmend.planning.linear.rows import LinearLimit

HIGH, LOW = 1, -1
_LEAST_DROP = 0.02  # in U. In a smaller one, losses cannot be told from the linear model's other errors
_MOST_LOSSES = 0.5  # of the slope. More comes only from a flow near collapse


class VoltagePath:
    """The way from its source to one node, in one power flow."""

    def __init__(self, at: Snapshot, node: int) -> None:
        self.at, self.node = at, node
        self.hops, self._entries = at.paths.path_to(node)
        self.regulators = regulators_on(at, self.hops)

    def via(self, anchor: OnPath | None) -> tuple[str, ...]:
        """The devices between the node and the anchor or the source, and the one before that, nearest first."""
        entered = max(at for at, _ in self._entries if at <= (anchor.position if anchor else 0))
        return tuple(device for at, device in reversed(self._entries) if at >= entered)


def voltage_limits(
    path: VoltagePath, sign: int, only_with_taps: bool = False, bound_pu: float = 0.0
) -> Iterator[LinearLimit]:
    """One side of the band at a node: a row from the source, and one from each regulator that holds its output.

    A regulator on local control hides all that is before it, until it runs out of taps. Each row takes the later
    regulators at their most helpful taps, so together they give the true limit. `bound_pu` stands in for the band.
    """
    limits = path.at.operating_limits
    bound_pu = bound_pu or float((limits.v_max if sign == HIGH else limits.v_min)[path.node])
    anchors = path.regulators[:-1] if only_with_taps else path.regulators
    for anchor in (None, *(regulator for regulator in anchors if regulator.regulates)):
        yield voltage_limit(path, anchor, sign, bound_pu)


def voltage_limit(path: VoltagePath, anchor: OnPath | None, sign: int, bound_pu: float) -> LinearLimit:
    """The paper's voltage limits (10), with its power flow (7) put in. U is the squared voltage:

    V_min² ≤ U_anchor − Σ 2 (r̃·P + x̃·Q) + Σ per tap · tap ≤ V_max²

    An anchor that is a regulator stands at the worse edge of its band.
    """
    at, first = path.at, anchor.position + 1 if anchor else 0
    later = [regulator for regulator in path.regulators if regulator.position >= first]
    drop = at.linear.drop(path.hops[first:])
    sensitivity = at.linear.sensitivity(drop)
    effects = at.effects(sensitivity)
    slope = _slope(_ac_drop(at, path.hops[first:], later), float(effects @ at.draw))
    sensitivity, effects, u_pu = sensitivity.times(slope), slope * effects, float(at.flow.v_pu[path.node]) ** 2
    if anchor:
        u_pu += rise_to_band_edge(at, anchor, sign)
        if anchor.direction > 0 and anchor.unit.compensator_pu:  # line-drop compensation raises it with the load
            (conductor, forward), drop = path.hops[anchor.position], slope * drop
            drop[conductor] -= 2 * forward * np.conj(anchor.unit.compensator_pu)
            sensitivity = at.linear.sensitivity(drop)
            effects = at.effects(sensitivity)
    via, name = path.via(anchor), anchor.unit.name if anchor else ""
    limit = LinearLimit(
        key=(path.node, sign, via, name),
        sensitivity=sensitivity.times(-sign),
        zone=int(at.network.node_zone[path.node]),
        via=via,
        anchor=name,
        taps={regulator.unit.name: tap_term(at, regulator, sign) for regulator in later},
    )
    return at.fit(limit, -sign * effects, sign * (bound_pu**2 - u_pu))


def _ac_drop(at: Snapshot, hops: Sequence[Hop], regulators: Sequence[OnPath]) -> float:
    """The fall of U along these hops, without what the regulators add."""
    if not hops:
        return 0.0
    v_pu, ends = at.flow.v_pu, at.linear.ends
    first, last = ends[hops[0].conductor][hops[0].sign < 0], ends[hops[-1].conductor][hops[-1].sign > 0]
    boost = sum(v_pu[one.output] ** 2 - v_pu[one.input] ** 2 for one in regulators)
    return float(v_pu[first] ** 2 - v_pu[last] ** 2 + boost)


def _slope(ac: float, lossless: float) -> float:
    """Losses grow with the square of the flow, so the tangent here is steeper than the linear model by twice them."""
    return 1 + min(max(2 * (ac - lossless) / lossless, 0), _MOST_LOSSES) if lossless > _LEAST_DROP else 1.0
