"""The times of a report: as the record's own clock counts them, and as the time of day."""

from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Any

from gridmend.control.telemetry.load_ahead import UNIX_TIMES_S
from gridmend.errors import InputError
from gridmend.grid.forecast.forecast import Forecast
from gridmend.grid.forecast.time_of_day import DAY_S, TimeOfDay, on_the_wall
from gridmend.grid.network import Network
from gridmend.grid.state import GridState

_EARLY_S = 1e-4  # a time that is short of a whole second by less than the CSV shows counts as that second


@dataclass(frozen=True)
class Clock:
    """A simulator counts from zero, and may say what time of day that is. A field in service keeps Unix time."""

    day: TimeOfDay | None = None

    def time(self, at_s: float, exact: bool = False) -> str:
        """The `at_s` of the CSV files, to the second, or if `exact` to the millisecond."""
        if self.day and at_s > UNIX_TIMES_S[0]:
            return self.time_of_day(at_s, exact)
        whole_s, fraction = _split(abs(at_s), exact)
        minutes, seconds = divmod(whole_s, 60)
        return f"{'−' * (at_s < 0)}{minutes // 60}:{minutes % 60:02}:{seconds:02}{fraction}"

    def time_of_day(self, at_s: float, exact: bool = False) -> str:
        """With the date, if that is known. Empty if the record has no time of day."""
        if not self.day:
            return ""
        whole_s, fraction = _split(self.day.wall_s(at_s), exact)
        moment = on_the_wall(whole_s)
        return (f"{moment:%Y-%m-%d %H:%M:%S}" if self.day.has_date else f"{moment:%H:%M:%S}") + fraction

    def stamp(self, stamp_s: float) -> str:
        """A device's own, whose clock may be wrong by any amount."""
        if not UNIX_TIMES_S[0] < stamp_s < UNIX_TIMES_S[1]:
            return f"{stamp_s:.3f} s"
        return Clock(TimeOfDay(0.0, True, self.day.zone if self.day else None)).time_of_day(stamp_s, exact=True)

    def both(self, at_s: float) -> str:
        time, of_day = self.time(at_s), self.time_of_day(at_s)
        return f"{time} ({of_day})" if of_day not in ("", time) else time

    def zone(self, at_s: float) -> str:
        if not (self.day and self.day.has_date):
            return ""
        return f"{datetime.fromtimestamp(self.day.zero_s + at_s, UTC).astimezone(self.day.zone):%Z}"

    def chart_offset_s(self, begin_s: float) -> float:
        """What to add to a time for a chart's axis: seconds after the first midnight, or else the time as it is."""
        return self.day.wall_s(begin_s) % DAY_S - begin_s if self.day else 0.0


def _split(time_s: float, exact: bool) -> tuple[int, str]:
    """Whole seconds, and what to write after them."""
    if not exact:
        return int(time_s + _EARLY_S), ""
    whole_s, milliseconds = divmod(round(time_s * 1000), 1000)
    return whole_s, f".{milliseconds:03}"


class FieldTime:
    """Finds the field's time of day in a journal."""

    def __init__(self, network: Network) -> None:
        self._zone = network.case.forecast.zone
        self.day: TimeOfDay | None = None  # on the field's clock
        self._field_ahead_s = 0.0
        self._is_unix = False

    def read(self, at_s: float, kind: str, payload: dict[str, Any]) -> None:
        self._is_unix = UNIX_TIMES_S[0] < at_s < UNIX_TIMES_S[1]
        for message in payload["messages"] if kind == "input" and not self.day else ():
            if message["kind"] == "telemetry" and message.get("time_of_day"):
                with suppress(InputError):  # the agent has warned of it
                    self.day = TimeOfDay.read(message["time_of_day"], self._zone, "time_of_day")
                    self._field_ahead_s = round(message["time_s"] - at_s)

    def by_agents_clock(self) -> TimeOfDay | None:
        if self.day:
            return self.day.shifted(self._field_ahead_s)
        return TimeOfDay(0.0, True, self._zone) if self._is_unix else None


def normal_state(network: Network, day: TimeOfDay | None) -> GridState:
    """Its loads follow their shapes, so that cold load is that of the time of day."""
    return replace(GridState.normal(network), forecast=Forecast(network, day) if day and network.shapes else None)
