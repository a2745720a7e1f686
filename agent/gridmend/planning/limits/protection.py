"""Relay pickups and reach. g[r, k] says that relay r is in setting group k."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gridmend.grid.limits.violation import PICKUPS, Violation
from gridmend.grid.protection.pickups import PickupLimits
from gridmend.planning.limits.snapshot import Snapshot
from gridmend.planning.limits.thermal import OPTIMISM, SIDE, current_limit
from gridmend.planning.linear.rows import LinearLimit

_AIM = 0.998  # of the limit. The AC check allows nothing over it
_AMPLE = 20.0  # times the limit of another group: more than any load


def protection_limits(at: Snapshot, violation: Violation) -> Iterator[LinearLimit]:
    if violation.kind == "reach":
        yield from reach_limit(at, violation.index)
    elif pickups := at.operating_limits.pickups:
        relay, element = pickups.table.number[violation.element], PICKUPS.index(violation.kind)
        yield from pickup_limits(at, pickups, relay, element, violation.limit)


def pickup_limits(at: Snapshot, pickups: PickupLimits, relay: int, element: int, now_a: float) -> Iterator[LinearLimit]:
    """|I| ≤ Σk g[r, k] · pickup[k] / margin, for each phase or for the residual, in per unit of `now_a`."""
    unit, wires = pickups.table.relays[relay], [wire for wire in pickups.wires[relay].tolist() if wire >= 0]
    most_a = pickups.limits_a(pickups.currents(at.flow)[1])[relay, : len(unit.groups), element]
    groups = {unit.name: (_AIM * (np.minimum(most_a / now_a, _AMPLE) - 1)).tolist()} if len(most_a) > 1 else {}
    if element:
        yield replace(residual_limit(at, unit.name, wires, now_a), groups=groups)
    else:
        yield from (replace(current_limit(at, wire, now_a, _AIM, unit.name), groups=groups) for wire in wires)


def residual_limit(at: Snapshot, relay: str, wires: list[int], most_a: float) -> LinearLimit:
    """|Σφ Sφ / Vφ| ≤ I, as its tangent where this flow's residual points."""
    flow, network = at.flow, at.network
    residual = complex(flow.amps[wires].sum())
    heading = residual / abs(residual) if residual else 1  # Σ S / V is its conjugate
    weights = np.zeros(len(at.linear.branch), dtype=complex)
    for wire in wires:
        node = int(flow.wires.node[wire])
        kv = flow.phase_angles[node] * max(flow.v_pu[node], 0.9) * network.bus_kv[network.node_bus[node]]
        weights += at.linear.inflow(flow.wires.branch[wire], node, flow.kva[wire].real > 0) * heading / kv / most_a
    limit = LinearLimit((relay, round(np.angle(heading) / SIDE)), at.linear.sensitivity(weights))
    return at.fit(limit, at.effects(limit.sensitivity), _AIM - abs(residual) / most_a)


def reach_limit(at: Snapshot, fault: int) -> Iterator[LinearLimit]:
    """A section is fed by this route only if some relay on it sees the fault: y[route] ≤ Σ g[r, k that sees it]."""
    reach = at.operating_limits.reach
    if reach and (zone := int(reach.study.faults.zone[fault])) in at.paths.into:
        way, seeing = at.paths.into[zone][0].way, reach.groups_that_see(fault, at.state, at.flow)
        groups = {name: list(map(float, sees)) for name, sees in seeing.items() if any(sees)}
        limit = LinearLimit(("reach", fault, way), at.linear.sensitivity(), zone=zone, via=way, groups=groups)
        yield replace(at.fit(limit, np.zeros_like(at.draw), 0), room=-1.0, is_reach=True)


def first_pickup_limits(start: Snapshot) -> Iterator[LinearLimit]:
    """Before anything is tried: the phase pickups on the way to each tie."""
    network, state, pickups = start.network, start.state, start.operating_limits.pickups
    if not pickups:
        return
    ties = (switch for name, switch in network.switches.items() if name not in state.closed)
    ends = {zone for tie in ties for pole in tie.poles for zone in pole if zone in start.paths.into}
    on_the_way = {name for zone in ends for name, _ in state.supply.upstream(zone)}
    amps, direction = pickups.currents(start.flow)
    most_a = pickups.limits_a(direction)[np.arange(len(amps)), pickups.table.active(state.groups), 0]
    for number, relay in enumerate(pickups.table.relays):
        if relay.switch in on_the_way and np.isfinite(most_a[number]):
            spare = max(1 - amps[number, 0] / most_a[number], 0) * (not start.problem.pooled)
            for limit in pickup_limits(start, pickups, number, 0, float(most_a[number])):
                yield replace(limit, room=limit.room + OPTIMISM * spare)
