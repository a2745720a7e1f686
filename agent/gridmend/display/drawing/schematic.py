"""An orthogonal one-line layout for a model without coordinates.

The normal state is a forest. Each tree is drawn as a straight trunk, which follows the most buses, with its laterals
at right angles on either side, and each lateral is drawn in the same way. Laterals get boxes that do not overlap, so no
two lines of the forest cross. Everything lies on a grid of whole numbers, which leaves the lanes between for ties.
"""

from collections import defaultdict, deque
from dataclasses import dataclass, field
from itertools import pairwise
from typing import TypeAlias

import numpy as np

from gridmend.grid.network import Floats, Network
from gridmend.grid.topology import feeder_heads

Point: TypeAlias = complex
ASPECT = 1.7  # of the space that a diagram usually gets
MOST_STRETCH = 2.0
SWITCH_LENGTH = 2  # room for its symbol
FEEDER_GAP = 3


@dataclass
class _Figure:
    """A subtree that enters at the origin, heading along the real axis."""

    at: dict[int, Point] = field(default_factory=dict)
    elbow: dict[int, Point] = field(default_factory=dict)  # where the line to a bus leaves its parent's trunk

    def box(self) -> tuple[Point, Point]:
        points = np.array([*self.at.values(), *self.elbow.values()])
        return complex(points.real.min(), points.imag.min()), complex(points.real.max(), points.imag.max())

    def add(self, other: "_Figure", turn: complex, shift: Point) -> None:
        self.at |= {bus: point * turn + shift for bus, point in other.at.items()}
        self.elbow |= {bus: point * turn + shift for bus, point in other.elbow.items()}


class _Forest:
    """The buses by their normal path from a source. Secondaries hang on their primary bus and take no room."""

    def __init__(self, network: Network, secondary: frozenset[int]) -> None:
        self.roots: list[int] = []
        self.parent: dict[int, int] = {}
        self.via: dict[int, str] = {}
        self.order = self._search(network)
        self.children = defaultdict[int, list[int]](list)
        self.size = dict.fromkeys(self.order, 1)
        self.length = {bus: SWITCH_LENGTH if name in network.switches else 1 for bus, name in self.via.items()}
        heads = set(feeder_heads(network))
        self.has_head = {bus for bus, name in self.via.items() if name in heads}
        for bus in reversed(self.order):
            if bus in self.parent and (bus not in secondary or self.children[bus]):
                self.children[self.parent[bus]].insert(0, bus)
                self.size[self.parent[bus]] += self.size[bus]
                if bus in self.has_head:
                    self.has_head.add(self.parent[bus])

    def _search(self, network: Network) -> list[int]:
        """Breadth first, crossing an open branch only to reach what nothing else does."""
        links = defaultdict[int, list[tuple[int, str, bool]]](list)
        for name, branch in network.branches.items():
            closed = network.switches[name].normally_closed if name in network.switches else branch.in_service
            for far in branch.buses[1:]:
                links[branch.buses[0]].append((far, name, closed))
                links[far].append((branch.buses[0], name, closed))
        seen: dict[int, None] = {}
        across = deque[tuple[int, int | None, str]]()
        sources = deque[tuple[int, int | None, str]]((source.bus, None, "") for source in network.sources.values())
        rest = deque[tuple[int, int | None, str]]((bus, None, "") for bus in range(len(network.buses)))
        near = deque[tuple[int, int | None, str]]()
        while queue := near or sources or across or rest:
            bus, parent, name = queue.popleft()
            if bus in seen:
                continue
            seen[bus] = None
            if parent is None:
                self.roots.append(bus)
            else:
                self.parent[bus], self.via[bus] = parent, name
            for far, name, closed in links[bus]:
                (near if closed else across).append((far, bus, name))
        return list(seen)

    def is_busbar(self, bus: int) -> bool:
        return sum(child in self.has_head for child in self.children[bus]) > 1

    def draw(self, top: int, busbar_sides: tuple[int, ...]) -> _Figure:
        """A lateral has at most half of its parent's buses, or is a feeder, so the recursion stays shallow."""
        figure, free, along = _Figure(), {1: 0.0, -1: 0.0}, 0.0
        bus: int | None = top
        while bus is not None:
            busbar = self.is_busbar(bus)
            children = self.children[bus]
            onward = None if busbar or not children else max(children, key=self.size.__getitem__)
            figure.at[bus] = along
            for count, child in enumerate(child for child in children if child != onward):
                lateral = self.draw(child, busbar_sides)
                low, high = lateral.box()
                extent = {1: (high.imag, -low.imag), -1: (-low.imag, high.imag)}  # behind the tap, and ahead of it
                taps = {side: max(along, free[side] + extent[side][0]) for side in (busbar_sides if busbar else free)}
                side = min(taps, key=lambda side: (taps[side], free[side]))
                if count == 0 and not busbar and bus != top:
                    figure.at[bus] = taps[side]
                along = max(along, taps[side])
                figure.add(lateral, side * 1j, along + side * 1j * (self.length[child] + busbar))
                figure.elbow[child] = along
                free[side] = along + extent[side][1] + (FEEDER_GAP if busbar else 1)
            bus = onward
            along += 0 if bus is None else self.length[bus]
        return figure

    def draw_all(self, busbar_sides: tuple[int, ...]) -> _Figure:
        """The trees one below another. One with a busbar stands upright, so that its feeders run across."""
        whole, floor = _Figure(), 0.0
        for root in self.roots:
            tree, upright = _Figure(), any(self.is_busbar(bus) for bus in self._trunk(root))
            tree.add(self.draw(root, busbar_sides), 1j if upright else 1, 0)
            low, high = tree.box()
            whole.add(tree, 1, complex(-low.real, floor - low.imag))
            floor += high.imag - low.imag + FEEDER_GAP
        return whole

    def _trunk(self, bus: int) -> list[int]:
        path = [bus]
        while self.children[path[-1]]:
            path.append(max(self.children[path[-1]], key=self.size.__getitem__))
        return path


