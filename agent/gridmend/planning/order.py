"""Stage 2, the switching order: the order of stage 1's operations that serves the most weighted energy.

The state of the grid depends only on which operations are done, so the best order is a shortest path through the
subsets of the operations. Sets of operations and of zones are the bits of integers.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gridmend.grid.network import Floats
from gridmend.grid.state import GridState
from gridmend.grid.steps import Step
from gridmend.planning.area import Area, Route
from gridmend.planning.limits import Limits
from gridmend.planning.problem import Problem

WIDTH = 300  # partial orders kept at each length: all of them, for up to ten operations
MOST_ORDERED = 10  # beyond this, a switch in a dead area is simply opened just before it matters

Positions = tuple[frozenset[str], frozenset[str], frozenset[tuple[str, int]]]


def positions(state: GridState) -> Positions:
    return state.closed, state.started, frozenset(state.held.items())


@dataclass(frozen=True)
class _Grid:
    """What a set of operations leaves."""

    live: int
    looped: bool
    unserved: float


class _Path(NamedTuple):
    lost: float  # weighted energy
    order: tuple[int, ...]
    energized: int  # the zones that have been live


def order_operations(
    problem: Problem, limits: Limits, operations: Sequence[Step], demand: Floats, unsafe: Collection[Positions]
) -> list[Step] | None:
    """The operations in their best order, or None if no order is safe. `demand` is each load's while it is live."""
    return _Orders(problem, limits, operations, demand, unsafe).best()


