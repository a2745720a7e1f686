"""Stage 2: from a final configuration to timed commands."""

from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np

from gridmend.grid.network import Indices
from gridmend.grid.state import GridState
from gridmend.grid.steps import Step
from gridmend.planning.linear.rows import LinearLimits
from gridmend.planning.problem import Problem
from gridmend.planning.stage1.configuration import Target
from gridmend.planning.stage2.forest import Forest, Headroom
from gridmend.planning.stage2.lattice import Positions
from gridmend.planning.stage2.order import order_operations
from gridmend.planning.stage2.pickups import schedule
from gridmend.planning.stage2.rounds import NEVER, Rounds
from gridmend.planning.verify.verification import expected_demand

_WAIT_STEP_S = 5.0


class Sequencer:
    """Stage 2 for one target. It keeps its schedule of pickups for as long as the limits allow."""

    def __init__(self, problem: Problem, limits: LinearLimits, target: Target) -> None:
        self.problem, self.limits, self.target = problem, limits, target
        self.forest = Forest(problem, target)
        self.unsafe: set[Positions] = set()
        self._schedule: Indices | None = None
        self._operate_s = problem.network.case.switches.operate_s

    def holding(self, state: GridState) -> "Sequencer":
        """For the same target, with the regulators and capacitors that this state holds held too."""
        target = self.target
        target = replace(target, held={**state.held, **target.held}, forced={**state.forced, **target.forced})
        sequencer = Sequencer(self.problem, self.limits, target)
        sequencer.unsafe = self.unsafe
        return sequencer

    def steps(self) -> list[Step] | None:
        """The commands, or None if the linear model finds no safe way to the target."""
        problem, forest = self.problem, self.forest
        rounds = self._fit_schedule()
        if rounds is None or (when := self._schedule) is None:
            return None
        first = [
            i for i, block in enumerate(forest.blocks) if when[i] == 0 and not (block.is_load_switch and block.is_open)
        ]
        demand = problem.demand_at(rounds.at_s[0]) * np.isin(forest.load_block, first)
        ordered = order_operations(problem, self.limits, self._first_operations(when), demand, self.unsafe)
        if ordered is None:
            return None
        steps = [replace(step, at_s=problem.ready_s + index * self._operate_s) for index, step in enumerate(ordered)]
        return steps + list(self._later_pickups(steps, set(first), when, rounds))

    def _fit_schedule(self) -> Rounds | None:
        """Each command before the first pickup makes the load colder, so find the schedule and their count together."""
        problem, headroom = self.problem, Headroom(self.forest, self.limits.rows(self.target.paths))
        count = self.target.commands(problem.state)
        for _ in range(4):
            if self._schedule is not None:
                count = max(count, len(self._first_operations(self._schedule)))
            rounds = Rounds.of(self.forest, headroom, problem.ready_s + self._operate_s * max(count - 1, 0))
            if self._schedule is not None and rounds.excess(self._schedule, waits=False) <= 1e-4:
                break
            self._schedule = schedule(rounds)
            if self._schedule is None:
                return None
        return rounds

    def _first_operations(self, when: Indices) -> list[Step]:
        """All that the first round needs, but for closing load switches."""
        network = self.problem.network
        fed = {zone for route in self.forest.routes_of(np.flatnonzero(when != NEVER).tolist()) for zone in route.zones}
        steps = [*self._switching(self.problem.state, np.flatnonzero(when == 0).tolist()), *self._overriding(fed)]
        if self.problem.situation.to_normal:  # also put back the switches of areas that stay dead
            for name in sorted((self.target.closed ^ self.problem.state.closed) - {step.device for step in steps}):
                if fed.isdisjoint(zone for pole in network.switches[name].poles for zone in pole):
                    steps.append(Step(0, "close" if name in self.target.closed else "open", name))
        return [step for step in steps if not (step.action == "close" and step.device in network.load_switches)]

    def _overriding(self, fed: set[int]) -> Iterator[Step]:
        network, state, target = self.problem.network, self.problem.state, self.target
        for name in (*state.held, *state.forced):
            if name not in target.held and name not in target.forced:
                yield Step(0, "release", name)
        for name in sorted(state.groups.keys() | target.groups.keys()):
            if (group := target.groups.get(name)) != state.groups.get(name):
                yield Step(0, "set" if group else "release", name, group)
        for name, tap in sorted(target.held.items(), key=lambda hold: -self._depth(hold[0])):
            if state.held.get(name) != tap and not fed.isdisjoint(network.zones_of(network.regulators[name].nodes)):
                yield Step(0, "set", name, tap)
        for name, closed in target.forced.items():
            if state.forced.get(name) != closed:
                yield Step(0, "close" if closed else "open", name)

    def _depth(self, regulator: str) -> int:
        """From its source, as it is fed now. The furthest is held first, or it would answer the holds before it."""
        network, supply = self.problem.network, self.problem.state.supply
        return len(list(supply.upstream(int(network.node_zone[network.regulators[regulator].nodes[0]]))))

    def _switching(self, state: GridState, blocks: Collection[int]) -> Iterator[Step]:
        """What must move for exactly these blocks to be on: first what opens, then what closes."""
        problem, network, forest = self.problem, self.problem.network, self.forest
        routes = forest.routes_of(blocks)
        live = {zone for route in routes for zone in route.zones}
        used = dict.fromkeys(route.device for route in routes)
        used |= dict.fromkeys(name for block in sorted(blocks) for name in forest.blocks[block].devices)
        touching = (name for zone in sorted(live) for name, far in network.zone_poles[zone] if problem.scope[far])
        for name in dict.fromkeys(touching):
            if name in state.closed and name not in used and name not in problem.fixed:
                yield Step(0, "open", name)
        for name, loads in problem.optional.items():
            if (
                name not in used
                and name not in state.shed
                and not live.isdisjoint(network.load_zones[list(loads)].flat)
            ):
                yield Step(0, "open", name)
        yield from (Step(0, "stop", name) for name in sorted(state.started - self.target.started))
        for name in used:
            if name in network.generators and name not in state.started:
                yield Step(0, "start", name)
            elif name in state.shed or (name in network.switches and name not in state.closed):
                yield Step(0, "close", name)

    def _later_pickups(self, steps: list[Step], on: set[int], when: Indices, rounds: Rounds) -> Iterator[Step]:
        """Each remaining block, as soon as the load before it has decayed enough."""
        forest, state = self.forest, self.problem.state
        for step in steps:
            state = state.after(step)
        ready_s = steps[-1].at_s + self._operate_s if steps else self.problem.ready_s
        waiting = [block for block in range(len(when)) if when[block] != NEVER and block not in on]
        beyond: dict[int, list[int]] = {block: [] for block in waiting}  # in the same round, itself included
        for block in waiting:
            for need in forest.with_needs(block):
                if need in beyond and when[need] == when[block]:
                    beyond[need].append(block)
        for block in sorted(waiting, key=lambda block: (when[block], -forest.weighted_kw[beyond[block]].sum(), block)):
            if block in on or not on.issuperset(forest.blocks[block].needs):
                continue
            joining = {block}
            for rider in beyond[block]:
                if set(forest.blocks[rider].needs) <= joining | on and forest.blocks[rider].is_closed(state):
                    joining.add(rider)
            commands = list(self._switching(state, on | joining))
            early_s = ready_s + self._operate_s * sum(step.action == "open" for step in commands)
            pickup_s = self._earliest(state, on, joining, rounds, early_s, max(rounds.at_s[when[block]], early_s))
            if pickup_s is not None:
                for step in commands:
                    timed = replace(step, at_s=ready_s if step.action == "open" else max(ready_s, pickup_s))
                    state, ready_s = state.after(timed), timed.at_s + self._operate_s
                    yield timed
                on |= joining

    def _earliest(
        self, state: GridState, on: set[int], joining: set[int], rounds: Rounds, early_s: float, due_s: float
    ) -> float | None:
        """When these blocks first fit, or None if not within the horizon."""
        problem, headroom, blocks = self.problem, rounds.headroom, list(on | joining)
        new = np.isin(self.forest.load_block, list(joining))
        helped_by_waiting = (headroom.per_load[:, new].sum(axis=1) > 0) | np.isin(headroom.applies_with, list(joining))
        room = np.where(np.isin(headroom.applies_with, blocks) & helped_by_waiting, headroom.room, np.inf)
        room -= headroom.per_block[:, blocks].sum(axis=1)

        def fits(at_s: float) -> bool:
            then = state.at(at_s)
            demand = np.where(
                new,
                problem.demand_at(at_s) * (then.load_shape / problem.load_shape),
                expected_demand(problem.situation, then),
            )
            return bool((headroom.per_load @ demand + headroom.der_help @ then.der_online <= room + 1e-6).all())

        if fits(early_s):
            return early_s
        while not fits(due_s):
            due_s += max(problem.curve.decay_s / 2, due_s - rounds.at_s[-1])
            if due_s > problem.ready_s + problem.options.horizon_s:
                return None
        low, high = 0, int(np.ceil((due_s - early_s) / _WAIT_STEP_S))
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if fits(early_s + middle * _WAIT_STEP_S) else (middle, high)
        return float(early_s + high * _WAIT_STEP_S)
