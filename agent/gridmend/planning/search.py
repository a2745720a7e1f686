"""The loop in which the linear model proposes and the AC power flow decides."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gridmend.grid.network import Floats
from gridmend.grid.steps import Step
from gridmend.planning.area import Area
from gridmend.planning.choices import survey
from gridmend.planning.configuration import Target, build, configure
from gridmend.planning.lattice import positions
from gridmend.planning.limits import Limits
from gridmend.planning.linearization import learn, refit, seed
from gridmend.planning.objective import Merit, merit
from gridmend.planning.problem import Problem
from gridmend.planning.sequence import Sequencer
from gridmend.planning.verification import Moment, Verifier

log = logging.getLogger(__name__)

# Work is counted, not timed, so that the plan does not depend on the machine. A unit is about a second on one core.
EFFORT = 4.0
AC_WORK = 2.5e-6  # for each node in each control iteration
PROPOSALS = 15  # of stage 1, in each pass
SEQUENCES = 5  # of stage 2, for each proposal
SHORTFALLS = 3  # proposals that stage 2 may fail to reach, in each pass
COLD_SHORTFALL = 0.03  # staged pickups stop a little short of a full feeder: the last one needs room for its peak
MILD_COLD = 1.15  # a peak too small to be worth waiting out


@dataclass(frozen=True, eq=False)
class Candidate:
    """Commands that passed in AC."""

    moments: tuple[Moment, ...]
    settled: Moment
    merit: Merit


class Search:
    def __init__(self, problem: Problem, verifier: Verifier) -> None:
        self.problem, self.verifier, self.limits = problem, verifier, Limits()
        self.bound = self.problem.everything  # on the score of any plan
        self.best: Candidate | None = None
        self._to_beat = Merit(-np.inf, np.inf) if problem.mending else merit(problem, (), ())
        self._failed: list[object] = []  # targets that pass in AC, but that stage 2 found no way to
        self._reshaping = problem.mending or problem.situation.to_normal
        self._milp_work, self._ac_work_before = 0.0, verifier.power_flow.work

    def run(self) -> Candidate | None:
        """The best plan found, or None if none beats doing nothing.

        Each pass opens more choices, while load remains unserved: ties alone, then overrides of regulators and
        capacitors, then transfers and generators.
        """
        problem = self.problem
        if not self.problem.everything and not self._reshaping:
            return None
        seed(problem, self.limits)
        if problem.situation.relieve:
            learn(problem, self.limits, problem.judged_start)
        if not problem.mending:
            near = survey(problem, transfers=False)
            self._search(near, overrides=False, share=0.5)
            if self._unfinished() and any(row.limit.taps or row.limit.anchor for row in self.limits.rows(near)):
                self._search(near, overrides=True, share=0.75)
        if self._unfinished() or self._reshaping or self.problem.exhaustive:
            self._search(survey(problem, transfers=True), overrides=True, share=1.0)
        return self.best

    def _unfinished(self) -> bool:
        return self._to_beat.score < self.problem.everything - self.problem.resolution

    def _spent(self) -> float:
        """The share of the allowed work that is done."""
        work = self._milp_work + AC_WORK * (self.verifier.power_flow.work - self._ac_work_before)
        return 0.0 if self.problem.exhaustive else work / (EFFORT * self.problem.options.effort)

    def _search(self, area: Area, overrides: bool, share: float) -> None:
        """One pass, which may use the work up to `share`, and more while there is no plan at all."""
        problem, widest = self.problem, share == 1
        excluded: list[Target] = []
        mild = not problem.exhaustive and not problem.optional and self._peak(10) <= MILD_COLD
        coldness, commands, least_gain = float(mild), 0, 2 * problem.resolution
        for left in reversed(range(PROPOSALS * (20 if problem.exhaustive else 1))):
            if self._spent() > (share if self.best else share + 0.25):
                return
            at_least = self._to_beat.score + (
                -problem.resolution if problem.exhaustive or self._reshaping else least_gain
            )
            model = build(problem, area, self._demand(coldness, commands), self.limits.rows(area), excluded, overrides)
            target = configure(model, at_least)
            self._milp_work += model.work
            if widest and not excluded and coldness == mild and model.proven:
                self.bound = min(problem.everything, target.bound if target else at_least)
            if not target or not Merit(target.score, target.cost).beats(self._to_beat, problem.resolution):
                return
            proposal = (target.closed, target.started, dict(target.held), dict(target.forced))
            if self._failed.count(proposal) >= (4 if problem.pooled else 2):
                excluded.append(target)
                continue
            commands = target.commands(problem.state)
            trial = self._try(target, self._demand(coldness, commands))
            log.debug(
                "stage 1: %.1f at a cost of %.2f, %s", target.score, target.cost, [*map(str, trial.violations[:2])]
            )
            if not trial.flow.converged:
                excluded.append(target)
                continue
            revision = self.limits.revision
            learn(problem, self.limits, trial)
            last_chance = left < 2 or (self._spent() > share and not self.best)
            self._failed += [proposal] * bool(trial.violations)
            if trial.violations and not last_chance and not (problem.pooled and _slight(trial)):
                continue
            if (
                self._peak(commands) > MILD_COLD and coldness < 1
            ):  # show stage 2 the limits that cold load comes up against
                learn(problem, self.limits, self._try(target, self._demand(1.0, commands)))
            refit(problem, self.limits, trial)
            revision = revision if trial.violations else self.limits.revision
            stand_in = problem.pooled and not widest and target.score < problem.everything - problem.resolution
            candidate = self._realize(target, quick=stand_in)
            if not candidate and not trial.violations:
                self._failed += [proposal] * 4
            if candidate and candidate.merit.beats(self._to_beat, problem.resolution):
                self.best, self._to_beat = candidate, candidate.merit
            if candidate and (stand_in or self._reaches(candidate, target)):
                return
            least_gain = max(problem.tolerance, least_gain)
            if revision == self.limits.revision:  # nothing was learnt, so the same proposal would come again
                if candidate and coldness < 1 < problem.curve.peak and not problem.exhaustive:
                    coldness += 0.5
                else:
                    excluded.append(target)
                if len(excluded) >= SHORTFALLS and self.best and not problem.exhaustive:
                    return

    def _reaches(self, candidate: Candidate, target: Target) -> bool:
        problem = self.problem
        waited = any(moment.state.at_s > problem.ready_s + problem.curve.delay_s for moment in candidate.moments)
        allowance = problem.tolerance + COLD_SHORTFALL * target.score * (
            problem.pooled and waited and problem.curve.peak > 1
        )
        return candidate.merit.score >= target.score - allowance

    def _peak(self, commands: int) -> float:
        return float(
            (self._demand(1.0, commands) / np.maximum(self.problem.steady, 1e-9))[self.problem.reachable].max(initial=1)
        )

    def _demand(self, coldness: float, commands: int) -> Floats:
        """Stage 1 takes load as warm, unless the peak is mild or stage 2 has shown that it cannot be waited out."""
        problem = self.problem
        cold = problem.demand_at(problem.ready_s + max(commands - 1, 0) * problem.network.case.switches.operate_s)
        share = np.where(problem.state.served & problem.situation.relieve, 1, coldness)
        return np.asarray(problem.steady + (cold - problem.steady) * share)

    def _try(self, target: Target, demand: Floats) -> Moment:
        """The target in AC, as if reached in one move, with the DER that it disturbs still off."""
        problem, network = self.problem, self.problem.network
        state = problem.state.at(problem.ready_s).moved(False, closed=target.closed, started=target.started)
        disturbed = np.zeros(len(network.zone_section), dtype=bool)
        disturbed[[zone for route in target.routes if not route.present for zone in route.zones]] = True
        der_ready_s = np.where(disturbed[network.der_zones].any(axis=1), np.inf, state.der_ready_s)
        state = replace(state, held=target.held, forced=target.forced, der_ready_s=der_ready_s)
        flow = self.verifier.power_flow.solve(state, target.share * demand, start=problem.start.flow.controls)
        return Moment(None, state, target.share * demand, flow, problem.envelope).judged_by(problem.envelope)

    def _realize(self, target: Target, quick: bool) -> Candidate | None:
        """Stage 2, replayed in AC and tightened until it passes."""
        problem, sequencer = self.problem, Sequencer(self.problem, self.limits, target, quick)
        tried: list[list[Step]] = []
        moments: list[Moment] = []
        while len(tried) < SEQUENCES and problem.remaining_s > 0 and not (tried and self.best and self._spent() > 1.25):
            if (steps := sequencer.steps()) is None or steps in tried:
                log.debug("stage 2: no safe sequence")
                break
            tried.append(steps)
            moments = self._replay(steps, moments)
            last = moments[-1] if moments else problem.start
            last = last.judged_by(problem.envelope) if problem.situation.relieve or not moments else last
            failures = [moment for moment in (*moments[:-1], last) if not moment.ok]
            if not failures:
                settled = self.verifier.settle(problem.situation, last)
                if settled.ok:
                    return Candidate(tuple(moments), settled, merit(problem, steps, [m.state for m in moments]))
                failures = [settled]
            log.debug("stage 2: %s", self.verifier.verdict(moments, failures[-1]).broken[:2])
            revision = self.limits.revision
            for moment in _worst(failures):
                learn(problem, self.limits, moment)
            if revision == self.limits.revision or failures[0].state.new_loops or not failures[0].violations:
                sequencer.unsafe.add(positions(failures[0].state))
        return None

    def _replay(self, steps: Sequence[Step], earlier: Sequence[Moment]) -> list[Moment]:
        """Replay from where the steps part from the last attempt."""
        same = next(
            (i for i, (step, moment) in enumerate(zip(steps, earlier, strict=False)) if step != moment.step), None
        )
        moments = list(earlier[: len(steps) if same is None else same])
        start = moments[-1] if moments else self.problem.start
        return moments + list(self.verifier.replay(self.problem.situation, start, steps[len(moments) :]))


def _slight(trial: Moment) -> bool:
    """Whether shedding a little more load would do, which stage 2 sees to without another proposal."""
    return all(v.kind in ("loading", "kw") and v.value < 1.05 * v.limit for v in trial.violations)


def _worst(failures: list[Moment]) -> list[Moment]:
    """For each limit, the radial moment that exceeds it most."""
    worst: dict[tuple[str, int, str], tuple[float, Moment]] = {}
    for moment in failures:
        for violation in () if moment.state.new_loops else moment.violations:
            key, excess = (violation.kind, violation.index, violation.element), abs(violation.value - violation.limit)
            if excess > worst.get(key, (0.0,))[0]:
                worst[key] = excess, moment
    chosen = {moment for _, moment in worst.values()}
    return [moment for moment in failures if moment in chosen][:6]
