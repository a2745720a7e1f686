"""From faults, or from any state of the grid, to a verified plan."""

import time
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from gridmend.errors import InputError
from gridmend.grid.case import Planning
from gridmend.grid.limits.unchecked import unchecked
from gridmend.grid.opendss.power_flow import PowerFlow
from gridmend.grid.state import GridState
from gridmend.grid.steps import Step
from gridmend.grid.topology import feeder_heads, sections_at
from gridmend.planning.isolation import fault_area, isolating_switches
from gridmend.planning.linear.model import LinearModel
from gridmend.planning.objective import interrupted
from gridmend.planning.plan import Plan, Situation, Verdict
from gridmend.planning.problem import Problem
from gridmend.planning.search.explanation import explain
from gridmend.planning.search.hunting import ways_to_hold
from gridmend.planning.search.loop import Search
from gridmend.planning.search.relief import shed
from gridmend.planning.verify.verification import OperatingPoint, Verifier


class Planner:
    """Holds what does not depend on the fault. Nothing carries over from one plan to the next."""

    def __init__(self, power_flow: PowerFlow) -> None:
        self.network, self.verifier = power_flow.network, Verifier(power_flow)
        self.linear = LinearModel(power_flow.normal)
        self._heads = frozenset(feeder_heads(self.network))
        self._unchecked = unchecked(self.network)

    def plan_faults(
        self, faults: Iterable[str], outage_s: float = 0.0, options: Planning | None = None, load_scale: float = 1.0
    ) -> Plan:
        """The plan for faults at 0 s on the normal grid, with its first command at `outage_s`."""
        began = time.perf_counter()
        if not 0 <= outage_s < 1e9:
            raise InputError(f"the outage must last from 0 to 1e9 s, not {outage_s}.")
        scale = None if load_scale == 1 else np.full(len(self.network.loads), load_scale)
        situation = Situation(self.verifier.normal, ready_s=outage_s, options=options, load_scale=scale)
        return self._plan(situation, self.fault_events(faults), began)

    def plan(self, situation: Situation) -> Plan:
        return self._plan(situation, [], time.perf_counter())

    def verify(self, situation: Situation, steps: Sequence[Step], settle: bool = True) -> Verdict:
        return self.verifier.verify(situation, steps, settle)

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

    def _isolate(self, situation: Situation, tripped: OperatingPoint, suspect: frozenset[int]) -> list[OperatingPoint]:
        """The isolation, after a hold on any control that the trip or the isolation would leave hunting."""
        network, ready_s = self.network, max(tripped.state.at_s, situation.ready_s or 0.0)

        def replay(steps: list[Step]) -> list[OperatingPoint]:
            gap_s = network.case.switches.operate_s
            timed = (replace(step, at_s=ready_s + index * gap_s) for index, step in enumerate(steps))
            return list(self.verifier.replay(situation, tripped, timed))

        steps = [Step(0, "open", name) for name in isolating_switches(tripped.state, suspect, situation.unavailable)]
        points, fixed = replay(steps), network.locked | situation.unavailable
        if hunts := next((point.flow for point in points or [tripped] if point.flow.hunting), None):
            ways = ways_to_hold(hunts, situation.controls or self.verifier.power_flow.normal.controls, fixed, 0)
            held = [replay(holds + steps) for holds in ways]
            return min([*held, points], key=lambda way: sum(not point.ok for point in way or [tripped]))
        return points

    def _plan(self, situation: Situation, events: list[Step], began: float) -> Plan:
        verifier, operate_s = self.verifier, self.network.case.switches.operate_s
        points = [verifier.begin(situation)]
        points += verifier.replay(situation, points[-1], events)
        state = points[-1].state
        ready_s = max(state.at_s, situation.ready_s or 0.0)
        suspect = situation.suspect.union(*(sections_at(self.network, name) for name in state.lost))
        isolation = self._isolate(situation, points[-1], suspect)
        points += isolation
        start, options = points[-1], situation.options or self.network.case.planning
        problem = Problem(
            situation,
            self.linear,
            verifier.normal,
            self._heads,
            start,
            operating_limits=verifier.standing_limits(situation) if situation.relieve else start.operating_limits,
            ready_s=ready_s + len(isolation) * operate_s,
            faulted=fault_area(start.state, suspect, situation.unavailable),
            deadline=began + options.deadline_s,
        )
        search = Search(problem, verifier)
        best = search.run()
        timed_out = problem.remaining_s <= 0
        restoration = list(best.points) if best else shed(problem, verifier) if situation.relieve else []
        points += restoration
        settled = best.settled if best else verifier.settle(situation, points[-1])
        purposes = ["event"] * len(events)
        purposes += ["isolate" if one.step and one.step.device in state.closed else "prepare" for one in isolation]
        before = [point.state for point in (start, *restoration)]
        purposes += [
            _purpose(situation, was, now.state, settled.state) for was, now in zip(before, restoration, strict=False)
        ]
        end, load_kw = settled.state, self.network.load_kw
        achieved = best.merit.score if best else 0.0
        plan = Plan(
            steps=tuple(point.step for point in points if point.step),
            purposes=tuple(purposes),
            verdict=verifier.verdict(points[1:], settled),
            outage_kw=end.outage_kw,
            restored_kw=end.restored_kw,
            reachable_kw=float(load_kw[end.outaged & (problem.reachable | start.state.served)].sum()),
            blinked_kw=float(load_kw[interrupted(points[len(events) :]) & end.served].sum()),
            unserved=explain(problem, verifier, settled),
            gap=1 - achieved / search.bound if search.bound > achieved + 3 * problem.resolution else 0.0,
            timed_out=timed_out,
            plan_s=0.0,
            unchecked=self._unchecked,
        )
        return replace(plan, plan_s=time.perf_counter() - began)


def _purpose(situation: Situation, before: GridState, after: GridState, end: GridState) -> str:
    dropped, picked_up = before.served & ~after.served, after.served & ~before.served
    if (dropped & ~end.served).any():
        return "shed"
    if (picked_up & ~before.blinking).any():
        return "restore"
    if situation.to_normal:
        return "normal"
    return "transfer" if dropped.any() or picked_up.any() or before.new_loops or after.new_loops else "prepare"