def schematic(network: Network, secondary: frozenset[int]) -> tuple[Floats, dict[str, Floats]]:
    """The place of each bus, and the corners of each branch that is no straight line. Y runs down the page."""
    forest = _Forest(network, secondary)
    figure = min((forest.draw_all(sides) for sides in ((-1,), (-1, 1))), key=lambda f: abs(np.log(_stretch(f))))
    at = figure.at
    for bus in forest.order:
        if bus not in at:
            at[bus] = at[forest.parent[bus]]
    corners = {forest.via[bus]: [point] for bus, point in figure.elbow.items() if point != at[forest.parent[bus]]}
    lanes = _Lanes(figure.box()[1])
    for bus, parent in forest.parent.items():
        lanes.occupy([at[parent], *corners.get(forest.via[bus], ()), at[bus]])
    for name, branch in network.branches.items():
        near, far = branch.buses[0], branch.buses[1]
        child = far if forest.parent.get(far) == near else near if forest.parent.get(near) == far else None
        if child is not None and (name == forest.via[child] or name not in network.switches):
            corners[name] = corners.get(forest.via[child], [])
        elif at[near] != at[far]:
            corners[name] = lanes.route(at[near], at[far])
    stretch = min(max(_stretch(figure), 1 / MOST_STRETCH), MOST_STRETCH)

    def to_xy(points: list[Point]) -> Floats:
        return np.array([(point.real * stretch, point.imag) for point in points])

    return to_xy([at[bus] for bus in range(len(network.buses))]), {n: to_xy(c) for n, c in corners.items() if c}


def _stretch(figure: _Figure) -> float:
    """How much wider the figure must become to fill its space."""
    size = figure.box()[1] + (1 + 1j)
    return ASPECT * size.imag / size.real


class _Lanes:
    """Routes ties along the half-way lanes of the grid, where they cross lines and never run on top of them."""

    CROSSING, SHARING = 14, 6  # in half steps of detour

    def __init__(self, size: Point) -> None:
        self.cost = np.ones((2 * int(size.real) + 5, 2 * int(size.imag) + 5))

    def _cells(self, start: Point, end: Point) -> tuple[slice, slice]:
        (left, right), (top, bottom) = sorted((start.real, end.real)), sorted((start.imag, end.imag))
        return slice(int(2 * left) + 2, int(2 * right) + 3), slice(int(2 * top) + 2, int(2 * bottom) + 3)

    def occupy(self, path: list[Point], cost: int = CROSSING) -> None:
        for start, end in pairwise(path):
            self.cost[self._cells(start, end)] += cost

    def route(self, start: Point, end: Point) -> list[Point]:
        """The cheapest way of three legs: across, down and across, or down, across and down."""
        width, height = ((cells - 3) // 2 for cells in self.cost.shape)
        offsets = (0.5 + 0.5j, 0.5 - 0.5j, -0.5 + 0.5j, -0.5 - 0.5j)
        a = min((start + offset for offset in offsets), key=lambda point: abs(point - end))
        b = min((end + offset for offset in offsets), key=lambda point: abs(point - start))
        ways = [[a, complex(x - 0.5, a.imag), complex(x - 0.5, b.imag), b] for x in range(width + 1)]
        ways += [[a, complex(a.real, y - 0.5), complex(b.real, y - 0.5), b] for y in range(height + 1)]
        ways = [list(dict.fromkeys(way)) for way in ways]
        best = min(ways, key=lambda way: sum(self.cost[self._cells(*leg)].sum() for leg in pairwise(way)))
        self.occupy(best, self.SHARING)
        return best