class _Orders:
    def __init__(
        self,
        problem: Problem,
        limits: Limits,
        operations: Sequence[Step],
        demand: Floats,
        unsafe: Collection[Positions],
    ) -> None:
        self.problem, self.unsafe = problem, unsafe
        network, state = problem.network, problem.state
        self.rules = network.case.switches
        self.now = _bits(np.flatnonzero(state.supply.live).tolist())
        crowded = sum(step.device not in network.load_switches for step in operations) > MOST_ORDERED
        self.preparations = {
            step: zones
            for step in operations
            if not (zones := _bits(_zones(problem, step.device))) & self.now or step.device in network.load_switches
            if step.device not in network.generators
            and (step.device not in network.switches or (crowded and step.action == "open"))
        }
        self.steps = [step for step in operations if step not in self.preparations]
        self.bit = {step.device: 1 << index for index, step in enumerate(self.steps)}
        prepared = state
        for step in self.preparations:
            prepared = prepared if step.device in network.load_switches else prepared.after(step)
        self.prepared = prepared
        devices = prepared.closed | prepared.started | {step.device for step in self.steps}
        self.area = Area(problem.linear, state, problem.scope, devices, self._outside_meshes)
        self._group_routes(limits, demand)
        self._grids: dict[int, _Grid | None] = {}

    def _outside_meshes(self, route: Route) -> bool:
        return route.present or route.device not in self.problem.state.supply.loops & self.problem.fixed

    def _group_routes(self, limits: Limits, demand: Floats) -> None:
        """Routes that need the same operations done and not done are live together."""
        problem, area, network = self.problem, self.area, self.problem.network
        groups: dict[tuple[int, int], int] = {}
        needs: list[tuple[int, int]] = []
        for route in area.routes:
            done, undone = needs[route.parent.index] if route.parent else (0, 0)
            bit, is_closed = self.bit.get(route.device, 0), route.device in problem.state.closed | problem.state.started
            needs.append((done, undone | bit) if is_closed else (done | bit, undone))
        group = np.array([groups.setdefault(need, len(groups)) for need in needs], dtype=np.intp)
        self.needs, self.zones = list(groups), [0] * len(groups)
        self.doubled = [False] * len(groups)
        self.backfed: list[set[str]] = [set() for _ in groups]
        for route, index in zip(area.routes, group.tolist(), strict=True):
            self.zones[index] |= _bits(route.zones)
            self.backfed[index].update(
                name for name in route.backfed if not route.present or name in problem.state.held
            )
        self.limits = [row for row in limits.rows(area)]
        slot_demand, slot_group = area.by_slot(demand, 1.0), group[area.slot_route]
        effects = [np.bincount(slot_group, row.effects * slot_demand, len(groups)) for row in self.limits]
        self.effects = np.array(effects).reshape(len(self.limits), len(groups))
        self.when = np.zeros_like(self.effects)
        for line, row in enumerate(self.limits):
            self.when[line, slice(None) if row.when is None else [group[route.index] for route in row.when]] = 1
        self._rooms: dict[int, tuple[Mapping[str, int], Floats]] = {}
        self.control_bits = sum(
            bit for name, bit in self.bit.items() if name in network.regulators or name in network.capacitors
        )

        on = np.flatnonzero((demand > 0) & problem.scope[network.load_zones[:, 0]])
        worth = np.bincount(network.load_zones[on, 0], problem.worth[on], len(network.zone_section))
        parts: dict[tuple[int, ...], tuple[int, float]] = {}
        for zone in np.flatnonzero(worth).tolist():
            key = tuple(group[route.index] for route in area.into.get(zone, ()))
            bits, so_far = parts.get(key, (0, 0.0))
            parts[key] = bits | 1 << zone, so_far + worth[zone]
        self.parts = list(parts.values())
        self.loaded = _bits(np.unique(network.load_zones[on]).tolist())
        self.protected = self.loaded & ~self.now | _bits(np.flatnonzero(problem.pinned).tolist()) & self.loaded
        joints = {tuple(zones) for zones in network.load_zones[on].tolist() if zones[0] != zones[1]}
        joints |= {joint for route in area.routes for joint in problem.linear.joints.get(route.section, ())}
        self.joints = [bits for bits in map(_bits, joints) if any(0 != zones & bits != bits for zones in self.zones)]
        self.generator_bits = {name: self.bit.get(name, 0) for name in network.generators}
        self.allowed = -1
        self.excused = np.zeros(len(self.limits))
        active = self._active(0)
        self.excused = np.maximum(self._excess(0, active), 0)
        self.allowed = self.now | self._live(self._active((1 << len(self.steps)) - 1))[0]

    def best(self) -> list[Step] | None:
        count = len(self.steps)
        most_s = self.rules.transfer_s + 1e-6
        live, looped = self._live(self._active(0))
        self._grids[0] = _Grid(live, looped, self._unserved(live))
        paths: dict[tuple[int, tuple[tuple[int, int], ...]], _Path] = {(0, ()): _Path(0.0, (), self.now)}
        for length in range(count):
            onward: dict[tuple[int, tuple[tuple[int, int], ...]], _Path] = {}
            for (done, blinks), path in paths.items():
                for index, before, after in self._moves(done):
                    dropped = before.live & ~after.live & self.loaded
                    aged = tuple((zones & ~after.live, age + 1) for zones, age in blinks if zones & ~after.live)
                    aged += ((dropped, 1),) if dropped else ()
                    if aged and aged[0][1] * self.rules.operate_s > most_s:
                        continue
                    new = after.live & ~path.energized
                    waits = (
                        sum(bool(z & new) and not z & path.energized for z in self.preparations.values()) if new else 0
                    )
                    lost = path.lost + (1 + waits) * before.unserved
                    key = (done | 1 << index, aged)
                    if key not in onward or lost < onward[key].lost - 1e-9:
                        onward[key] = _Path(lost, (*path.order, index), path.energized | after.live)
            ranked = sorted(onward.items(), key=lambda item: self._promise(item[0][0], item[1], count - length - 1))
            paths = dict(ranked[: WIDTH if self.problem.options.gap else None])
        path = paths.get(((1 << count) - 1, ()))
        return None if path is None else self._with_preparations(path.order)

    def _promise(self, done: int, path: _Path, left: int) -> float:
        grid = self._grids[done]
        return path.lost + (grid.unserved if grid else 0) * left / 2

    def _moves(self, done: int) -> Iterator[tuple[int, _Grid, _Grid]]:
        before = self._grids[done]
        assert before
        for index in range(len(self.steps)):
            if done >> index & 1:
                continue
            if (then := done | 1 << index) not in self._grids:
                self._grids[then] = self._evaluate(then)
            after = self._grids[then]
            if after and not (before.looped and after.looped):
                dropped = before.live & ~after.live & self.loaded
                if not dropped or (self.rules.transfer == "open" and not dropped & self.protected):
                    yield index, before, after

    def _evaluate(self, done: int) -> _Grid | None:
        """None if the state is unsafe."""
        active = self._active(done)
        live, looped = self._live(active)
        if live & ~self.allowed or any(0 != live & joint != joint for joint in self.joints):
            return None
        if looped:
            running = any(
                bool(done & bit) != (name in self.prepared.started) for name, bit in self.generator_bits.items()
            )
            if self.rules.transfer != "closed" or running:
                return None
        else:
            held = self._room(done)[0]
            if any(name not in held for index in active for name in self.backfed[index]):
                return None
            if done != (1 << len(self.steps)) - 1 and (self._excess(done, active) > self.excused + 1e-3).any():
                return None
        if self.unsafe and self._positions(done) in self.unsafe:
            return None
        return _Grid(live, looped, self._unserved(live))

    def _active(self, done: int) -> list[int]:
        return [
            index for index, (needed, barred) in enumerate(self.needs) if done & needed == needed and not done & barred
        ]

    def _live(self, active: list[int]) -> tuple[int, bool]:
        live, looped = 0, False
        for index in active:
            looped = looped or bool(live & self.zones[index])
            live |= self.zones[index]
        return live, looped

    def _unserved(self, live: int) -> float:
        return sum(worth for zones, worth in self.parts if not zones & live)

    def _excess(self, done: int, active: list[int]) -> Floats:
        chosen = np.zeros(len(self.needs))
        chosen[active] = 1
        return np.where(self.when @ chosen > 0, self.effects @ chosen - self._room(done)[1], -1.0)

    def _room(self, done: int) -> tuple[Mapping[str, int], Floats]:
        if (done := done & self.control_bits) not in self._rooms:
            state = self.prepared
            for index, step in enumerate(self.steps):
                state = state.after(step) if done >> index & 1 else state
            self._rooms[done] = (
                state.held,
                np.array([row.limit.room_with(state.held, state.forced) for row in self.limits]),
            )
        return self._rooms[done]

    def _positions(self, done: int) -> Positions:
        network, moved = self.problem.network, {name for name, bit in self.bit.items() if done & bit}
        closed, started = (
            self.prepared.closed ^ (moved & network.switches.keys()),
            self.prepared.started ^ (moved & network.generators.keys()),
        )
        return closed, started, frozenset(self._room(done)[0].items())

    def _with_preparations(self, order: tuple[int, ...]) -> list[Step]:
        """Each preparation goes before the operation that first needs it, and never inside a transfer."""
        steps: list[Step] = []
        waiting, done, calm = dict(self.preparations), 0, 0
        for index in order:
            done |= 1 << index
            grid = self._grids[done]
            assert grid
            due = [step for step, zones in waiting.items() if zones & grid.live]
            waiting = {step: zones for step, zones in waiting.items() if step not in due}
            steps[calm:calm] = due
            calm += len(due)
            steps.append(self.steps[index])
            if not grid.looped and not self.now & self.loaded & _bits(self.area.into) & ~grid.live:
                calm = len(steps)
        return steps + list(waiting)


def _zones(problem: Problem, device: str) -> list[int]:
    network = problem.network
    if device in network.switches:
        return [zone for pole in network.switches[device].poles for zone in pole]
    if device in network.load_switches:
        return np.unique(network.load_zones[list(network.load_switches[device])]).tolist()
    return list(
        network.zones_of(
            (network.regulators.get(device) or network.capacitors.get(device) or network.generators[device]).nodes
        )
    )


def _bits(indices: Collection[int]) -> int:
    return sum(1 << index for index in set(indices))
