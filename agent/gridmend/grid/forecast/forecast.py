"""What loads and PV do at any time: by their shapes, or as the utility forecasts it for a feeder."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gridmend.grid.forecast.shapes import LEAST_FACTOR
from gridmend.grid.forecast.time_of_day import TimeOfDay
from gridmend.grid.network import Floats, Indices, Network

STEP_S = 900.0  # between the times at which the load ahead is looked at


class FeederForecast(NamedTuple):
    """The utility's own, with straight lines between its points."""

    loads: Indices
    at_s: Floats
    factors: Floats


@dataclass(frozen=True, eq=False)
class Forecast:
    network: Network
    clock: TimeOfDay | None  # without one, the shapes say nothing
    feeders: tuple[FeederForecast, ...] = ()
    fixed: tuple[Floats, Floats] | None = None  # if given, the factors at every time

    @classmethod
    def of(cls, network: Network, at: object, where: str) -> "Forecast | None":
        """For a time of day at 0 s, as a user wrote it. None if there is no time or no shape."""
        clock = None if at is None else TimeOfDay.read(at, network.case.forecast.zone, where)
        return cls(network, clock) if clock and network.shapes else None

    def stopped_at(self, at_s: float) -> "Forecast":
        return replace(self, fixed=self.factors(at_s))

    def factors(self, at_s: float) -> tuple[Floats, Floats]:
        """Of each load and of each grid-following unit, as a multiple of the model's power."""
        if self.fixed:
            return self.fixed
        factors, count = self._by_shapes(at_s), len(self.network.loads)
        for loads, times_s, told in self.feeders:
            nearest_s = min(max(at_s, times_s[0]), times_s[-1])  # past its ends, it goes on as the shapes do
            drift = 1.0 if nearest_s == at_s else factors[loads] / self._by_shapes(nearest_s)[loads]
            factors[loads] = np.maximum(np.interp(at_s, times_s, told) * drift, LEAST_FACTOR)
        return factors[:count], factors[count:]

    def times_s(self, after_s: float, until_s: float, step_s: float = STEP_S) -> list[float]:
        """Each step on the clock, each point of the utility's, and the end."""
        first_s = after_s + step_s - (self.clock.wall_s(after_s) if self.clock else after_s) % step_s
        times_s = np.concatenate([np.arange(first_s, until_s, step_s), [until_s], *(one.at_s for one in self.feeders)])
        return [float(at_s) for at_s in np.unique(times_s) if after_s < at_s <= until_s]

    def text(self, at_s: float, now_s: float) -> str:
        """A time, for an operator."""
        return self.clock.text(at_s) if self.clock else f"{(at_s - now_s) / 60:.0f} min from now"

    def _by_shapes(self, at_s: float) -> Floats:
        network, count = self.network, len(self.network.loads)
        if not (network.shapes and self.clock):
            return np.ones(count + len(network.ders))
        factors = network.shapes.at(self.clock.wall_s(at_s), self.clock.has_date)
        factors[:count] = np.where(np.abs(factors[:count]) < LEAST_FACTOR, LEAST_FACTOR, factors[:count])
        return factors
