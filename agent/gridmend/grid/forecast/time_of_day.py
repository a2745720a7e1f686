"""From the seconds of a plan or an agent to the time on the wall.

*Wall seconds* count from midnight, or from the start of 1970 where there is a date, as if clocks never changed.
"""

import re
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta, tzinfo

from gridmend.errors import InputError

DAY_S = 86400.0
_EPOCH = datetime(1970, 1, 1)
_FORM = re.compile(r"(?:(\d{4}-\d\d-\d\d)[ t]+)?(\d\d?)[:.](\d\d)(?::(\d\d)(?:\.\d+)?)? *([ap]m)? *(z|[+-]\d\d:?\d\d)?")


@dataclass(frozen=True)
class TimeOfDay:
    zero_s: float  # the time at 0 s: Unix time if it `has_date`, or else seconds after midnight
    has_date: bool
    zone: tzinfo | None = None  # by default, the computer's

    @classmethod
    def read(cls, text: object, zone: tzinfo | None, where: str) -> "TimeOfDay":
        """From "18:00" or "2026-07-14 18:00". A time that comes twice, as the clocks go back, is the first of them."""
        try:
            if not (form := _FORM.fullmatch(str(text).strip().lower())):
                raise ValueError
            day, hour, minute, second, half, offset = form.groups()
            if (half and not 1 <= int(hour) <= 12) or (offset and not day):
                raise ValueError
            hours = int(hour) % 12 + 12 * (half == "pm") if half else int(hour)
            moment = datetime.fromisoformat(
                f"{day or '1970-01-01'}T{hours:02}:{minute}:{second or '00'}{offset or ''}".upper()
            )
            if not day:
                return cls(wall_seconds(moment), has_date=False)
            clock = cls((moment if offset else moment.replace(tzinfo=zone)).timestamp(), True, zone)
            was_skipped = not offset and clock.wall_s(0) != wall_seconds(moment)
        except (ValueError, OverflowError, OSError):
            raise InputError(f'{where}: "{str(text)[:40]}" is no time such as 18:00 or 2026-07-14 18:00.') from None
        if was_skipped:
            raise InputError(f"{where}: there is no {hours:02}:{minute} on {day}, as the clocks go forward.")
        return clock

    def shifted(self, by_s: float) -> "TimeOfDay":
        """For a clock whose 0 s is this much later."""
        return replace(self, zero_s=self.zero_s + by_s)

    def wall_s(self, at_s: float) -> float:
        if not self.has_date:
            return self.zero_s + at_s
        return wall_seconds(datetime.fromtimestamp(self.zero_s + at_s, UTC).astimezone(self.zone))

    @property
    def iso(self) -> str:
        """The time at 0 s, as one word that `read` takes."""
        if self.has_date:
            return f"{datetime.fromtimestamp(self.zero_s, UTC):%Y-%m-%dT%H:%M:%SZ}"
        return f"{on_the_wall(self.zero_s):%H:%M:%S}"

    def text(self, at_s: float) -> str:
        return f"{on_the_wall(round(self.wall_s(at_s))):%H:%M}"


def wall_seconds(moment: datetime) -> float:
    return (moment.replace(tzinfo=None) - _EPOCH).total_seconds()


def on_the_wall(wall_s: float) -> datetime:
    return _EPOCH + timedelta(seconds=wall_s)
