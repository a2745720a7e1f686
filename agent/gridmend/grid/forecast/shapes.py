"""How each load and each grid-following unit varies with the time of day, as a multiple of the model's power."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from gridmend.grid.forecast.time_of_day import DAY_S, on_the_wall, wall_seconds
from gridmend.grid.network import Floats, Indices

LEAST_FACTOR = 1e-4  # a load at zero would pass for one that is off


class Curve(Protocol):
    def at(self, wall_s: float, has_date: bool) -> float: ...

    @property
    def arrays(self) -> tuple[Floats, ...]:
        """All of its numbers."""


@dataclass(frozen=True, eq=False)
class LoadShape:
    """OpenDSS's, and read as it does. At even intervals the nearest point holds, and the first is one interval in."""

    values: Floats
    interval_h: float  # or 0, if each point has its own hour
    hours: Floats

    def at_hour(self, hour: float) -> float:
        if self.interval_h:
            return float(self.values[(round(hour / self.interval_h) - 1) % len(self.values)])
        return float(np.interp(hour, self.hours, self.values, period=24 * max(math.ceil(self.hours[-1] / 24), 1)))

    @property
    def peak_day(self) -> int:
        """Counted from 0."""
        peak = int(self.values.argmax())
        return int(((peak + 1) * self.interval_h if self.interval_h else self.hours[peak]) // 24)


@dataclass(frozen=True, eq=False)
class ModelCurve:
    """With a date the yearly shape counts, and without one the daily."""

    daily: LoadShape | None
    yearly: LoadShape | None
    usual_day: int  # of the year, for a yearly shape when there is no date

    @property
    def arrays(self) -> tuple[Floats, ...]:
        shapes = (shape for shape in (self.daily, self.yearly) if shape)
        return tuple(np.concatenate([shape.values, shape.hours, [shape.interval_h]]) for shape in shapes)

    def at(self, wall_s: float, has_date: bool) -> float:
        if self.yearly and has_date:
            new_year = on_the_wall(wall_s).replace(month=1, day=1, hour=0, minute=0, second=0, microsecond=0)
            return self.yearly.at_hour((wall_s - wall_seconds(new_year)) / 3600)
        if self.daily:
            return self.daily.at_hour(wall_s % DAY_S / 3600)
        return self.yearly.at_hour(24 * self.usual_day + wall_s / 3600) if self.yearly else 1.0


@dataclass(frozen=True, eq=False)
class Shapes:
    """Each array is by shunt: the loads, and then the grid-following units."""

    curves: tuple[Curve, ...]
    curve: Indices  # -1 for none
    gain: Floats  # 1, but where a shape is in kW
    cut_out: Floats  # below which an inverter stops
    most: Floats
    remarks: tuple[str, ...] = ()  # what was mended or left out in reading them

    def at(self, wall_s: float, has_date: bool) -> Floats:
        values = np.array([*(curve.at(wall_s, has_date) for curve in self.curves), 1.0])
        factors = np.minimum(values[self.curve] * self.gain, self.most)
        return np.where(factors < self.cut_out, 0.0, factors)
