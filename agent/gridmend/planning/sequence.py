"""Stage 2: from a final configuration to timed commands."""

from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np

from gridmend.grid.network import Floats, Indices
from gridmend.grid.state import GridState
from gridmend.grid.steps import Step
from gridmend.planning.configuration import Target
from gridmend.planning.forest import Forest, Headroom
from gridmend.planning.lattice import Positions
from gridmend.planning.limits import Limits
from gridmend.planning.order import order_operations
from gridmend.planning.pickups import NEVER, Rounds, schedule
from gridmend.planning.problem import Problem
from gridmend.planning.verification import expected_demand

_WAIT_STEP_S = 5.0


class Sequencer:
    """Stage 2 for one target. It keeps its schedule of pickups for as long as the limits allow."""

    def __init__(self, problem: Problem, limits: Limits, target: Target, quick: bool) -> None:
        self.problem, self.limits, self.target = problem, limits, target
        self.forest, self._quick = Forest(problem, target), quick
        self.unsafe: set[Positions] = set()
        self._rounds: Indices | None = None
        self._operate_s = problem.network.case.switches.operate_s

    def steps(self) -> list[Step] | None:
        """The commands, or None if the linear model finds no safe way to the target."""
        problem, forest = self.problem, self.forest
        headroom = Headroom(forest, self.limits.rows(self.target.area))
        # Every command before the first pickup makes the load colder, so the schedule and its length are found together.
        count = self.target.commands(problem.state)
        for _ in range(4):
            if self._rounds is not None:
                count = max(count, len(self._first_operations(self._rounds)))
            first_s = problem.ready_s + self._operate_s * max(count - 1, 0)
            if self._rounds is not None:
                plan = Rounds.of(forest, headroom, first_s, staged=True)
                if plan.excess(self._rounds, waits=False) <= 1e-4:
                    break
            if not (found := schedule(forest, headroom, first_s, self._quick)):
                return None
            plan, self._rounds = found
        assert self._rounds is not None
        first = np.flatnonzero(
            [
                round_ == 0 and not (u.is_load_switch and u.is_open)
                for u, round_ in zip(forest.units, self._rounds, strict=True)
            ]
        )
        demand = problem.demand_at(first_s) * np.isin(forest.load_unit, first)
        ordered = order_operations(problem, self.limits, self._first_operations(self._rounds), demand, self.unsafe)
        if ordered is None:
            return None
        steps = [replace(step, at_s=problem.ready_s + index * self._operate_s) for index, step in enumerate(ordered)]
        return steps + list(self._later_pickups(steps, set(first.tolist()), self._rounds, plan))

    def _first_operations(self, rounds: Indices) -> list[Step]:
        """All that the first round needs, but for closing load switches."""
        problem, target, state = self.problem, self.target, self.problem.state
        units = set(np.flatnonzero(rounds == 0).tolist())
        steps = list(self._switching(state, units))
        steps += [
            Step(0, "release", name)
            for name in (*state.held, *state.forced)
            if name not in {**target.held, **target.forced}
        ]
        fed = {
            zone for route in self.forest.routes_of(np.flatnonzero(rounds != NEVER).tolist()) for zone in route.zones
        }
        for name, tap in target.held.items():
            if state.held.get(name) != tap and not fed.isdisjoint(
                problem.network.zones_of(problem.network.regulators[name].nodes)
            ):
                steps.append(Step(0, "set", name, tap))
        steps += [
            Step(0, "close" if closed else "open", name)
            for name, closed in target.forced.items()
            if state.forced.get(name) != closed
        ]
        if problem.situation.to_normal:  # also put back the switches of areas that stay dead
            moved = {step.device for step in steps} | problem.fixed
            for name in sorted((target.closed ^ state.closed) - moved):
                if fed.isdisjoint(zone for pole in problem.network.switches[name].poles for zone in pole):
                    steps.append(Step(0, "close" if name in target.closed else "open", name))
        return [step for step in steps if not (step.action == "close" and step.device in problem.network.load_switches)]

    def _switching(self, state: GridState, units: Collection[int]) -> Iterator[Step]:
        """What must move for exactly these units to be on: first what opens, then what closes."""
        problem, network, forest = self.problem, self.problem.network, self.forest
        routes = forest.routes_of(units)
        live = {zone for route in routes for zone in route.zones}
        used = dict.fromkeys(
            [*(route.device for route in routes), *(name for i in sorted(units) for name in forest.units[i].devices)]
        )
        touching = dict.fromkeys(
            name for zone in sorted(live) for name, far in network.zone_poles[zone] if problem.scope[far]
        )
        yield from (
            Step(0, "open", name)
            for name in touching
            if name in state.closed and name not in used and name not in problem.fixed
        )
        for name, loads in problem.optional.items():
            if (
                name not in used
                and name not in state.shed
                and not live.isdisjoint(network.load_zones[list(loads)].ravel().tolist())
            ):
                yield Step(0, "open", name)
        yield from (Step(0, "stop", name) for name in sorted(state.started - self.target.started))
        for name in used:
            if name in network.generators and name not in state.started:
                yield Step(0, "start", name)
            elif name in state.shed or (name in network.switches and name not in state.closed):
                yield Step(0, "close", name)

    def _later_pickups(self, steps: list[Step], on: set[int], rounds: Indices, plan: Rounds) -> Iterator[Step]:
        """Each remaining unit, as soon as the load before it has decayed enough."""
        problem, forest, state = self.problem, self.forest, self.problem.state
        for step in steps:
            state = state.after(step)
        ready_s = steps[-1].at_s + self._operate_s if steps else problem.ready_s
        riders = (
            [
                [i for i in range(len(rounds)) if rounds[i] == rounds[unit] and unit in forest.with_needs(i)]
                for unit in range(len(rounds))
            ]
            if (rounds > 0).any() or len(on) < (rounds == 0).sum()
            else []
        )
        waiting = [unit for unit in range(len(rounds)) if rounds[unit] != NEVER and unit not in on]
        waiting.sort(key=lambda unit: (rounds[unit], -forest.worth[riders[unit]].sum(), unit))
        for unit in waiting:
            if unit in on or not on.issuperset(forest.units[unit].needs):
                continue
            joining = {unit}
            for rider in riders[unit]:
                member = forest.units[rider]
                if set(member.needs) <= joining | on and all(
                    name in state.closed or (member.is_load_switch and name not in state.shed)
                    for name in member.devices
                ):
                    joining.add(rider)
            commands = list(self._switching(state, on | joining))
            opening = [step for step in commands if step.action == "open"]
            earliest_s = ready_s + len(opening) * self._operate_s
            pickup_s = self._earliest(
                state, on | joining, joining, plan, earliest_s, max(plan.at_s[rounds[unit]], earliest_s)
            )
            if pickup_s is None:
                continue
            for step in commands:
                step = replace(step, at_s=ready_s if step in opening else max(ready_s, pickup_s))
                state, ready_s = state.after(step), step.at_s + self._operate_s
                yield step
            on |= joining

    def _earliest(
        self, state: GridState, on: set[int], joining: set[int], plan: Rounds, early_s: float, due_s: float
    ) -> float | None:
        problem, headroom = self.problem, plan.headroom
        new = np.isin(self.forest.load_unit, list(joining))
        room = np.where(np.isin(headroom.applies_with, list(on)), headroom.room, np.inf) - headroom.per_unit[
            :, list(on)
        ].sum(axis=1)
        room[(headroom.per_load[:, new].sum(axis=1) <= 0) & ~np.isin(headroom.applies_with, list(joining))] = (
            np.inf
        )  # waiting cannot help

        def fits(at_s: float) -> bool:
            demand: Floats = np.where(new, problem.demand_at(at_s), expected_demand(problem.situation, state.at(at_s)))
            return bool((headroom.per_load @ demand <= room + 1e-6).all())

        if fits(early_s):
            return early_s
        while not fits(due_s):
            due_s += max(problem.curve.decay_s / 2, due_s - plan.at_s[-1])
            if due_s > problem.ready_s + problem.options.horizon_s:
                return None
        low, high = 0, int(np.ceil((due_s - early_s) / _WAIT_STEP_S))
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if fits(early_s + middle * _WAIT_STEP_S) else (middle, high)
        return early_s + high * _WAIT_STEP_S
