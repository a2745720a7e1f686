"""The rating of a line or a transformer."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gridmend.planning.limits.snapshot import Snapshot
from gridmend.planning.linear.rows import LinearLimit

SIDE = np.pi / 6  # of the polygon: a newer tangent within this angle of an older one replaces it
IDLE = 0.05  # of its rating, under which the angle of a wire's flow means nothing
_PARALLEL = 0.8  # a wire with less than this share of the load beyond it has a parallel path
_MOST_LOSSES = 0.25  # as a share of the flow. More comes only from a flow near collapse
OPTIMISM = 0.1  # of a rating's spare room, added to its first row: about what the losses are
_TIGHTER = 0.9  # a wire further out carries less, so it gets a first row only with this much less room


def thermal_limit(at: Snapshot, wire: int) -> LinearLimit:
    return current_limit(at, wire, at.flow.wires.rating_a[wire], float(at.operating_limits.loading[wire]))


def current_limit(at: Snapshot, wire: int, rating_a: float, bound: float, name: str = "") -> LinearLimit:
    """The paper's line limit (11), P² + Q² ≤ S², as its tangent where this flow points: P·cos θ + Q·sin θ ≤ S.

    `bound` is a share of `rating_a`. With a `name`, that is not the wire's own rating.
    """
    flow, network = at.flow, at.network
    node, kva, loading = int(flow.wires.node[wire]), flow.kva[wire], float(abs(flow.amps[wire]) / rating_a)
    heading = np.conj(kva) / abs(kva) if loading > IDLE and kva else np.sign(kva.real) or 1
    rating_kva = rating_a * network.bus_kv[network.node_bus[node]] * max(flow.v_pu[node], 0.9)
    weights = at.linear.inflow(flow.wires.branch[wire], node, kva.real > 0) * heading / rating_kva
    sensitivity = at.linear.sensitivity(weights)
    effects = at.effects(sensitivity)
    slope = _slope(loading, float(effects @ at.draw), bound)
    key = name, wire, round(np.angle(heading) / SIDE)
    limit = LinearLimit(key, sensitivity.times(slope), wire=-1 if name else wire)
    return at.fit(limit, slope * effects, bound - loading)


def _slope(loading: float, lossless: float, bound: float) -> float:
    """What a wire carries for each kVA beyond it. Losses grow with the square, so take their chord to the limit."""
    ratio = loading / lossless if lossless > 0.2 * loading > 0 else 1.0
    if ratio < _PARALLEL:
        return ratio
    return 1 + min(max(ratio - 1, 0.0) * (1 + bound / max(loading, 0.3)), _MOST_LOSSES)


def first_thermal_limits(start: Snapshot) -> Iterator[LinearLimit]:
    """Before anything is tried: the tightest ratings on the way to each tie, if the outage could fill them."""
    problem, network, flow = start.problem, start.network, start.flow
    spare = start.operating_limits.loading - flow.loading
    ties = (name for name in network.switches if name not in problem.state.closed)
    ends = {node for name in ties for pair in network.branches[name].conductors for node in pair}
    chosen: dict[int, None] = {}
    for end in sorted(node for node in ends if network.node_zone[node] in start.paths.into):
        wires = start.linear.wires(start.paths.path_to(end)[0])
        wires = wires[np.isfinite(flow.wires.rating_a[wires])]
        spare_kva = spare[wires] * flow.wires.rating_a[wires] * network.bus_kv[network.node_bus[flow.wires.node[wires]]]
        # The outage may all be on one phase. And of wires with like room, the one nearest the source carries most.
        least_kva = 2 * problem.curve.peak * float(network.load_kw[problem.reachable].sum())
        for wire, kva in zip(wires.tolist(), spare_kva.tolist(), strict=True):
            if kva < _TIGHTER * least_kva:
                chosen[wire], least_kva = None, kva
    for wire in chosen:
        # Far from its point a fit may be too strict, and nothing would ever show it. Stage 2 refits for pooled loads.
        limit = thermal_limit(start, wire)
        yield replace(limit, room=limit.room + OPTIMISM * max(spare[wire], 0) * (not problem.pooled))
