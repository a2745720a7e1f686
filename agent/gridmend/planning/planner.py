"""From faults, or from any state of the grid, to a verified plan."""

import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from gridmend.errors import InputError
from gridmend.grid.case import Planning
from gridmend.grid.forecast.forecast import Forecast
from gridmend.grid.forecast.time_of_day import DAY_S
from gridmend.grid.limits.coverage import checked, unchecked, unchecked_ahead
from gridmend.grid.limits.dead_bands import DeadBands, TapPlay
from gridmend.grid.limits.violation import worst_of
from gridmend.grid.limits.waiver import Waiver
from gridmend.grid.opendss.guided import Guided
from gridmend.grid.opendss.power_flow import PowerFlow
from gridmend.grid.screening.power_flow import RecentFlows, Screen
from gridmend.grid.state import GridState
from gridmend.grid.steps import Step
from gridmend.grid.topology import feeder_heads, sections_at
from gridmend.planning.budget import Budget
from gridmend.planning.isolation import fault_area, isolating_switches
from gridmend.planning.linear.model import LinearModel
from gridmend.planning.objective import interrupted
from gridmend.planning.plan import Holds, Plan, Situation, Verdict
from gridmend.planning.problem import Problem
from gridmend.planning.search.explanation import explain
from gridmend.planning.search.hunting import ways_to_hold
from gridmend.planning.search.last_word import best_plan
from gridmend.planning.search.relief import shed
from gridmend.planning.solver import load_solver
from gridmend.planning.verify.lookahead import Lookahead
from gridmend.planning.verify.overloads import dead_end_overloads, limits_exceeded
from gridmend.planning.verify.verification import OperatingPoint, Verifier


