"""One AC power flow, to fit rows to."""

from dataclasses import replace

import numpy as np

from gridmend.grid.network import Floats
from gridmend.planning.limits.capacitor import capacitor_outputs, capacitor_terms
from gridmend.planning.linear.candidate_paths import CandidatePaths
from gridmend.planning.linear.model import Sensitivity
from gridmend.planning.linear.rows import LinearLimit
from gridmend.planning.problem import Problem
from gridmend.planning.verify.verification import OperatingPoint

# Far past a limit, the losses make a row too strict near it, and nothing would ever show that. So such a row gives
# back a share of its excess: a plan that is then let through teaches a better one.
_NEAR, _DOUBT = 0.02, 0.25


class Snapshot:
    def __init__(self, problem: Problem, point: OperatingPoint) -> None:
        self.problem, self.linear, self.network = problem, problem.linear, problem.network
        self.state, self.flow, self.ahead = point.state, point.flow, point.ahead
        is_start = point.state.supply is problem.state.supply
        limits = problem.operating_limits if point.ahead is None else point.operating_limits  # excuses go by the time
        self.operating_limits = limits.while_cold if is_start and point.ahead is None else limits.in_force(point.state)
        if self.operating_limits.short_time and point.ahead is None:  # a lasting limit binds only the end of the plan
            self.ahead = problem.steady
        self.paths = problem.present if is_start else CandidatePaths.present(self.linear, point.state, problem.scope)
        self._outputs = capacitor_outputs(self.flow)
        closed = np.array([self.flow.controls.capacitors[name] for name in self.network.capacitors])
        self.draw: Floats = np.concatenate([point.demand, point.state.der_output, closed * self._outputs], dtype=float)

    def effects(self, sensitivity: Sensitivity, source: str = "", source_weight: complex = 0j) -> Floats:
        """By shunt, what it adds to Σ Re(w·S) at its normal power."""
        return self.paths.slots.by_shunt(self.paths.slots.effects(sensitivity, source, source_weight))

    def fit(self, limit: LinearLimit, effects: Floats, spare: float) -> LinearLimit:
        """The row with its capacitor terms, and with the room that leaves it `spare` in this power flow."""
        spare += _DOUBT * max(-spare - _NEAR, 0)
        taps = sum(term.per_tap * self.flow.controls.taps[name] for name, term in limit.taps.items())
        banks = capacitor_terms(self.state, self.flow, effects[self.linear.first_capacitor :], self._outputs)
        return self.timed(replace(limit, room=float(effects @ self.draw + taps + spare), banks=banks))

    def timed(self, limit: LinearLimit) -> LinearLimit:
        """The row for this power flow's time of day."""
        if not self.state.forecast and self.ahead is None:
            return limit
        when = self.state.load_shape.tobytes(), self.state.der_shape.tobytes(), bool(self.operating_limits.short_time)
        key = limit.key if self.ahead is None else (limit.key, *when)
        return replace(limit, key=key, der_shape=self.state.der_shape, ahead=self.ahead)

    def feeder_phase(self, node: int) -> tuple[object, ...]:
        """Something that the nodes on one phase of one feeder, or behind one tie, share. Empty if out of scope."""
        problem, zone = self.problem, int(self.network.node_zone[node])
        if zone not in self.paths.into:
            return ()
        way = list(self.state.supply.upstream(zone))
        marks = [pole for pole in way if pole[0] in problem.heads or pole[0] not in problem.state.closed]
        return marks[0] if marks else (way[-1][1] if way else zone,)
