"""One final topology, seen as the blocks that stage 2 picks up and the limits that they share."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from gridmend.grid.network import Floats, Indices
from gridmend.grid.screening.equivalent import incidence
from gridmend.grid.state import GridState
from gridmend.planning.linear.candidate_paths import Route
from gridmend.planning.linear.rows import Row
from gridmend.planning.problem import Problem
from gridmend.planning.stage1.configuration import Target


@dataclass(frozen=True)
class LoadBlock:
    """Load that comes on at one time: a dead section, or the loads behind one load switch."""

    devices: tuple[str, ...]  # that pick it up
    needs: tuple[int, ...]  # the blocks that must be on first
    is_open: bool  # now; if not, it comes on with what it needs unless it is opened first
    is_load_switch: bool

    def is_closed(self, state: GridState) -> bool:
        return state.shed.isdisjoint(self.devices) if self.is_load_switch else state.closed.issuperset(self.devices)


class Forest:
    """Block 0 is all that is live now, with the dead sections that a transfer passes through."""

    def __init__(self, problem: Problem, target: Target) -> None:
        self.problem, self.target = problem, target
        self.routes = _with_spare_laterals(problem, target)
        self.blocks = [LoadBlock((), (), is_open=False, is_load_switch=False)]
        self.section_block = self._add_sections()
        network = problem.network
        self.load_block: Indices = np.array(
            [self.section_block.get(s, -1) for s in network.load_section.tolist()], dtype=np.intp
        )
        self.der_block = np.array(
            [self.section_block.get(int(network.bus_section[der.bus]), -1) for der in network.ders]
        )
        fed = np.zeros(len(network.zone_section), dtype=bool)
        fed[[zone for route in self.routes for zone in route.zones]] = True
        self.load_block[~(problem.state.served | problem.reachable) | ~fed[network.load_zones].all(axis=1)] = -1
        for name, loads in problem.optional.items():
            if (self.load_block[list(loads)] >= 0).all():
                self.blocks.append(
                    LoadBlock((name,), (int(self.load_block[loads[0]]),), name in problem.state.shed, True)
                )
                self.load_block[list(loads)] = len(self.blocks) - 1
            else:
                self.load_block[list(loads)] = -1
        self._membership = incidence(self.load_block, len(self.blocks)).T.tocsr()
        self.weighted_kw = self.by_block(problem.weighted_kw * ~problem.state.served)

    def by_block(self, by_load: Floats) -> Floats:
        """Sum the last axis by block."""
        return np.asarray(self._membership @ by_load.T).T

    def with_needs(self, block: int) -> list[int]:
        found = [block]
        for member in found:
            found += [need for need in self.blocks[member].needs if need not in found]
        return found

    def routes_of(self, blocks: Collection[int]) -> list[Route]:
        return [route for route in self.routes if self.section_block[route.section] in blocks]

    def _add_sections(self) -> dict[int, int]:
        problem, state = self.problem, self.problem.state
        entries: dict[int, list[Route]] = {}
        for route in self.routes:
            entries.setdefault(route.section, []).append(route)
        block: dict[int, int] = {}
        for route in reversed(self.routes):
            if route.section in block or state.supply.live[list(route.zones)].any():
                block |= {member.section: 0 for member in (route, route.parent) if member}
        for section, routes in entries.items():
            if section in block:
                continue
            parents = tuple(dict.fromkeys(block.get(route.parent.section, 0) for route in routes if route.parent))
            devices = tuple(dict.fromkeys(route.device for route in routes))
            if not problem.fixed.isdisjoint(devices):
                block[section] = max(parents, default=0)
            else:
                block[section] = len(self.blocks)
                self.blocks.append(LoadBlock(devices, parents, devices[0] not in state.closed, is_load_switch=False))
        return block


def _with_spare_laterals(problem: Problem, target: Target) -> list[Route]:
    """The target's routes, and those into sections that it gave up, which stage 2 may yet find room for."""
    chosen, state = set(target.routes), problem.state
    fed = {zone for route in chosen for zone in route.zones}
    for route in target.paths.routes:
        section = problem.network.sections[route.section]
        spare = route.parent in chosen and route.device in state.closed and fed.isdisjoint(section.zones)
        switches = state.closed.intersection(section.switches) - problem.network.fuses
        whole = len(route.zones) == len(section.zones) and problem.fixed.isdisjoint(switches)
        if spare and whole and all(name in target.held for name in route.backfed):
            chosen.add(route)
            fed.update(route.zones)
    return sorted(chosen, key=lambda route: route.index)


class Headroom:
    """The limits on a forest, as matrices with a line for each: per load @ demand + per block @ on ≤ room."""

    def __init__(self, forest: Forest, rows: Sequence[Row]) -> None:
        problem, target, paths = forest.problem, forest.target, forest.target.paths
        route_block = np.full(len(paths.routes), -1)
        route_block[[route.index for route in forest.routes]] = [forest.section_block[r.section] for r in forest.routes]
        slots = np.flatnonzero(route_block[paths.slots.route] >= 0)
        shunt, block, loads = paths.slots.shunt[slots], route_block[paths.slots.route[slots]], problem.linear.first_der
        peak = np.where(problem.state.served, problem.state.demand(problem.curve), problem.curve.peak)
        coldest = paths.slots.spread(problem.steady * peak, 1.0)[slots]
        kept, rooms, applies, der_slots = [], [], [], paths.slots.of_der
        for row in rows:
            blocks = [0] if row.when is None else [int(route_block[route.index]) for route in row.when]
            room = row.limit.room_with(target)
            most = np.maximum(row.effects[slots], 0) @ (coldest if row.limit.ahead is None else np.ones(len(slots)))
            if max(blocks) >= 0 and most > room:  # or it cannot bind
                kept.append(row)
                rooms.append(room)
                applies.append(max(blocks))
        self.room = np.array(rooms)
        self.applies_with = np.array(applies, dtype=np.intp)  # the block that must be on for the limit to hold
        self.per_load = np.zeros((len(kept), loads))
        self.per_block = np.zeros((len(kept), len(forest.blocks)))  # its capacitors and DER
        self.der_help = np.zeros((len(kept), len(problem.network.ders)))  # from those that have reconnected
        for line, row in enumerate(kept):
            effects, helps = row.effects[slots], row.der_help * (route_block[paths.slots.route[der_slots]] >= 0)
            self.der_help[line] = np.bincount(paths.slots.shunt[der_slots] - loads, helps, len(problem.network.ders))
            self.per_load[line] = np.bincount(shunt, effects, len(problem.linear.shunts))[:loads]
            self.per_block[line] = np.bincount(block, effects * (shunt >= loads), len(forest.blocks))
            if row.limit.ahead is not None:  # its demand is in its effects, and is the same in every round
                self.per_block[line] += forest.by_block(self.per_load[line])
                self.per_load[line] = 0
