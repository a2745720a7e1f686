"""The routes by which each section could be fed.

A route is a path from a source that ends in one section. Choosing at most one route for each zone, each with its
parent, gives a spanning forest by phase, and makes every flow a plain sum of the loads that the routes carry.
"""

import heapq
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cached_property
from itertools import count
from typing import NamedTuple

import numpy as np

from gridmend.grid.network import Floats, Indices, Mask, Phasors
from gridmend.grid.state import GridState
from gridmend.planning.linear.model import Hop, LinearModel


class Feed(NamedTuple):
    """One phase of a route: from the `exit` node of the `parent` feed, across a pole, to the `entry` node of a zone."""

    zone: int
    entry: int
    exit: int = -1
    parent: int = -1
    hop: Hop = Hop(-1, 0)


@dataclass(frozen=True, eq=False, slots=True)
class Route:
    index: int
    parent: "Route | None"
    device: str  # the switch by which it enters its section, or its source
    way: tuple[str, ...]  # the devices from there back to its source
    section: int
    zones: tuple[int, ...]
    first_feed: int
    visited: int  # a bit for each zone on the way
    ties: int  # the devices on the way that are open now
    present: bool  # whether it feeds its section now
    backfed: tuple[str, ...]  # one-way regulators of its section

    @property
    def source(self) -> str:
        return self.way[-1]


