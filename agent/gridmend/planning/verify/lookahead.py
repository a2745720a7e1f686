"""Whether a configuration keeps the limits as the load changes, and until when.

A span of times is tried all at once, with each load at its most and PV at its least, and then the other way round. If
both hold, so does every time in it. If not, the span is halved. So it is if they hold only by being no worse than the
normal configuration, as that says nothing of the times between.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gridmend.grid.cold_load import cold_factor
from gridmend.grid.flow import Controls
from gridmend.grid.forecast.forecast import Forecast
from gridmend.grid.forecast.time_of_day import DAY_S
from gridmend.grid.limits.dead_bands import TapPlay
from gridmend.grid.limits.operating import OperatingLimits
from gridmend.grid.limits.violation import is_beyond, worst_of
from gridmend.grid.network import Floats
from gridmend.grid.state import GridState
from gridmend.planning.plan import Holds, Situation
from gridmend.planning.verify.verification import OperatingPoint, Verifier, expected_demand

_SAME = 1e-4  # factors that differ by less give the same power flow
_MINUTE_S = 60.0


class Loading(NamedTuple):
    """Of one time, or with a line for each of several. All are multiples of the model's power."""

    demand: Floats  # what each load would draw if it were served
    load_shape: Floats
    der_shape: Floats

    def extreme(self, span: slice, heavy: bool) -> "Loading":
        loads, units = (np.max, np.min) if heavy else (np.min, np.max)
        demand, load_shape, der_shape = (part[span] for part in self)
        return Loading(loads(demand, axis=0), loads(load_shape, axis=0), units(der_shape, axis=0))

    def is_within(self, other: "Loading", heavy: bool) -> bool:
        sign = 1 if heavy else -1
        more_load, more_sun = sign * (self.demand - other.demand), sign * (self.der_shape - other.der_shape)
        return bool((more_load <= _SAME).all() and (more_sun >= -_SAME).all())


class Lookahead:
    """What the normal configuration would exceed at the same time is excused. So is what `excused` would."""

    def __init__(
        self, verifier: Verifier, situation: Situation, forecast: Forecast, excused: OperatingPoint | None = None
    ) -> None:
        self._verifier, self._situation, self.forecast, self._excused = verifier, situation, forecast, excused
        self.limits, self.slack = verifier.as_written, (0.0, 0.0)  # the slack is in pu, and as a share of a limit
        self._references: dict[tuple[bool, bytes], OperatingPoint] = {}

    def failure(self, end: OperatingPoint, for_s: float, share: Floats | None = None) -> OperatingPoint | None:
        """The heaviest time at which the positions of this point break a limit, if there is one.

        With a `share` of each load it is a proposal, whose pickups are not yet timed, and so are taken to be warm.
        """
        times_s = self.forecast.times_s(end.state.at_s, end.state.at_s + for_s)
        return _Trial(self, end, share, is_strict=True).first_failure(times_s, heaviest_first=True)

    def failure_in_a_wait(self, points: Sequence[OperatingPoint]) -> OperatingPoint | None:
        """The load may also rise past a limit between two steps, while the second waits for cold load to decay."""
        for point, following in pairwise(points):
            if following.state.at_s - point.state.at_s >= _MINUTE_S and point.step and point.step.is_command:
                times_s = self.forecast.times_s(point.state.at_s, following.state.at_s)[:-1]
                if failure := _Trial(self, point, None, is_strict=True).first_failure(times_s):
                    return failure
        return None

    def holds(self, end: OperatingPoint, now_s: float, for_s: float = DAY_S) -> Holds:
        """To the minute, and with each regulator where the power flow leaves it."""
        forecast, trial, from_s = self.forecast, _Trial(self, end, None, is_strict=False), end.state.at_s
        until_s, times_s = from_s + for_s, forecast.times_s(from_s, from_s + for_s)
        if not (failure := trial.first_failure(times_s)):
            text = f"It holds for the next {for_s / 3600:g} h, as far as was looked."
            return Holds(until_s, forecast.clock.text(until_s) if forecast.clock else "", "", "", text)
        from_s = max([from_s, *(at_s for at_s in times_s if at_s < failure.state.at_s)])
        minutes_s = forecast.times_s(from_s, failure.state.at_s, _MINUTE_S)
        failure = trial.first_failure(minutes_s) or failure
        until_s = max([from_s, *(at_s for at_s in minutes_s if at_s < failure.state.at_s)])
        worst = worst_of(failure.violations)
        then = f"the load would put {worst}" if worst else failure.flow.failure
        limit, element = (worst.kind, worst.element) if worst else ("collapse", "")
        text = f"It holds until {forecast.text(until_s, now_s)}. After that, {then}."
        return Holds(until_s, forecast.clock.text(until_s) if forecast.clock else "", limit, element, text)

    def loading(self, state: GridState, times_s: Sequence[float], is_warm: bool) -> Loading:
        """With a line for each time."""
        situation, case = self._situation, state.network.case
        margin = (situation.options or case.planning).margin
        scale = 1.0 if situation.load_scale is None else situation.load_scale
        load_shape, der_shape = map(np.array, zip(*map(self.forecast.factors, times_s), strict=True))
        demand = scale * (1 + margin * (state.restored | ~state.served)) * load_shape
        cold = np.flatnonzero(state.served & (state.out_s > 0) & (not is_warm))
        since_s = np.subtract.outer(times_s, state.changed_at_s[cold])
        demand[:, cold] *= cold_factor(situation.cold_load or case.cold_load, state.out_s[cold], since_s)
        return Loading(demand, load_shape, der_shape)

    def solve(self, end: OperatingPoint, share: Floats, loading: Loading, is_strict: bool) -> OperatingPoint:
        """`is_strict` asks for the band to hold on any tap on which a regulator could rest, if that of `end` does."""
        state, demand = self._at(end.state, loading), share * loading.demand
        flow = self._verifier.power_flow.solve(state, demand, end.flow.controls)
        limits = replace(self.limits, tap_play=end.operating_limits.tap_play if is_strict else None)
        point = OperatingPoint(None, state, demand, flow, limits, ahead=loading.demand).judged_by(limits)
        for is_normal, reference in self._references_for(loading, is_strict) if point.violations else ():
            point = point.judged_by(_excusing(point.operating_limits, reference, slight=is_normal))
            if not point.violations:
                break
        return replace(point, violations=tuple(one for one in point.violations if is_beyond(one, *self.slack)))

    def _references_for(self, loading: Loading, is_strict: bool) -> Iterator[tuple[bool, OperatingPoint]]:
        """Each with whether it is the normal configuration."""
        verifier = self._verifier
        configurations = [(verifier.normal, self._normal_controls)]
        if self._excused and (is_strict or not self._excused.state.restored.any()):  # or `holds` would hide an overload
            configurations.append((self._excused.state, self._excused.flow.controls))
        for index, (state, controls) in enumerate(configurations):
            key = bool(index), np.concatenate(loading[1:]).tobytes()
            if key not in self._references:
                then = replace(self._at(state, loading), out_s=np.zeros_like(state.out_s))
                demand = expected_demand(self._situation, then)
                flow = verifier.power_flow.solve(then, demand, controls)
                self._references[key] = OperatingPoint(None, then, demand, flow, verifier.as_written)
            if self._references[key].flow.converged:
                yield not index, self._references[key]

    @cached_property
    def _normal_controls(self) -> Controls:
        """As they would stand now. Where a tap comes to rest later depends on that."""
        return self._verifier.as_normal(self._situation, self._situation.state).flow.controls

    def _at(self, state: GridState, loading: Loading) -> GridState:
        """With every unit that is live reconnected."""
        ready_s = np.where(state.der_ready_s < np.inf, -np.inf, np.inf)
        forecast = replace(self.forecast, fixed=(loading.load_shape, loading.der_shape))
        return replace(state, forecast=forecast, der_ready_s=ready_s)


