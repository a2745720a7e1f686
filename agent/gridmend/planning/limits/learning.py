"""Which limits become rows: those that are in reach from the start, and those that an AC power flow exceeds."""

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import replace

import numpy as np

from gridmend.grid.limits.violation import OF_PROTECTION, Violation
from gridmend.grid.network import Floats
from gridmend.planning.limits.collapse import collapse_limit
from gridmend.planning.limits.generator import SIDES, generator_limit
from gridmend.planning.limits.protection import first_pickup_limits, protection_limits
from gridmend.planning.limits.regulator import hold_runaways
from gridmend.planning.limits.service import service_limits
from gridmend.planning.limits.snapshot import Snapshot
from gridmend.planning.limits.thermal import first_thermal_limits, thermal_limit
from gridmend.planning.limits.voltage import HIGH, LOW, VoltagePath, voltage_limits
from gridmend.planning.linear.excess import excess_of
from gridmend.planning.linear.rows import LinearLimit, LinearLimits, lay_out
from gridmend.planning.problem import Problem
from gridmend.planning.verify.verification import OperatingPoint

_MOST_RATINGS = 3  # from one power flow, on each phase of each feeder. The rest are mostly in series with them
_AS_BAD = (0.8, 0.4)  # shares of the worst excess: one row near the worst node, and one about halfway to the source
_FAR_PU = 0.01  # with a smaller excess, to leave out the worst section is enough
_NEARLY_FULL = 0.85  # of a limit. Only a row this near to it can keep stage 2 from a pickup
_CAUTION = 0.001  # about the AC check's tolerance
_BACK_OFF = 0.1  # of the drop at which the voltage has collapsed: about one section of a feeder
_ROUNDING = 2e-5  # of the weights, as the solver is given them


def seed(problem: Problem, limits: LinearLimits) -> None:
    start = Snapshot(problem, problem.start)
    first = [generator_limit(start, name, *side) for name in problem.network.generators for side in SIDES]
    first += [*first_thermal_limits(start), *first_pickup_limits(start)] if start.flow.converged else []
    for limit in first:
        _add(problem, limits, limit)


def learn(problem: Problem, limits: LinearLimits, point: OperatingPoint) -> None:
    """Add rows for the worst violations at this point."""
    if not point.violations:
        return
    at = Snapshot(problem, point)
    found = list(hold_runaways(at)) if any("voltage" in violation.kind for violation in point.violations) else []
    found += [limit for one in point.violations if one.kind in OF_PROTECTION for limit in protection_limits(at, one)]
    violations = list(_telling(at, [one for one in point.violations if one.kind not in OF_PROTECTION]))
    found += _voltage_limits(at, [violation for violation in violations if "voltage" in violation.kind])
    found += [limit for one in violations if "voltage" not in one.kind for limit in _ratings(at, one)]
    for limit in {limit.key: limit for limit in found}.values():
        _add(problem, limits, limit)


def anticipate(problem: Problem, limits: LinearLimits, point: OperatingPoint) -> None:
    """Add rows for the lowest voltages in the load that is picked up here, as more of it has made them collapse."""
    keeps, is_new = problem.operating_limits, ~problem.state.supply.live[problem.network.node_zone]
    stricter = replace(keeps, v_min=np.where(is_new, keeps.v_max, keeps.v_min), tap_play=None)
    learn(problem, limits, point.judged_by(stricter))


def back_off(problem: Problem, limits: LinearLimits, point: OperatingPoint, demand: Floats) -> None:
    """The positions of this point have no steady state under this demand, unless for a regulator that runs away."""
    at = Snapshot(problem, point)
    if runaways := list(hold_runaways(at)):
        is_new = any(limit.key not in limits.revisions for limit in runaways)
        for limit in runaways:
            limits.add(limit)
        if is_new:
            return
    if collapse := collapse_limit(at, demand):
        limits.add(replace(collapse, room=collapse.room - abs(collapse.room) * _BACK_OFF))