class CandidatePaths:
    """Routes, fewest ties first. A *slot* is one draw on one route, and is what a row has a coefficient for."""

    def __init__(
        self,
        linear: LinearModel,
        state: GridState,
        scope: Mask,
        devices: Collection[str],
        admits: Callable[[Route], bool] = lambda _: True,
        most_routes: float = np.inf,
    ) -> None:
        """`devices` are the switches and generators that a route may use. Routes with no tie are always listed."""
        self.linear, self.state, self.scope = linear, state, scope
        self.routes: list[Route] = []
        self.feeds: list[Feed] = []
        self.complete = True
        self._devices = devices
        network, order = linear.network, count()
        sources = [source for name, source in network.sources.items() if name not in state.lost]
        sources += [unit for name, unit in network.generators.items() if name in devices]
        waiting: list[tuple[int, int, Route | None, str, list[Feed]]] = []
        for source in sources:
            feeds = {int(network.node_zone[node]): node for node in source.nodes}
            if scope[list(feeds)].any():
                ties = int(source.name in network.generators and source.name not in state.started)
                waiting.append((ties, next(order), None, source.name, [Feed(*feed) for feed in feeds.items()]))
        heapq.heapify(waiting)
        choices = 0  # a route through a fuse is none
        while waiting:
            ties, _, parent, device, entries = heapq.heappop(waiting)
            if ties and self.routes and choices >= most_routes * (1 if ties > self.routes[-1].ties else 4):
                self.complete = False
                break
            route = self._route(parent, device, entries, ties)
            if admits(route):
                self.routes.append(route)
                choices += device not in network.fuses
                self.feeds += entries
                for switch, onward in self._onward(route).items():
                    heapq.heappush(waiting, (ties + (switch not in state.closed), next(order), route, switch, onward))
        self._index_slots()

    @classmethod
    def present(cls, linear: LinearModel, state: GridState, scope: Mask) -> "CandidatePaths":
        """Only the routes that feed the grid in this state."""
        return cls(linear, state, scope, state.closed | state.started, lambda route: route.present)

    @cached_property
    def into(self) -> dict[int, list[Route]]:
        """The routes that feed each zone."""
        routes: dict[int, list[Route]] = {}
        for route in self.routes:
            for zone in route.zones:
                routes.setdefault(zone, []).append(route)
        return routes

    @cached_property
    def entries(self) -> dict[int, set[str]]:
        """The devices by which each section can be fed."""
        devices: dict[int, set[str]] = {}
        for route in self.routes:
            devices.setdefault(route.section, set()).add(route.device)
        return devices

    @cached_property
    def route_present(self) -> Mask:
        return np.array([route.present for route in self.routes], dtype=bool)

    @cached_property
    def route_former(self) -> Indices:
        """By route, the shunt that is its source when not following the grid, or -1."""
        linear = self.linear
        shunt = {der.name: index for index, der in enumerate(linear.network.ders, linear.first_der)}
        return np.array([shunt.get(route.source, -1) for route in self.routes], dtype=np.intp)

    def effects(self, weights: Phasors, source: str = "", source_weight: complex = 0j) -> Floats:
        """By slot, what each draw adds to Σ Re(w·S) over the conductors, and over the output of one source."""
        potential = self.linear.potential(weights)
        entry, leave, parent, conductor, sign = self._feed_table
        crossing = potential[leave] - potential[entry[parent]] + weights[conductor] * sign
        at_entry = np.where(parent < 0, 0, crossing)
        for route in self.routes if source else ():
            if route.device == source:
                at_entry[route.first_feed : route.first_feed + len(route.zones)] = source_weight
        for level in self._levels:
            at_entry[level] += at_entry[parent[level]]
        at_node = (at_entry - potential[entry])[self._slot_feed] + potential[self.linear.draw_node[self.slot_draw]]
        return np.asarray((at_node * self.linear.draw_kva[self.slot_draw]).real)

    def path_to(self, node: int) -> tuple[list[Hop], list[tuple[int, str]]]:
        """In the present routes, the hops from the source to a node, and the hop at which each route enters."""
        zone = int(self.linear.network.node_zone[node])
        route: Route | None = self.into[zone][0]
        assert route
        feed = self.feeds[route.first_feed + route.zones.index(zone)]
        legs = []
        while route:
            legs.append((route.device, ([feed.hop] if route.parent else []) + self.linear.path(feed.entry, node)))
            route, node, feed = route.parent, feed.exit, self.feeds[feed.parent]
        hops: list[Hop] = []
        entries = []
        for device, leg in reversed(legs):
            entries.append((len(hops), device))
            hops += leg
        return hops, entries

    def _route(self, parent: Route | None, device: str, feeds: list[Feed], ties: int) -> Route:
        supply, zones = self.state.supply, tuple(feed.zone for feed in feeds)
        if parent:
            present = parent.present and supply.parent.get(zones[0], ("", 0))[0] == device
        else:
            present = supply.source.get(zones[0]) == device
        return Route(
            index=len(self.routes),
            parent=parent,
            device=device,
            way=(device, *parent.way) if parent else (device,),
            section=int(self.linear.network.zone_section[zones[0]]),
            zones=zones,
            first_feed=len(self.feeds),
            visited=(parent.visited if parent else 0) | sum(1 << zone for zone in zones),
            ties=ties,
            present=present,
            backfed=tuple(dict.fromkeys(name for feed in feeds for name in self.linear.backfed(feed.entry))),
        )

    def _onward(self, route: Route) -> dict[str, list[Feed]]:
        onward: dict[str, list[Feed]] = {}
        for index, zone in enumerate(route.zones, route.first_feed):
            for switch, far, leave, entry, hop in self.linear.crossings[zone]:
                if switch in self._devices and not route.visited >> far & 1 and self.scope[far]:
                    feeds = onward.setdefault(switch, [])
                    if all(feed.zone != far for feed in feeds):
                        feeds.append(Feed(far, entry, leave, index, hop))
        return onward

    def _index_slots(self) -> None:
        linear = self.linear
        table = np.array([(*feed[:4], *feed.hop) for feed in self.feeds], dtype=np.intp).reshape(-1, 6).T
        zone, self._feed_table = table[0], table[1:]
        depth: list[int] = []
        for feed in self.feeds:
            depth.append(0 if feed.parent < 0 else depth[feed.parent] + 1)
        depths = np.array(depth)
        self._levels = [np.flatnonzero(depths == level) for level in range(1, max(depth, default=0) + 1)]
        first, sizes = linear.zone_draws[zone], np.diff(linear.zone_draws)[zone]
        self._slot_feed = np.repeat(np.arange(len(zone)), sizes)
        self.slot_draw: Indices = np.arange(sizes.sum()) + np.repeat(first - np.cumsum(sizes) + sizes, sizes)
        self.slot_shunt: Indices = linear.draw_shunt[self.slot_draw]
        feed_route = np.repeat(np.arange(len(self.routes)), [len(route.zones) for route in self.routes])
        self.slot_route: Indices = feed_route[self._slot_feed]

    def by_slot(self, of_load: Floats | Mask, otherwise: float) -> Floats:
        """Spread a value for each load over the slots. DER and capacitors get `otherwise`."""
        others = np.full(len(self.linear.shunts) - len(of_load), otherwise)
        return np.asarray(np.concatenate([of_load, others])[self.slot_shunt], dtype=float)
