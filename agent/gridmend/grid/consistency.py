"""Checks that a case file fits its model."""

from collections.abc import Collection, Iterable

from gridmend.errors import InputError, suggest
from gridmend.grid.case import matches
from gridmend.grid.network import Network


def check_names(network: Network) -> None:
    """Refuse a pattern that matches nothing: a misspelt lock would leave its device free to operate."""
    case = network.case
    branches = [pole for name in network.branches for pole in network.pole_names(name)]
    lines = [name for name in branches if name.startswith("Line.")]
    switches = [pole for name in network.switches for pole in network.pole_names(name)]
    loads = [name for load in network.loads for name in (load.name.partition(".")[2], load.name)]
    _require(network, "switches.include", case.switches.include, lines, "line")
    _require(network, "switches.open", case.switches.open, lines, "line")
    _require(network, "switches.both_ends", case.switches.both_ends, lines, "line")
    _require(network, "limits.ratings", case.limits.ratings, branches, "line or transformer")
    if case.limits.ignore:
        buses = [f"Bus.{name}" for name in network.buses]
        _require(network, "limits.ignore", case.limits.ignore, [*branches, *buses], "line, transformer or bus")
    _require(
        network, "switches.locked", case.switches.locked, (*network.commandable, *network.relays, *lines), "device"
    )
    _require(network, "protection.devices", case.protection.devices, switches, "switch")
    _require(network, "loads.switchable", case.loads.switchable, network.buses, "bus")
    _require(network, "loads.priority", case.loads.priority, loads, "load")


def _require(network: Network, key: str, patterns: Iterable[str], names: Collection[str], kind: str) -> None:
    plain = {name.lower() for name in names if "[" not in name}
    for pattern in patterns:
        if pattern != "*" and pattern.lower() not in plain and not any(matches(name, (pattern,)) for name in names):
            raise InputError(f'{network.case.path}: {key}: no {kind} matches "{pattern}".{suggest(pattern, names)}')
