"""What regulators add to a voltage row, and when one must be held."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridmend.grid.network import Regulator
from gridmend.planning.limits.snapshot import Snapshot
from gridmend.planning.linear.entrances import Hop
from gridmend.planning.linear.rows import LinearLimit, TapTerm


class OnPath(NamedTuple):
    """A regulator on the way from a source to some node."""

    unit: Regulator
    position: int  # among the hops
    direction: int  # +1 if the path runs towards the side that it normally regulates
    input: int  # the node before it
    output: int
    regulates: bool  # whether on local control it would hold the voltage at its output


def regulators_on(at: Snapshot, hops: Sequence[Hop]) -> list[OnPath]:
    found = []
    for position, (conductor, sign) in enumerate(hops):
        if unit := at.linear.regulator_of.get(conductor):
            before, after = at.linear.ends[conductor][::sign]
            direction = 1 if after in unit.nodes else -1
            watches_back = unit.reverse_target_pu is not None and unit.name in at.flow.would_reverse
            found.append(OnPath(unit, position, direction, before, after, watches_back == (direction < 0)))
    return found


def tap_term(at: Snapshot, regulator: OnPath, sign: int) -> TapTerm:
    """The paper's regulator (8), U_out = (1 + step · tap)² · U_in, as its slope here. The row is on `sign` · U.

    On local control it is taken at its most helpful tap, which it reaches only when it cannot hold its output.
    """
    unit, tap = regulator.unit, at.flow.controls.taps[regulator.unit.name]
    u_pu = max(float(at.flow.v_pu[regulator.output]) ** 2, 0.9)
    per_tap = 2 * sign * regulator.direction * unit.step_pu * u_pu / (1 + unit.step_pu * tap / 2)
    helpful = unit.taps[0] if per_tap > 0 else unit.taps[1]
    return TapTerm(per_tap, helpful if regulator.regulates else tap, regulator.regulates)


def rise_to_band_edge(at: Snapshot, regulator: OnPath, sign: int) -> float:
    """On local control, V_set − band / 2 ≤ V_out ≤ V_set + band / 2.

    This is the change in U from here to the last tap in that band: the highest, or for a `sign` of -1 the lowest.
    """
    unit = regulator.unit
    taps = at.problem.dead_bands.taps_in_band(unit.name, at.flow, is_reversed=regulator.direction < 0)[sign > 0]
    v_pu = float(at.flow.v_pu[regulator.output])
    return (v_pu + sign * taps * unit.step_pu) ** 2 - v_pu**2


def hold_runaways(at: Snapshot) -> Iterator[LinearLimit]:
    """A reversible regulator that a new route leaves watching its source side runs to its last tap: y[route] ≤ h."""
    network, before = at.network, at.problem.present.into
    for name, unit in network.regulators.items():
        zone = int(network.node_zone[unit.nodes[0]])
        if zone not in at.paths.into or unit.reverse_target_pu is None or name in at.problem.fixed:
            continue
        way = at.paths.into[zone][0].way
        if zone in before and before[zone][0].way == way:
            continue
        ends = at.linear.ends[at.linear.first[unit.transformer]]
        paths = (regulators_on(at, at.paths.path_to(node)[0]) for node in ends)
        if any(one.unit is unit and not one.regulates for path in paths for one in path):
            limit = LinearLimit((name, way), at.linear.sensitivity(), zone=zone, via=way, anchor=name)
            yield replace(at.fit(limit, np.zeros_like(at.draw), 0), room=-1.0)
