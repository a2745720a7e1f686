"""Whether a configuration keeps the limits as the load changes, and until when.

A span of times is tried all at once, with each load at its most and PV at its least, and then the other way round. If
both hold, so does every time in it. If not, the span is halved. So it is if they hold only by being no worse than the
normal configuration, as that says nothing of the times between. A finished plan is also walked through the hours in
order if it needs such an excuse or the grid has regulators, since it then matters on which tap each has come to rest.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from gridmend.grid.flow import Controls
from gridmend.grid.forecast.forecast import Forecast
from gridmend.grid.forecast.time_of_day import DAY_S
from gridmend.grid.limits.operating import OperatingLimits
from gridmend.grid.limits.violation import is_beyond, worst_of
from gridmend.grid.network import Floats
from gridmend.planning.plan import Holds, Situation
from gridmend.planning.verify.baseline import Baseline
from gridmend.planning.verify.loading import Loading
from gridmend.planning.verify.verification import OperatingPoint, Verifier

_MINUTE_S = 60.0


class Lookahead:
    """What the normal configuration would exceed at the same time is excused. So is what the trip has exceeded.

    If it `is_lenient`, so is all that the `tripped` grid would exceed at that time if nothing were done.
    """

    def __init__(
        self,
        verifier: Verifier,
        situation: Situation,
        forecast: Forecast,
        tripped: OperatingPoint | None = None,
        is_lenient: bool = False,
    ) -> None:
        self._verifier, self.situation, self.forecast = verifier, situation, forecast
        self._tripped, self._is_lenient = tripped, is_lenient
        self.limits = verifier.as_written.waiving(situation.waivers, verifier.power_flow.normal)
        self.slack = (0.0, 0.0)  # in pu, and as a share of a limit

    def lenient(self) -> "Lookahead":
        return Lookahead(self._verifier, self.situation, self.forecast, self._tripped, is_lenient=True)

    def failure(self, end: OperatingPoint, for_s: float, share: Floats | None = None) -> OperatingPoint | None:
        """A time at which the positions of this point break a limit, if there is one.

        With a `share` of each load it is a proposal, whose pickups are not yet timed, and so are taken to be warm.
        """
        return self._failure_among(self.forecast.times_s(end.state.at_s, end.state.at_s + for_s), end, share)

    def failure_in_a_wait(self, points: Sequence[OperatingPoint]) -> OperatingPoint | None:
        """The load may also rise past a limit between two steps, while the second waits for cold load to decay."""
        for point, following in pairwise(points):
            if following.state.at_s - point.state.at_s >= _MINUTE_S and point.step and point.step.is_command:
                times_s = self.forecast.times_s(point.state.at_s, following.state.at_s)[:-1]
                if failure := self._failure_among(times_s, point):
                    return failure
        return None

    def holds(self, end: OperatingPoint, now_s: float, for_s: float = DAY_S, tried_s: float = 0.0) -> Holds:
        """To the minute, and with each regulator where the power flow leaves it. It has passed for `tried_s`."""
        forecast, trial = self.forecast, _Trial(self, end, None, is_strict=False)
        from_s, until_s = end.state.at_s + (0.0 if self._hides_an_overload else tried_s), end.state.at_s + for_s
        times_s = forecast.times_s(from_s, until_s)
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

    def solve(
        self, end: OperatingPoint, share: Floats, loading: Loading, is_strict: bool, taps: Sequence[Controls] = ()
    ) -> tuple[OperatingPoint, bool]:
        """With whether it needed an excuse. `taps` are those from which each baseline starts, if not the present ones.

        `is_strict` asks for the band to hold on any tap on which a regulator could rest, if that of `end` does.
        """
        state, demand = loading.put_on(end.state), share * loading.demand
        flow = self._verifier.power_flow.solve(state, demand, end.flow.controls)
        limits = replace(self._after_the_trip, tap_play=end.operating_limits.tap_play) if is_strict else self.limits
        point = OperatingPoint(None, state, demand, flow, limits, ahead=loading.demand).judged_by(limits)
        if needs_excuse := bool(point.violations):
            baselines = self._baselines(is_strict)
            for baseline, start in zip(baselines, taps or [one.controls for one in baselines], strict=True):
                point = baseline.excuse(point, loading, start) if point.violations else point
        beyond = tuple(one for one in point.violations if is_beyond(one, *self.slack))
        return replace(point, violations=beyond), needs_excuse

    def _failure_among(
        self, times_s: list[float], end: OperatingPoint, share: Floats | None = None
    ) -> OperatingPoint | None:
        for at_s, point in _Trial(self, end, share, is_strict=True).doubts(times_s, heaviest_first=True):
            if point.ok and share is None:
                return self._walk(end, times_s)
            if at_s is not None and not point.ok:
                return _at(point, at_s)
        return self._walk(end, times_s) if share is None and times_s and end.state.network.regulators else None

    def _walk(self, end: OperatingPoint, times_s: list[float]) -> OperatingPoint | None:
        """The first failure, with each tap and capacitor carried on from one time to the next."""
        baselines, share = self._baselines(is_strict=True), end.state.served.astype(float)
        taps, last = [one.controls for one in baselines], None
        loadings = Loading.at(times_s, self.situation, self.forecast, end.state, is_warm=False).lines()
        for at_s, loading in zip(times_s, loadings, strict=True):
            if last and loading.is_like(last):
                continue
            point, _ = self.solve(end, share, loading, is_strict=True, taps=taps)
            if not point.ok:
                return _at(point, at_s)
            taps = [one.under(loading, start).flow.controls for one, start in zip(baselines, taps, strict=True)]
            end, last = replace(end, flow=point.flow), loading
        return None

    def _baselines(self, is_strict: bool) -> list[Baseline]:
        if self._tripped and (self._is_lenient if is_strict else not self._hides_an_overload):
            return [self._normal, self._as_it_was]
        return [self._normal]

    @property
    def _hides_an_overload(self) -> bool:
        """An earlier plan has restored load in `tripped`. What that will exceed bars no plan, but must be told."""
        return bool(self._tripped and self._tripped.state.restored.any())

    @cached_property
    def _after_the_trip(self) -> OperatingLimits:
        if not self._tripped:
            return self.limits
        return self.limits.widened(self._as_normal.operating_limits, self._tripped.operating_limits)

    @cached_property
    def _as_normal(self) -> OperatingPoint:
        return self._verifier.as_normal(self.situation, self.situation.state)

    @cached_property
    def _normal(self) -> Baseline:
        """With its taps as they would stand now. Where one comes to rest later depends on that."""
        verifier, controls = self._verifier, self._as_normal.flow.controls
        return Baseline(verifier, self.situation, verifier.normal, controls, is_normal=True)

    @cached_property
    def _as_it_was(self) -> Baseline:
        assert self._tripped
        state, controls = self._tripped.state, self._tripped.flow.controls
        return Baseline(self._verifier, self.situation, state, controls, is_normal=False)


class _Trial:
    """One configuration. It remembers what has held and what has not."""

    def __init__(self, lookahead: Lookahead, end: OperatingPoint, share: Floats | None, is_strict: bool) -> None:
        self._lookahead, self._end, self._is_strict, self._is_warm = lookahead, end, is_strict, share is not None
        self._share: Floats = np.where(end.state.served, 1.0 if share is None else share, 0.0)
        self._held: list[Loading] = []
        self._doubtful: list[tuple[Loading, OperatingPoint]] = []

    def first_failure(self, times_s: list[float]) -> OperatingPoint | None:
        failures = (_at(point, at_s) for at_s, point in self.doubts(times_s) if at_s is not None and not point.ok)
        return next(failures, None)

    def doubts(
        self, times_s: list[float], heaviest_first: bool = False
    ) -> Iterator[tuple[float | None, OperatingPoint]]:
        """Each point that fails or needs an excuse. With its time, or with None if it stands for a span."""
        if not times_s:
            return
        state = self._end.state
        loading = Loading.at(times_s, self._lookahead.situation, self._lookahead.forecast, state, self._is_warm)
        if heaviest_first:
            order = np.argsort(-(loading.demand @ (state.network.load_kw * self._share)).round(3), kind="stable")
            times_s, loading = [times_s[index] for index in order], loading.in_order(order)
        spans: list[tuple[slice, tuple[bool, ...]]] = [(slice(0, len(times_s)), (True, False))]
        while spans:
            span, sides = spans.pop()
            doubts = {heavy: point for heavy in sides if (point := self._try(loading.extreme(span, heavy), heavy))}
            is_one_time = span.stop - span.start == 1
            for point in sorted(doubts.values(), key=lambda point: point.ok):
                yield times_s[span.start] if is_one_time else None, point
            if doubts and not is_one_time:
                middle = (span.start + span.stop) // 2
                spans += [(slice(middle, span.stop), tuple(doubts)), (slice(span.start, middle), tuple(doubts))]

    def _try(self, loading: Loading, heavy: bool) -> OperatingPoint | None:
        """The point, unless it vouches for every lesser loading."""
        if any(loading.is_within(other, heavy) for other in self._held):
            return None
        for other, point in self._doubtful:
            if loading.is_like(other):
                return point
        point, is_excused = self._lookahead.solve(self._end, self._share, loading, self._is_strict)
        if point.ok and not (is_excused and self._is_strict):
            self._held.append(loading)
            return None
        self._doubtful.append((loading, point))
        return point


def _at(point: OperatingPoint, at_s: float) -> OperatingPoint:
    return replace(point, state=point.state.at(at_s))
