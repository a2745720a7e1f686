"""How the first release read a model. What it stored goes by its numbering of sections.

Only `switch=yes` and `switches.include` made a switch then, and each pole was one of its own.
"""

from typing import NamedTuple

from gridmend.grid.network import Network
from gridmend.grid.topology import first_of_joined


class FormerSection(NamedTuple):
    name: str
    sections: frozenset[int]  # that it is now cut into


def former_commandable(network: Network) -> tuple[str, ...]:
    return (*network.marked, *network.primary_devices[len(network.operable) :])


def former_sections(network: Network) -> list[FormerSection]:
    plain = network.normally_closed.difference(network.marked)
    first = first_of_joined(network, plain).tolist()
    names: dict[int, str] = {}
    for name, branch in network.branches.items():
        is_inside = name in plain if name in network.switches else branch.in_service
        if is_inside and name.startswith(("Line.", "Transformer.")):
            names.setdefault(first[network.bus_section[branch.buses[0]]], name)
    parts: dict[int, set[int]] = {}
    for section, its_first in enumerate(first):
        parts.setdefault(its_first, set()).add(section)
    return [FormerSection(names.get(one, network.sections[one].name), frozenset(parts[one])) for one in parts]
