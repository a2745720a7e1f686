"""The loop in which the linear model proposes and the AC power flow decides."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from gridmend.grid.steps import Step
from gridmend.planning.area import Area
from gridmend.planning.choices import survey
from gridmend.planning.configuration import EXACT, Target, build, configure
from gridmend.planning.limits import Limits
from gridmend.planning.linearization import learn, seed
from gridmend.planning.objective import Merit, merit
from gridmend.planning.order import positions
from gridmend.planning.problem import Problem
from gridmend.planning.sequence import Sequencer
from gridmend.planning.verification import Moment, Verifier

log = logging.getLogger(__name__)

# Effort is counted, not timed, so that the plan does not depend on the machine.
PROPOSALS = 12  # of stage 1, in each area
SEQUENCES = 5  # of stage 2, for each proposal
SHORTFALLS = 3  # proposals that stage 2 may fail to reach, in each area
COLD_SHORTFALL = 0.03  # staged pickups always stop a little short of a full feeder: the last one needs room for its peak


@dataclass(frozen=True, eq=False)
class Candidate:
    """Commands that passed in AC."""

    moments: tuple[Moment, ...]
    settled: Moment
    merit: Merit


class Search:
    def __init__(self, problem: Problem, verifier: Verifier) -> None:
        self.problem, self.verifier, self.limits = problem, verifier, Limits()
        self.everything = float(problem.worth[problem.reachable].sum())
        self.bound = self.everything
        self.best: Candidate | None = None
        self._to_beat = Merit(-np.inf, np.inf) if problem.mending else merit(problem, (), ())

    def run(self) -> Candidate | None:
        """The best plan found, or None if none beats doing nothing. The area widens while load remains unserved."""
        problem = self.problem
        reshaping = problem.mending or problem.situation.to_normal
        if not self.everything and not reshaping:
            return None
        seed(problem, self.limits)
        if problem.situation.relieve:
            learn(problem, self.limits, problem.judged_start)
        if not problem.mending:
            self._search(survey(problem, transfers=False))
        if reshaping or not problem.options.gap or self._to_beat.score < self.everything - EXACT:
            self.bound = self.everything
            self._search(survey(problem, transfers=True))
        return self.best

    def _search(self, area: Area) -> None:
        problem, exhaustive = self.problem, not self.problem.options.gap
        excluded: list[Target] = []
        coldness, least_gain = 0.0, EXACT * 2
        proposals = PROPOSALS * (20 if exhaustive else 1)
        for proposal in range(proposals):
            ties_count = exhaustive or problem.situation.to_normal
            at_least = self._to_beat.score + (-EXACT if ties_count else least_gain)
            model = build(problem, area, self._demand(coldness), self.limits.rows(area), excluded)
            target = configure(model, at_least)
            if not excluded and not coldness and area.complete and problem.remaining_s > 0:
                self.bound = min(self.everything, target.bound) if target else min(self.bound, at_least)
            if not target or not Merit(target.score, target.cost).beats(self._to_beat):
                return
            trial = self._try(target, coldness)
            log.debug("stage 1: %.1f at a cost of %.2f, %s", target.score, target.cost, [str(v) for v in trial.violations[:2]])
            if not trial.flow.converged:
                excluded.append(target)
                continue
            learn(problem, self.limits, trial)
            if trial.violations and proposal < proposals - 2 and not (model.pooled and _slight(trial)):
                continue
            revision = self.limits.revision
            candidate = self._realize(target)
            log.debug("stage 2: %s", candidate and candidate.merit)
            if candidate and candidate.merit.beats(self._to_beat):
                self.best, self._to_beat = candidate, candidate.merit
            least_gain = max(target.tolerance, least_gain)
            waited = candidate and candidate.moments and candidate.moments[-1].state.at_s - problem.ready_s > problem.curve.delay_s
            allowance = target.tolerance + (COLD_SHORTFALL * target.score if waited and model.pooled else 0)
            if candidate and candidate.merit.score >= target.score - allowance:
                return
            if not trial.violations and revision == self.limits.revision:
                if candidate and coldness < 1 and problem.curve.peak > 1 and not exhaustive:
                    coldness += 0.5
                else:
                    excluded.append(target)
                if len(excluded) >= SHORTFALLS and not exhaustive:
                    return

    def _demand(self, coldness: float) -> np.ndarray:
        """Stage 1 takes load as warm, until stage 2 shows that the peak cannot be waited out."""
        problem = self.problem
        cold = problem.demand_at(problem.ready_s + 10 * problem.network.case.switches.operate_s)
        return np.asarray(problem.steady + (cold - problem.steady) * np.where(problem.state.served & problem.situation.relieve, 1, coldness))

    def _try(self, target: Target, coldness: float) -> Moment:
        """The target in AC, as if reached in one move, with the DER that it disturbs still off."""
        problem, network = self.problem, self.problem.network
        state = problem.state.at(problem.ready_s).moved(False, closed=target.closed, started=target.started)
        disturbed = np.zeros(len(network.zone_section), dtype=bool)
        disturbed[[zone for route in target.routes if not route.present for zone in route.zones]] = True
        der_ready_s = np.where(disturbed[network.der_zones].any(axis=1), np.inf, state.der_ready_s)
        state = replace(state, held=target.held, forced=target.forced, der_ready_s=der_ready_s)
        demand = target.share * self._demand(coldness)
        flow = self.verifier.power_flow.solve(state, demand, start=problem.start.flow.controls)
        violations = tuple(problem.envelope.violations(state, flow)) if flow.converged else ()
        return Moment(None, state, demand, flow, problem.envelope, violations=violations)

    def _realize(self, target: Target) -> Candidate | None:
        """Stage 2, replayed in AC and tightened until it passes."""
        problem, tried = self.problem, list[list[Step]]()
        sequencer = Sequencer(problem, self.limits, target)
        for _ in range(SEQUENCES):
            if problem.remaining_s <= 0 or (steps := sequencer.steps()) is None or steps in tried:
                return None
            tried.append(steps)
            moments = list(self.verifier.replay(problem.situation, problem.start, steps))
            if moments and problem.situation.relieve:
                moments[-1] = moments[-1].judged_by(problem.envelope)
            settled = self.verifier.settle(problem.situation, moments[-1] if moments else problem.judged_start)
            failures = [moment for moment in (*moments, settled) if not moment.ok]
            if not failures:
                return Candidate(tuple(moments), settled, merit(problem, steps, [moment.state for moment in moments]))
            log.debug("replay of %d steps: %s", len(steps), self.verifier.verdict(moments, settled).broken[:3])
            for moment in _worst(failures):
                if not moment.state.new_loops:
                    learn(problem, self.limits, moment)
            if positions(failures[0].state) != positions(settled.state) and failures[0].step and failures[0].step.device not in problem.network.load_switches:
                sequencer.unsafe.add(positions(failures[0].state))
        return None


def _slight(trial: Moment) -> bool:
    """Whether shedding a little more load would do, which stage 2 sees to without another proposal."""
    return all(v.kind in ("loading", "kw") and v.value < 1.05 * v.limit for v in trial.violations)


def _worst(failures: list[Moment]) -> list[Moment]:
    """For each element and kind of limit, the moment that exceeds it most."""
    worst: dict[tuple[str, int, str], tuple[float, Moment]] = {}
    for moment in failures:
        for violation in moment.violations:
            key, excess = (violation.kind, violation.index, violation.element), abs(violation.value - violation.limit)
            if excess > worst.get(key, (0.0,))[0]:
                worst[key] = excess, moment
    chosen = {moment for _, moment in worst.values()}
    return [moment for moment in failures if moment in chosen][:6]
