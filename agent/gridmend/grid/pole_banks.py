"""Single-pole switches between the same two buses. They move as one, so the network holds them as one."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace

import numpy as np

from gridmend.grid.network import Branch, Network, Pole
from gridmend.grid.steps import Step


def join_banks(
    branches: dict[str, Branch], kinds: Mapping[str, Hashable]
) -> tuple[dict[str, Branch], dict[str, tuple[Pole, ...]]]:
    """The branches with each bank as one, and the poles of each. Only switches of the same kind are joined."""
    alike = defaultdict[Hashable, list[Branch]](list)
    for name, kind in kinds.items():
        alike[frozenset(branches[name].buses), kind].append(branches[name])
    joined, banks = dict(branches), {}
    for first, *others in alike.values():
        nodes = [node for line in (first, *others) for pair in line.conductors for node in pair]
        if others and len(set(nodes)) == len(nodes):  # or else they are in parallel, as a bypass is
            joined[first.name], banks[first.name] = _as_one([first, *others])
            for other in others:
                del joined[other.name]
    return joined, banks


def by_pole(network: Network, step: Step) -> list[Step]:
    """A step as a plan or a log writes it: once for each pole that moves."""
    if step.action in ("fault", "repair"):
        return [step]
    return [replace(step, device=name) for name in network.pole_names(step.device)]


def by_bank(network: Network, steps: Iterable[Step]) -> list[tuple[Step, list[str]]]:
    """Written steps, with those of one bank at one time as one. Each comes with the names that were written."""
    joined: list[tuple[Step, list[str]]] = []
    for step in steps:
        whole = replace(step, device=network.whole(step.device))
        if joined and joined[-1][0] == whole and step.device not in joined[-1][1]:
            joined[-1][1].append(step.device)
        else:
            joined.append((whole, [step.device]))
    return joined


def _as_one(lines: list[Branch]) -> tuple[Branch, tuple[Pole, ...]]:
    first, poles = lines[0], list[Pole]()
    count = sum(len(line.conductors) for line in lines)
    z_pu = np.zeros((count, count), dtype=complex)
    conductors, near, far = list[tuple[int, int]](), list[int](), list[int]()
    for line in lines:
        is_reversed = line.buses[0] != first.buses[0]
        own = slice(len(conductors), len(conductors) + len(line.conductors))
        z_pu[own, own] = line.z_pu
        conductors += [(b, a) if is_reversed else (a, b) for a, b in line.conductors]
        poles.append(Pole(line.name, range(len(near), len(near) + len(line.terminals[0])), is_reversed))
        near += line.terminals[is_reversed]
        far += line.terminals[not is_reversed]
    weakest = min(lines, key=lambda line: line.rating_a or (np.inf,))
    branch = replace(weakest, name=first.name, buses=first.buses, conductors=tuple(conductors), z_pu=z_pu)
    return replace(branch, terminals=(tuple(near), tuple(far))), tuple(poles)
