"""The ways into and out of each section. They do not depend on the state, so each is worked out only once."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gridmend.grid.network import Indices, Network, Source


class Hop(NamedTuple):
    """A conductor on a path. `sign` is +1 if the path runs from its first terminal to the other."""

    conductor: int
    sign: int


class Feed(NamedTuple):
    """One phase: from the `exit` node of the `parent`-th feed before it, across a pole, to a zone's `entry` node."""

    zone: int
    entry: int
    exit: int = -1
    parent: int = -1
    hop: Hop = Hop(-1, 0)


class Entrance:
    """A section as some switch or source feeds it, on the phases that have come that far."""

    def __init__(self, entrances: "Entrances", device: str, feeds: Sequence[Feed]) -> None:
        self._entrances, self.device, self.feeds = entrances, device, feeds
        self.zones = tuple(feed.zone for feed in feeds)
        self.zone_bits = sum(1 << zone for zone in self.zones)
        self.section = int(entrances.network.zone_section[self.zones[0]])
        self.backfed = tuple(dict.fromkeys(name for feed in feeds for name in entrances.backfed(feed.entry)))
        self.table: Indices = np.array([(*feed[:4], *feed.hop) for feed in feeds], dtype=np.intp)

    @cached_property
    def onward(self) -> list["Entrance"]:
        """Into each section that one of its other switches leads to."""
        by_switch: dict[str, dict[int, Feed]] = {}
        for index, zone in enumerate(self.zones):
            for switch, feed in self._entrances.ways_out[zone]:
                if switch != self.device:
                    by_switch.setdefault(switch, {}).setdefault(feed.zone, feed._replace(parent=index))
        return [self._entrances.get(switch, tuple(feeds.values())) for switch, feeds in by_switch.items()]

    def without(self, zone_bits: int) -> "Entrance | None":
        """With only the phases that lead into none of these zones."""
        feeds = tuple(feed for feed in self.feeds if not zone_bits >> feed.zone & 1)
        return self._entrances.get(self.device, feeds) if feeds else None


class Entrances:
    def __init__(self, network: Network, first: Mapping[str, int], backfed: Callable[[int], list[str]]) -> None:
        """`first` is each branch's first conductor. `backfed` gives the regulators that an entry feeds backwards."""
        self.network, self.backfed = network, backfed
        self._known: dict[tuple[str, tuple[Feed, ...]], Entrance] = {}
        self.ways_out: list[list[tuple[str, Feed]]] = [[] for _ in network.zone_section]  # by zone, with their switches
        for name, switch in network.switches.items():
            poles = zip(switch.poles, network.branches[name].conductors, strict=True)
            for conductor, ((near, far), (one, other)) in enumerate(poles, first[name]):
                self.ways_out[near].append((name, Feed(far, other, one, hop=Hop(conductor, 1))))
                self.ways_out[far].append((name, Feed(near, one, other, hop=Hop(conductor, -1))))

    def at_source(self, source: Source) -> Entrance:
        feeds = {int(self.network.node_zone[node]): node for node in source.nodes}
        return self.get(source.name, tuple(Feed(*feed) for feed in feeds.items()))

    def get(self, device: str, feeds: tuple[Feed, ...]) -> Entrance:
        if (device, feeds) not in self._known:
            self._known[device, feeds] = Entrance(self, device, feeds)
        return self._known[device, feeds]
