"""Each feeder's shape, from a historian's record of its load. The record's peak is taken to be the model's load."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gridmend.errors import InputError, some, suggest
from gridmend.files import resolve
from gridmend.grid.forecast.export import Series, read_export
from gridmend.grid.forecast.forecast import STEP_S
from gridmend.grid.forecast.time_of_day import DAY_S, on_the_wall
from gridmend.grid.network import Floats, Network, short_name
from gridmend.grid.topology import feeder_loads

LONGEST_GAP_S = 3 * 3600.0  # that a straight line may bridge
_DAY_TIMES_S = np.arange(0, DAY_S, STEP_S)


@dataclass(frozen=True, eq=False)
class History:
    """At a date that it covers, the record itself. At any other, the highest that it has for that time of day."""

    wall_s: Floats
    factors: Floats
    highest: Floats  # at each of `_DAY_TIMES_S`
    has_dates: bool

    @property
    def arrays(self) -> tuple[Floats, ...]:
        return self.wall_s, self.factors

    def at(self, wall_s: float, has_date: bool) -> float:
        if has_date and self.has_dates and _covers(self.wall_s, np.array(wall_s)):
            return float(np.interp(wall_s, self.wall_s, self.factors))
        return float(np.interp(wall_s, _DAY_TIMES_S, self.highest, period=DAY_S))


def read_history(network: Network) -> tuple[dict[str, History], list[str]]:
    """By feeder head. With it, what had to be mended, as sentences."""
    case = network.case
    path = resolve(case.path.parent, case.forecast.history or "")
    tags, has_dates = read_export(path, case.forecast.zone)
    heads, histories, remarks = list(feeder_loads(network)), {}, list[str]()
    for head, tag in _tags_of(network, path, heads, list(tags)).items():
        histories[head], notes = _history(f"{path}: {tag}", tags[tag], has_dates)
        remarks += (f"{path.name}: {note}" for note in notes)
    if lacking := [head for head in heads if head not in histories]:
        remarks.append(f"{path.name} has nothing for {some(lacking)}.")
    return histories, list(dict.fromkeys(remarks))


def _tags_of(network: Network, path: Path, heads: list[str], tags: list[str]) -> dict[str, str]:
    """A tag is a feeder's if `forecast.columns` says so, or if it holds the name of the feeder's head."""
    spelling, found = {tag.lower(): tag for tag in tags}, {}
    for device, tag in network.case.forecast.columns.items():
        where = f"{network.case.path}: forecast.columns"
        if (head := network.device(device, where)) not in heads:
            raise InputError(f"{where}: {head} is no feeder head. Those are {some(heads, 8)}.")
        if tag.strip().lower() not in spelling:
            raise InputError(f'{where}: {path.name} has no "{tag}".{suggest(tag, tags)}')
        found[head] = spelling[tag.strip().lower()]
    for head in (head for head in heads if head not in found):
        name = "[-_ ]".join(map(re.escape, re.split("[-_]", short_name(head))))
        exact = [tag for tag in tags if re.fullmatch(rf"(line\.)?{name}", tag.lower())]
        fitting = exact or [tag for tag in tags if re.search(rf"(?<![^\W_]){name}(?![^\W_])", tag.lower())]
        if len(fitting) > 1:
            raise InputError(f"{path}: {some(fitting)} could each be the load of {head}. Choose in forecast.columns.")
        found |= dict.fromkeys([head] * len(fitting), "".join(fitting))
    if not found:
        known = f"none of {some(tags, 8)} names a feeder head, such as {some(heads)}"
        raise InputError(f"{path}: {known}. Match them in forecast.columns.")
    return found


def _history(where: str, series: Series, has_dates: bool) -> tuple[History, list[str]]:
    good = [(at_s, value) for at_s, value in zip(series.wall_s, series.values, strict=True) if value is not None]
    if not any(value for _, value in good):
        raise InputError(f"{where} has no number but 0.")
    written_s, values = np.array(good, dtype=float).T
    values = values * (-1 if np.median(values) < 0 else 1)  # some meters count towards the bus
    wall_s, place, counts = np.unique(written_s, return_inverse=True, return_counts=True)
    factors = np.zeros(len(wall_s))
    np.maximum.at(factors, place, values / values.max())
    notes = list(_oddities(wall_s, counts, has_dates))
    notes += ["Load below zero is taken as none."] * bool((values < 0).any())
    return History(wall_s, factors, _highest(where, wall_s, factors), has_dates), notes


def _highest(where: str, wall_s: Floats, factors: Floats) -> Floats:
    highest = np.full(len(_DAY_TIMES_S), np.nan)
    times_s = np.arange(np.ceil(wall_s[0] / STEP_S), wall_s[-1] // STEP_S + 1) * STEP_S
    times_s = np.concatenate([times_s[_covers(wall_s, times_s)], wall_s])
    slots = np.rint(times_s / STEP_S).astype(np.intp) % len(highest)
    np.fmax.at(highest, slots, np.interp(times_s, wall_s, factors))
    known_s = _DAY_TIMES_S[~np.isnan(highest)]
    gaps_s = np.diff(known_s, append=known_s[0] + DAY_S)
    if gaps_s.max() > LONGEST_GAP_S:
        from_s = known_s[gaps_s.argmax()]
        span = f"{on_the_wall(from_s):%H:%M} and {on_the_wall(from_s + gaps_s.max()):%H:%M}"
        raise InputError(f"{where} has no value between {span} on any day. A shape needs a whole day.")
    return np.asarray(np.interp(_DAY_TIMES_S, known_s, highest[~np.isnan(highest)], period=DAY_S))


def _covers(wall_s: Floats, times_s: Floats) -> np.ndarray:
    after = np.searchsorted(wall_s, times_s).clip(1, len(wall_s) - 1)
    is_inside = (wall_s[0] <= times_s) & (times_s <= wall_s[-1])
    return np.asarray(is_inside & (wall_s[after] - wall_s[after - 1] <= LONGEST_GAP_S))


def _oddities(wall_s: Floats, counts: np.ndarray, has_dates: bool) -> Iterator[str]:
    def text(at_s: float) -> str:
        return f"{on_the_wall(at_s):%Y-%m-%d %H:%M}" if has_dates else f"{on_the_wall(at_s):%H:%M}"

    if twice := [text(at_s) for at_s in wall_s[counts > 1].tolist()]:
        yield f"It has {some(twice, 2)} twice, as when the clocks go back. The higher value counts."
    gaps_s = np.diff(wall_s)
    is_gap = (gaps_s > 1.5 * np.median(gaps_s)) & (gaps_s >= 3600) if len(gaps_s) else np.zeros(0, dtype=bool)
    if spans := [f"{text(wall_s[at])} to {text(wall_s[at + 1])}" for at in np.flatnonzero(is_gap).tolist()]:
        yield f"It has no value from {some(spans, 2)}, as when the clocks go forward. That is filled in."
