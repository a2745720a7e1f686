"""The field's power flows, one after another, and what is true in each."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from gridmend.grid.flow import Flow
from gridmend.grid.limits.operating import OperatingLimits
from gridmend.grid.limits.violation import OF_PROTECTION, Violation
from gridmend.grid.network import Floats
from gridmend.grid.opendss.power_flow import PowerFlow
from gridmend.grid.state import GridState
from gridmend.grid.topology import head_terminals
from gridmend_sim.plant.samples import Sample


@dataclass(frozen=True, eq=False)
class Instant:
    """All that a power flow depends on, but for the positions of the local controls."""

    state: GridState
    steps: int  # the length of the log
    scale: Floats
    cold: Floats
    source_pu: Mapping[str, float]

    @property
    def demand(self) -> Floats:
        return self.scale * self.cold

    def is_near(self, other: "Instant", share: float) -> bool:
        """Whether solving this would tell nothing new."""
        return (
            self.state.closed == other.state.closed
            and self.source_pu == other.source_pu
            and bool(np.allclose(self.state.der_output, other.state.der_output, rtol=share, atol=0))
            and bool(np.allclose(self.demand, other.demand, rtol=share, atol=0))
        )


@dataclass(frozen=True, eq=False)
class Solution:
    instant: Instant
    flow: Flow
    sample: Sample


class Solver:
    """Taps have dead bands, so where they end up depends on every solve that came before.

    When `stepwise`, each step is solved from where the last step left the controls, and the scans between them move
    the controls only until then. A run then meets the taps that its plan was verified with, at any scan period.
    """

    def __init__(self, power_flow: PowerFlow, stepwise: bool) -> None:
        self._power_flow, self._stepwise = power_flow, stepwise
        self._anchor = power_flow.normal.controls
        self._drifted = True
        self._source_pu: dict[str, float] = {}
        normal = GridState.normal(power_flow.network)
        self._heads = head_terminals(power_flow.network)
        self._operating_limits = OperatingLimits.of(power_flow.normal, power_flow.fault_study).excusing(
            normal, power_flow.normal
        )

    def step(self, instant: Instant, excused: bool) -> Solution:
        """Solve after a switching step. A limit that an `excused` one exceeds is not held against the agent."""
        flow = self._solve(instant, from_anchor=self._drifted)
        self._anchor, self._drifted = flow.controls, False
        if excused and flow.converged:
            self._operating_limits = self._operating_limits.excusing(instant.state, flow)
        return Solution(instant, flow, self._sample(instant, flow))

    def scan(self, instant: Instant) -> Solution:
        flow = self._solve(instant, from_anchor=False)
        self._drifted = self._stepwise and flow.controls != self._anchor
        return Solution(instant, flow, self._sample(instant, flow))

    def _solve(self, instant: Instant, from_anchor: bool) -> Flow:
        for source, v_pu in instant.source_pu.items():
            if self._source_pu.get(source) != v_pu:
                self._power_flow.set_source_voltage(source, v_pu)
                self._source_pu[source] = v_pu
        return self._power_flow.solve(instant.state, instant.demand, self._anchor if from_anchor else None)

    def _sample(self, instant: Instant, flow: Flow) -> Sample:
        state, network = instant.state, flow.network
        v_pu = flow.v_pu[self._operating_limits.watched(state)]
        feeders = {head: complex(flow.kva[flow.terminal(head, side)].sum()) for head, side in self._heads.items()}
        feeders |= {name: flow.supplied_kva[name] for name in sorted(state.started)}
        broken = self._operating_limits.violations(state, flow)
        protection = [abs(one.value / one.limit - 1) for one in broken if one.kind in OF_PROTECTION]
        broken = [one for one in broken if one.kind not in OF_PROTECTION]
        return Sample(
            at_s=state.at_s,
            steps=instant.steps,
            served_kw=round(float(network.load_kw[state.served].sum()), 3),
            restored_kw=round(state.restored_kw, 3),
            cold_kw=round(float((network.load_kw * instant.scale) @ (instant.cold - state.served)), 3),
            v_min_pu=round(float(v_pu.min()), 5) if v_pu.size else 0.0,
            v_max_pu=round(float(v_pu.max(initial=0)), 5),
            max_loading=round(float(flow.loading.max(initial=0)), 5),
            most_loaded=flow.wires.branch[int(flow.loading.argmax())] if flow.loading.size else "",
            feeder_kw={name: round(kva.real, 2) for name, kva in feeders.items()},
            feeder_kvar={name: round(kva.imag, 2) for name, kva in feeders.items()},
            converged=flow.converged,
            voltage_excess_pu=round(max((abs(v.value - v.limit) for v in broken if "voltage" in v.kind), default=0), 5),
            loading_excess=round(max((self._overload(v) for v in broken if "voltage" not in v.kind), default=0), 5),
            protection_excess=round(max(protection, default=0), 5),
        )

    def _overload(self, violation: Violation) -> float:
        """As a share of the rating."""
        if violation.kind == "loading":
            return violation.value - violation.limit
        if violation.kind == "rotation":
            return violation.value
        unit = self._power_flow.network.generators[violation.element]
        return (abs(violation.value) - violation.limit) / (violation.limit or unit.kw)
