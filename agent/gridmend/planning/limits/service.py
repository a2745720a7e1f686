"""The rating of a lateral or a service drop at a later peak. No switch takes load off it, but the voltage can."""

from collections.abc import Iterator

import numpy as np

from gridmend.grid.limits.violation import Violation
from gridmend.grid.network import Load
from gridmend.planning.limits.snapshot import Snapshot
from gridmend.planning.limits.voltage import HIGH, LOW, VoltagePath, voltage_limits
from gridmend.planning.linear.rows import LinearLimit

_MOST_CHANGE = 0.02  # of the voltage: about three taps


def service_limits(at: Snapshot, overload: Violation) -> Iterator[LinearLimit]:
    """With P ∝ Vⁿ the current goes as Vⁿ⁻¹, so its limit is one on the voltage. Nothing, if that is no remedy."""
    loads = _loads_beyond(at, overload.index) if at.ahead is not None else []
    node, network = int(at.flow.wires.node[overload.index]), at.network
    section = network.bus_section[network.node_bus[node]]
    if not loads or any(load.switch or network.bus_section[load.bus] != section for load in loads):
        return
    slope = float(np.mean([load.p_exponent for load in loads])) - 1
    excess = overload.value / overload.limit - 1
    if excess < _MOST_CHANGE * abs(slope):
        bound_pu = float(at.flow.v_pu[node]) * (1 - excess / slope)
        yield from voltage_limits(VoltagePath(at, node), LOW if slope < 0 else HIGH, bound_pu=bound_pu)


def _loads_beyond(at: Snapshot, wire: int) -> list[Load]:
    wires, loads = at.flow.wires, at.network.loads
    inflow = at.linear.inflow(wires.branch[wire], int(wires.node[wire]), at.flow.kva[wire].real > 0)
    return [loads[index] for index in np.flatnonzero(at.effects(at.linear.sensitivity(inflow))[: len(loads)])]
