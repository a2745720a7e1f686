"""Joining the elements of a solved OpenDSS engine into a network of zones and sections."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from gridmend.errors import InputError
from gridmend.grid.case import Case, matches
from gridmend.grid.limits.ratings import lowest_checked_kv, rated
from gridmend.grid.network import Branch, Indices, Load, Network, Section, Switch
from gridmend.grid.opendss.devices import Switchgear, disabled_links
from gridmend.grid.opendss.engine import Engine
from gridmend.grid.opendss.reading.branches import BranchReader
from gridmend.grid.opendss.reading.grounding import neutral_shift
from gridmend.grid.opendss.reading.relays import read_relays
from gridmend.grid.opendss.reading.shapes import read_shapes
from gridmend.grid.opendss.reading.shunts import ShuntReader
from gridmend.grid.pole_banks import join_banks
from gridmend.grid.topology import first_of_parts

_SERIES_CLASSES = ("Line", "Transformer", "AutoTrans", "Reactor", "Capacitor")
_MAY_BE_SHUNTS = ("Reactor.", "Capacitor.")


def read_network(engine: Engine, case: Case, switchgear: dict[str, Switchgear]) -> Network:
    reader = BranchReader(engine, case)
    series = (
        name for name in reader.each(*_SERIES_CLASSES) if not name.startswith(_MAY_BE_SHUNTS) or reader.joins_buses()
    )
    as_read = {name: reader.branch(name, name in switchgear) for name in series}
    branches = {name: branch for name, branch in as_read.items() if branch.conductors}
    if not branches:
        raise InputError(f"{case.model_path}: the model has no line or transformer.")
    gear = {name: switchgear[name] for name in branches if name in switchgear}
    is_open = {name for name in gear if not reader.is_closed(name)}
    operable = [name for name in gear if not gear[name].is_fuse]
    shift = neutral_shift(reader, as_read, is_open)
    shunts = ShuntReader(reader, shift)
    loads = tuple(shunts.load(name) for name in reader.each("Load"))

    switched = [bus for name in operable for bus in branches[name].buses]
    min_kv = lowest_checked_kv(case.limits, reader.bus_kv, switched, [load.bus for load in loads])
    branches = {name: rated(branch, case.limits, reader.bus_kv, min_kv) for name, branch in branches.items()}
    branches, banks = join_banks(branches, {name: (name in is_open, _has_both_ends(gear[name])) for name in operable})

    fixed = [branch for name, branch in branches.items() if branch.in_service and name not in gear]
    node_zone = _components(len(reader.nodes), (pair for branch in fixed for pair in branch.conductors))
    bus_section = _components(len(reader.buses), _joined_buses(fixed, [branches[n] for n in gear if n in branches]))
    zone_section = np.zeros(node_zone.max() + 1, dtype=np.intp)
    zone_section[node_zone] = bus_section[reader.node_bus]

    poles = {name: [pole.name for pole in banks.get(name, ())] or [name] for name in gear if name in branches}
    switches = {
        name: Switch(
            name,
            poles=tuple((int(node_zone[a]), int(node_zone[b])) for a, b in branches[name].conductors),
            sections=(int(bus_section[branches[name].buses[0]]), int(bus_section[branches[name].buses[1]])),
            normally_closed=name not in is_open,
            protective=any(_can_trip(line, gear[line], case) for line in lines),
            body=tuple({int(bus_section[bus]) for line in lines for bus in _body(as_read[line], gear[line])}),
        )
        for name, lines in poles.items()
    }
    network = Network(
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
        ders=tuple(shunts.der(name) for name in reader.each("Generator", "PVSystem", "Storage")),
        capacitors=shunts.capacitors(),
        regulators=shunts.regulators(branches),
        sources={name: shunts.source(name) for name in reader.each("Vsource")},
        generators=shunts.generators(),
        load_multiplier=engine.Solution.LoadMult(),
        min_kv=min_kv,
        neutral_shift=shift,
        fuses=frozenset(gear).difference(operable),
        both_ends=frozenset(name for name in switches if _has_both_ends(gear[name])),
        banks=banks,
        locked_in_model=frozenset(name for name, lines in poles.items() if any(gear[n].is_locked for n in lines)),
        marked=tuple(name for name in gear if gear[name].is_contact or gear[name].is_included),
        disabled_links=disabled_links(engine),
    )
    relays, placeholders = read_relays(reader, network, gear)
    return replace(network, relays=relays, placeholders=placeholders, shapes=read_shapes(reader, network))


def _can_trip(name: str, gear: Switchgear, case: Case) -> bool:
    has_settings = any(name.lower() == relay.device.strip().lower() for relay in case.protection.relays)
    return gear.has_relay or gear.has_fuse or has_settings or matches(name, case.protection.devices)


def _has_both_ends(gear: Switchgear) -> bool:
    return not gear.is_fuse and (gear.has_both_ends or (len(gear.terminals) == 2 and not gear.is_contact))


def _body(branch: Branch, gear: Switchgear) -> tuple[int, ...]:
    """The buses that a fault on a switch's own line takes out. A device at one end of a line leaves it on the other."""
    if len(gear.terminals) != 1 or gear.is_contact or _has_both_ends(gear):
        return branch.buses
    return branch.buses[:1] if 1 in gear.terminals else branch.buses[1:]


def _joined_buses(fixed: list[Branch], switches: list[Branch]) -> Iterator[tuple[int, int]]:
    yield from ((branch.buses[0], far) for branch in fixed for far in branch.buses[1:])
    yield from ((fused.buses[1], far) for fused in switches for far in fused.buses[2:])  # a third winding


def _components(count: int, links: Iterable[tuple[int, int]]) -> Indices:
    """Numbered in the order of their first members."""
    return np.unique(first_of_parts(count, links), return_inverse=True)[1]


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
        if len(switch.body) < len(set(switch.sections)):
            inside[switch.body[0]].append(switch.name)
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
