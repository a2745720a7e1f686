"""What the field keeps across a restart of the simulator, as real equipment keeps its positions."""

import hashlib
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from pydantic import TypeAdapter, ValidationError

from gridmend.errors import InputError
from gridmend.grid.first_release import former_commandable
from gridmend.grid.network import Network
from gridmend_sim.plant.commands import Ledger
from gridmend_sim.plant.latches import Latches
from gridmend_sim.plant.samples import Series
from gridmend_sim.scada.outage_system import OutageLog
from gridmend_sim.scenario import Scenario


@dataclass
class FieldMemory:
    fingerprint: str  # of the network and the scenario
    version: Literal[1] = 1
    now_s: float = 0.0
    events_done: int = 0
    source_pu: dict[str, float] = field(default_factory=dict)
    injections: dict[str, str] = field(default_factory=dict)  # each ID, and why it was refused
    latches: Latches = field(default_factory=Latches)
    ledger: Ledger = field(default_factory=Ledger)
    outages: OutageLog = field(default_factory=OutageLog)
    series: Series = field(default_factory=Series)


_ADAPTER = TypeAdapter(FieldMemory)


def dump(memory: FieldMemory) -> dict[str, Any]:
    return dict(_ADAPTER.dump_python(memory, mode="json"))


def recall(saved: dict[str, Any] | None, network: Network, scenario: Scenario) -> FieldMemory:
    fingerprint, former = (
        hashlib.sha256((repr((devices, network.buses, scenario)) + scenario.beyond_repr).encode()).hexdigest()
        for devices in (network.primary_devices, former_commandable(network))
    )
    if saved is None:
        return FieldMemory(fingerprint)
    advice = "Delete the file to start again from the normal state."
    try:
        memory = _ADAPTER.validate_python(saved)
    except ValidationError:
        raise InputError(f"The simulator's saved state is damaged, or from a later version. {advice}") from None
    if memory.fingerprint not in (fingerprint, former):
        raise InputError(f"The simulator's saved state is that of another case or scenario. {advice}")
    latches, whole = memory.latches, network.whole  # the first release kept these by pole
    latches.flags = {whole(name): whole(cause) for name, cause in latches.flags.items()}
    latches.damaged, latches.lockouts = set(map(whole, latches.damaged)), set(map(whole, latches.lockouts))
    return replace(memory, fingerprint=fingerprint)
