"""The search, step by step. The linear model proposes, and the screening power flow tries what it proposes."""

from dataclasses import replace

import numpy as np

from gridmend.planning.limits.learning import learn, refit, seed
from gridmend.planning.linear.rows import LinearLimits
from gridmend.planning.objective import GENERATOR_COST
from gridmend.planning.problem import Problem
from gridmend.planning.search.proposals import Proposals, Trial
from gridmend.planning.search.rehearsal import Candidate, Rehearsal
from gridmend.planning.search.sequencing import sequence
from gridmend.planning.search.simple_rules import close_ties, open_one_and_close_one
from gridmend.planning.search.trimming import trim
from gridmend.planning.stage1.choices import MOST_ROUTES, survey
from gridmend.planning.verify.verification import OperatingPoint, Verifier

WORK = 0.8  # for each pass of stage 1, at an effort of 1: about three proposals on a large outage, and their tuning
PASSES = 2  # whose work the search may use in all, before stage 2 must make do with what it has
MOST_OF_IT = 0.85  # of the load. With less, a wider pass or another try is likely to gain much
SEQUENCED = 5  # targets. Two go to finding out how cold the load must be taken, and each of the others gains little
SEQUENCED_EXHAUSTIVELY = 300  # more than a grid that is small enough for it has
ROUTES_BY_ROWS = 30_000  # a voltage row has a term for nearly every route, and with more terms a solve takes seconds
COLD_SHORTFALL = 0.03  # staged pickups stop a little short of a full feeder: the last one needs room for its peak


class Search:
    def __init__(self, problem: Problem, verifier: Verifier, limits: LinearLimits | None = None) -> None:
        self.problem, self.limits = problem, limits or LinearLimits()
        self.rehearsal = Rehearsal(problem, verifier, self.limits)
        self.proposals = Proposals(self.rehearsal)
        self._work = np.inf if problem.exhaustive else WORK * problem.options.effort
        self._is_wide = False  # whether stage 1 has been offered transfers and generators

    def using(self, verifier: Verifier, start: OperatingPoint) -> "Search":
        """A new search with another power flow. It keeps the rows that this one has learnt, and the deadline."""
        problem = self.problem
        limits = problem.operating_limits if problem.situation.relieve else start.operating_limits
        return Search(replace(problem, start=start, operating_limits=limits), verifier, self.limits)

    def run(self) -> None:
        """Afterwards `rehearsal.passed` ends with the best plan. It is empty if none beats doing nothing."""
        problem, rehearsal = self.problem, self.rehearsal
        if not problem.has_work:
            return
        self._is_wide = problem.must_tidy
        if not problem.must_tidy:
            close_ties(rehearsal, generators=False)
        if not self._is_done():
            self._choose_configuration()
            self._sequence_the_best()
        if not self._is_done() and not problem.mending:
            close_ties(rehearsal, generators=True)
            open_one_and_close_one(rehearsal)
        trim(rehearsal)

    def _is_done(self) -> bool:
        """Whether all the load is back, without a generator."""
        score, cost = self.proposals.to_beat
        return self.problem.is_everything(score) and cost < GENERATOR_COST and not self.problem.must_tidy

    def _choose_configuration(self) -> None:
        """Stage 1, with more choices while load stays out: ties alone, and then transfers and generators too."""
        problem, find = self.problem, self.proposals.find
        seed(problem, self.limits)
        if problem.situation.relieve and problem.start_failure:
            learn(problem, self.limits, problem.start_failure)
        if problem.must_tidy:
            find(survey(problem, transfers=True, generators=True), 2 * PASSES * self._work)
            return
        find(survey(problem, transfers=False, generators=False), self._work, worth=MOST_OF_IT * problem.everything)
        self._widen()

    def _widen(self) -> None:
        """Once, as soon as ties alone prove to be too little. Cold load may show that only in stage 2."""
        if not (self._is_wide or self._is_done()):
            self._is_wide, effort = True, self.problem.options.effort
            voltage_rows = sum(bool(limit.via and not limit.source and not limit.is_reach) for limit in self.limits)
            most = min(ROUTES_BY_ROWS * effort / max(voltage_rows, 1), MOST_ROUTES)
            self.proposals.find(survey(self.problem, transfers=True, generators=True, most=most), self._work)

    def _sequence_the_best(self) -> None:
        """Stage 2. Where it falls short, its plan is kept, and stage 1 tries again with what that has shown."""
        problem, proposals = self.problem, self.proposals
        for _ in range(SEQUENCED_EXHAUSTIVELY if problem.exhaustive else SEQUENCED):
            if proposals.to_beat is self.rehearsal.to_beat or self._sequence(trial := proposals.shortlist.pop()):
                break
            if (left := PASSES * self._work - problem.budget.work) > 0:
                proposals.find(trial.choices, min(left, self._work))
                self._widen()
            elif self.rehearsal.to_beat.score < MOST_OF_IT * trial.target.score:
                proposals.retune(trial)
            else:
                break
        for trial in proposals.take_spares():
            if trial.target.merit.beats(self.rehearsal.to_beat, problem.resolution):
                self._sequence(trial)

    def _sequence(self, trial: Trial) -> bool:
        """True if the plan is as good as the target."""
        (target, point, _), rehearsal, coldness = trial, self.rehearsal, self.proposals.coldness
        coldness.commands = target.commands(self.problem.state)
        if coldness.hides_a_peak():  # show stage 2 the limits that cold load meets
            rehearsal.try_target(target, coldness.demand(1.0))
        refit(self.problem, self.limits, point)
        steadied = replace(target, held=point.state.held, forced=point.state.forced)
        candidate = sequence(rehearsal, steadied, doubtful=bool(point.violations))
        if candidate and self._reaches(candidate, target.score):
            return True
        self.proposals.strike(target)
        coldness.deepen()
        return False

    def _reaches(self, candidate: Candidate, score: float) -> bool:
        problem = self.problem
        waited = any(point.state.at_s > problem.ready_s + problem.curve.delay_s for point in candidate.points)
        staged = problem.pooled and waited and problem.curve.peak > 1
        return candidate.merit.score >= score * (1 - COLD_SHORTFALL * staged) - problem.tolerance
