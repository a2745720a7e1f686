"""Which source feeds what, read from switch positions and never from voltage."""

from collections import deque
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass

import networkx as nx
import numpy as np

from gridmend.grid.network import Indices, Mask, Network

DISTRIBUTION_KV = 21.0  # line to neutral: the 35 kV class, and all below it


@dataclass(frozen=True, eq=False)
class Supply:
    """The live part of the grid, as a forest of zones."""

    live: Mask  # by zone
    source: dict[int, str]  # the substation or generator that feeds each live zone. A zone comes after its parent
    parent: dict[int, tuple[str, int]]  # the switch that feeds a zone, and the zone before it
    loops: frozenset[str]  # the switches and generators that lie on a loop or between two sources

    def upstream(self, zone: int) -> Iterator[tuple[str, int]]:
        """Each switch on the way to the source, with the zone on its source side."""
        while zone in self.parent:
            switch, zone = self.parent[zone]
            yield switch, zone


def trace(
    network: Network, closed: Collection[str], started: Collection[str] = (), lost: Collection[str] = ()
) -> Supply:
    """Follow closed switches outward from the substations that are not `lost` and from the `started` generators."""
    roots = [source for name, source in network.sources.items() if name not in lost]
    roots += [network.generators[name] for name in sorted(started)]
    source: dict[int, str] = {}
    parent: dict[int, tuple[str, int]] = {}
    loops: set[str] = set()
    for root in roots:
        for zone in network.zones_of(root.nodes):
            if source.setdefault(zone, root.name) != root.name and root.name in started:
                loops.add(root.name)
    chords = []
    queue = deque(source)
    while queue:
        zone = queue.popleft()
        for switch, far in network.zone_poles[zone]:
            if switch not in closed or parent.get(zone) == (switch, far):
                continue
            if far in source:
                chords.append((switch, zone, far))
            else:
                source[far], parent[far] = source[zone], (switch, zone)
                queue.append(far)
    live = np.zeros(len(network.zone_section), dtype=bool)
    live[list(source)] = True
    forest = Supply(live, source, parent, frozenset())
    for switch, near, far in chords:
        loops |= {switch} | {name for name, _ in set(forest.upstream(near)) ^ set(forest.upstream(far))}
        if source[near] != source[far]:
            loops |= {source[near], source[far]} & set(started)
    return Supply(live, source, parent, frozenset(loops))


def retrace(network: Network, before: Supply, closed: Collection[str], moved: Collection[str]) -> Supply | None:
    """The supply once these switches have `moved`, at the cost of only what changes. None if there is a loop."""
    if before.loops:
        return None
    source, parent, live = dict(before.source), dict(before.parent), before.live.copy()
    poles = [(name, near, far) for name in sorted(moved) for near, far in network.switches[name].poles]
    poles += [(name, far, near) for name, near, far in poles]  # either side may be the source's
    lost = [far for name, near, far in poles if name not in closed and parent.get(far) == (name, near)]
    for zone in lost:
        if source.pop(zone, None):
            del parent[zone]
            live[zone] = False
            lost += [far for name, far in network.zone_poles[zone] if parent.get(far) == (name, zone)]
    feeding = [(name, near, far) for name, near, far in poles if name in closed and near in source]
    for name, near, far in feeding:
        if far in source:
            return None
        source[far], parent[far], live[far] = source[near], (name, near), True
        feeding += [
            (one, far, on) for one, on in network.zone_poles[far] if one in closed and (one, on) != (name, near)
        ]
    return Supply(live, source, parent, frozenset())


def supply_tree(supply: Supply, merging: Collection[str] = ()) -> nx.DiGraph:
    """The live zones, with an edge for each `switch` in the direction that power takes.

    A zone behind one of the `merging` switches is taken as part of the zone before it.
    """
    tree, merged = nx.DiGraph(), dict[int, int]()
    tree.add_nodes_from(supply.source)
    for far, (switch, near) in supply.parent.items():
        if switch in merging:
            merged[far] = merged.get(near, near)
        else:
            tree.add_edge(merged.get(near, near), far, switch=switch)
    return tree


def first_of_parts(count: int, links: Iterable[tuple[int, int]]) -> Indices:
    """For each of `count` things, the first of all that the links join to it. For buses, networkx is too slow."""
    first, ends = np.arange(count), np.array(list(links), dtype=np.intp).reshape(-1, 2)
    while (first[ends[:, 0]] != first[ends[:, 1]]).any():
        np.minimum.at(first, first[ends].max(axis=1), first[ends].min(axis=1))
        while (first != first[first]).any():
            first = first[first]
    return first


def first_of_joined(network: Network, switches: Iterable[str]) -> Indices:
    """For each section, the first of all that these switches join to it."""
    return first_of_parts(len(network.sections), (network.switches[name].sections for name in switches))


def joined_to(network: Network, sections: Collection[int], switches: Iterable[str]) -> frozenset[int]:
    """These sections, and all that the switches join to them."""
    first = first_of_joined(network, switches)
    return frozenset(np.flatnonzero(np.isin(first, first[list(sections)])).tolist())


def first_zones(network: Network, supply: Supply, device: str) -> list[int]:
    """The zones that a switch, a substation or a generator feeds directly."""
    if device in network.switches:
        return [zone for zone, (switch, _) in supply.parent.items() if switch == device]
    return [zone for zone, source in supply.source.items() if source == device and zone not in supply.parent]