class Planner:
    """Holds what does not depend on the fault. Nothing carries over from one plan to the next."""

    def __init__(self, power_flow: PowerFlow) -> None:
        self.network, self.power_flow, self.verifier = power_flow.network, power_flow, Verifier(power_flow)
        circuit = power_flow.circuit
        self._screen = Screen.if_faithful(circuit, power_flow.normal)
        self._dead_bands = DeadBands(self.network, circuit.tap_changers)
        load_solver()
        self.linear = LinearModel(power_flow.normal)
        self._heads = frozenset(feeder_heads(self.network))
        self._unchecked = unchecked(self.network)

    def plan_faults(
        self,
        faults: Iterable[str],
        outage_s: float = 0.0,
        options: Planning | None = None,
        load_scale: float = 1.0,
        forecast: Forecast | None = None,
    ) -> Plan:
        """The plan for faults at 0 s on the normal grid, with its first command at `outage_s`."""
        began = time.perf_counter()
        if not 0 <= outage_s < 1e9:
            raise InputError(f"the outage must last from 0 to 1e9 s, not {outage_s}.")
        scale = None if load_scale == 1 else np.full(len(self.network.loads), load_scale)
        normal = replace(self.verifier.normal, forecast=forecast)
        situation = Situation(normal, ready_s=outage_s, options=options, load_scale=scale)
        return self._plan(situation, self.fault_events(faults), began)

    def plan(self, situation: Situation) -> Plan:
        return self._plan(situation, [], time.perf_counter())

    def verify(self, situation: Situation, steps: Sequence[Step], settle: bool = True) -> Verdict:
        """Check the rules after every command and, with `settle`, when all cold load has decayed and from then on."""
        verifier, start = self.verifier, self.verifier.begin(situation)
        points = list(verifier.replay(situation, start, steps))
        last, forecast = points[-1] if points else start, situation.state.forecast
        settled = verifier.settle(situation, last) if settle else replace(last, broken=(), violations=())
        verdict = verifier.verdict(points, settled)
        if not (settle and forecast):
            return verdict
        tripped = next((point for point in reversed(points) if point.step and point.step.action == "trip"), start)
        strict = Lookahead(verifier, situation, forecast, tripped)

        def failure(lookahead: Lookahead) -> OperatingPoint | None:
            return lookahead.failure_in_a_wait(points) or lookahead.failure(last, situation.hold_s)

        if (ahead := failure(strict)) and strict.failure(tripped, situation.hold_s):  # doing nothing would fail too
            ahead = failure(strict.lenient())
        if ahead:
            why = worst_of(ahead.violations) or ahead.flow.failure
            return replace(verdict, broken=(*verdict.broken, f"by {forecast.text(ahead.state.at_s, 0)}: {why}"))
        return verdict

    def fault_events(self, faults: Iterable[str]) -> list[Step]:
        """The faults, and the trips that clear them."""
        network, state = self.network, self.verifier.normal
        names = list(dict.fromkeys(network.spelling(fault) or network.device(fault) for fault in faults))
        for name in names:
            if network.whole(name) not in network.branches:
                raise InputError(f"{network.case.path}: {name} cannot be faulted. Name a line or a transformer.")
        steps = [Step(0.0, "fault", name) for name in names]
        while tripping := {device: name for name in names for device in state.tripping([name])}:
            for device, fault in tripping.items():
                if device in network.sources:
                    raise InputError(
                        f"{network.case.path}: no switch can clear a fault on {fault}: "
                        f"none that protection.devices lets trip lies between it and {device}."
                    )
                steps.append(Step(0.0, "trip", device))
                state = state.after(steps[-1])
        return steps

    def _plan(self, situation: Situation, events: list[Step], began: float) -> Plan:
        opendss, screening = self._verifiers()
        points = [opendss.begin(situation)]
        points += opendss.replay(situation, points[-1], events)
        suspect = situation.suspect.union(*(sections_at(self.network, name) for name in points[-1].state.lost))
        isolation = _isolate(opendss, situation, points[-1], suspect)
        points += isolation

        options = situation.options or self.network.case.planning
        ready_s = max(points[len(events)].state.at_s, situation.ready_s or 0.0)
        ready_s += len(isolation) * self.network.case.switches.operate_s
        problem = self._problem(screening, situation, points, suspect, ready_s, Budget(began + options.deadline_s))
        start = self._at_any_tap(situation, points[-1])
        search, best = best_plan(problem, screening, opendss, start)
        problem = search.problem
        if best:
            points, settled = [*points, *best.points], best.settled
        else:
            points += shed(replace(problem, start=start), opendss) if situation.relieve else []
            settled = opendss.settle(situation, points[-1])

        end, load_kw, score = settled.state, self.network.load_kw, max(best.merit.score if best else 0.0, 0.0)
        blinked = interrupted(points[len(events) :]) & end.served
        unserved, waivers_wanted = explain(problem, screening, settled)
        switched = [*points[1 + len(events) :], settled]
        exceeds = self._waivers_used(situation, switched)
        exceeded = tuple(limits_exceeded(points[0], switched, exceeds))
        plan = Plan(
            steps=tuple(point.step for point in points if point.step),
            purposes=tuple(_purposes(situation, points, len(events), len(isolation))),
            verdict=opendss.verdict(points[1:], settled),
            outage_kw=end.outage_kw,
            restored_kw=end.restored_kw,
            reachable_kw=float(load_kw[end.outaged & (problem.reachable | start.state.served)].sum()),
            blinked_kw=float(load_kw[blinked].sum()),
            unserved=unserved,
            gap=problem.gap(float(problem.weighted_kw[end.served & problem.reachable].sum()), problem.everything),
            estimated_gap=problem.gap(score, search.proposals.estimate),
            timed_out=problem.budget.timed_out,
            plan_s=0.0,
            unchecked=self._unchecked + unchecked_ahead(self.network, situation.state.forecast),
            checked=checked(self.network, problem.situation.hold_s if problem.lookahead else None, exceeded),
            holds=_holds(problem, points[-1], is_tried=bool(best)),
            outage_customers=end.outage_customers,
            restored_customers=end.restored_customers,
            blinked_customers=self.network.customers_of(blinked),
            warnings=dead_end_overloads(points[0], switched),
            waivers_wanted=waivers_wanted,
            exceeds=exceeds,
        )
        return replace(plan, plan_s=time.perf_counter() - began)

    def _waivers_used(self, situation: Situation, points: Sequence[OperatingPoint]) -> tuple[Waiver, ...]:
        if not situation.waivers:
            return ()
        short_time = self.verifier.as_written.short_time
        unwaived = (point.judged_by(replace(point.operating_limits, short_time=short_time)) for point in points)
        return Waiver.needed_for([(point.flow, one) for point in unwaived for one in point.violations])

    def _verifiers(self) -> tuple[Verifier, Verifier]:
        """For one plan: with OpenDSS, and with the screening power flow if this model has one."""
        if not self._screen:
            return self.verifier, self.verifier
        screen = RecentFlows(self._screen)
        opendss = Guided(self.power_flow, screen) if self._screen.follows_controls else self.power_flow
        return self.verifier.using(opendss), self.verifier.using(screen)

    def _problem(
        self,
        screening: Verifier,
        situation: Situation,
        points: list[OperatingPoint],
        suspect: frozenset[int],
        ready_s: float,
        budget: Budget,
    ) -> Problem:
        """It starts where these points end, but by the screening power flow.

        That is solved again with its controls at rest, so that not even its last digits depend on the way here.
        """
        first = screening.begin(situation)
        *_, last = first, *screening.replay(situation, first, (point.step for point in points if point.step))
        if last.flow.converged:
            last = replace(last, flow=screening.power_flow.solve(last.state, last.demand, last.flow.controls))
        start = self._at_any_tap(situation, last)
        return Problem(
            situation,
            self.linear,
            self._dead_bands,
            self.verifier.normal,
            self._heads,
            start,
            operating_limits=screening.standing_limits(situation) if situation.relieve else start.operating_limits,
            ready_s=ready_s,
            faulted=fault_area(start.state, suspect, situation.unavailable),
            budget=budget,
            lookahead=self._lookahead(screening, situation, start),
        )

    def _lookahead(self, screening: Verifier, situation: Situation, start: OperatingPoint) -> Lookahead | None:
        if not (forecast := situation.state.forecast):
            return None
        verifier = screening if self._screen and self._screen.follows_controls else self.verifier
        return Lookahead(verifier, situation, forecast, None if situation.relieve else start)

    def _at_any_tap(self, situation: Situation, start: OperatingPoint) -> OperatingPoint:
        """From here on, the band must hold wherever a regulator that moves comes to rest.

        The way back to normal, and relief of an overload, are not held up for that.
        """
        if situation.to_normal or situation.relieve:
            return start
        play = TapPlay(self._dead_bands, start.flow.controls)
        return replace(start, operating_limits=replace(start.operating_limits, tap_play=play))


