"""The relays that a case gives, and all relays' settings as arrays."""

import math
from collections.abc import Mapping

import numpy as np

from gridmend.errors import InputError
from gridmend.grid.case import RelaySettings
from gridmend.grid.network import Indices, Network, Relay, SettingGroup, short_name
from gridmend.grid.topology import trace

_SIGNS = {"both": 0, "forward": 1, "reverse": -1}


def relay_name(switch: str) -> str:
    """A fuse on a transformer keeps the class in its name, as a line may be named alike."""
    return f"Relay.{short_name(switch) if switch.startswith('Line.') else switch.lower()}"


def relays_of_case(network: Network) -> dict[str, Relay]:
    relays: dict[str, Relay] = {}
    parent = trace(network, network.normally_closed).parent if network.case.protection.relays else {}
    for number, given in enumerate(network.case.protection.relays, start=1):
        where = f"{network.case.path}: protection.relays[{number}].device"
        switch = network.device(given.device, where)
        if switch not in network.switches:
            raise InputError(f"{where}: {switch} is no switch. If it is one, add it to switches.include.")
        if switch in network.fuses and given.groups > 1:
            raise InputError(f"{where}: {switch} has a fuse, which has no setting groups.")
        if (name := relay_name(switch)) in relays:
            raise InputError(f"{where}: {switch} has settings further up already.")
        first, second = network.switches[switch].poles[0]
        forward = -1 if parent.get(first) == (switch, second) else 1  # a model may draw a switch either way round
        relays[name] = Relay(name, switch, _groups(given, forward))
    return relays


def _groups(given: RelaySettings, forward: int) -> tuple[SettingGroup, ...]:
    columns = (given.phase_a, given.ground_a or (math.inf,), [forward * _SIGNS[word] for word in given.direction])
    phase_a, ground_a, signs = (np.broadcast_to(column, given.groups).tolist() for column in columns)
    return tuple(map(SettingGroup, phase_a, ground_a, signs))


class SettingTable:
    """Each array is by relay and group, both counted from 0. A relay with fewer groups repeats its last."""

    def __init__(self, network: Network) -> None:
        self.relays = tuple(network.relays.values())
        self.number = {name: index for index, name in enumerate(network.relays)}
        most = max((len(relay.groups) for relay in self.relays), default=1)
        table = np.array([(relay.groups + relay.groups[-1:] * most)[:most] for relay in self.relays], dtype=float)
        self.phase_a, self.ground_a, self.direction = np.moveaxis(table.reshape(-1, most, 3), 2, 0)

    def active(self, groups: Mapping[str, int]) -> Indices:
        """By relay, from those of a state."""
        active = np.zeros(len(self.relays), dtype=np.intp)
        active[[self.number[name] for name in groups]] = [group - 1 for group in groups.values()]
        return active