def refit(problem: Problem, limits: LinearLimits, point: OperatingPoint) -> None:
    """Correct the rows by this power flow, so that stage 2 can use all the room that there is.

    The ratings that it nearly reaches are fitted again. If it breaks no limit, no row may rule it out.
    """
    at = Snapshot(problem, point)
    share = point.flow.loading / problem.operating_limits.in_force(point.state).loading
    for wire in dict.fromkeys(one.wire for one in limits if one.wire >= 0 and _NEARLY_FULL < share[one.wire] <= 1):
        limits.refit(_allowing_the_start(problem, thermal_limit(at, wire)))
    if point.ok:
        excess = excess_of(limits, at.paths, point.demand)
        for limit, over in zip(excess.limits, excess.over.tolist(), strict=True):
            if over > 0 and limit.ahead is None and not limit.is_reach:
                limits.refit(replace(limit, room=limit.room + over + _ROUNDING))


def _telling(at: Snapshot, violations: list[Violation]) -> Iterator[Violation]:
    """A few on each phase of each feeder. Mending those mostly mends the others too."""
    groups: dict[Hashable, list[Violation]] = {}
    for violation in violations:
        if violation.index < 0:
            yield from [violation] * (violation.kind != "rotation")  # no route that reverses it is ever listed
            continue
        node = int(at.flow.wires.node[violation.index]) if violation.kind == "loading" else violation.index
        if node >= 0 and (phase := at.feeder_phase(node)):
            transformer = violation.element if violation.element.startswith("Transformer.") else ""
            groups.setdefault((violation.kind, phase, transformer), []).append(violation)
    for worst_first in groups.values():
        yield from worst_first[:_MOST_RATINGS] if worst_first[0].kind == "loading" else _on_the_trunk(at, worst_first)


def _on_the_trunk(at: Snapshot, worst_first: list[Violation]) -> Iterable[Violation]:
    """The worst voltage. And as leaving out its section voids its row, the one nearest the source that is as bad."""

    def depth(violation: Violation) -> int:
        return len(at.paths.into[int(at.network.node_zone[violation.index])][0].way)

    worst = abs(worst_first[0].value - worst_first[0].limit)
    nearly = [[one for one in worst_first if abs(one.value - one.limit) >= share * worst] for share in _AS_BAD]
    return dict.fromkeys([worst_first[0], *(min(some, key=depth) for some in nearly if worst > _FAR_PU)])


def _voltage_limits(at: Snapshot, violations: list[Violation]) -> Iterator[LinearLimit]:
    """With those for the other side of the band at each regulator on the way, which bound the tap of a hold."""
    outputs: dict[tuple[int, int], None] = {}
    for violation in violations:
        path, sign = VoltagePath(at, violation.index), HIGH if violation.kind == "high voltage" else LOW
        yield from voltage_limits(path, sign)
        outputs |= {(one.output, -sign): None for one in path.regulators if at.operating_limits.banded[one.output]}
    for node, sign in outputs:
        yield from voltage_limits(VoltagePath(at, node), sign, only_with_taps=True)


def _ratings(at: Snapshot, violation: Violation) -> list[LinearLimit]:
    if violation.kind != "loading":
        return [generator_limit(at, violation.element, violation.kind, 1 if violation.value > 0 else -1)]
    return list(service_limits(at, violation)) or [thermal_limit(at, violation.index)]


def _add(problem: Problem, limits: LinearLimits, limit: LinearLimit) -> None:
    """A limit that keeps coming back is not linear enough, so the row keeps further from it each time."""
    returns = 0 if limit.is_reach else limits.revisions.get(limit.key, 0)
    limit = replace(limit, room=limit.room - _CAUTION * max(0, returns - 2) ** 2)
    can_be_held = bool(limit.anchor) and limit.anchor not in problem.fixed
    limits.add(limit if can_be_held else _allowing_the_start(problem, limit))


def _allowing_the_start(problem: Problem, limit: LinearLimit) -> LinearLimit:
    """The row should not rule out the state that the plan starts from, if that has passed in AC."""
    row = lay_out(limit, problem.present)
    if problem.mending or row.when == () or (limit.ahead is not None and problem.start_failure):
        return limit
    drawn = row.drawn(problem.present.slots.spread(problem.start.demand, 1.0)).sum()
    excess = float(drawn - limit.room_with(problem.state))
    return replace(limit, room=limit.room + excess + _ROUNDING) if excess > -_ROUNDING else limit
