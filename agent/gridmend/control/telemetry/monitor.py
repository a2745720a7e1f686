"""Watching the measurements between commands: for the size of the load, for overloads, and for a silent blackout."""

import math
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from gridmend.control.memory.whole import Memory
from gridmend.control.recorder import Recorder
from gridmend.control.telemetry.points import Points
from gridmend.control.telemetry.sequence import SequenceOfEvents
from gridmend.control.telemetry.state_estimate import StateEstimate
from gridmend.grid.limits.violation import is_beyond
from gridmend.grid.state import GridState

SAMPLE_S = 5.0
OVER_VOLTAGE_PU, OVER_LOADING = 0.003, 0.01  # less than this is within what the meters can tell
NO_FLOW_KW, SOME_LOAD_KW = 0.5, 20.0


@dataclass(frozen=True)
class MeterScan:
    at_s: float
    moved_s: float  # when a position had last changed
    kw: dict[str, float]


class LoadMonitor:
    def __init__(
        self, recorder: Recorder, memory: Memory, points: Points, events: SequenceOfEvents, estimate: StateEstimate
    ) -> None:
        self._recorder, self._memory, self._points, self._estimate = recorder, memory, points, estimate
        self._events = events
        self._readings = 0
        self._held: MeterScan | None = None
        self._used = MeterScan(-math.inf, -math.inf, {})
        self._changed_at_s = estimate.state.changed_at_s
        self._announced = (1.0, estimate.loads.curve.peak)
        self._relieved: dict[str, float] = {}  # each excess for which relief has been sought
        self._dark_since: dict[str, float] = {}

    def sample(self, settle_s: float) -> bool:
        """Correct the estimate from new readings. True if that shows an overload which the agent should relieve.

        A reading can lag the switching before it, or lead the trip after it. So one counts only if it came after the
        last change of position, and none has changed for `settle_s` on either side of the sample.
        """
        estimate, points, now_s = self._estimate, self._points, self._recorder.now_s
        if self._held and self._held.moved_s != points.moved_s:
            self._held = None
        if self._held is None and points.readings != self._readings and points.fresh:
            due_s = points.moved_s + settle_s if points.moved_s != self._used.moved_s else self._used.at_s + SAMPLE_S
            if not self._recorder.is_due(due_s):
                return False
            self._readings = points.readings
            self._held = MeterScan(
                now_s, points.moved_s, {name: kw for name, kw in points.kw.items() if name in points.fresh}
            )
        if self._held is None or not self._recorder.is_due(self._held.at_s + settle_s):
            return False
        state, cold = estimate.state, estimate.state.served & (estimate.state.out_s > 0)
        pickup = bool((cold & (state.changed_at_s != self._changed_at_s)).any())
        self._used, self._held, self._changed_at_s = self._held, None, state.changed_at_s
        if not estimate.loads.correct(state, self._used.kw, estimate.flow, pickup):
            return False
        self._announce()
        return self._is_overloaded()

    def infer_supply(self, settle_s: float) -> None:
        """Where a substation has no status point, every feeder head under it reading zero is a loss of supply."""
        state, points, now_s = self._estimate.state, self._points, self._recorder.now_s
        unseen = [name for name in state.network.sources if self.cannot_see(name)]
        if not state.lost and all(abs(kw) > NO_FLOW_KW for kw in points.kw.values()):
            self._dark_since.clear()
            return
        for name in unseen:
            readings = self._readings_under(name)
            if not readings or any(abs(kw) > NO_FLOW_KW for kw in readings):
                self._dark_since.pop(name, None)
                if readings and name in state.lost:
                    self.assume_supply(name, True)
            elif name not in state.lost and now_s >= self._dark_since.setdefault(name, now_s) + settle_s:
                self.assume_supply(name, False)

    def cannot_see(self, source: str) -> bool:
        return self._points.status[source].closed is None

    def assume_supply(self, source: str, has_supply: bool) -> None:
        self._events.infer(source, has_supply, self._dark_since.pop(source, self._recorder.now_s))
        self._recorder.wake_at(self._recorder.now_s)

    def _readings_under(self, source: str) -> list[float]:
        """Of the metered switches that this source feeds, or would, and that have load behind them."""
        state, points = self._estimate.state, self._points
        is_lost = source in state.lost
        behind_kw = load_behind(state.moved(False, lost=state.lost - {source}) if is_lost else state, source)
        # A feeder that has no reading may be live, and one whose breaker cannot be seen may have tripped.
        heads = [name for name in self._estimate.heads if behind_kw[name] > SOME_LOAD_KW]
        if not is_lost and not all(name in points.kw and points.status[name].good for name in heads):
            return []
        readings = {name: kw for name, kw in points.kw.items() if behind_kw[name] > SOME_LOAD_KW}
        # A zero may be left over from before the last switching.
        return [kw if name in points.fresh or state.lost else math.inf for name, kw in readings.items()]

    def _announce(self) -> None:
        loads, network = self._estimate.loads, self._estimate.network
        load_scale, total_kw = loads.load_scale, network.load_kw.sum()
        scale = 1.0 if load_scale is None or not total_kw else float(network.load_kw @ load_scale / total_kw)
        peak = loads.curve.peak
        if abs(scale - self._announced[0]) > 0.05 or abs(peak - self._announced[1]) > 0.1:
            self._announced = (scale, peak)
            self._recorder.notice("estimate", f"Load is {scale:.0%} of the model's, and cold load peaks at {peak:.2f}.")

    def _is_overloaded(self) -> bool:
        """Only where the agent has put load on another path: an overload in the normal state is not its to clear."""
        estimate = self._estimate
        state, flow = estimate.state, estimate.flow()
        if not (state.outaged & state.served).any() or not flow.converged:
            return False
        found = [
            one
            for one in estimate.exceeded(estimate.limits.waiving(self._memory.waivers, flow), state, flow)
            if is_beyond(one, OVER_VOLTAGE_PU, OVER_LOADING)
        ]
        excess: dict[str, float] = {one.kind: abs(one.value - one.limit) for one in reversed(found)}
        self._relieved = {kind: value for kind, value in self._relieved.items() if kind in excess}
        worse = [one for one in found if excess[one.kind] > 1.5 * self._relieved.get(one.kind, 0.0)]
        if worse:
            self._relieved |= excess
            self._recorder.notice("overload", f"The measurements put {worse[0]}.", level="alarm")
        return bool(worse)


def load_behind(state: GridState, source: str | None = None) -> defaultdict[str, float]:
    """The normal kW that each switch carries, from one source or from any."""
    network, supply = state.network, state.supply
    zone_kw = np.bincount(network.load_zones[:, 0], network.load_kw * state.served)
    behind_kw: defaultdict[str, float] = defaultdict(float)
    for zone in np.flatnonzero(zone_kw).tolist():
        if source in (None, supply.source[zone]):
            for name, _ in supply.upstream(zone):
                behind_kw[name] += zone_kw[zone]
    return behind_kw
