"""What a case holds before any fault."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from gridmend.grid.flow import Flow
from gridmend.grid.limits.coverage import unchecked, unchecked_ahead
from gridmend.grid.limits.operating import OperatingLimits
from gridmend.grid.limits.violation import OF_PROTECTION, Violation
from gridmend.grid.network import Mask, Network
from gridmend.grid.protection.fault_study import FaultStudy
from gridmend.grid.state import GridState
from gridmend.grid.survey.doubts import about_switching, about_the_model
from gridmend.grid.topology import feeder_heads, zone_feeders

SURVEY_VERSION = 1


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
    exceeded: tuple[str, ...]
    warnings: tuple[str, ...]
    unchecked: tuple[str, ...]


def survey(normal: Flow, study: FaultStudy | None = None) -> Survey:
    network = normal.network
    state, operating_limits = GridState.normal(network), OperatingLimits.of(normal)
    heads = feeder_heads(network)
    feeder_of = zone_feeders(network, state.supply, heads)
    ties = tuple(
        TieSummary(name, len(switch.poles), tuple(map(feeder_of.get, switch.poles[0])), name in network.locked)
        for name, switch in network.switches.items()
        if not switch.normally_closed and name not in network.fuses
    )
    zone_feeder = np.array([feeder_of.get(zone, "") for zone in range(len(network.zone_section))])
    loaded = {*heads, *zone_feeder[network.load_zones[:, 0]].tolist()}
    feeders = tuple(
        _feeder(head, zone_feeder == head, normal, operating_limits.watched(state), ties)
        for head in (*network.sources, *heads)
        if head in loaded
    )
    untied = [feeder.head for feeder in feeders if feeder.head in network.switches and not feeder.ties]
    return Survey(
        SURVEY_VERSION,
        _counts(network),
        round(float(network.load_kw.sum()), 1),
        feeders,
        ties,
        tuple(GeneratorSummary(g.name, network.buses[g.bus], g.kw, g.kvar) for g in network.generators.values()),
        tuple(dict.fromkeys(map(str, already_exceeded(normal, study)))),
        (*about_switching(state, normal, untied), *about_the_model(state, normal)),
        unchecked(network) + (() if network.shapes else unchecked_ahead(network, None)),
    )


def already_exceeded(normal: Flow, study: FaultStudy | None = None) -> list[Violation]:
    """The worst of each kind in each section, and at each relay."""
    network, worst = normal.network, dict[Hashable, Violation]()
    limits = OperatingLimits.of(normal, study).on_every_transformer(network)
    for violation in limits.violations(GridState.normal(network), normal):
        if violation.kind in OF_PROTECTION:
            worst.setdefault((violation.kind, violation.element), violation)
        else:
            node = normal.wires.node[violation.index] if violation.kind == "loading" else violation.index
            worst.setdefault((violation.kind, network.bus_section[network.node_bus[node]]), violation)
    return list(worst.values())


def _counts(network: Network) -> dict[str, int]:
    return {
        "buses": len(network.buses),
        "sources": len(network.sources),
        "sections": len(network.sections),
        "switches": len(network.operable),
        "protective_switches": sum(network.switches[name].protective for name in network.operable),
        "fuses": len(network.fuses),
        "relays": sum(relay.switch not in network.fuses for relay in network.relays.values()),
        "shapes": len(network.shapes.curves) if network.shapes else 0,
        "locked_devices": len(network.locked - network.fuses),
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
