"""What a model lacks, or very likely means otherwise than it says."""

import re
from collections.abc import Iterator

import numpy as np

from gridmend.errors import some
from gridmend.grid.flow import Flow
from gridmend.grid.limits.rotation import reversing_switches
from gridmend.grid.network import Network
from gridmend.grid.state import GridState
from gridmend.grid.topology import clearing_devices

_NAMED_LIKE_A_SWITCH = re.compile(r"(?<![a-z])(sw|switch|tie|cb|brk|breaker|recloser)(?![a-z])", re.IGNORECASE)


def likely_switches(network: Network) -> list[str]:
    lines = (name for name, line in network.branches.items() if name.startswith("Line.") and line.in_service)
    return [name for name in lines if name not in network.switches and _NAMED_LIKE_A_SWITCH.search(name)]


def likely_ties(network: Network) -> list[str]:
    """The lines that the model leaves open or disabled, and does not mark as switches."""
    opened = (name for name, line in network.branches.items() if name.startswith("Line.") and not line.in_service)
    return [*opened, *network.disabled_links]


def default_ratings(normal: Flow) -> dict[str, float]:
    """The branches that nobody has rated, each with its normal loading, highest first."""
    found = {
        name: float(normal.loading[normal.terminal(name)].max())
        for name, branch in normal.network.branches.items()
        if branch.has_default_rating
    }
    return dict(sorted(found.items(), key=lambda item: -round(item[1], 4)))


def unprotected_sections(state: GridState) -> list[int]:
    """Those with load, in which only a substation's supply could clear a fault."""
    network = state.network
    return [
        index
        for index, section in enumerate(network.sections)
        if section.load_kw and network.sources.keys() & clearing_devices(network, state.supply, [index])
    ]


def about_switching(state: GridState, normal: Flow, untied: list[str]) -> Iterator[str]:
    """`untied` are the feeder heads that no tie reaches."""
    network = state.network
    ties = set(network.operable) - network.normally_closed - network.locked
    if not network.operable:
        yield "No switches, so no fault can be isolated. Mark lines switch=yes, or list them in switches.include."
    elif not network.generators and not ties:
        yield "No ties and no generators, so load beyond a fault cannot be restored. A tie is a switch left open."
    elif untied:
        yield f"No tie reaches the feeder behind {some(untied)}."
    if named := likely_switches(network):
        yield f"Named like a switch and not marked as one: {some(named)}. List any that is in switches.include."
    if opened := likely_ties(network):
        yield f"Open and not a switch, so never closed: {some(opened)}. Each is a likely tie, for switches.open."
    if reversing := sorted(reversing_switches(normal)):
        yield f"Closing {some(reversing)} reverses the phase rotation, so it is never closed onto three-phase load."
    if network.operable and (exposed := [network.sections[index].name for index in unprotected_sections(state)]):
        yield f"No protective switch can clear a fault in the section of {some(exposed)}."
    if state.supply.loops:
        yield f"The normal state has a loop, or joins two sources, through {some(sorted(state.supply.loops))}."


def about_settings_and_shapes(network: Network) -> Iterator[str]:
    if network.placeholders:
        yield f"Left out as placeholders: {some(network.placeholders)}. Give true pickups in protection.relays."
    if network.shapes:
        yield from network.shapes.remarks
    elif network.case.forecast.hours:
        yield "forecast.hours is set and no load has a shape, so it counts only if the utility sends a forecast."


def about_the_model(state: GridState, normal: Flow) -> Iterator[str]:
    network = state.network
    if not network.loads:
        yield "No loads, so there is nothing to restore."
    if dead := [load.name for load, served in zip(network.loads, state.served, strict=True) if not served]:
        yield f"{network.load_kw[~state.served].sum():,.0f} kW has no supply in the normal state: {some(dead)}."
    unrated = list(default_ratings(normal))
    for kind, default in (("Line.", "400 A"), ("Transformer.", "1,000 kVA")):
        if names := [name for name in unrated if name.startswith(kind)]:
            yield f"Rated only by OpenDSS's default of {default}: {some(names)}. Give true amps in limits.ratings."
    highest = np.zeros(len(network.buses))
    np.maximum.at(highest, network.node_bus, np.where(state.supply.live[network.node_zone], normal.v_pu, 0))
    if odd := [network.buses[bus] for bus in np.flatnonzero((highest > 0) & (np.abs(highest - 1) > 0.25))]:
        yield f"The voltage is far from its base at bus {some(odd)}. Is that level in Set VoltageBases?"
    yield from about_settings_and_shapes(network)
    if network.load_multiplier != 1:
        yield f"The model sets LoadMult={network.load_multiplier:g}. Power flows use it; kW restored does not."
    if np.isnan(network.bus_xy).all():
        yield "No bus coordinates, so diagrams use an automatic layout. Add BusCoords to the model for a map."