class _Trial:
    """One configuration. It remembers what has held and what has not."""

    def __init__(self, lookahead: Lookahead, end: OperatingPoint, share: Floats | None, is_strict: bool) -> None:
        self._lookahead, self._end, self._is_strict, self._is_warm = lookahead, end, is_strict, share is not None
        self._share: Floats = np.where(end.state.served, 1.0 if share is None else share, 0.0)
        self._held: list[Loading] = []
        self._doubtful: list[tuple[Loading, OperatingPoint]] = []

    def first_failure(self, times_s: list[float], heaviest_first: bool = False) -> OperatingPoint | None:
        if not times_s:
            return None
        state = self._end.state
        loading = self._lookahead.loading(state, times_s, self._is_warm)
        if heaviest_first:
            order = np.argsort(-(loading.demand @ (state.network.load_kw * self._share)).round(3), kind="stable")
            times_s, loading = [times_s[index] for index in order], Loading(*(part[order] for part in loading))
        spans: list[tuple[slice, tuple[bool, ...]]] = [(slice(0, len(times_s)), (True, False))]
        while spans:
            span, sides = spans.pop()
            doubts = {heavy: point for heavy in sides if (point := self._try(loading.extreme(span, heavy), heavy))}
            if doubts and span.stop - span.start > 1:
                middle = (span.start + span.stop) // 2
                spans += [(slice(middle, span.stop), tuple(doubts)), (slice(span.start, middle), tuple(doubts))]
            elif point := next((point for point in doubts.values() if not point.ok), None):
                return replace(point, state=point.state.at(times_s[span.start]))
        return None

    def _try(self, loading: Loading, heavy: bool) -> OperatingPoint | None:
        """The point, unless it vouches for every lesser loading."""
        if any(loading.is_within(other, heavy) for other in self._held):
            return None
        for other, point in self._doubtful:
            if loading.is_within(other, True) and loading.is_within(other, False):
                return point
        point = self._lookahead.solve(self._end, self._share, loading, self._is_strict)
        is_excused = point.operating_limits.loading is not self._lookahead.limits.loading
        if point.ok and not (is_excused and self._is_strict):
            self._held.append(loading)
            return None
        self._doubtful.append((loading, point))
        return point


def _excusing(limits: OperatingLimits, reference: OperatingPoint, slight: bool) -> OperatingLimits:
    """A regulator that stands where it does in the reference has not been moved by the plan."""
    play = limits.tap_play and TapPlay(limits.tap_play.dead_bands, reference.flow.controls)
    return replace(limits.excusing(reference.state, reference.flow, slight), tap_play=play)
