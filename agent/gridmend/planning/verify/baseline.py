"""A configuration that is left alone. What it would exceed at some hour, a plan may exceed as much."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from gridmend.grid.flow import Controls, Flow
from gridmend.grid.limits.dead_bands import TapPlay
from gridmend.grid.state import GridState
from gridmend.planning.plan import Situation
from gridmend.planning.verify.loading import Loading
from gridmend.planning.verify.verification import OperatingPoint, Verifier, expected_demand

_SAME_PU = 0.001  # a sixth of a tap


class Baseline:
    def __init__(
        self, verifier: Verifier, situation: Situation, state: GridState, controls: Controls, is_normal: bool
    ) -> None:
        self._verifier, self._situation, self._is_normal = verifier, situation, is_normal
        self._state, self.controls = replace(state, out_s=np.zeros_like(state.out_s)), controls
        self._solved: dict[Hashable, OperatingPoint] = {}

    def under(self, loading: Loading, start: Controls) -> OperatingPoint:
        key = loading.load_shape.tobytes(), loading.der_shape.tobytes(), start.key
        if key not in self._solved:
            state = loading.put_on(self._state)
            demand = expected_demand(self._situation, state)
            flow = self._verifier.power_flow.solve(state, demand, start)
            self._solved[key] = OperatingPoint(None, state, demand, flow, self._verifier.as_written)
        return self._solved[key]

    def excuse(self, point: OperatingPoint, loading: Loading, start: Controls) -> OperatingPoint:
        own, limits = self.under(loading, start), point.operating_limits
        if not own.flow.converged:
            return point
        play = limits.tap_play and _with_untouched_regulators(limits.tap_play, point.flow, own.flow)
        return point.judged_by(replace(limits.excusing(own.state, own.flow, slight=self._is_normal), tap_play=play))


def _with_untouched_regulators(play: TapPlay, flow: Flow, without_the_plan: Flow) -> TapPlay:
    """Only one that would give the same voltage on the same tap without the plan is known to stand there."""
    is_same, stood = np.abs(flow.v_pu - without_the_plan.v_pu) < _SAME_PU, without_the_plan.controls
    units = flow.network.regulators
    taps = {name: tap for name, tap in stood.taps.items() if is_same[list(units[name].nodes)].all()}
    return play._replace(stood=replace(stood, taps=taps))
