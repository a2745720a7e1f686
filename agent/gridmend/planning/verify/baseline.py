"""A configuration that is left alone. What it would exceed at some hour, a plan may exceed as much."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from gridmend.grid.flow import Controls
from gridmend.grid.limits.dead_bands import TapPlay
from gridmend.grid.state import GridState
from gridmend.planning.plan import Situation
from gridmend.planning.verify.loading import Loading
from gridmend.planning.verify.verification import OperatingPoint, Verifier, expected_demand


class Baseline:
    def __init__(
        self, verifier: Verifier, situation: Situation, state: GridState, controls: Controls, is_normal: bool
    ) -> None:
        self._verifier, self._situation, self._is_normal = verifier, situation, is_normal
        self._state, self.controls = replace(state, out_s=np.zeros_like(state.out_s)), controls
        self._solved: dict[Hashable, OperatingPoint] = {}

    def under(self, loading: Loading, start: Controls) -> OperatingPoint:
        positions = *(frozenset(one.items()) for one in (start.taps, start.capacitors, start.steps)), start.reversed
        key = loading.load_shape.tobytes(), loading.der_shape.tobytes(), positions
        if key not in self._solved:
            state = loading.put_on(self._state)
            demand = expected_demand(self._situation, state)
            flow = self._verifier.power_flow.solve(state, demand, start)
            self._solved[key] = OperatingPoint(None, state, demand, flow, self._verifier.as_written)
        return self._solved[key]

    def excuse(self, point: OperatingPoint, loading: Loading, start: Controls) -> OperatingPoint:
        """A regulator that stands where it would stand here has not been moved by the plan."""
        own, limits = self.under(loading, start), point.operating_limits
        if not own.flow.converged:
            return point
        play = limits.tap_play and TapPlay(limits.tap_play.dead_bands, own.flow.controls)
        return point.judged_by(replace(limits.excusing(own.state, own.flow, slight=self._is_normal), tap_play=play))
