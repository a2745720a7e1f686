"""The loop in which the linear model proposes and the AC power flow decides."""

import logging
from collections import Counter
from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from gridmend.grid.network import Floats
from gridmend.planning.linear.candidate_paths import CandidatePaths
from gridmend.planning.linear.limits import LinearLimits
from gridmend.planning.objective import Merit
from gridmend.planning.problem import MOST_LOAD_SWITCHES, Problem
from gridmend.planning.search.ac_check import AcCheck, Candidate
from gridmend.planning.search.learning import learn, refit, seed
from gridmend.planning.stage1.choices import survey
from gridmend.planning.stage1.configuration import Target, build, configure
from gridmend.planning.stage2.sequence import Sequencer
from gridmend.planning.verify.verification import OperatingPoint, Verifier

log = logging.getLogger(__name__)

PROPOSALS = 15  # of stage 1, in each pass
SHORTFALLS = 3  # proposals that stage 2 may fail to reach, in each pass
STRIKES = 4  # against one configuration, after which it is ruled out
COLD_SHORTFALL = 0.03  # staged pickups stop a little short of a full feeder: the last one needs room for its peak
MILD_COLD = 1.15  # a peak too small to be worth waiting out


class Search:
    def __init__(self, problem: Problem, verifier: Verifier) -> None:
        self.problem, self.limits = problem, LinearLimits()
        self.ac = AcCheck(problem, verifier, self.limits)
        self.bound = problem.everything  # on the score of any plan
        self._strikes = Counter[Hashable]()
        self._ties_count = problem.mending or problem.situation.to_normal or problem.exhaustive  # cost matters too

    def run(self) -> Candidate | None:
        """The best plan found, or None if none beats doing nothing.

        Each pass opens more choices, while load remains unserved: ties alone, then overrides of regulators and
        capacitors, then transfers and generators.
        """
        problem = self.problem
        if not (problem.everything or problem.mending or problem.situation.to_normal):
            return None
        seed(problem, self.limits)
        if problem.situation.relieve:
            learn(problem, self.limits, problem.judged_start)
        if not problem.mending:
            near = survey(problem, transfers=False)
            self._pass(near, overrides=False, share=0.5)
            if not self._is_all(self.ac.to_beat.score) and any(
                row.limit.taps or row.limit.anchor for row in self.limits.rows(near)
            ):
                self._pass(near, overrides=True, share=0.75)
        if not self._is_all(self.ac.to_beat.score) or self._ties_count:
            self._pass(survey(problem, transfers=True), overrides=True, share=1.0)
        return self.ac.best

    def _is_all(self, score: float) -> bool:
        return score >= self.problem.everything - self.problem.resolution

    def _pass(self, paths: CandidatePaths, overrides: bool, share: float) -> None:
        """Propose until stage 2 reaches a proposal, within `share` of the work, or more while there is no plan."""
        problem, ac = self.problem, self.ac
        mild = not problem.exhaustive and len(problem.optional) <= MOST_LOAD_SWITCHES and self._peak(10) <= MILD_COLD
        excluded: list[Target] = []
        coldness, commands, ceiling, least_gain = float(mild), 0, problem.everything, 2 * problem.resolution
        for left in reversed(range(PROPOSALS * (20 if problem.exhaustive else 1))):
            if ac.spent > (0.8 * share if ac.best else share + 0.5):
                return
            at_least = ac.to_beat.score + (-problem.resolution if self._ties_count else least_gain)
            model = build(
                problem, paths, self._demand(coldness, commands), self.limits.rows(paths), excluded, overrides
            )
            target = configure(model, at_least, ceiling)
            if model.proven and not excluded:
                ceiling = min(problem.everything, target.bound if target else at_least)
                self.bound = ceiling if share == 1 and coldness == mild else self.bound
            if not target or not Merit(target.score, target.cost).beats(ac.to_beat, problem.resolution):
                return
            if self._strikes[target.positions] >= STRIKES:
                excluded.append(target)
                continue
            commands = target.commands(problem.state)
            trial = ac.try_target(target, self._demand(coldness, commands))
            log.debug(
                "stage 1: %.1f at a cost of %.2f, %s", target.score, target.cost, [*map(str, trial.violations[:2])]
            )
            last_chance = left < 2 or (ac.spent > share / 2 and not ac.best)
            if not trial.flow.converged or (trial.violations and not last_chance and not self._slight(trial)):
                self._strikes[target.positions] += (1 if problem.pooled else 2) if trial.flow.converged else STRIKES
                continue
            if coldness < 1 and self._peak(commands) > MILD_COLD:  # show stage 2 the limits that cold load meets
                ac.try_target(target, self._demand(1.0, commands))
            refit(problem, self.limits, trial)
            revision = self.limits.revision
            stand_in = share < 1 and len(problem.optional) > MOST_LOAD_SWITCHES and not self._is_all(target.score)
            steadied = replace(target, held=trial.state.held, forced=trial.state.forced)
            candidate = ac.realize(Sequencer(problem, self.limits, steadied, stand_in), bool(trial.violations))
            if candidate and (stand_in or self._reaches(candidate, target)):
                return
            least_gain = max(problem.tolerance, least_gain)
            if candidate and coldness < 1 and self._peak(commands) > 1.01 and not problem.exhaustive:
                coldness += 0.5
                self._strikes[target.positions] += 0 if trial.violations else STRIKES
            elif trial.violations or (candidate and revision != self.limits.revision):
                self._strikes[target.positions] += 1  # with what was learnt, the next proposal may differ
            else:
                excluded.append(target)
                self._strikes[target.positions] += 0 if candidate else STRIKES
            if len(excluded) >= SHORTFALLS and ac.best and not problem.exhaustive:
                return

    def _slight(self, trial: OperatingPoint) -> bool:
        """Whether shedding a little more load would do, which stage 2 sees to without another proposal."""
        small = all(v.kind in ("loading", "kw") and v.value < 1.05 * v.limit for v in trial.violations)
        return self.problem.pooled and small

    def _reaches(self, candidate: Candidate, target: Target) -> bool:
        problem = self.problem
        waited = any(point.state.at_s > problem.ready_s + problem.curve.delay_s for point in candidate.points)
        staged = problem.pooled and waited and problem.curve.peak > 1
        return candidate.merit.score >= target.score * (1 - COLD_SHORTFALL * staged) - problem.tolerance

    def _peak(self, commands: int) -> float:
        factors = self._demand(1.0, commands) / np.maximum(self.problem.steady, 1e-9)
        return float(factors[self.problem.reachable].max(initial=1))

    def _demand(self, coldness: float, commands: int) -> Floats:
        """Stage 1 takes load as warm, unless the peak is mild or stage 2 has shown that it cannot be waited out."""
        problem = self.problem
        cold = problem.demand_at(problem.ready_s + max(commands - 1, 0) * problem.network.case.switches.operate_s)
        share = np.where(problem.state.served & problem.situation.relieve, 1, coldness)
        return np.asarray(problem.steady + (cold - problem.steady) * share)
