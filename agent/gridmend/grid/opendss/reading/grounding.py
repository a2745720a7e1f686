"""Which systems have no path to ground, so that their voltages mean something only between phases.

A *system* is the buses that closed lines join. It is grounded by a source, or by a winding with an earthed neutral.
Where all the windings of a transformer are earthed, it only passes on the ground that one of its sides has.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping

import networkx as nx
import numpy as np

from gridmend.grid.network import Branch, NeutralShift
from gridmend.grid.opendss.reading.branches import BranchReader, Winding

UNGROUNDED_OHMS = 100.0  # a neutral behind more than this, such as a resonant coil, floats as a free one does
_GROUND = -1


def neutral_shift(reader: BranchReader, branches: Mapping[str, Branch], is_open: Collection[str]) -> NeutralShift:
    """`is_open` are the switches that are."""
    lines = [branch for name, branch in branches.items() if name not in reader.windings and branch.in_service]
    earthed = _earthed_nodes(reader, branches, lines)
    systems = nx.empty_graph(range(_GROUND, len(reader.buses)))
    systems.add_edges_from(line.buses for line in lines if line.name not in is_open)
    systems.add_edges_from((_GROUND, bus) for bus in _grounded_sources(reader))
    for name, windings in reader.windings.items():
        sides = zip(branches[name].buses, branches[name].terminals, windings, strict=True)
        buses = [bus for bus, wires, winding in sides if _is_earthed(winding, wires, earthed)]
        nx.add_star(systems, buses if len(buses) == len(windings) else [_GROUND, *buses])
    grounded = nx.node_connected_component(systems, _GROUND)
    if len(grounded) < len(systems):
        fed = {bus for name in reader.windings for bus in branches[name].buses}
        fed |= {reader.terminals()[0][0] for _ in reader.each("Vsource")}
        grounded |= _dead_beside(grounded, systems, fed, [line for line in lines if line.name in is_open])
    return _between_phases(reader, nx.Graph(systems.subgraph(set(systems) - grounded)))


def _earthed_nodes(reader: BranchReader, branches: Mapping[str, Branch], lines: list[Branch]) -> set[int]:
    """Ground, and the neutrals that reach it through a low impedance or along a neutral wire."""
    neutrals = nx.empty_graph([_GROUND])
    for line in (line for line in lines if len(line.terminals[0]) > len(line.conductors)):
        neutrals.add_edges_from(pair for pair in zip(*line.terminals, strict=True) if not reader.phases(pair))
    for _ in reader.each("Reactor"):
        if not reader.joins_buses() and abs(complex(*reader.numbers("Z"))) < UNGROUNDED_OHMS:
            pairs = zip(*reader.terminals()[1], strict=False)
            neutrals.add_edges_from(pair for pair in pairs if len(pair) == 2 and not reader.phases(pair))
    for name, windings in reader.windings.items():
        for wires, winding in zip(branches[name].terminals, windings, strict=True):
            if winding.neutral_ohms < UNGROUNDED_OHMS:
                neutrals.add_edge(_GROUND, wires[-1])
    return set(nx.node_connected_component(neutrals, _GROUND))


def _grounded_sources(reader: BranchReader) -> list[int]:
    buses = []
    for _ in reader.each("Vsource"):
        z0_ohms, z1_ohms = (abs(complex(*reader.numbers(key))) for key in ("Z0", "Z1"))
        if (z0_ohms - z1_ohms) / 3 < UNGROUNDED_OHMS + 10 * z1_ohms:
            buses.append(reader.terminals()[0][0])
    return buses


def _is_earthed(winding: Winding, wires: tuple[int, ...], earthed: set[int]) -> bool:
    if len(wires) == 2:  # single-phase
        return not earthed.isdisjoint(wires)
    return not winding.is_delta and wires[-1] in earthed


def _dead_beside(grounded: set[int], systems: nx.Graph, fed: set[int], ties: list[Branch]) -> set[int]:
    """A system with no source or winding of its own would have the ground of the one that feeds it."""
    bare = {bus for part in nx.connected_components(systems) if fed.isdisjoint(part) for bus in part}
    reach = nx.Graph(systems.subgraph(bare))
    reach.add_edges_from(tuple(_GROUND if bus in grounded else bus for bus in tie.buses) for tie in ties)
    reach = reach.subgraph({_GROUND, *bare})
    return set(nx.node_connected_component(reach, _GROUND)) if _GROUND in reach else set()


def _between_phases(reader: BranchReader, ungrounded: nx.Graph) -> NeutralShift:
    phases, neutral = defaultdict[int, list[int]](list), {}
    for node, bus in enumerate(reader.node_bus.tolist() if ungrounded else ()):
        if bus in ungrounded and reader.is_phase[node]:
            phases[bus].append(node)
        elif bus in ungrounded:
            neutral[bus] = node
    three_phase = {bus for bus, nodes in phases.items() if len(nodes) == 3}
    nearest = {bus: bus for bus in three_phase}
    for near, far in nx.bfs_edges(nx.compose(ungrounded, nx.star_graph([_GROUND, *three_phase])), _GROUND):
        nearest.setdefault(far, nearest.get(near, far))
    nodes, against, spans, centres = [], [], [], []
    for bus, own in phases.items():
        nodes += own
        against += [*own[1:], own[0]] if len(own) > 1 else [neutral.get(bus, own[0])]
        spans += [math.sqrt(3) if len(own) > 1 else 1.0] * len(own)
        centres += [phases[nearest[bus]] if bus in nearest else [_GROUND] * 3] * len(own)
    return NeutralShift(
        np.array(nodes, dtype=np.intp),
        np.array(against, dtype=np.intp),
        np.array(spans),
        np.array(centres, dtype=np.intp).reshape(-1, 3),
    )
