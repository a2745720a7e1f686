"""What `static/diagram.js` draws: the geometry of a network, once, and a picture of each state."""

from collections.abc import Collection
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridmend.display.drawing.coordinates import model_coordinates
from gridmend.display.drawing.schematic import schematic
from gridmend.grid.network import Floats, Network
from gridmend.grid.state import GridState
from gridmend.grid.topology import feeder_heads, zone_feeders

SIZE = 1000.0  # of the longer side
PRIMARY_KV = 1.0


def geometry(network: Network) -> dict[str, Any]:
    secondary = _secondaries(network)
    xy, corners = model_coordinates(network, secondary), dict[str, Floats]()
    automatic = xy is None
    if xy is None:
        xy, corners = schematic(network, secondary)
    everything = np.vstack([xy, *corners.values()])
    low, span = everything.min(axis=0), np.ptp(everything, axis=0)
    scale = SIZE / (span.max() or 1)

    def placed(points: Floats) -> Any:
        return ((points - low) * scale).round(3).tolist()

    def route(name: str) -> Any:
        near, far = network.branches[name].buses[:2]
        return placed(np.vstack([xy[near], *corners.get(name, ()), xy[far]]))

    at_bus = [load.bus for load in network.loads]
    bus_kw = np.bincount(at_bus, network.load_kw, len(xy)) if at_bus else np.zeros(len(xy))
    bus_customers = np.bincount(at_bus, network.load_customers, len(xy)) if at_bus else np.zeros(len(xy))
    customers = np.bincount(network.load_section, network.load_customers, len(network.sections))
    regulated = {name: network.branches[unit.transformer].buses[1] for name, unit in network.regulators.items()}
    sites = {
        "source": {name: source.bus for name, source in network.sources.items()},
        "generator": {name: unit.bus for name, unit in network.generators.items()},
        "capacitor": {name: bank.bus for name, bank in network.capacitors.items()},
        "regulator": regulated,
        "load switch": {name: network.loads[loads[0]].bus for name, loads in network.load_switches.items()},
    }
    return {
        "size": (span * scale).round(3).tolist(),
        "automatic": automatic,
        "feeders": feeders(network),
        "buses": {
            "name": network.buses,
            "at": placed(xy),
            "kv": network.bus_kv.round(3).tolist(),
            "kw": bus_kw.round(1).tolist(),
            "customers": bus_customers.astype(int).tolist(),
            "section": network.bus_section.tolist(),
        },
        "sections": [
            {"name": section.name, "kw": round(section.load_kw, 1), "customers": int(count)}
            for section, count in zip(network.sections, customers, strict=True)
        ],
        "lines": [
            {
                "name": name,
                "buses": branch.buses[:2],
                "weight": _weight(len(branch.conductors), secondary.issuperset(branch.buses[1:])),
                **({"route": route(name)} if name in corners else {}),
            }
            for name, branch in network.branches.items()
            if branch.in_service and name not in network.switches
        ],
        "switches": [
            {
                "name": name,
                "sections": switch.sections,
                "route": route(name),
                "tie": not switch.normally_closed,
                "phases": len(switch.poles),
                "locked": name in network.locked,
                "fuse": name in network.fuses,
            }
            for name, switch in network.switches.items()
        ],
        "relays": {
            name: {"switch": relay.switch, "groups": len(relay.groups)}
            for name, relay in network.relays.items()
            if relay.switch not in network.fuses
        },
        "sites": [{"name": name, "kind": kind, "bus": bus} for kind in sites for name, bus in sites[kind].items()],
        "normal": picture(_normal(network)),
    }


def feeders(network: Network) -> list[str]:
    """Whatever can supply load, in the order that gives each its number and colour."""
    return [*(feeder_heads(network) or network.sources), *network.generators]


def picture(state: GridState, faulted: Collection[int] = (), tagged: Collection[int] = ()) -> dict[str, Any]:
    """`faulted` adds to the state's own faulted sections, for those who know only where the agent located them."""
    network = state.network
    by_zone = feeder_of_zones(state)
    short_of_a_phase = set(network.zone_section[_normal(network).supply.live & ~state.supply.live].tolist())
    supplies = [[by_zone.get(zone) for zone in section.zones] for section in network.sections]
    return {
        "fed": [next(filter(None, supply), None) for supply in supplies],
        "partial": sorted(section for section in short_of_a_phase if any(supplies[section])),
        "faulted": sorted(state.faulted_sections | set(faulted)),
        "faults": sorted(state.faults),
        "tagged": sorted(tagged),
        "open": [name for name in network.switches if name not in state.closed],
        "shed": sorted(state.shed),
        "started": sorted(state.started),
        "lost": sorted(state.lost),
        "groups": {drawn_as(network, name): group for name, group in sorted(state.groups.items())},
    }


def drawn_as(network: Network, name: str) -> str:
    """A relay is drawn as its switch, and a pole as its bank."""
    return network.relays[name].switch if name in network.relays else network.whole(name)


def feeder_of_zones(state: GridState) -> dict[int, str]:
    return zone_feeders(state.network, state.supply, _heads(state.network))


def feeder_of_loads(state: GridState) -> NDArray[np.str_]:
    """Empty for a load that is dead."""
    by_zone = feeder_of_zones(state)
    names = np.array([by_zone.get(zone, "") for zone in range(len(state.supply.live))])
    return np.asarray(names[state.network.load_zones[:, 0]])


_heads = lru_cache(maxsize=4)(feeder_heads)
_normal = lru_cache(maxsize=4)(GridState.normal)


def _secondaries(network: Network) -> frozenset[int]:
    """The low-voltage buses behind a service transformer. A grid with low-voltage switches has none."""
    low = (network.bus_kv > 0) & (network.bus_kv < PRIMARY_KV)
    switched = [bus for name in network.operable for bus in network.branches[name].buses]
    return frozenset() if low.all() or low[switched].any() else frozenset(np.flatnonzero(low).tolist())


def _weight(phases: int, secondary: bool) -> str:
    return "service" if secondary else "main" if phases >= 3 else "lateral"
