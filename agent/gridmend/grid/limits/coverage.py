"""What "verified" covers in a case and what it leaves out, so that nobody takes a limit for checked that was not."""

from collections.abc import Iterator, Sequence

import numpy as np

from gridmend.errors import InputError, some
from gridmend.grid.case import matches
from gridmend.grid.flow import Flow
from gridmend.grid.forecast.forecast import Forecast
from gridmend.grid.limits.operating import OperatingLimits
from gridmend.grid.limits.ratings import PRIMARY_KV, waived_buses
from gridmend.grid.network import Network
from gridmend.grid.topology import feeder_heads


def require_a_limit(normal: Flow) -> None:
    network = normal.network
    if not np.isfinite(normal.wires.rating_a).any() and not OperatingLimits.of(normal).banded.any():
        raise InputError(
            f"{network.case.path}: no voltage and no rating would be checked. The highest base is "
            f"{network.bus_kv.max():.3g} kV to neutral. See limits.min_kv, limits.ignore and the lines' normamps."
        )


def checked(network: Network, hold_s: float | None, exceeded: Sequence[str] = ()) -> tuple[str, ...]:
    """`hold_s` is how long the final configuration must hold, or None if nothing is known of the load ahead.

    `exceeded` is what the plan takes past a voltage limit or a rating, though it passes.
    """
    limits, rules, fuses = network.case.limits, network.case.protection, _rated_fuses(network)
    band = f"Voltages from {limits.v_min:g} to {limits.v_max:g} pu"
    found = [f"{band} and all ratings, with cold load."]
    if exceeded:
        found = [f"{band} and ratings, with cold load, except for {'; and '.join(exceeded)}."]
    if limits.while_cold > limits.loading:
        found.append(
            f"Up to {limits.while_cold:.0%} of a rating while cold load lasts, and {limits.loading:.0%} after."
        )
    if network.relays:
        counts = [_counted(len(network.relays) - fuses, "relay"), _counted(fuses, "fuse")]
        found.append(
            f"Load under the pickups of {' and '.join(filter(None, counts))}, by a factor of {rules.load_margin:g}."
        )
        found.append(f"Fault current of {rules.reach:g} times a pickup, at every live bus behind one.")
    if hold_s:
        span = f"{hold_s / 3600:g} h" if hold_s >= 3600 else f"{hold_s / 60:.0f} min"
        what = "Voltages, ratings and pickups" if network.relays else "Voltages and ratings"
        found.append(f"{what} for {span} after the last step.")
    return tuple(found)


def unchecked(network: Network) -> tuple[str, ...]:
    return (*_voltages(network), *_ratings(network), *_protection(network))


def unchecked_ahead(network: Network, forecast: Forecast | None) -> tuple[str, ...]:
    if not forecast:
        why = "no time of day is given" if network.shapes else "no load has a shape (forecast.history)"
        return (f"The load ahead, as {why}.",)
    has_shape = np.zeros(len(network.loads), dtype=bool)
    if network.shapes and forecast.clock:
        has_shape |= network.shapes.curve[: len(has_shape)] >= 0
    for feeder in forecast.feeders:
        has_shape[feeder.loads] = True
    flat = [network.loads[load].name for load in np.flatnonzero(~has_shape).tolist()]
    return (f"The load ahead at {some(flat)}, with no shape.",) * bool(flat)


def _protection(network: Network) -> Iterator[str]:
    if network.placeholders:
        yield f"Settings in the model that are taken for placeholders: {some(network.placeholders)}."
    if not network.relays:
        yield "Relay pickups and reach, as nothing has settings (protection.relays)."
        return
    with_settings = {relay.switch for relay in network.relays.values()}
    if bare := [head for head in feeder_heads(network) if head not in with_settings]:
        yield f"Pickups and reach at {some(bare)}, with no settings (protection.relays)."
    if units := [name for name, unit in network.generators.items() if not unit.fault_a]:
        yield f"Reach in an island of {some(units)}, with no fault current (generators.fault_a)."
    if len(network.neutral_shift.nodes):
        yield "Reach for ground faults where the system is ungrounded."
    yield "Time-current coordination."


def _rated_fuses(network: Network) -> int:
    return sum(relay.switch in network.fuses for relay in network.relays.values())


def _counted(count: int, word: str) -> str:
    return f"{count:,} {word}{'s' * (count > 1)}" if count else ""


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
