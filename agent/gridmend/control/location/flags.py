"""Where a fault is, from the device that locked out and the flags behind it.

A section is suspect if fault current may have entered it and did not surely leave it. Only a flag that is up, on a
switch which cannot trip, with nothing against it, shows that the current left. So a flag that is missing, of bad
quality or contradicted can add sections and never remove one.
"""

from collections import defaultdict
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cache

from gridmend.grid.network import Network
from gridmend.grid.topology import Supply

Flags = Callable[[str], bool | None]
Tree = dict[int, list[tuple[str, int]]]  # for each zone, the switches that it feeds and the zone behind each


@dataclass(frozen=True)
class SuspectArea:
    sections: frozenset[int]
    flagged: bool = True  # false if nothing points to it, and only a missing flag fails to clear it


def locate(network: Network, supply: Supply, tripped: Collection[str], flag: Flags) -> list[SuspectArea]:
    """The suspect sections of each fault. `supply` is the grid just before the `tripped` devices opened."""
    tree: Tree = {zone: [] for zone in supply.source}
    for zone, (switch, before) in supply.parent.items():
        tree[before].append((switch, zone))
    areas = []
    for device in sorted(tripped):
        roots = _first_zones(network, supply, device)
        suspects = _suspects(network, tree, roots, device, tripped, flag)
        areas += [
            SuspectArea(part, any(suspects[section] for section in part)) for part in _connected(network, set(suspects))
        ]
    return areas


def _first_zones(network: Network, supply: Supply, device: str) -> list[int]:
    if device in network.switches:
        return [zone for zone, (switch, _) in supply.parent.items() if switch == device]
    return [zone for zone, source in supply.source.items() if source == device and zone not in supply.parent]


def _suspects(
    network: Network, tree: Tree, roots: list[int], device: str, tripped: Collection[str], flag: Flags
) -> dict[int, bool]:
    """Each suspect section, and whether a flag or the trip itself points to it."""

    @cache
    def has_tripped_below(zone: int) -> bool:
        return any(switch in tripped or has_tripped_below(far) for switch, far in tree[zone])

    def is_up(switch: str, far: int) -> bool:
        """A flag on the way to another tripped device belongs to that device's fault."""
        return bool(flag(switch)) and switch not in tripped and not has_tripped_below(far)

    @cache
    def has_flag_below(zone: int) -> bool:
        return any(switch not in tripped and (is_up(switch, far) or has_flag_below(far)) for switch, far in tree[zone])

    if device in network.generators and flag(device) is False and not any(map(has_flag_below, roots)):
        return {}  # the unit failed by itself
    blind = flag(device) is False  # it tripped and saw no fault current, so a flag that is down proves nothing
    entered: defaultdict[int, bool] = defaultdict(bool)
    left: set[int] = set()
    frontier = [(zone, True, blind) for zone in roots]
    while frontier:
        zone, flagged, contradicted = frontier.pop()
        section = int(network.zone_section[zone])
        entered[section] |= flagged
        for switch, far in tree[zone]:
            can_trip, shown = network.switches[switch].protective, flag(switch)
            if switch in tripped:
                continue
            if is_up(switch, far) or (shown is None and any(is_up(*beyond) for beyond in tree[far])):
                if not (contradicted or can_trip):
                    left.add(section)
                frontier.append((far, True, contradicted))
            elif has_flag_below(far):
                frontier.append((far, True, contradicted or shown is False))
            elif shown is None or (not can_trip and (shown or blind)):
                frontier.append((far, False, contradicted))
    return {section: flagged for section, flagged in entered.items() if section not in left}


def _connected(network: Network, sections: set[int]) -> list[frozenset[int]]:
    """Suspect sections that do not touch are separate faults, each with its own repair."""
    areas, rest = [], set(sections)
    while rest:
        frontier = [min(rest)]
        area = set(frontier)
        while frontier:
            for switch in network.sections[frontier.pop()].switches:
                beyond = (set(network.switches[switch].sections) & rest) - area
                area |= beyond
                frontier += beyond
        areas.append(frozenset(area))
        rest -= area
    return areas
