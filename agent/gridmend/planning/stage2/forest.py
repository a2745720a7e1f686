"""One final topology, seen as the units that stage 2 picks up and the limits that they share."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from gridmend.grid.network import Floats, Indices
from gridmend.grid.state import GridState
from gridmend.planning.linear.candidate_paths import Route
from gridmend.planning.linear.limits import Row
from gridmend.planning.problem import Problem
from gridmend.planning.stage1.configuration import Target


@dataclass(frozen=True)
class LoadBlock:
    """Load that comes on at one time: a dead section, or the loads behind one load switch."""

    devices: tuple[str, ...]  # that pick it up
    needs: tuple[int, ...]  # the units that must be on first
    is_open: bool  # now; if not, it comes on with what it needs unless it is opened first
    is_load_switch: bool

    def is_closed(self, state: GridState) -> bool:
        return state.shed.isdisjoint(self.devices) if self.is_load_switch else state.closed.issuperset(self.devices)


class Forest:
    """Unit 0 is all that is live now, with the dead sections that a transfer passes through."""

    def __init__(self, problem: Problem, target: Target) -> None:
        self.problem, self.target = problem, target
        self.routes = _with_spare_laterals(problem, target)
        self.units = [LoadBlock((), (), is_open=False, is_load_switch=False)]
        self.section_unit = self._add_sections()
        network = problem.network
        self.load_unit: Indices = np.array(
            [self.section_unit.get(s, -1) for s in network.load_section.tolist()], dtype=np.intp
        )
        self.der_unit = np.array([self.section_unit.get(int(network.bus_section[der.bus]), -1) for der in network.ders])
        fed = np.zeros(len(network.zone_section), dtype=bool)
        fed[[zone for route in self.routes for zone in route.zones]] = True
        self.load_unit[~(problem.state.served | problem.reachable) | ~fed[network.load_zones].all(axis=1)] = -1
        for name, loads in problem.optional.items():
            if (self.load_unit[list(loads)] >= 0).all():
                self.units.append(
                    LoadBlock((name,), (int(self.load_unit[loads[0]]),), name in problem.state.shed, True)
                )
                self.load_unit[list(loads)] = len(self.units) - 1
            else:
                self.load_unit[list(loads)] = -1
        self._placed = np.flatnonzero(self.load_unit >= 0)
        self._membership = (self.load_unit[self._placed, None] == np.arange(len(self.units))).astype(float)
        self.weighted_kw = self.by_unit(problem.weighted_kw * ~problem.state.served)

    def by_unit(self, by_load: Floats) -> Floats:
        """Sum the last axis by unit."""
        return np.asarray(by_load[..., self._placed] @ self._membership)

    def with_needs(self, unit: int) -> list[int]:
        found = [unit]
        for member in found:
            found += [need for need in self.units[member].needs if need not in found]
        return found

    def routes_of(self, units: Collection[int]) -> list[Route]:
        return [route for route in self.routes if self.section_unit[route.section] in units]

    def _add_sections(self) -> dict[int, int]:
        problem, state = self.problem, self.problem.state
        entries: dict[int, list[Route]] = {}
        for route in self.routes:
            entries.setdefault(route.section, []).append(route)
        unit: dict[int, int] = {}
        for route in reversed(self.routes):
            if route.section in unit or state.supply.live[list(route.zones)].any():
                unit |= {member.section: 0 for member in (route, route.parent) if member}
        for section, routes in entries.items():
            if section in unit:
                continue
            parents = tuple(dict.fromkeys(unit.get(route.parent.section, 0) for route in routes if route.parent))
            devices = tuple(dict.fromkeys(route.device for route in routes))
            if not problem.fixed.isdisjoint(devices):
                unit[section] = max(parents, default=0)
            else:
                unit[section] = len(self.units)
                self.units.append(LoadBlock(devices, parents, devices[0] not in state.closed, is_load_switch=False))
        return unit


def _with_spare_laterals(problem: Problem, target: Target) -> list[Route]:
    """The target's routes, and those into sections that it gave up, which stage 2 may yet find room for."""
    chosen, state = set(target.routes), problem.state
    fed = {zone for route in chosen for zone in route.zones}
    for route in target.area.routes:
        section = problem.network.sections[route.section]
        spare = route.parent in chosen and route.device in state.closed and fed.isdisjoint(section.zones)
        switches = state.closed.intersection(section.switches) - problem.network.fuses
        whole = len(route.zones) == len(section.zones) and problem.fixed.isdisjoint(switches)
        if spare and whole and all(name in target.held for name in route.backfed):
            chosen.add(route)
            fed.update(route.zones)
    return sorted(chosen, key=lambda route: route.index)


class Headroom:
    """The limits on a forest, as matrices with a line for each: per load @ demand + per unit @ on ≤ room."""

    def __init__(self, forest: Forest, rows: Sequence[Row]) -> None:
        problem, target, area = forest.problem, forest.target, forest.target.area
        route_unit = np.full(len(area.routes), -1)
        route_unit[[route.index for route in forest.routes]] = [forest.section_unit[r.section] for r in forest.routes]
        slots = np.flatnonzero(route_unit[area.slot_route] >= 0)
        shunt, unit, loads = area.slot_shunt[slots], route_unit[area.slot_route[slots]], problem.linear.first_der
        peak = np.where(problem.state.served, problem.state.demand(problem.curve), problem.curve.peak)
        coldest = area.by_slot(problem.steady * peak, 1.0)[slots]
        kept, rooms, applies = [], [], []
        for row in rows:
            units = [0] if row.when is None else [int(route_unit[route.index]) for route in row.when]
            room = row.limit.room_with(target.held, target.forced)
            if max(units) >= 0 and np.maximum(row.effects[slots], 0) @ coldest > room:  # or it cannot bind
                kept.append(row)
                rooms.append(room)
                applies.append(max(units))
        self.room = np.array(rooms)
        self.applies_with = np.array(applies, dtype=np.intp)  # the unit that must be on for the limit to hold
        self.per_load = np.zeros((len(kept), loads))
        self.per_unit = np.zeros((len(kept), len(forest.units)))  # its capacitors and DER
        self.der_help = np.zeros((len(kept), len(problem.network.ders)))  # from those that have reconnected
        for line, row in enumerate(kept):
            effects, helps = row.effects[slots], row.der_help * (route_unit[area.slot_route[row.der_slots]] >= 0)
            self.der_help[line] = np.bincount(area.slot_shunt[row.der_slots] - loads, helps, len(problem.network.ders))
            self.per_load[line] = np.bincount(shunt, effects, len(problem.linear.shunts))[:loads]
            self.per_unit[line] = np.bincount(unit, effects * (shunt >= loads), len(forest.units))
