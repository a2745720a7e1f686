"""Watching the load ahead while a fault waits for its repair: a warning first, and then relief before the overload."""

import math
from dataclasses import replace
from functools import cached_property

from gridmend.control.memory.whole import Memory
from gridmend.control.recorder import Recorder
from gridmend.control.telemetry.monitor import OVER_LOADING, OVER_VOLTAGE_PU
from gridmend.control.telemetry.state_estimate import StateEstimate
from gridmend.grid.forecast.forecast import Forecast
from gridmend.planning.plan import Holds, Situation
from gridmend.planning.verify.lookahead import Lookahead
from gridmend.planning.verify.verification import OperatingPoint, Verifier

WARN_S = 3600.0  # before a limit would be exceeded
LEAD_S = 600.0  # before that, load is moved
LEAST_HOLD_S = 2 * LEAD_S  # of any plan, or else relief would undo it at once
LOOK_S = 300.0


class Outlook:
    def __init__(self, recorder: Recorder, memory: Memory, estimate: StateEstimate) -> None:
        self._recorder, self._memory, self._estimate = recorder, memory, estimate
        self.text = ""  # the warning that is in force
        self._next_s = -math.inf
        self._warned: tuple[str, str] | None = None  # of this limit and element
        self._relieved: object = None

    def look(self) -> bool:
        """Call this between commands. True if load must be moved now."""
        state, now_s = self._estimate.state, self._recorder.now_s
        is_abnormal = state.closed - self._estimate.normal.closed or state.started
        if not (state.forecast and is_abnormal and (state.outaged & state.served).any()):
            self.text, self._warned, self._next_s = "", None, -math.inf
            return False
        if not self._recorder.is_due(self._next_s):
            return False
        holds = self._holds(state.forecast)
        self.text, self._next_s = holds.text * bool(holds.limit), now_s + LOOK_S
        limit = (holds.limit, holds.element) if holds.limit else None
        is_due = bool(limit) and holds.until_s <= now_s + LEAD_S
        is_new = is_due and self._relieved != (limit, state.closed, state.shed)
        if is_new:
            self._recorder.notice("overload", f"Moving load ahead of an overload. {holds.text}", level="alarm")
        elif limit and limit != self._warned:
            self._recorder.notice("overload", f"An overload is ahead. {holds.text}", level="warning")
        if limit and not is_due:
            self._next_s = min(self._next_s, holds.until_s - LEAD_S)
        self._warned = limit
        self._recorder.wake_at(self._next_s)
        self._relieved = (limit, state.closed, state.shed) if is_due else None
        return is_new

    @cached_property
    def _verifier(self) -> Verifier:
        return Verifier(self._estimate.power_flow)

    def _holds(self, forecast: Forecast) -> Holds:
        """At the estimated load with no margin, and as lenient as the alarm for a measured overload."""
        estimate, state = self._estimate, self._estimate.state
        options = estimate.network.case.planning.model_copy(update={"margin": 0.0})
        situation = Situation(
            state,
            load_scale=estimate.loads.load_scale,
            cold_load=estimate.loads.curve,
            options=options,
            waivers=self._memory.waivers,
        )
        lookahead = Lookahead(self._verifier, situation, forecast)
        lookahead.limits = replace(estimate.limits, reach=None).waiving(situation.waivers, estimate.flow())
        lookahead.slack = OVER_VOLTAGE_PU, OVER_LOADING
        now = OperatingPoint(None, state, estimate.loads.demand(state), estimate.flow(), lookahead.limits)
        return lookahead.holds(now, state.at_s, WARN_S)
