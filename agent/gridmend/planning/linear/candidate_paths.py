"""The routes by which each section could be fed.

A route is a path from a source that ends in one section. Choosing at most one route for each zone, each with its
parent, gives a spanning forest by phase, and makes every flow a plain sum of the loads that the routes carry.
"""

from collections import deque
from collections.abc import Callable, Collection
from functools import cached_property

import numpy as np

from gridmend.grid.network import Mask
from gridmend.grid.state import GridState
from gridmend.planning.linear.entrances import Entrance, Hop
from gridmend.planning.linear.model import LinearModel
from gridmend.planning.linear.slots import Slots

_OVERRUN = 4  # times the most routes that may be listed, to finish those with one number of ties


class Route:
    __slots__ = ("backfed", "device", "entrance", "index", "parent", "present", "section", "ties", "way", "zones")

    def __init__(self, index: int, parent: "Route | None", entrance: Entrance, ties: int, present: bool) -> None:
        self.index, self.parent, self.entrance = index, parent, entrance
        self.device = entrance.device  # the switch by which it enters its section, or its source
        self.section, self.zones = entrance.section, entrance.zones
        self.way: tuple[str, ...] = (self.device, *parent.way) if parent else (self.device,)  # back to its source
        self.ties = ties  # the devices on the way that are open now
        self.present = present  # whether it feeds its section now
        self.backfed = entrance.backfed  # one-way regulators of its section

    @property
    def source(self) -> str:
        return self.way[-1]


class CandidatePaths:
    """Routes, fewest ties first."""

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
        network, closed, supply = linear.network, state.closed | state.started, state.supply
        sources = [source for name, source in network.sources.items() if name not in state.lost]
        sources += [unit for name, unit in network.generators.items() if name in devices]
        # What waits is an entrance, its parent, and a bit for each zone that the route may not go on into.
        now, after_a_tie = deque[tuple[Entrance, Route | None, int]](), deque[tuple[Entrance, Route | None, int]]()
        outside = int.from_bytes(np.packbits(~scope, bitorder="little").tobytes(), "little")
        for entrance in map(linear.entrances.at_source, sources):
            if entrance.zone_bits & ~outside:
                is_on = entrance.device in network.sources or entrance.device in closed
                (now if is_on else after_a_tie).append((entrance, None, outside))
        ties = choices = 0  # a route through a fuse is no choice
        while now or (after_a_tie and (choices < most_routes or not self.routes)):
            if not now:
                now, after_a_tie, ties = after_a_tie, now, ties + 1
            elif ties and choices >= _OVERRUN * most_routes:
                break
            entrance, parent, shut = now.popleft()
            zone, device = entrance.zones[0], entrance.device
            if parent:
                present = parent.present and zone in supply.parent and supply.parent[zone][0] == device
            else:
                present = supply.source.get(zone) == device
            if not admits(route := Route(len(self.routes), parent, entrance, ties, present)):
                continue
            self.routes.append(route)
            choices, shut = choices + (device not in network.fuses), shut | entrance.zone_bits
            for onward in entrance.onward:
                if onward.device in devices and (
                    open_to := onward.without(shut) if onward.zone_bits & shut else onward
                ):
                    (now if onward.device in closed else after_a_tie).append((open_to, route, shut))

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
    def slots(self) -> Slots:
        parents = [route.parent.index if route.parent else -1 for route in self.routes]
        return Slots(self.linear, [route.entrance for route in self.routes], parents)

    @cached_property
    def der_roles(self) -> tuple[Mask, Mask]:
        """For each slot of DER: whether the unit is its route's source, and whether it is online and stays so."""
        slots, ders = self.slots, self.linear.network.ders
        unit, route = slots.shunt[slots.of_der] - self.linear.first_der, slots.route[slots.of_der]
        number = {der.name: index for index, der in enumerate(ders)}
        former = np.array([number.get(route.source, -1) for route in self.routes], dtype=np.intp)
        return former[route] == unit, self.route_present[route] & self.state.der_online[unit]

    def path_to(self, node: int) -> tuple[list[Hop], list[tuple[int, str]]]:
        """In the present routes, the hops from the source to a node, and the hop at which each route enters."""
        zone = int(self.linear.network.node_zone[node])
        route: Route | None = self.into[zone][0]
        legs, phase = [], self.into[zone][0].zones.index(zone)
        while route:
            feed = route.entrance.feeds[phase]
            legs.append((route.device, ([feed.hop] if route.parent else []) + self.linear.path(feed.entry, node)))
            route, node, phase = route.parent, feed.exit, feed.parent
        hops: list[Hop] = []
        entries = []
        for device, leg in reversed(legs):
            entries.append((len(hops), device))
            hops += leg
        return hops, entries
