"""What loads draw and PV gives at the times ahead."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridmend.grid.cold_load import cold_factor
from gridmend.grid.forecast.forecast import Forecast
from gridmend.grid.network import Floats
from gridmend.grid.state import GridState
from gridmend.planning.plan import Situation

_SAME = 1e-4  # factors that differ by less give the same power flow


class Loading(NamedTuple):
    """Of one time, or with a line for each of several. All are multiples of the model's power."""

    demand: Floats  # what each load would draw if it were served
    load_shape: Floats
    der_shape: Floats

    @classmethod
    def at(
        cls, times_s: Sequence[float], situation: Situation, forecast: Forecast, state: GridState, is_warm: bool
    ) -> "Loading":
        load_shape, der_shape = map(np.array, zip(*map(forecast.factors, times_s), strict=True))
        demand = situation.allowance(state.restored | ~state.served) * load_shape
        cold = np.flatnonzero(state.served & (state.out_s > 0) & (not is_warm))
        since_s = np.subtract.outer(times_s, state.changed_at_s[cold])
        curve = situation.cold_load or state.network.case.cold_load
        demand[:, cold] *= cold_factor(curve, state.out_s[cold], since_s)
        return cls(demand, load_shape, der_shape)

    def lines(self) -> Iterator["Loading"]:
        return (Loading(*line) for line in zip(*self, strict=True))

    def extreme(self, span: slice, heavy: bool) -> "Loading":
        loads, units = (np.max, np.min) if heavy else (np.min, np.max)
        demand, load_shape, der_shape = (part[span] for part in self)
        return Loading(loads(demand, axis=0), loads(load_shape, axis=0), units(der_shape, axis=0))

    def is_within(self, other: "Loading", heavy: bool) -> bool:
        sign = 1 if heavy else -1
        more_load, more_sun = sign * (self.demand - other.demand), sign * (self.der_shape - other.der_shape)
        return bool((more_load <= _SAME).all() and (more_sun >= -_SAME).all())

    def is_like(self, other: "Loading") -> bool:
        return self.is_within(other, heavy=True) and self.is_within(other, heavy=False)

    def put_on(self, state: GridState) -> GridState:
        """The state with these shapes at every time, and with every unit that is live reconnected."""
        ready_s = np.where(state.der_ready_s < np.inf, -np.inf, np.inf)
        forecast = Forecast(state.network, None, fixed=(self.load_shape, self.der_shape))
        return replace(state, forecast=forecast, der_ready_s=ready_s)
