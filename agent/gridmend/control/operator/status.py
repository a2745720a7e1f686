"""The parts of the agent's status that describe the grid and its restrictions."""

from collections import defaultdict
from typing import Any

import numpy as np

from gridmend.control.location.incidents import section_names
from gridmend.control.memory import Memory
from gridmend.control.safety.constraints import Constraints
from gridmend.control.telemetry.state_estimate import StateEstimate
from gridmend.grid.topology import zone_feeders

_LEAST_COLD_KW = 0.05


def describe(memory: Memory, constraints: Constraints, estimate: StateEstimate) -> dict[str, Any]:
    network, state = estimate.network, estimate.state
    reasons = {
        "closing it tripped": constraints.never_close,
        "switched by an operator": constraints.manual,
        "in local control": constraints.local,
        "its position is not known": constraints.unknown,
    }
    unavailable = {name: why for why, names in reasons.items() for name in sorted(names)}
    return {
        "mode": memory.mode,
        "stopped": memory.stopped,
        "suspect": section_names(network, {section for one in memory.incidents for section in one.sections}),
        "tags": tuple(memory.tags),
        "unavailable": unavailable | {name: why[:500] for name, why in memory.failed.items()},
        "manual": tuple(sorted(memory.manual)),
        "never_close": tuple(sorted(constraints.never_close)),
        "commanding": memory.sent.command.device if memory.sent else None,
        "outage_kw": round(state.outage_kw, 3),
        "restored_kw": round(state.restored_kw, 3),
        "served_kw": round(float(network.load_kw[state.served].sum()), 3),
        "cold_kw": _cold_kw(estimate),
    }


def _cold_kw(estimate: StateEstimate) -> dict[str, float]:
    network, state, loads = estimate.network, estimate.state, estimate.loads
    scale = 1.0 if loads.load_scale is None else loads.load_scale
    zone_kw = np.bincount(network.load_zones[:, 0], network.load_kw * (loads.demand(state) - scale * state.served))
    cold = np.flatnonzero(zone_kw > _LEAST_COLD_KW).tolist()
    feeder = zone_feeders(network, state.supply, estimate.heads) if cold else {}
    by_feeder: defaultdict[str, float] = defaultdict(float)
    for zone in cold:
        by_feeder[feeder[zone]] += float(zone_kw[zone])
    return {name: round(kw, 1) for name, kw in by_feeder.items()}
