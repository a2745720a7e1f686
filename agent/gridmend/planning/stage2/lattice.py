"""The states of the grid between the start and the end of a set of operations, as the linear model sees them.

A state depends only on which operations are done. Sets of operations and of zones are the bits of integers, so that
judging one takes microseconds.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from gridmend.grid.network import Floats, Indices
from gridmend.grid.state import GridState
from gridmend.grid.steps import Step
from gridmend.planning.linear.candidate_paths import CandidatePaths, Route
from gridmend.planning.linear.rows import LinearLimits
from gridmend.planning.problem import Problem

Positions: TypeAlias = frozenset[str | tuple[str, int]]  # what is closed or started, and each override
_ROUNDING = 1e-3


def positions(state: GridState) -> Positions:
    return frozenset({*state.closed, *state.started, *state.held.items(), *state.forced.items(), *state.groups.items()})


def bits(indices: Iterable[int]) -> int:
    return sum(1 << index for index in set(indices))


@dataclass(frozen=True)
class LatticeResult:
    live: int  # zones
    looped: bool
    unserved: float  # weighted kW, of the load that is served in the end


class Lattice:
    def __init__(
        self,
        problem: Problem,
        limits: LinearLimits,
        start: GridState,
        steps: Sequence[Step],
        demand: Floats,
        unsafe: Collection[Positions],
    ) -> None:
        """`demand` is each load's while it is live. `unsafe` are states that have failed in AC."""
        self.problem, self.start, self.steps = problem, start, steps
        self.everything = (1 << len(steps)) - 1
        network = problem.network
        self._bit = {step.device: 1 << index for index, step in enumerate(steps)}
        self._unsafe = set(map(self._own, unsafe))
        self._switching = sum(
            bit for name, bit in self._bit.items() if name in network.switches or name in network.generators
        )
        paths = CandidatePaths(
            problem.linear, problem.state, problem.scope, start.closed | start.started | set(self._bit), self._admits
        )
        group = self._group_routes(paths)
        self._sum_limits(paths, group, limits, demand)
        self._sum_loads(paths, group, demand)
        self._overridden: dict[int, tuple[GridState, Floats]] = {}
        first = self._outcome(0)
        self._outcomes: dict[int, LatticeResult | None] = {0: first}
        self._allowed = first.live | self._outcome(self.everything).live
        self._excused = np.maximum(self._excess(0), 0) + _ROUNDING

    def __getitem__(self, done: int) -> LatticeResult | None:
        """None if the state is unsafe."""
        if done not in self._outcomes:
            outcome = self._outcome(done)
            self._outcomes[done] = outcome if self._is_safe(done, outcome) else None
        return self._outcomes[done]

    def _admits(self, route: Route) -> bool:
        """All routes but those round a mesh, so that a loop shows as two routes into one zone."""
        return route.present or route.device not in self.problem.meshed

    def _group_routes(self, paths: CandidatePaths) -> Indices:
        """Routes that need the same operations done, and the same ones not done, are live together."""
        needs: list[tuple[int, int]] = []
        for route in paths.routes:
            done, undone = needs[route.parent.index] if route.parent else (0, 0)
            bit = self._bit.get(route.device, 0)
            is_closed = route.device in self.start.closed or route.device in self.start.started
            needs.append((done, undone | bit) if is_closed else (done | bit, undone))
        self._needs = list(dict.fromkeys(needs))
        group = [self._needs.index(need) for need in needs]
        self._zones, self._backfed = [0] * len(self._needs), [set[str]() for _ in self._needs]
        for route, index in zip(paths.routes, group, strict=True):
            self._zones[index] |= bits(route.zones)
            self._backfed[index].update(
                name for name in route.backfed if not route.present or name in self.problem.state.held
            )
        return np.array(group, dtype=np.intp)

    def _sum_limits(self, paths: CandidatePaths, group: Indices, limits: LinearLimits, demand: Floats) -> None:
        rows = [row for row in limits.rows(paths) if row.limit.ahead is None]
        slot_demand = paths.slots.spread(demand, 1.0)
        self._limits = [row.limit for row in rows]
        self._effects, self._when = np.zeros((2, len(rows), len(self._needs)))
        for line, row in enumerate(rows):
            self._effects[line] = np.bincount(group[paths.slots.route], row.effects * slot_demand, len(self._needs))
            self._when[line, slice(None) if row.when is None else group[[route.index for route in row.when]]] = 1

    def _sum_loads(self, paths: CandidatePaths, group: Indices, demand: Floats) -> None:
        problem, network = self.problem, self.problem.network
        on = np.flatnonzero((demand > 0) & problem.scope[network.load_zones[:, 0]])
        self.loaded = bits(network.load_zones[on].ravel().tolist())
        weighted_kw = np.bincount(network.load_zones[on, 0], problem.weighted_kw[on], len(network.zone_section))
        together: dict[tuple[int, ...], list[int]] = {}
        for zone in np.flatnonzero(weighted_kw).tolist():
            together.setdefault(tuple(group[[route.index for route in paths.into.get(zone, ())]]), []).append(zone)
        self._weighted_kw = [(bits(zones), float(weighted_kw[zones].sum())) for zones in together.values()]
        joints = {tuple(zones) for zones in network.load_zones[on].tolist() if zones[0] != zones[1]}
        joints |= {joint for section in paths.entries for joint in problem.linear.joints.get(section, ())}
        self._joints = [
            joint for joint in map(bits, joints) if any(0 != zones & joint != joint for zones in self._zones)
        ]

    def _active(self, done: int) -> list[int]:
        return [i for i, (needed, barred) in enumerate(self._needs) if done & needed == needed and not done & barred]

    def _outcome(self, done: int) -> LatticeResult:
        live, looped = 0, False
        for index in self._active(done):
            looped = looped or bool(live & self._zones[index])
            live |= self._zones[index]
        return LatticeResult(
            live, looped, sum(weighted_kw for zones, weighted_kw in self._weighted_kw if not zones & live)
        )

    def _is_safe(self, done: int, outcome: LatticeResult) -> bool:
        if outcome.live & ~self._allowed or any(0 != outcome.live & joint != joint for joint in self._joints):
            return False
        if self._unsafe and self._own(self._positions(done)) in self._unsafe:
            return False
        if outcome.looped:  # only the AC power flow can judge its limits
            network = self.problem.network
            return network.case.switches.transfer == "closed" and self._positions(done).isdisjoint(network.generators)
        held: Mapping[str, int] = self._overrides(done)[0].held
        if any(name not in held for index in self._active(done) for name in self._backfed[index]):
            return False
        return done == self.everything or bool((self._excess(done) <= self._excused).all())

    def _excess(self, done: int) -> Floats:
        active = np.zeros(len(self._needs))
        active[self._active(done)] = 1
        return np.where(self._when @ active > 0, self._effects @ active - self._overrides(done)[1], -1.0)

    def _overrides(self, done: int) -> tuple[GridState, Floats]:
        """The start with only the overrides done, and the room left in each limit."""
        if (done := done & ~self._switching) not in self._overridden:
            state = self.start
            for step in self.steps:
                state = state.after(step) if done & self._bit[step.device] else state
            self._overridden[done] = (
                state,
                np.array([limit.room_with(state) for limit in self._limits]),
            )
        return self._overridden[done]

    def _own(self, state: Positions) -> Positions:
        """Of the devices that these operations move. The others are in dead areas, or stay as they are."""
        return frozenset(one for one in state if (one if isinstance(one, str) else one[0]) in self._bit)

    def _positions(self, done: int) -> Positions:
        moved = {name for name, bit in self._bit.items() if done & self._switching & bit}
        return positions(self._overrides(done)[0]) ^ moved
