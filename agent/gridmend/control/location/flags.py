"""Where a fault is, from the device that opened and the flags behind it. Everything here is a pure function.

A section is suspect if fault current may have entered it and did not surely leave it. Only a flag that is up, on a
switch which cannot trip, with nothing against it, shows that the current left. So a flag that is missing, of bad
quality or contradicted can add sections and never remove one.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass

import networkx as nx

from gridmend.control.memory.events import Event
from gridmend.control.memory.trips import FlagReading, Trip
from gridmend.control.telemetry.points import DevicePoints
from gridmend.control.telemetry.sequence import SAME_TIME_S
from gridmend.grid.network import Network
from gridmend.grid.topology import Supply, first_zones, supply_tree, switches_behind

FLAG_WAIT_S = 8.0  # for the answer to a poll, before the plan does without a flag
TRUSTED_S = 120.0  # any longer after a trip, a flag may have risen and reset itself unseen

Flags = Callable[[str], bool | None]


@dataclass(frozen=True)
class FlagHistory:
    """What the sequence of events has of one flag, for one trip."""

    point: DevicePoints
    rises: list[Event]  # those that no earlier fault explains
    fell_s: float  # when it last dropped, at the latest
    lost_s: float  # when its RTU last said that it had lost events


def read_flag(flag: FlagHistory, so_far: FlagReading, trip: Trip, earliest_s: float, now_s: float) -> FlagReading:
    """What a flag says of a trip. A rise belongs to it from `earliest_s` on."""
    rise, is_recent = next(reversed(flag.rises), None), now_s <= trip.last_shot_s + TRUSTED_S
    if so_far in ("up", "late", "reversed"):
        return so_far
    may_be_older = trip.shares_a_gap or (trip.in_a_gap and rise is not None and rise.heard_s <= trip.last_shot_s)
    if rise and rise.at_s >= earliest_s and not may_be_older:
        is_first = sum(one.at_s >= earliest_s for one in flag.rises) == 1 and rise.at_s < trip.reclosed_s
        if (is_first or rise.at_s < trip.reclosed_s - SAME_TIME_S) and rise.at_s <= flag.fell_s < trip.last_shot_s:
            return "ambiguous"  # it saw an earlier shot and not the last, which may have been something else
        was_read = so_far in ("down", "ambiguous", "lost") and rise.at_s > trip.seen_s
        was_blanked = flag.lost_s >= earliest_s and earliest_s <= flag.fell_s <= rise.at_s  # it may be up from before
        return "late" if was_read or was_blanked or not is_recent else "up"
    if so_far == "ambiguous" or rise or flag.point.flag or (so_far != "down" and flag.fell_s >= earliest_s):
        return "ambiguous"
    if so_far == "down":
        return "unread" if is_recent and flag.point.flag_quality == "bad" else "down"
    if so_far == "lost" or flag.lost_s >= earliest_s:
        return "lost"
    if not is_recent or flag.point.flag_quality != "good":
        return "unread"
    if flag.point.flag_read_s >= trip.seen_s:
        return "down"
    return "awaited" if now_s < trip.located_s + FLAG_WAIT_S else "unread"


def suspects(network: Network, supply: Supply, trip: Trip, devices: Collection[str], hopeful: bool) -> set[int]:
    """By a trip's readings. `hopeful` takes the awaited flags as down. A late one may be right or wrong."""
    meanings: dict[FlagReading, bool | None] = {"up": True, "down": False, "awaited": False if hopeful else None}
    reversed_ = [name for name, reading in trip.flags.items() if reading == "reversed"]
    # The generator's current has passed those behind a reversed flag too, on its way to the fault.
    back_fed = {*reversed_, *(other for name in reversed_ for other in switches_behind(network, supply, name))}
    found: set[int] = set()
    for late in (True, None) if "late" in trip.flags.values() else (None,):
        flags = {name: late if reading == "late" else meanings.get(reading) for name, reading in trip.flags.items()}
        found |= locate(network, supply, devices, (flags | dict.fromkeys(back_fed, False)).get)
    if trip.back_fed:
        undirected = {name: False if meanings.get(reading) is False else None for name, reading in trip.flags.items()}
        found |= locate(network, supply, devices, undirected.get)
    return found


def locate(network: Network, supply: Supply, tripped: Collection[str], flag: Flags) -> set[int]:
    """The suspect sections. `supply` is the grid just before the `tripped` devices opened.

    A fused lateral is not named. While its fuse is whole, it cannot be energized without the section that feeds it.
    """
    tree = supply_tree(supply, merging=network.fuses.difference(tripped))
    tripped_edges = [(near, far) for near, far, switch in tree.edges(data="switch") if switch in tripped]
    # A flag on the way to another tripped device belongs to that device's fault.
    above_a_trip = _with_ancestors(tree, [near for near, _ in tripped_edges])
    tree.remove_edges_from(tripped_edges)
    up = {far for _, far, switch in tree.edges(data="switch") if flag(switch) and far not in above_a_trip}
    above_a_flag = _with_ancestors(tree, [near for far in up for near in tree.predecessors(far)])
    found: set[int] = set()
    for device in sorted(tripped):
        roots = first_zones(network, supply, device)
        saw_no_current = flag(device) is False
        if device in network.generators and saw_no_current and above_a_flag.isdisjoint(roots):
            continue  # the unit failed by itself
        entered, left = set[int](), set[int]()
        frontier = [(zone, saw_no_current) for zone in roots]
        while frontier:
            zone, contradicted = frontier.pop()
            entered.add(section := int(network.zone_section[zone]))
            for _, far, switch in tree.out_edges(zone, data="switch"):
                can_trip, shown = network.switches[switch].protective, flag(switch)
                if far in up or (shown is None and not up.isdisjoint(tree.successors(far))):
                    if not (contradicted or can_trip):
                        left.add(section)
                    frontier.append((far, contradicted))
                elif far in above_a_flag:
                    frontier.append((far, contradicted or shown is False))
                elif shown is None or (not can_trip and (shown or saw_no_current)):
                    frontier.append((far, contradicted))
        found |= entered - left
    return found


def joined(network: Network, start: Collection[int], within: Collection[int], switches: Collection[str]) -> set[int]:
    """The sections that these switches join to `start`, without leaving `within`."""
    graph = nx.Graph()
    graph.add_nodes_from(within)
    for name in {name for section in within for name in network.sections[section].switches if name in switches}:
        nx.add_path(graph, [section for section in network.switches[name].sections if section in within])
    return {section for part in nx.connected_components(graph) if not part.isdisjoint(start) for section in part}


def _with_ancestors(tree: nx.DiGraph, zones: Collection[int]) -> set[int]:
    return set(zones).union(*(nx.ancestors(tree, zone) for zone in zones))
