"""What loads draw and PV gives at the times ahead."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridmend.grid.cold_load import COLD_OVER, cold_factor
from gridmend.grid.forecast.forecast import Forecast
from gridmend.grid.network import Floats, Indices, Mask
from gridmend.grid.state import GridState
from gridmend.planning.plan import Situation

_SAME = 1e-4  # factors that differ by less give the same power flow


class Loading(NamedTuple):
    """Of one time, or with a line for each of several. All are multiples of the model's power."""

    demand: Floats  # what each load would draw if it were served
    load_shape: Floats
    der_shape: Floats
    is_warm: Mask  # short-time limits apply in this case, and the cold load that allowed them is over

    @classmethod
    def at(
        cls, times_s: Sequence[float], situation: Situation, forecast: Forecast, state: GridState, is_warm: bool
    ) -> "Loading":
        load_shape, der_shape = map(np.array, zip(*map(forecast.factors, times_s), strict=True))
        demand = situation.allowance(state.restored | ~state.served) * load_shape
        cold = np.flatnonzero(state.served & (state.out_s > 0) & (not is_warm))
        since_s = np.subtract.outer(times_s, state.changed_at_s[cold])
        curve = situation.cold_load or state.network.case.cold_load
        factors = cold_factor(curve, state.out_s[cold], since_s)
        demand[:, cold] *= factors
        limits = state.network.case.limits
        has_short_time_limits = bool(situation.waivers) or limits.while_cold > limits.loading
        is_over = np.asarray((factors <= COLD_OVER).all(axis=1) & has_short_time_limits)
        return cls(demand, load_shape, der_shape, is_over)

    def in_order(self, order: Indices) -> "Loading":
        return Loading(self.demand[order], self.load_shape[order], self.der_shape[order], self.is_warm[order])

    def lines(self) -> Iterator["Loading"]:
        return (Loading(*line) for line in zip(*self, strict=True))

    def extreme(self, span: slice, heavy: bool) -> "Loading":
        loads, units = (np.max, np.min) if heavy else (np.min, np.max)
        demand, load_shape, der_shape = self.demand[span], self.load_shape[span], self.der_shape[span]
        is_warm = np.asarray(self.is_warm[span].any())
        return Loading(loads(demand, axis=0), loads(load_shape, axis=0), units(der_shape, axis=0), is_warm)

    def is_within(self, other: "Loading", heavy: bool) -> bool:
        sign = 1 if heavy else -1
        more_load, more_sun = sign * (self.demand - other.demand), sign * (self.der_shape - other.der_shape)
        return bool((more_load <= _SAME).all() and (more_sun >= -_SAME).all() and self.is_warm <= other.is_warm)

    def is_like(self, other: "Loading") -> bool:
        return self.is_within(other, heavy=True) and other.is_within(self, heavy=True)

    def put_on(self, state: GridState) -> GridState:
        """The state with these shapes at every time, and with every unit that is live reconnected."""
        ready_s = np.where(state.der_ready_s < np.inf, -np.inf, np.inf)
        forecast = Forecast(state.network, None, fixed=(self.load_shape, self.der_shape))
        return replace(state.warmed() if self.is_warm else state, forecast=forecast, der_ready_s=ready_s)