def _holds(problem: Problem, last: OperatingPoint, is_tried: bool) -> Holds | None:
    now_s, hold_s = problem.situation.state.at_s, problem.situation.hold_s
    if not problem.lookahead:
        return None
    return problem.lookahead.holds(last, now_s, max(DAY_S, hold_s), tried_s=hold_s if is_tried else 0.0)


def _isolate(
    verifier: Verifier, situation: Situation, tripped: OperatingPoint, suspect: frozenset[int]
) -> list[OperatingPoint]:
    """The isolation, after a hold on any control that the trip or the isolation would leave hunting."""
    network, ready_s = verifier.network, max(tripped.state.at_s, situation.ready_s or 0.0)

    def replay(steps: list[Step]) -> list[OperatingPoint]:
        gap_s = network.case.switches.operate_s
        timed = (replace(step, at_s=ready_s + index * gap_s) for index, step in enumerate(steps))
        return list(verifier.replay(situation, tripped, timed))

    steps = [Step(0, "open", name) for name in isolating_switches(tripped.state, suspect, situation.unavailable)]
    points, fixed = replay(steps), network.locked | situation.unavailable
    if hunts := next((point.flow for point in points or [tripped] if point.flow.hunting), None):
        ways = ways_to_hold(hunts, situation.controls or verifier.power_flow.normal.controls, fixed, 0)
        held = [replay(holds + steps) for holds in ways]
        return min([*held, points], key=lambda way: sum(not point.ok for point in way or [tripped]))
    return points


def _purposes(situation: Situation, points: list[OperatingPoint], events: int, isolating: int) -> Iterator[str]:
    """For each step. The first point is before them all."""
    for index, (before, after) in enumerate(pairwise(points)):
        if index < events:
            yield "event"
        elif index < events + isolating:
            yield "isolate" if before.state.closed != after.state.closed else "prepare"
        else:
            yield _purpose(situation, before.state, after.state, points[-1].state)


def _purpose(situation: Situation, before: GridState, after: GridState, end: GridState) -> str:
    dropped, picked_up = before.served & ~after.served, after.served & ~before.served
    if (dropped & ~end.served).any():
        return "shed"
    if (picked_up & ~before.blinking).any():
        return "restore"
    if situation.to_normal:
        return "normal"
    return "transfer" if dropped.any() or picked_up.any() or before.new_loops or after.new_loops else "prepare"
