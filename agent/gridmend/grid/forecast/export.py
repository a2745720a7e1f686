"""The table that a historian exports: a column for each tag, or a row for each tag and time."""

import re
from collections import defaultdict
from datetime import tzinfo
from pathlib import Path
from typing import NamedTuple

from gridmend.errors import InputError
from gridmend.files import read_csv
from gridmend.grid.forecast.columns import numbers, wall_time, wall_times

MAX_ROWS = 500_000
_MOST_TITLE_ROWS = 50
_TAG = re.compile(r"(feeder|circuit|tag|point|device|name)([ _]?(name|id))?")
_VALUE = re.compile(r"(value|load|demand|[km]w|[km]va|amps)\b.*")
_UNIT = re.compile(r"\W*([km]?(w|var?)|a|amps|units?|[dmyhs]+(\W+[dmyhs]+)+)?\W*")
_QUALITY = re.compile(r"quality|status")
_BAD = ("bad", "uncertain", "invalid", "questionable", "stale", "false")


class Series(NamedTuple):
    wall_s: list[float]
    values: list[float | None]  # None for a bad one


def read_export(path: Path, zone: tzinfo | None) -> tuple[dict[str, Series], bool]:
    """Each tag's values, and whether their dates are known."""
    rows = [(line, cells) for line, cells in read_csv(path, MAX_ROWS) if not cells[0].startswith("#")]
    first, column = _first_time(path, rows, zone)
    headings = next((cells for _, cells in reversed(rows[:first]) if sum(map(bool, cells)) > 1 and _names(cells)), [])
    if not headings:
        raise InputError(f"{path}: line {rows[first][0]}: there is no row of headings above it.")
    body = [(line, cells + [""] * len(headings)) for line, cells in rows[first:] if cells != headings]
    for line, cells in body:
        if any(cells[len(headings) :]):
            raise InputError(f"{path}: line {line}: there are more cells than headings. Quote a cell with a comma.")
    has_two = ":" not in body[0][1][column] and re.fullmatch(r"\d\d?:\d\d.*", body[0][1][column + 1])
    stamps = [" ".join(cells[column : column + 1 + bool(has_two)]) for _, cells in body]
    times, has_dates = wall_times(stamps, zone)
    last = max((index for index, at_s in enumerate(times) if at_s is not None), default=0)  # totals may follow it
    if None in times[: last + 1]:
        bad = times.index(None)
        raise InputError(f'{path}: line {body[bad][0]}: "{stamps[bad][:40]}" is no time that can be read.')
    timed = [(at_s, cells) for at_s, (_, cells) in zip(times, body, strict=True) if at_s is not None]
    others = {
        name: index for index, name in enumerate(headings) if name and not column <= index <= column + bool(has_two)
    }
    return _by_tag(timed, others), has_dates


def _first_time(path: Path, rows: list[tuple[int, list[str]]], zone: tzinfo | None) -> tuple[int, int]:
    """The first row of data, and its column with a time. A title may have a time too, but no value beside it."""
    for index, (_, cells) in enumerate(rows[:_MOST_TITLE_ROWS]):
        for column, cell in enumerate(cells):
            is_time = wall_time(cell, zone) is not None or wall_time(cell, zone, day_first=True) is not None
            if is_time and any(_names(above) and len(above) >= len(cells) for _, above in rows[:index]):
                following = rows[index + 1 : index + 2]
                if not any(_names(below) for _, below in following):
                    return index, column
    raise InputError(f"{path}: no row below a row of headings has a time, such as 2026-07-14 18:00.")


def _names(cells: list[str]) -> bool:
    """Whether a row could be the headings. A row of units, or of data, is not."""
    words = [cell for cell in cells if not _UNIT.fullmatch(cell.lower())]
    return (
        bool(words)
        and not any(re.search(r"\d:\d\d", cell) for cell in cells)
        and numbers(cells[:1]) == [None]
        and sum(map(bool, cells)) > 1
    )


def _by_tag(rows: list[tuple[float, list[str]]], columns: dict[str, int]) -> dict[str, Series]:
    tag, value, quality = (
        next((index for name, index in columns.items() if kind.fullmatch(name.lower())), None)
        for kind in (_TAG, _VALUE, _QUALITY)
    )
    cells_of = defaultdict[str, list[tuple[float, str]]](list)
    for at_s, cells in rows:
        is_bad = quality is not None and cells[quality].lower().startswith(_BAD)
        named = {cells[tag]: value} if tag is not None and value is not None else columns
        for name, index in named.items():
            cells_of[name].append((at_s, "" if is_bad else cells[index]))
    return {
        name: Series([at_s for at_s, _ in own], numbers([cell for _, cell in own])) for name, own in cells_of.items()
    }
