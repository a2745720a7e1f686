"""The parts of the agent's status that describe the grid and its restrictions."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from gridmend.bus.messages.agent import DeadSection
from gridmend.control.execution.dispatch import AT_REST
from gridmend.control.memory.whole import Memory
from gridmend.control.operator.dead_sections import explain_dead
from gridmend.control.safety.constraints import Constraints
from gridmend.control.telemetry.state_estimate import StateEstimate
from gridmend.grid.topology import section_names, zone_feeders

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
        "suspect": (*section_names(network, memory.findings.suspect), *sorted(memory.findings.lines)),
        "dead": explain_dead(memory, constraints, estimate),
        "blown_fuses": tuple(sorted(network.fuses & network.normally_closed - state.closed)),
        "tags": tuple(memory.restrictions.tags),
        "unavailable": unavailable | {name: why[:500] for name, why in memory.failed.items()},
        "manual": tuple(sorted(memory.manual)),
        "never_close": tuple(sorted(constraints.never_close)),
        "commanding": memory.sent.command.device if memory.sent else None,
        "outage_kw": round(state.outage_kw, 3),
        "restored_kw": round(state.restored_kw, 3),
        "served_kw": round(float(network.load_kw[state.served].sum()), 3),
        "cold_kw": _cold_kw(estimate),
    }


def at_rest(dead: Sequence[DeadSection], problems: Sequence[str]) -> str:
    """What an agent that has no step to take says of itself."""
    if problems:
        return f"Partly blind: {problems[0]}."
    if held := [section for section in dead if section.release]:
        more = f" So do {len(held) - 1} more." if len(held) > 2 else f" So does {held[1].section}." if held[1:] else ""
        return f"The section of {held[0].section} stays dead: {held[0].why}.{more}"
    if dead_kw := sum(section.kw for section in dead):
        return f"{dead_kw:.0f} kW is sound and still out, as no safe plan reaches it."
    return AT_REST


def _cold_kw(estimate: StateEstimate) -> dict[str, float]:
    network, state, loads = estimate.network, estimate.state, estimate.loads
    scale = 1.0 if loads.load_scale is None else loads.load_scale
    zone_kw = np.bincount(
        network.load_zones[:, 0], network.load_kw * (loads.demand(state) - scale * state.served * state.load_shape)
    )
    cold = np.flatnonzero(zone_kw > _LEAST_COLD_KW).tolist()
    feeder = zone_feeders(network, state.supply, estimate.heads) if cold else {}
    by_feeder: defaultdict[str, float] = defaultdict(float)
    for zone in cold:
        by_feeder[feeder[zone]] += float(zone_kw[zone])
    return {name: round(kw, 1) for name, kw in by_feeder.items()}
