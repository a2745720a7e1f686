"""The parts of the agent's status that describe the grid and its restrictions."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from gridmend.control.execution.dispatch import AT_REST
from gridmend.control.operator.outage import Outage
from gridmend.control.safety.constraints import Constraints, Survey
from gridmend.control.safety.reasons import WHY_LEFT_ALONE
from gridmend.control.states.devices import LEFT_ALONE
from gridmend.control.telemetry.state_estimate import StateEstimate
from gridmend.errors import load_in_words, some
from gridmend.grid.topology import section_names, zone_feeders

_LEAST_COLD_KW = 0.05


def describe(survey: Survey, constraints: Constraints) -> dict[str, Any]:
    memory, estimate, sections = survey.memory, survey.estimate, survey.sections
    network, state = estimate.network, estimate.state
    reasons = {
        "closing it tripped": constraints.never_close,
        "switched by an operator": constraints.left_alone,
        "in local control": constraints.local,
        "its position is not known": constraints.unknown,
    }
    unavailable = {name: why for why, names in reasons.items() for name in sorted(names)}
    for name in constraints.left_alone & survey.devices.those("undone", "perhaps undone", "reads open"):
        unavailable[name] = WHY_LEFT_ALONE[survey.devices.resting_state(name)]
    return {
        "mode": memory.mode,
        "stopped": memory.stopped,
        "suspect": (*section_names(network, sections.suspect), *sorted(sections.faulted_lines)),
        "blown_fuses": tuple(sorted(network.fuses & network.normally_closed - state.closed)),
        "tags": tuple(memory.restrictions.tags),
        "unavailable": unavailable | {name: why[:500] for name, why in survey.devices.failed.items()},
        "manual": tuple(sorted(survey.devices.those(*LEFT_ALONE))),
        "never_close": tuple(sorted(constraints.never_close)),
        "commanding": memory.sent.command.device if memory.sent else None,
        "outage_kw": round(state.outage_kw, 3),
        "restored_kw": round(state.restored_kw, 3),
        "served_kw": round(float(network.load_kw[state.served].sum()), 3),
        "outage_customers": state.outage_customers,
        "restored_customers": state.restored_customers,
        "served_customers": network.customers_of(state.served),
        "cold_kw": _cold_kw(estimate),
    }


def at_rest(outage: Outage, problems: Sequence[str], astray: Sequence[str]) -> str:
    """What an agent that has no step to take says of itself."""
    if problems:
        return f"Partly blind: {problems[0]}."
    if parts := outage.parts:
        rest = load_in_words(sum(part.kw for part in parts[1:]), sum(part.customers or 0 for part in parts[1:]))
        return f"Still out: {parts[0].text}" + f" Another {rest} is out for other reasons." * bool(parts[1:])
    if held := [section for section in outage.sections if section.release]:
        return f"The section of {held[0].section} stays dead: {held[0].why}."
    return f"No load is out, and these are not back to normal: {some(astray)}." if astray else AT_REST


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
