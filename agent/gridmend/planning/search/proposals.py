"""Stage 1 and the screening power flow in turn, until a configuration holds in AC."""

import logging
from collections.abc import Hashable
from itertools import count
from typing import NamedTuple

from gridmend.grid.limits.violation import PICKUPS
from gridmend.planning.linear.candidate_paths import CandidatePaths
from gridmend.planning.objective import Merit
from gridmend.planning.search.cold_load import Coldness
from gridmend.planning.search.rehearsal import Rehearsal
from gridmend.planning.stage1.choices import survey_within
from gridmend.planning.stage1.configuration import Target, build, configure
from gridmend.planning.verify.verification import OperatingPoint

log = logging.getLogger(__name__)

TUNINGS = 5  # of one set of ties and transfers. Each trial corrects the worst errors, and few need more than three
STRIKES = 4  # against a target, which then is ruled out. From its third, the rows also keep further from the limits
POOR = 0.7  # of the estimate. The estimate is seldom so far above what can be had, so the search is not yet done
OVERTIME = 2  # times its work, that a pass may add while its best is poor
FEWEST_PROPOSALS = 4  # while it is poor. On a large outage, the first can use up all the work and show nothing
SLIGHT = 1.05  # of a rating. Where loads are pooled, stage 2 sheds so little more without another proposal


class Trial(NamedTuple):
    target: Target
    point: OperatingPoint
    choices: CandidatePaths  # from which its ties and transfers were chosen


class Proposals:
    def __init__(self, rehearsal: Rehearsal) -> None:
        self.rehearsal, self.problem, self.coldness = rehearsal, rehearsal.problem, Coldness(rehearsal.problem)
        self.shortlist: list[Trial] = []  # those that hold and are not yet sequenced, the best last
        self.estimate = self.problem.everything  # of the best score, by the linear model, in the last choices
        self._failures: dict[Hashable, list[float]] = {}  # the scores, by positions
        self._ruled_out: list[Target] = []

    @property
    def to_beat(self) -> Merit:
        best = self.rehearsal.to_beat
        listed = self.shortlist[-1].target.merit if self.shortlist else best
        return listed if listed.beats(best, self.problem.resolution) else best

    def find(self, choices: CandidatePaths, work: float, worth: float = 0.0) -> None:
        """Shortlist the best configuration among these routes, or the best that is found with about this much work.

        If none can be `worth` that score, it only learns from the first.
        """
        problem, self.estimate, until = self.problem, self.problem.everything, self.problem.budget.work + work
        for made in count():
            is_poor, overtime = self.to_beat.score < POOR * self.estimate, problem.budget.work - until
            if overtime >= 0 and not (is_poor and (overtime < OVERTIME * work or made < FEWEST_PROPOSALS)):
                return
            target, self.estimate = self._propose(choices, self.estimate)
            if not target:
                return
            if self.estimate < worth:
                self._try(target, choices)
                return
            held = self._tune(target, choices)
            if held is target or (held and held.score >= target.score - problem.tolerance and not problem.must_tidy):
                return

    def retune(self, trial: Trial) -> None:
        """With what has been learnt since, look again among the same ties and transfers."""
        if target := self._propose(survey_within(self.problem, trial.point.state), self.problem.everything)[0]:
            self._tune(target, trial.choices)

    def take_spares(self) -> list[Trial]:
        """Empty the shortlist. Its best may fail as the like ones before it have, so give its most modest too."""
        spares, self.shortlist = [*self.shortlist[-1:], *self.shortlist[:-1][:1]], []
        return spares

    def strike(self, target: Target) -> None:
        """The one way to rule a target out. It fails too often, or what its failure has taught changes nothing."""
        failures = self._failures.setdefault(target.positions, [])
        if len(failures) + 1 >= STRIKES or self._has_failed(target):
            self._ruled_out.append(target)
        failures.append(target.score)

    def _has_failed(self, target: Target) -> bool:
        """Whether the same positions have failed with the same load."""
        scores = self._failures.get(target.positions, ())
        return any(abs(score - target.score) < self.problem.resolution for score in scores)

    def _tune(self, first: Target, choices: CandidatePaths) -> Target | None:
        """Keep its ties and transfers, and change taps, capacitors and the load that is left out until it holds.

        Those MILPs are small. And the rows that they teach keep the next proposal from being as hopeful.
        """
        problem, target, within = self.problem, first, None
        for left in reversed(range(TUNINGS)):
            if not (failure := self._try(target, choices)):
                return target
            if not (left and failure.flow.converged):  # far from a steady state, other ties are the better hope
                return None
            within = within or survey_within(problem, failure.state)
            tuned, _ = self._propose(within, target.bound + problem.tolerance, problem.state.closed - target.closed)
            if not tuned:
                return None
            target = tuned
        return None

    def _try(self, target: Target, choices: CandidatePaths) -> OperatingPoint | None:
        """Shortlist it, or strike it and return how it fails."""
        self.coldness.commands = target.commands(self.problem.state)
        point = self.rehearsal.try_target(target, self.coldness.demand())
        log.debug("%s: %s", target.summary(self.problem.state), [*map(str, point.violations[:2])] or point.ok)
        if point.flow.converged and self._is_near_enough(point) and not self._has_failed(target):
            self.shortlist.append(Trial(target, point, choices))
            return None
        self.strike(target)
        return point

    def _is_near_enough(self, point: OperatingPoint) -> bool:
        is_slight = all(
            one.kind in ("loading", "kw", *PICKUPS) and one.value < SLIGHT * one.limit for one in point.violations
        )
        return not point.violations or (self.problem.pooled and is_slight)

    def _propose(
        self, paths: CandidatePaths, ceiling: float, off: frozenset[str] = frozenset()
    ) -> tuple[Target | None, float]:
        """A target that beats the best so far, and the most that any can score. That is no more than `ceiling`."""
        problem, to_beat = self.problem, self.to_beat
        gain = -problem.resolution if problem.must_tidy else max(problem.tolerance, 2 * problem.resolution)
        at_least = min(to_beat.score + gain, problem.everything - problem.resolution)
        if at_least > ceiling or problem.budget.is_late(reserve_s=problem.options.deadline_s / 4):
            return None, ceiling
        rows, off = self.rehearsal.limits.rows(paths), off | self.rehearsal.lessons.unusable
        model = build(problem, paths, self.coldness.demand(), rows, self._ruled_out, off)
        target = configure(model, at_least, ceiling)
        if model.proven:
            ceiling = min(ceiling, target.bound if target else at_least)
        return target if target and target.merit.beats(to_beat, problem.resolution) else None, ceiling
