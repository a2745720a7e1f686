"""Joining the elements of a solved OpenDSS engine into a network of zones and sections."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import networkx as nx
import numpy as np

from gridmend.errors import InputError
from gridmend.grid.case import Case, matches
from gridmend.grid.network import Branch, Indices, Load, Network, Section, Switch
from gridmend.grid.opendss.elements import ElementReader
from gridmend.grid.opendss.engine import Engine

_SERIES_CLASSES = ("Line", "Transformer", "AutoTrans", "Reactor", "Capacitor")


def read_network(engine: Engine, case: Case, switch_names: list[str]) -> Network:
    reader = ElementReader(engine, case)
    is_switch = set(switch_names)
    series = (name for name in reader.each(*_SERIES_CLASSES) if reader.joins_buses())
    branches = {name: reader.branch(name, name in is_switch) for name in series}
    branches = {name: branch for name, branch in branches.items() if branch.conductors}
    if not branches:
        raise InputError(f"{case.model_path}: the model has no line or transformer.")
    fixed = [branch for name, branch in branches.items() if branch.in_service and name not in is_switch]
    node_zone = _components(len(reader.nodes), (pair for branch in fixed for pair in branch.conductors))
    bus_section = _components(len(reader.buses), ((b.buses[0], far) for b in fixed for far in b.buses[1:]))
    zone_section = np.zeros(node_zone.max() + 1, dtype=np.intp)
    zone_section[node_zone] = bus_section[reader.node_bus]
    switches = {
        name: Switch(
            name,
            poles=tuple((int(node_zone[a]), int(node_zone[b])) for a, b in branches[name].conductors),
            sections=(int(bus_section[branches[name].buses[0]]), int(bus_section[branches[name].buses[1]])),
            normally_closed=reader.is_closed(name),
            protective=matches(name, case.protection.devices),
        )
        for name in switch_names
        if name in branches
    }
    loads = tuple(reader.load(name) for name in reader.each("Load"))
    return Network(
        case=case,
        buses=reader.buses,
        bus_kv=reader.bus_kv,
        bus_xy=reader.bus_xy,
        bus_section=bus_section,
        nodes=reader.nodes,
        node_bus=reader.node_bus,
        node_zone=node_zone,
        zone_section=zone_section,
        sections=_sections(reader.buses, bus_section, zone_section, fixed, switches.values(), loads),
        branches=branches,
        switches=switches,
        loads=loads,
        ders=tuple(reader.der(name) for name in reader.each("Generator", "PVSystem", "Storage")),
        capacitors=reader.capacitors(),
        regulators=reader.regulators(branches),
        sources={name: reader.source(name) for name in reader.each("Vsource")},
        generators=reader.generators(),
        load_multiplier=engine.Solution.LoadMult(),
    )


def _components(count: int, links: Iterable[tuple[int, int]]) -> Indices:
    graph = nx.empty_graph(count)
    graph.add_edges_from(links)
    label = np.zeros(count, dtype=np.intp)
    for index, members in enumerate(nx.connected_components(graph)):
        label[list(members)] = index
    return label


def _sections(
    names: tuple[str, ...],
    bus_section: Indices,
    zone_section: Indices,
    fixed: list[Branch],
    switches: Iterable[Switch],
    loads: tuple[Load, ...],
) -> tuple[Section, ...]:
    buses, zones, inside, around = (defaultdict[int, list[Any]](list) for _ in range(4))
    for members, labels in ((buses, bus_section), (zones, zone_section)):
        for index, section in enumerate(labels.tolist()):
            members[section].append(index)
    for branch in fixed:
        inside[bus_section[branch.buses[0]]].append(branch.name)
    for switch in switches:
        for section in set(switch.sections):
            around[section].append(switch.name)
    kw = np.bincount(bus_section[[load.bus for load in loads]], [load.kw for load in loads], len(buses))
    return tuple(
        Section(
            name=next((n for n in inside[i] if n.startswith(("Line.", "Transformer."))), f"Bus.{names[buses[i][0]]}"),
            buses=tuple(buses[i]),
            zones=tuple(zones[i]),
            branches=tuple(inside[i]),
            switches=tuple(around[i]),
            load_kw=float(kw[i]),
        )
        for i in range(len(buses))
    )
