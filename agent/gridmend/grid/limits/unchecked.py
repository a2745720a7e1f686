"""What "verified" leaves out in a case, so that nobody takes a limit for checked that was not."""

from collections.abc import Iterator

import numpy as np

from gridmend.errors import InputError, some
from gridmend.grid.case import matches
from gridmend.grid.flow import Flow
from gridmend.grid.limits.operating import OperatingLimits, waived_buses
from gridmend.grid.limits.ratings import PRIMARY_KV
from gridmend.grid.network import Network


def require_a_limit(normal: Flow) -> None:
    network = normal.network
    if not np.isfinite(normal.wires.rating_a).any() and not OperatingLimits.of(normal).banded.any():
        raise InputError(
            f"{network.case.path}: no voltage and no rating would be checked. The highest base is "
            f"{network.bus_kv.max():.3g} kV to neutral. See limits.min_kv, limits.ignore and the lines' normamps."
        )


def unchecked(network: Network) -> tuple[str, ...]:
    return (*_voltages(network), *_ratings(network))


def _voltages(network: Network) -> Iterator[str]:
    is_low = (network.bus_kv < network.min_kv) | (network.bus_kv == 0)
    if count := int(is_low.sum()):
        buses = "1 bus" if count == 1 else f"{count:,} buses"
        what = "Voltages" if network.min_kv > PRIMARY_KV else "Voltages and ratings"
        yield f"{what} at {buses} below {network.min_kv:.3g} kV to neutral (limits.min_kv)."
    if waived := [f"Bus.{network.buses[bus]}" for bus in np.flatnonzero(waived_buses(network) & ~is_low)]:
        yield f"The voltage at {some(waived)} (limits.ignore)."


def _ratings(network: Network) -> Iterator[str]:
    least_kv, ignore = min(PRIMARY_KV, network.min_kv), network.case.limits.ignore
    unrated = [
        name
        for name, branch in network.branches.items()
        if not branch.rating_a and branch.in_service and network.bus_kv[branch.buses[0]] >= least_kv
    ]
    if waived := [name for name in unrated if matches(name, ignore)]:
        yield f"The loading of {some(waived)} (limits.ignore)."
    if bare := [name for name in unrated if name.startswith("Line.") and not matches(name, ignore)]:
        yield f"The loading of {some(bare)}, with no rating in the model (limits.ratings)."
