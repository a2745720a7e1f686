"""The judge's own view of the grid, which shares no code with the agent's."""

from collections.abc import Collection, Iterable, Mapping
from functools import cached_property
from itertools import pairwise
from typing import Any

import networkx as nx
import numpy as np

from gridmend.grid.flow import Flow
from gridmend.grid.network import Network
from gridmend.grid.steps import Step

# Three times the noise of a storm's meters, and what that makes of a voltage:
METER_ERROR, VOLTAGE_ERROR_PU = 0.03, 0.003


class Plant:
    """Positions, and what they energize."""

    def __init__(self, network: Network, on: Collection[str] | None = None) -> None:
        """By default, in the normal state."""
        self.network = network
        normal = {name for name, switch in network.switches.items() if switch.normally_closed}
        self.on = frozenset(normal | network.sources.keys() | network.load_switches.keys() if on is None else on)
        self._trace()

    def after(self, step: Step) -> "Plant":
        if step.action in ("close", "start") or (step.action == "repair" and step.device in self.network.sources):
            return self.with_on(self.on | {step.device})
        return self.with_on(self.on - {step.device}) if step.action in ("open", "stop", "trip") else self

    def with_on(self, on: Collection[str]) -> "Plant":
        return self if on == self.on else Plant(self.network, on)

    @cached_property
    def feeding(self) -> dict[int, list[str]]:
        """For each live zone, the devices on its way from the supply."""
        found: dict[Any, list[str]] = {"supply": []}
        for near, far in nx.bfs_edges(self.graph, "supply"):
            found[far] = found[near] + [edge["device"] for edge in self.graph[near][far].values()]
        del found["supply"]
        return found

    def sections(self, zones: Iterable[int]) -> set[int]:
        return {int(self.network.zone_section[zone]) for zone in zones}

    def _trace(self) -> None:
        network, graph = self.network, nx.MultiGraph()
        graph.add_node("supply")
        for name in sorted(self.on):
            if unit := network.sources.get(name) or network.generators.get(name):
                graph.add_edges_from((("supply", zone) for zone in network.zones_of(unit.nodes)), device=name)
            elif name in network.switches:
                graph.add_edges_from(network.switches[name].poles, device=name)
        self.graph = graph
        zones = nx.node_connected_component(graph, "supply")
        self.cycles = graph.subgraph(zones).number_of_edges() - len(zones) + 1
        self.zones: set[int] = zones - {"supply"}
        self.served, self.partly = set(), set()
        for number, (load, own) in enumerate(zip(network.loads, network.load_zones.tolist(), strict=True)):
            if (load.switch is None or load.switch in self.on) and not self.zones.isdisjoint(own):
                (self.served if self.zones.issuperset(own) else self.partly).add(number)


def around(graph: nx.MultiGraph, device: str, zones: set[int]) -> tuple[tuple[str, ...], frozenset[str]]:
    """The devices from this one to these zones, and the switches behind them. `graph` is the plant's before a trip."""
    paths = nx.single_source_shortest_path(graph, "supply")

    def devices(path: list[int]) -> list[str]:
        return [edge["device"] for near, far in pairwise(path) for edge in graph[near][far].values()]

    fed = {zone: names[names.index(device) :] for zone, path in paths.items() if device in (names := devices(path))}
    on_the_way = dict.fromkeys([device, *(name for zone in sorted(zones & fed.keys()) for name in fed[zone])])
    behind = {name for zone, names in fed.items() if not zones.isdisjoint(paths[zone]) for name in names}
    return tuple(on_the_way), frozenset(behind - on_the_way.keys())


def share_a_source(graph: nx.MultiGraph, zones: set[int], others: set[int]) -> bool:
    """Whether each of these zones has the source of one of the others."""
    paths = nx.single_source_shortest_path(graph, "supply")
    sources = {zone: graph["supply"][path[1]][0]["device"] for zone, path in paths.items() if path[1:]}
    return {sources.get(zone) for zone in zones} <= {sources[zone] for zone in others if zone in sources}


def stressed_buses(flow: Flow, groups: Mapping[str, int]) -> set[int]:
    """Where a limit is exceeded, or so nearly that the meters' error could show it as exceeded."""
    network, limits = flow.network, flow.network.case.limits
    wires = np.flatnonzero(flow.loading > limits.loading * (1 - METER_ERROR)).tolist()
    buses = {network.branches[flow.wires.branch[wire]].buses[0] for wire in wires}
    is_near = (flow.v_pu < limits.v_min + VOLTAGE_ERROR_PU) | (flow.v_pu > limits.v_max - VOLTAGE_ERROR_PU)
    is_watched = (flow.v_pu > 0.5) & (network.bus_kv[network.node_bus] >= network.min_kv)
    buses |= set(network.node_bus[is_near & is_watched].tolist())
    for name, unit in network.generators.items():
        kva = flow.supplied_kva.get(name, 0j)
        if kva.real < 0 or max(kva.real / unit.kw, abs(kva.imag) / max(unit.kvar, 1)) > 1 - METER_ERROR:
            buses.add(unit.bus)
    for name, relay in network.relays.items():
        amps, group = flow.amps[flow.wires.into(network, relay.switch)], relay.groups[groups.get(name, 1) - 1]
        share = max(np.abs(amps).max() / group.phase_a, abs(amps.sum()) / group.ground_a)
        if share * network.case.protection.load_margin > 1 - METER_ERROR:
            buses.add(network.branches[relay.switch].buses[0])
    return buses
