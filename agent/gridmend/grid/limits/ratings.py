"""Which of the model's ratings apply, and which the case replaces or waives."""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from gridmend.grid.case import Limits, matches
from gridmend.grid.network import Branch, Floats, Mask, Network

PRIMARY_KV = 1.0  # line to neutral


def lowest_checked_kv(limits: Limits, bus_kv: Floats, switched: Iterable[int], loaded: Iterable[int]) -> float:
    """A network that is switched at low voltage, or has nothing higher, is checked at low voltage.

    `switched` and `loaded` are buses. A level with switches and no load is only the terminals of generating units.
    """
    if limits.min_kv is not None:
        return limits.min_kv
    switched_kv, loaded_kv = ({float(bus_kv[bus]) for bus in buses} for buses in (switched, loaded))
    levels = [kv for kv in switched_kv if kv and any(math.isclose(kv, other, rel_tol=0.1) for other in loaded_kv)]
    return min(PRIMARY_KV, *levels, float(bus_kv.max()))


def rated(branch: Branch, limits: Limits, bus_kv: Floats, min_kv: float) -> Branch:
    """The branch with the ratings that hold in this case. As it is read, it has those of the model."""
    if limits.ignore and matches(branch.name, limits.ignore):
        return replace(branch, rating_a=(), has_default_rating=False)
    kvs = [float(bus_kv[bus]) for bus in branch.buses]
    if limits.ratings and (amps := _given_amps(branch.name, limits)):  # at the first terminal, and others in ratio
        ratios = branch.rating_a or [1 / (kv or 1) for kv in kvs]
        return replace(branch, rating_a=tuple(amps * ratio / ratios[0] for ratio in ratios), has_default_rating=False)
    least_kv = min(PRIMARY_KV, min_kv)
    if min(kvs) >= least_kv:
        return branch
    if not branch.rating_a or max(kvs) < least_kv:
        return replace(branch, rating_a=(), has_default_rating=False)
    windings = zip(branch.rating_a, kvs, strict=True)
    return replace(branch, rating_a=tuple(amps if kv >= least_kv else math.inf for amps, kv in windings))


def waived_buses(network: Network) -> Mask:
    ignore = network.case.limits.ignore
    return np.array([bool(ignore) and matches(f"Bus.{bus}", ignore) for bus in network.buses], dtype=bool)


def _given_amps(name: str, limits: Limits) -> float | None:
    """A branch's own name comes before any pattern, and of several patterns the lowest counts."""
    fitting = {pattern: amps for pattern, amps in limits.ratings.items() if matches(name, (pattern,))}
    own = [amps for pattern, amps in fitting.items() if pattern.lower() == name.lower()]
    return min(own or fitting.values(), default=None)
