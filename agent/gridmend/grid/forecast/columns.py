"""The times and the numbers of a historian's export, as its locale writes them."""

import math
import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta, tzinfo
from statistics import median

from dateutil import parser

from gridmend.grid.forecast.time_of_day import DAY_S, wall_seconds

_HAS_TIME = re.compile(r"\d:\d\d|^\d{1,4}[-/.]\w{1,9}[-/.]\d{2,4}$")
_DAY_OR_MONTH_FIRST = re.compile(r"\d\d?([-/.])\d\d?\1\d\d")
_MIDNIGHT = re.compile(r"(?<![\d:+-])24:00")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}(?:\1\d{3})*")
_NO_DATE = datetime(1970, 1, 1)
_EXCEL_DAYS, _EXCEL_1970 = (20_000, 80_000), 25_569  # a spreadsheet counts days from 1900
_UNIX_S = 5e8, 5e9


def wall_times(cells: Sequence[str], zone: tzinfo | None) -> tuple[list[float | None], bool]:
    """Wall seconds, or None for a cell that is no time. And whether the dates are known.

    01/02/2026 is read in whichever order makes sense of more rows, or else keeps them closer together.
    """
    orders = (True, False) if any(map(_DAY_OR_MONTH_FIRST.match, cells)) else (False,)
    readings = [[wall_time(cell, zone, day_first) for cell in cells] for day_first in orders]

    def doubt(times: list[float | None]) -> tuple[int, float]:
        known = [at_s for at_s in times if at_s is not None] or [0.0]
        return times.count(None), max(known) - min(known)

    best = min(readings, key=doubt)
    is_sure = all(other == best or doubt(other) != doubt(best) for other in readings)
    return best, is_sure and any(at_s is not None and at_s > DAY_S for at_s in best)


def wall_time(cell: str, zone: tzinfo | None, day_first: bool = False) -> float | None:
    """A time with an offset is put on the local clock. One without is taken to be on it."""
    with suppress(ValueError, OverflowError, OSError):
        moment = _moment(cell, day_first) if _HAS_TIME.search(cell) else _counted(float(cell.replace(",", ".")))
        return round(wall_seconds(moment.astimezone(zone) if moment.tzinfo else moment))
    return None


def _moment(cell: str, day_first: bool) -> datetime:
    if _MIDNIGHT.search(cell):
        return _moment(_MIDNIGHT.sub("00:00", cell), day_first) + timedelta(days=1)
    with suppress(ValueError):
        return datetime.fromisoformat(cell)
    is_numeric = bool(_DAY_OR_MONTH_FIRST.match(cell))
    with warnings.catch_warnings(action="ignore"):  # of a zone's letters, which say only that the time is local
        moment: datetime = parser.parse(cell, default=_NO_DATE, dayfirst=day_first and is_numeric)
    if is_numeric and int(re.split(r"\D", cell)[0]) != (moment.day if day_first else moment.month):
        raise ValueError("the parser has fallen back on the other order")
    return moment


def _counted(count: float) -> datetime:
    if _EXCEL_DAYS[0] < count < _EXCEL_DAYS[1]:
        return _NO_DATE + timedelta(days=count - _EXCEL_1970)
    for unix_s in (count, count / 1e3):
        if _UNIX_S[0] < unix_s < _UNIX_S[1]:
            return datetime.fromtimestamp(unix_s, UTC)
    raise ValueError("no time")


def numbers(cells: Sequence[str]) -> list[float | None]:
    """None for a cell such as "Bad Input". Whether 1,234 is over a thousand shows from the cells beside it."""
    texts = [re.sub(r"[\s'’]|(?<=\d)\s*(?:[km]?(?:w|va)|a|%)$", "", cell.lower()).replace("−", "-") for cell in cells]
    values = [_number(text) for text in texts]
    unsure = [
        index for index, text in enumerate(texts) if _GROUPED.fullmatch(text) and len(re.findall("[.,]", text)) == 1
    ]
    others = [abs(values[index] or 0) for index in set(range(len(texts))).difference(unsure) if values[index]]
    if unsure and others and median(others) > 30 * median(abs(values[index] or 0) for index in unsure):
        for index in unsure:
            values[index] = 1e3 * (values[index] or 0)
    return values


def _number(text: str) -> float | None:
    marks = re.findall("[.,]", text)
    if len(marks) > 1:  # the last is the decimal one, unless all are alike
        text = text.replace(marks[0], "")
    with suppress(ValueError):
        return value if math.isfinite(value := float(text.replace(",", "."))) and "_" not in text else None
    return None
