"""Fuses. One blows for a fault behind it, takes no command, and is replaced by the crew that makes the repair."""

from collections.abc import Collection

from gridmend.grid.network import Network
from gridmend.grid.topology import Supply, clearing_devices, live_sections, sections_behind, trace


def with_fused_laterals(network: Network, sections: Collection[int], closed: frozenset[str]) -> frozenset[int]:
    """These sections, and those that they normally feed through `closed` fuses alone."""
    found, whole = set(sections), network.fuses & closed
    for far, (switch, near) in trace(network, network.normally_closed).parent.items() if whole else ():
        if switch in whole and network.zone_section[near] in found:
            found.add(int(network.zone_section[far]))
    return frozenset(found)


def blowing(network: Network, supply: Supply, sections: Collection[int]) -> tuple[str, ...]:
    """The fuses that clear a fault in these live sections. Empty if that takes any other device."""
    devices = clearing_devices(network, supply, sections)
    return devices if network.fuses.issuperset(devices) else ()


def fuses_to_replace(
    network: Network, closed: frozenset[str], started: Collection[str], faulted: frozenset[int]
) -> list[str]:
    """The blown fuses with no fault behind them any more, unless a new one would feed a fault or close a loop."""
    replaced: list[str] = []
    if not (blown := network.fuses & network.normally_closed - closed):
        return replaced
    normal = trace(network, network.normally_closed)
    for fuse in sorted(blown):
        if not faulted.isdisjoint(sections_behind(network, normal, {fuse})):
            continue
        before, after = (trace(network, closed.union(replaced, more), started) for more in ((), (fuse,)))
        exposed = live_sections(network, after) - live_sections(network, before)
        if faulted.isdisjoint(exposed) and after.loops <= before.loops | normal.loops:
            replaced.append(fuse)
    return replaced
