"""The record against time: who is out, and which feeder carries the load that came back."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gridmend.display.drawing.diagram import feeder_of_loads
from gridmend.grid.network import Mask
from gridmend.grid.state import GridState
from gridmend.report.record import GridFigures, Load, Restoration, load_out

DECAY_CONSTANTS = 3  # after which cold load counts as gone
FILL = 80  # points that follow the cold-load curve where nothing was sampled
_JUST_BEFORE_S = 1e-6


@dataclass(frozen=True)
class TimelinePoint:
    at_s: float
    served: Load
    out: Load
    restored: Load
    picked_up_kw: dict[str, float]  # restored load, by the feeder that now carries it
    cold_kw: dict[str, float]  # drawn on top of normal, by feeder
    reading: GridFigures | None  # None where only the model speaks
    is_projected: bool  # past the end of the record, or at the edge of a reclose, where an earlier reading stands in


class _Instant(NamedTuple):
    at_s: float
    is_after: bool  # False for the instant just before a recloser moves
    steps: int


def settled_s(record: Restoration) -> float:
    """When the cold load of the last pickup has all but gone."""
    last, curve = record.states[-1], record.network.case.cold_load
    if not (last.demand() > 1).any():
        return max(record.end_s, last.at_s + 60 if record.entries else record.begin_s + 60)
    return max(record.end_s, last.at_s + curve.delay_s + DECAY_CONSTANTS * curve.decay_s)


def timeline(record: Restoration) -> list[TimelinePoint]:
    """A point for each sample, step and reclose, and more past the end of the record until cold load has gone."""

    def steps_before(at_s: float) -> int:
        return record.steps_until(at_s - _JUST_BEFORE_S)

    # A trip is journalled at its lockout, so a sample in between does not count it yet.
    readings = {_Instant(s.at_s, True, max(s.steps, steps_before(s.at_s))): s.reading for s in record.samples}
    edges_s = {at_s for reclosing in record.reclosings for at_s in (reclosing.from_s, reclosing.to_s)}
    instants = {*readings, *(_Instant(entry.step.at_s, True, count) for count, entry in enumerate(record.entries, 1))}
    instants |= {_Instant(at_s, is_after, steps_before(at_s)) for at_s in edges_s for is_after in (False, True)}
    unsampled_s = record.end_s if record.samples else record.begin_s
    if settled_s(record) > unsampled_s:
        times = np.linspace(unsampled_s, settled_s(record), FILL)[1:].tolist()
        instants |= {_Instant(at_s, True, record.steps_until(at_s)) for at_s in times}
    return list(_points(record, sorted(instants), readings, edges_s))


def _points(
    record: Restoration, instants: list[_Instant], readings: dict[_Instant, GridFigures], edges_s: set[float]
) -> Iterator[TimelinePoint]:
    network, shown, cold_load = record.network, None, _ColdLoad()
    latest: dict[tuple[int, frozenset[str]], GridFigures] = {}  # by the count of steps, and the reclosers that are open
    for instant in instants:
        at_s = instant.at_s
        positions = instant.steps, record.reclosers_open(at_s if instant.is_after else at_s - _JUST_BEFORE_S)
        if positions != shown:
            shown, lasting = positions, record.states[instant.steps]
            state = lasting.moved(False, closed=lasting.closed - positions[1]) if positions[1] else lasting
            feeder, back = feeder_of_loads(state), state.outaged & state.served
            interrupted = back | (state.blinked & state.served)
            carried = {str(name): interrupted & (feeder == name) for name in np.unique(feeder[interrupted])}
            picked_up = {name: Load.of(network, loads & back).kw for name, loads in carried.items()}
            loads = Load.of(network, state.served), load_out(state), Load.of(network, back)
        if reading := readings.get(instant):
            latest[positions] = reading
        stand_in = latest.get(positions) if not reading and at_s in edges_s else None
        yield TimelinePoint(
            at_s,
            *loads,
            picked_up_kw={name: kw for name, kw in picked_up.items() if kw},
            cold_kw=cold_load.by_feeder(state.at(at_s), carried, reading.cold_kw if reading else None),
            reading=reading or stand_in,
            is_projected=at_s > record.end_s or stand_in is not None,
        )


class _ColdLoad:
    """The case's curve at the time of day, scaled to the latest total that the record holds."""

    def __init__(self) -> None:
        self._scale = 1.0

    def by_feeder(self, state: GridState, carried: dict[str, Mask], recorded_kw: float | None) -> dict[str, float]:
        if not carried:
            return {}
        warm_kw = state.network.load_kw * state.load_shape
        extra_kw = warm_kw * (state.demand() - 1)
        by_curve = {name: float(extra_kw[loads].sum()) for name, loads in carried.items()}
        if recorded_kw is not None and sum(by_curve.values()) < 1e-3:  # the field may have some that the case does not
            warm = {name: float(warm_kw[loads].sum()) for name, loads in carried.items()}
            return {name: recorded_kw * kw / (sum(warm.values()) or 1) for name, kw in warm.items()}
        if recorded_kw is not None:
            self._scale = recorded_kw / sum(by_curve.values())
        return {name: self._scale * kw for name, kw in by_curve.items()}
