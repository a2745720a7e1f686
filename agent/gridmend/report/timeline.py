"""The event against time: who is out, and which feeder carries the load that came back."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gridmend.display.drawing.diagram import feeder_of_loads
from gridmend.report.record import GridFigures, Restoration

DECAY_CONSTANTS = 3  # after which cold load counts as gone
FILL = 80  # moments that follow the cold-load curve where nothing was sampled


@dataclass(frozen=True)
class TimelinePoint:
    at_s: float
    served_kw: float  # loads count at their normal kW
    out_kw: float
    restored_kw: float
    picked_up_kw: dict[str, float]  # restored load, by the feeder that now carries it
    cold_kw: dict[str, float]  # what that load draws on top, by the case's curve
    reading: GridFigures | None  # None where only the model speaks


def settled_s(record: Restoration) -> float:
    """When the cold load of the last pickup has all but gone."""
    last, curve = record.states[-1], record.network.case.cold_load
    if not (last.demand() > 1).any():
        return max(record.end_s, last.at_s + 60 if record.entries else record.begin_s + 60)
    return max(record.end_s, last.at_s + curve.delay_s + DECAY_CONSTANTS * curve.decay_s)


def timeline(record: Restoration) -> list[TimelinePoint]:
    """A moment for each sample and step, and more past the end of the record until cold load has gone."""
    # A trip is journalled at its lockout, so a sample in between does not count it yet.
    readings = {(s.at_s, max(s.steps, record.steps_until(s.at_s - 1e-6))): s.reading for s in record.samples}
    instants = {*readings, *((entry.step.at_s, count) for count, entry in enumerate(record.entries, 1))}
    unsampled_s = record.end_s if record.samples else record.begin_s
    if settled_s(record) > unsampled_s:
        times = np.linspace(unsampled_s, settled_s(record), FILL)[1:].tolist()
        instants |= {(at_s, record.steps_until(at_s)) for at_s in times}
    return list(_moments(record, sorted(instants), readings))


def _moments(
    record: Restoration, instants: list[tuple[float, int]], readings: dict[tuple[float, int], GridFigures]
) -> Iterator[TimelinePoint]:
    kw, shown, carried = record.network.load_kw, -1, {}
    for at_s, count in instants:
        state = record.states[count].at(at_s)
        if count != shown:
            shown, feeder, back = count, feeder_of_loads(state), state.outaged & state.served
            carried = {str(name): back & (feeder == name) for name in np.unique(feeder[back])}
        extra_kw = kw * (state.demand() - 1) if carried else kw
        yield TimelinePoint(
            at_s,
            served_kw=float(kw[state.served].sum()),
            out_kw=float(kw[(state.outaged | state.blinking) & ~state.served].sum()),
            restored_kw=state.restored_kw,
            picked_up_kw={name: float(kw[loads].sum()) for name, loads in carried.items()},
            cold_kw={name: float(extra_kw[loads].sum()) for name, loads in carried.items()},
            reading=readings.get((at_s, count)),
        )