def zones_behind(supply: Supply, first: Collection[int]) -> set[int]:
    """These live zones, and all that they feed."""
    behind = set(first)
    for zone, (_, near) in supply.parent.items() if behind else ():
        if near in behind:
            behind.add(zone)
    return behind


def switches_behind(network: Network, supply: Supply, device: str) -> list[str]:
    """The closed switches that a device feeds, each after those before it. Fuses are left out."""
    behind = zones_behind(supply, first_zones(network, supply, device))
    fed = dict.fromkeys(switch for switch, near in supply.parent.values() if near in behind)
    return [name for name in fed if name not in network.fuses]


def devices_before(network: Network, supply: Supply, switch: str) -> list[str]:
    """The switches between a switch and its source, the nearest first, and then that source, if it has one."""
    zones = first_zones(network, supply, switch) if switch in network.switches else []
    before = (name for zone in zones for name, _ in supply.upstream(zone) if name != switch)
    return list(dict.fromkeys((*before, *(supply.source[zone] for zone in zones))))


def sections_behind(network: Network, supply: Supply, switches: Collection[str]) -> frozenset[int]:
    """The live sections that any of these switches feeds."""
    first = [zone for zone, (switch, _) in supply.parent.items() if switch in switches] if switches else []
    return frozenset(network.zone_section[list(zones_behind(supply, first))].tolist())


def sections_fed_by(network: Network, supply: Supply, device: str) -> frozenset[int]:
    """The live sections behind a switch, a substation or a generator."""
    return frozenset(network.zone_section[list(zones_behind(supply, first_zones(network, supply, device)))].tolist())


def live_sections(network: Network, supply: Supply) -> frozenset[int]:
    """The sections with any phase live."""
    return frozenset(network.zone_section[supply.live].tolist())


def dead_sections(network: Network, supply: Supply) -> frozenset[int]:
    """The sections with any phase dead."""
    return frozenset(network.zone_section[~supply.live].tolist())


def newly_live(network: Network, before: Supply, after: Supply) -> frozenset[int]:
    """The sections with a phase that was dead and is live. Swap the two for those that have lost a phase."""
    return frozenset(network.zone_section[after.live & ~before.live].tolist())


def section_names(network: Network, sections: Iterable[int]) -> tuple[str, ...]:
    return tuple(network.sections[section].name for section in sorted(sections))


def sections_at(network: Network, device: str) -> frozenset[int]:
    """The sections that any device touches."""
    if device in network.branches:
        return network.sections_of(device)
    if device in network.regulators:
        return network.sections_of(network.regulators[device].transformer)
    if device in network.relays:
        return network.sections_of(network.relays[device].switch)
    if device in network.load_switches:
        return frozenset(network.load_section[list(network.load_switches[device])].tolist())
    unit = network.generators.get(device) or network.sources.get(device) or network.capacitors[device]
    return frozenset({int(network.bus_section[unit.bus])})


def clearing_devices(
    network: Network, supply: Supply, sections: Iterable[int], failed: Collection[str] = ()
) -> tuple[str, ...]:
    """What trips for a fault in these sections: on each live phase, the nearest protective switch on the source side.

    An island without one loses its generator. Where a substation feeds the fault directly, the substation is named.
    On a meshed grid, trace again with these open and ask again.
    """
    faulted = set(sections)
    devices: dict[str, None] = {}
    for zone in (zone for section in sorted(faulted) for zone in network.sections[section].zones):
        if supply.live[zone]:
            able = (
                name
                for name, before in supply.upstream(zone)
                if network.switches[name].protective
                and name not in failed
                and network.zone_section[before] not in faulted
            )
            devices[next(able, supply.source[zone])] = None
    return tuple(devices)


def feeder_heads(network: Network) -> tuple[str, ...]:
    """The first closed switch at distribution voltage on each normal path from a substation to load."""
    supply = trace(network, network.normally_closed)
    heads: dict[str, None] = {}
    for zone in np.unique(network.load_zones).tolist():
        path = [name for name, _ in supply.upstream(zone) if name not in network.fuses]
        medium = [name for name in path if network.bus_kv[network.branches[name].buses[0]] <= DISTRIBUTION_KV]
        heads |= dict.fromkeys((medium or path)[-1:])
    return tuple(name for name in network.switches if name in heads)


def head_terminals(network: Network) -> dict[str, int]:
    """Each feeder head, with its terminal on the substation's side. A model may draw it either way round."""
    parent = trace(network, network.normally_closed).parent
    poles = {name: network.switches[name].poles[0] for name in feeder_heads(network)}
    return {name: int(parent.get(first) == (name, second)) for name, (first, second) in poles.items()}


def zone_feeders(network: Network, supply: Supply, heads: Collection[str]) -> dict[int, str]:
    """For each live zone, the feeder head that it is now behind, or else its source."""
    feeder: dict[int, str] = {}
    for zone, source in supply.source.items():
        switch, before = supply.parent.get(zone, ("", -1))
        above = feeder.get(before, source)
        feeder[zone] = switch if switch in heads and above in network.sources else above
    return feeder


def feeder_loads(network: Network) -> dict[str, Indices]:
    """The loads that each feeder head normally feeds. Those behind none go by their source."""
    feeder = zone_feeders(network, trace(network, network.normally_closed), feeder_heads(network))
    names = np.array([feeder.get(zone, "") for zone in network.load_zones[:, 0].tolist()])
    return {name: np.flatnonzero(names == name) for name in dict.fromkeys(names.tolist()) if name}
