"""What a case holds, and what it lacks, before any fault."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from gridmend.grid.flow import Flow
from gridmend.grid.network import Mask, Network
from gridmend.grid.operating_limits import OperatingLimits
from gridmend.grid.state import GridState
from gridmend.grid.topology import clearing_devices, feeder_heads, zone_feeders

SURVEY_VERSION = 1
_NAMED_LIKE_A_SWITCH = re.compile(r"(?<![a-z])(sw|switch|tie|brk|breaker|recloser)(?![a-z])", re.IGNORECASE)


@dataclass(frozen=True)
class FeederSummary:
    head: str  # its first switch, or the source where there is none
    sections: int
    load_kw: float
    customers: int
    v_min_pu: float | None
    max_loading: float
    ties: int


@dataclass(frozen=True)
class TieSummary:
    name: str
    phases: int
    feeders: tuple[str | None, ...]  # at each end; None where that end is dead
    locked: bool


@dataclass(frozen=True)
class GeneratorSummary:
    name: str
    bus: str
    kw: float
    kvar: float


@dataclass(frozen=True)
class Survey:
    version: int
    counts: dict[str, int]
    load_kw: float
    feeders: tuple[FeederSummary, ...]
    ties: tuple[TieSummary, ...]
    generators: tuple[GeneratorSummary, ...]
    exceeded: tuple[str, ...]  # the worst of each kind in each section
    warnings: tuple[str, ...]


def survey(normal: Flow) -> Survey:
    network = normal.network
    state, envelope = GridState.normal(network), OperatingLimits.of(normal)
    heads = feeder_heads(network)
    feeder_of = zone_feeders(network, state.supply, heads)
    ties = tuple(
        TieSummary(name, len(switch.poles), tuple(map(feeder_of.get, switch.poles[0])), name in network.locked)
        for name, switch in network.switches.items()
        if not switch.normally_closed
    )
    zone_feeder = np.array([feeder_of.get(zone, "") for zone in range(len(network.zone_section))])
    loaded = {*heads, *zone_feeder[network.load_zones[:, 0]].tolist()}
    feeders = tuple(
        _feeder(head, zone_feeder == head, normal, envelope.watched(state), ties)
        for head in (*network.sources, *heads)
        if head in loaded
    )
    worst: dict[tuple[str, int], str] = {}
    for violation in envelope.violations(state, normal):
        node = normal.wires.node[violation.index] if violation.kind == "loading" else violation.index
        worst.setdefault((violation.kind, network.bus_section[network.node_bus[node]]), str(violation))
    return Survey(
        SURVEY_VERSION,
        _counts(network),
        round(float(network.load_kw.sum()), 1),
        feeders,
        ties,
        tuple(GeneratorSummary(g.name, network.buses[g.bus], g.kw, g.kvar) for g in network.generators.values()),
        tuple(dict.fromkeys(worst.values())),
        (*_switching_gaps(state, feeders, ties), *_model_gaps(state, normal)),
    )


def _counts(network: Network) -> dict[str, int]:
    return {
        "buses": len(network.buses),
        "sources": len(network.sources),
        "sections": len(network.sections),
        "switches": len(network.switches),
        "protective_switches": sum(switch.protective for switch in network.switches.values()),
        "locked_devices": len(network.locked),
        "loads": len(network.loads),
        "priority_loads": sum(load.weight > 1 for load in network.loads),
        "load_switches": len(network.load_switches),
        "regulators": len(network.regulators),
        "capacitors": len(network.capacitors),
        "grid_following_units": len(network.ders),
    }


def _feeder(head: str, zones: Mask, normal: Flow, watched: Mask, ties: Sequence[TieSummary]) -> FeederSummary:
    network, nodes = normal.network, zones[normal.network.node_zone]
    loads = [load for load in network.loads if nodes[load.nodes[0]]]
    volts = normal.v_pu[nodes & watched]
    return FeederSummary(
        head,
        sections=len(set(network.zone_section[zones].tolist())),
        load_kw=round(sum(load.kw for load in loads), 1),
        customers=sum(load.customers for load in loads),
        v_min_pu=round(float(volts.min()), 4) if len(volts) else None,
        max_loading=round(float(normal.loading[np.append(nodes, False)[normal.wires.node]].max(initial=0)), 4),
        ties=sum(head in tie.feeders for tie in ties),
    )


def _switching_gaps(state: GridState, feeders: Sequence[FeederSummary], ties: Sequence[TieSummary]) -> Iterator[str]:
    network = state.network
    lines = {name: line for name, line in network.branches.items() if name.startswith("Line.")}
    if not network.switches:
        yield "No switches, so no fault can be isolated. Mark lines switch=yes, or list them in switches.include."
    elif not network.generators and all(tie.locked for tie in ties):
        yield "No ties and no generators, so load beyond a fault cannot be restored. A tie is a switch left open."
    elif alone := [feeder.head for feeder in feeders if feeder.head in network.switches and not feeder.ties]:
        yield f"No tie reaches the feeder behind {_some(alone)}."
    if named := [name for name in lines if name not in network.switches and _NAMED_LIKE_A_SWITCH.search(name)]:
        yield f"Named like a switch and not marked as one: {_some(named)}. List any that is in switches.include."
    if opened := [name for name, line in lines.items() if not line.in_service]:
        yield f"Open and not a switch, so never closed: {_some(opened)}. List any tie in switches.include."
    exposed = [
        section.name
        for index, section in enumerate(network.sections)
        if section.load_kw and network.sources.keys() & clearing_devices(network, state.supply, [index])
    ]
    if exposed and network.switches:
        yield f"No protective switch can clear a fault in the section of {_some(exposed)}."
    if state.supply.loops:
        yield f"The normal state has a loop, or joins two sources, through {_some(sorted(state.supply.loops))}."


def _model_gaps(state: GridState, normal: Flow) -> Iterator[str]:
    network = state.network
    if not network.loads:
        yield "No loads, so there is nothing to restore."
    if dead := [load.name for load, served in zip(network.loads, state.served, strict=True) if not served]:
        yield f"{network.load_kw[~state.served].sum():,.0f} kW has no supply in the normal state: {_some(dead)}."
    highest = np.zeros(len(network.buses))
    np.maximum.at(highest, network.node_bus, np.where(state.supply.live[network.node_zone], normal.v_pu, 0))
    if odd := [network.buses[bus] for bus in np.flatnonzero((highest > 0) & (np.abs(highest - 1) > 0.25))]:
        yield f"The voltage is far from its base at bus {_some(odd)}. Is that level in Set VoltageBases?"
    if network.load_multiplier != 1:
        yield f"The model sets LoadMult={network.load_multiplier:g}. Power flows use it; kW restored does not."
    if np.isnan(network.bus_xy).all():
        yield "No bus coordinates, so diagrams use an automatic layout. Add BusCoords to the model for a map."


def _some(names: Sequence[str]) -> str:
    return ", ".join(names[:3]) + (f" and {len(names) - 3} more" if len(names) > 3 else "")
