"""Where the lines of a generated town run.

The town is a lattice of street corners, cut into one district for each feeder. Lines follow the streets and stay in
their district, so no two cross. Each substation stands between its two districts.
"""

import math
from dataclasses import dataclass
from itertools import pairwise
from random import Random
from typing import TypeAlias

import networkx as nx

Corner: TypeAlias = tuple[int, int]

DISTRICT_WIDTH_M = 3600
_CORNERS_FOR_EACH_BUS = 1.25  # the rest are parks and fields
_STRAIGHT_ON = 0.85


@dataclass(frozen=True)
class FeederRoute:
    """One feeder, as a tree of corners."""

    head: Corner
    parent: dict[Corner, Corner]  # parents come before their children
    trunk: frozenset[Corner]


@dataclass(frozen=True)
class Town:
    routes: tuple[FeederRoute, ...]
    substations: tuple[tuple[float, float], ...]
    ties: tuple[tuple[Corner, Corner], ...]
    block_m: float

    def xy_m(self, x: float, y: float) -> tuple[float, float]:
        """A place on the map. The lattice bends gently, as streets do."""
        east, north = x * self.block_m, -y * self.block_m
        return (
            east + 170 * math.sin(north / 900) + 45 * math.sin(east / 330 + north / 700),
            north + 150 * math.sin(east / 1150 + 1) + 40 * math.sin(north / 290 + east / 800),
        )


def lay_out(feeders: int, buses_per_feeder: int, random: Random) -> Town:
    height = max(3, round(math.sqrt(buses_per_feeder * _CORNERS_FOR_EACH_BUS / 1.5)))
    width = max(4, math.ceil(buses_per_feeder * _CORNERS_FOR_EACH_BUS / height))
    columns = math.ceil(math.sqrt(math.ceil(feeders / 2)))
    origins = [(n // 2 % columns * width, (n // 2 // columns * 2 + n % 2) * height) for n in range(feeders)]
    substations = [
        (left + (width - 1 - width // 8 if left // width % 2 else width // 8), top + height)
        for left, top in origins[::2]
    ]
    ties = []
    for left, top in origins:
        if (left + width, top) in origins:
            row = top + random.randint(height // 3, height - 1 - height // 3)
            ties.append(((left + width - 1, row), (left + width, row)))
        if (left, top + height) in origins:
            column = left + random.randint(width // 3, width - 1 - width // 3)
            ties.append(((column, top + height - 1), (column, top + height)))
    routes = []
    for number, (left, top) in enumerate(origins):
        streets = nx.grid_2d_graph(range(left, left + width), range(top, top + height))
        column, row = substations[number // 2]
        head = (column, row - 1 + number % 2)
        ends = [corner for tie in ties for corner in tie if corner in streets]
        ends += [(left + width * share // 6, top + height * random.choice((1, 5)) // 6) for share in (1, 3, 5)]
        parent = _run_trunk(streets, head, ends, top + height // 2, random)
        trunk = frozenset({head, *parent})
        _grow_laterals(streets, parent, head, buses_per_feeder, random)
        routes.append(FeederRoute(head, parent, trunk))
    sites = tuple((float(column), row - 0.5) for column, row in substations)
    return Town(tuple(routes), sites, tuple(ties), DISTRICT_WIDTH_M / width)


def _run_trunk(
    streets: nx.Graph, head: Corner, ends: list[Corner], main_street: int, random: Random
) -> dict[Corner, Corner]:
    """The cheapest way to each end, where the main street is cheapest and the avenues across it come next."""
    for near, far in streets.edges:
        cost = 1 if near[1] == far[1] == main_street else 4 if near[0] == far[0] else 12
        streets[near][far]["weight"] = cost + random.random()
    paths = nx.single_source_dijkstra_path(streets, head)
    return {far: near for end in ends for near, far in pairwise(paths[end])}


def _grow_laterals(streets: nx.Graph, parent: dict[Corner, Corner], head: Corner, buses: int, random: Random) -> None:
    """Branch off again and again, mostly from the trunk at first, and run each branch straight for a few blocks."""
    taken = {head, *parent}
    while len(taken) < buses:
        starts = [(near, far) for near in parent for far in streets[near] if far not in taken]
        if not starts:
            return
        near, far = starts[int(len(starts) * random.random() ** 2)]
        while len(taken) < buses and far in streets and far not in taken:
            parent[far] = near
            taken.add(far)
            ahead = (2 * far[0] - near[0], 2 * far[1] - near[1])
            near, far = far, ahead if random.random() < _STRAIGHT_ON else random.choice(list(streets[far]))
