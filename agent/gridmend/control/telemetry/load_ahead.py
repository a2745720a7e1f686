"""What the agent knows of the load ahead: the time of day, and the utility's forecasts."""

from functools import cached_property

import numpy as np

from gridmend.bus.messages.field import Telemetry
from gridmend.bus.messages.forecast import LoadForecast
from gridmend.control.memory.whole import Memory
from gridmend.control.recorder import Recorder
from gridmend.control.telemetry.link import FieldLink
from gridmend.control.telemetry.state_estimate import StateEstimate
from gridmend.errors import InputError
from gridmend.grid.forecast.forecast import FeederForecast, Forecast
from gridmend.grid.forecast.time_of_day import DAY_S, TimeOfDay
from gridmend.grid.network import Indices
from gridmend.grid.topology import feeder_loads

UNIX_TIMES_S = 1e9, 1e10  # a clock between these is the wall's
MOST_SHARE = 20.0  # of the model's load. A forecast with more is in another unit


class LoadAhead:
    def __init__(self, recorder: Recorder, memory: Memory, link: FieldLink, estimate: StateEstimate) -> None:
        self._recorder, self._memory, self._link, self._estimate = recorder, memory, link, estimate
        self._network = estimate.network
        self._time_of_day: str | None = None
        self._basis: object = None  # of the estimate's forecast

    def hear_field(self, telemetry: Telemetry) -> None:
        self._time_of_day = telemetry.time_of_day
        self._update()

    def hear(self, message: LoadForecast) -> None:
        head, forecasts = self._network.find(message.feeder) or "", self._memory.forecasts
        if why := self._objection(head, message):
            self._recorder.notice("estimate", f"The forecast for {message.feeder} is left out: {why}.", level="warning")
        elif not (old := forecasts.get(head)) or old.session != message.session or old.sequence < message.sequence:
            before, forecasts[head] = self._estimate.state.load_shape, message
            self._update()
            self._estimate.loads.rebase(before, self._estimate.state.load_shape)
            self._recorder.record("forecast", feeder=head, peak_kw=max(message.kw, default=None))

    @cached_property
    def _loads(self) -> dict[str, Indices]:
        return feeder_loads(self._network)

    def _model_kw(self, head: str) -> float:
        return float(self._network.load_kw[self._loads[head]].sum()) * self._network.load_multiplier

    def _objection(self, head: str, message: LoadForecast) -> str:
        if head not in self._loads:
            return "that is no feeder head with load"
        if message.kw and not 1 / MOST_SHARE < max(message.kw) / max(self._model_kw(head), 1e-9) < MOST_SHARE:
            return f"it peaks at {max(message.kw):,.0f} kW, and the model has {self._model_kw(head):,.0f} kW"
        now_s = self._recorder.now_s + self._link.offset_s
        if message.at_s and not message.at_s[0] - DAY_S < now_s < message.at_s[-1]:
            return f"its times run from {message.at_s[0]:.0f} to {message.at_s[-1]:.0f} s, and it is {now_s:.0f} s now"
        return ""

    def _update(self) -> None:
        """Give the estimate a new forecast, if anything that it rests on has changed."""
        offset_s, now_s = round(self._link.offset_s), self._recorder.now_s
        told = {head: one for head, one in self._memory.forecasts.items() if one.at_s and head in self._loads}
        basis = self._time_of_day, offset_s, [(head, one.session, one.sequence) for head, one in told.items()]
        if basis == self._basis:
            return
        self._basis, clock = basis, self._clock(offset_s)
        feeders = tuple(
            FeederForecast(self._loads[head], np.subtract(one.at_s, offset_s), np.divide(one.kw, self._model_kw(head)))
            for head, one in told.items()
        )
        is_known = feeders or (clock and self._network.shapes)
        self._estimate.forecast = Forecast(self._network, clock, feeders) if is_known else None
        self._estimate.advance(now_s)

    def _clock(self, offset_s: float) -> TimeOfDay | None:
        """The field's word comes first. A simulator that gives none has no time of day."""
        zone = self._network.case.forecast.zone
        if self._time_of_day:
            try:
                return TimeOfDay.read(self._time_of_day, zone, "The field's time_of_day").shifted(offset_s)
            except InputError as error:
                self._recorder.notice("link", str(error), level="warning")
        is_wall = not self._link.simulated and UNIX_TIMES_S[0] < self._recorder.now_s < UNIX_TIMES_S[1]
        return TimeOfDay(0.0, True, zone) if is_wall else None
