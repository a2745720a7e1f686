"""The agent's memory as a whole."""

import hashlib
from dataclasses import replace
from typing import Literal, Self

import numpy as np
from pydantic import BaseModel

from gridmend.bus.messages.agent import Mode
from gridmend.bus.messages.field import Command
from gridmend.bus.messages.forecast import LoadForecast
from gridmend.control.memory import STORED
from gridmend.control.memory.findings import Findings
from gridmend.control.memory.restrictions import Restrictions
from gridmend.grid.first_release import former_commandable, former_sections
from gridmend.grid.limits.waiver import Waiver
from gridmend.grid.network import Network
from gridmend.grid.state import GridState
from gridmend.grid.steps import Step
from gridmend.grid.topology import trace

_POSITIONS = ("closed", "shed", "started", "lost")
_MASKS = ("served", "outaged", "blinking", "blinked", "restored")
_TIMES = ("changed_at_s", "out_s", "der_ready_s")


class Sent(BaseModel):
    """The one command in flight."""

    model_config = STORED

    command: Command
    plan: str
    index: int
    for_good: bool  # load that it drops is shed, and is not part of a transfer
    expiry_s: float  # on the agent's clock
    verdict_s: float  # when a device that says that it is at rest counts as stuck
    changed_before_s: float | None  # the device's own time stamp when the command left
    accepted: bool = False
    done_s: float | None = None  # when the field said so
    moved_s: float | None = None  # when telemetry showed it
    retripped: bool = False  # it closed and tripped again, so its position never changed

    def step(self, at_s: float) -> Step:
        return Step(at_s, self.command.action, self.command.device, self.command.value)


class SavedGrid(BaseModel):
    """Positions and outage times. An array is stored as the entries that differ from the normal state's."""

    model_config = STORED

    positions: dict[str, list[str]]
    held: dict[str, int]
    forced: dict[str, bool]
    groups: dict[str, int] = {}
    arrays: dict[str, dict[int, float]]

    @classmethod
    def of(cls, state: GridState, normal: GridState) -> Self:
        arrays = {}
        for name in (*_MASKS, *_TIMES):
            values = getattr(state, name)
            differing = np.flatnonzero(values != getattr(normal, name))
            arrays[name] = dict(zip(differing.tolist(), values[differing].astype(float).tolist(), strict=True))
        positions = {name: sorted(getattr(state, name)) for name in _POSITIONS}
        return cls(
            positions=positions,
            held=dict(state.held),
            forced=dict(state.forced),
            groups=dict(state.groups),
            arrays=arrays,
        )

    def state(self, normal: GridState) -> GridState:
        fields = {name: getattr(normal, name).copy() for name in self.arrays}
        for name, entries in self.arrays.items():
            fields[name][list(entries)] = list(entries.values())
        fields |= {name: frozenset(devices) for name, devices in self.positions.items()}
        supply = trace(normal.network, fields["closed"], fields["started"], fields["lost"])
        relays = normal.network.relays  # which go by name, and so may have changed
        groups = {name: at for name, at in self.groups.items() if name in relays and at <= len(relays[name].groups)}
        return replace(normal, supply=supply, held=self.held, forced=self.forced, groups=groups, **fields)


class Memory(BaseModel):
    model_config = STORED

    version: Literal[2] = 2
    model: str  # a fingerprint, because sections and loads go by index
    revision: int = 0  # counts the decisions of whichever agent was in charge
    following: bool = False  # another agent has been in charge since this one last was
    at_s: float | None = None
    grid: SavedGrid | None = None
    scales: list[float] | None = None
    cold_peak: float | None = None
    forecasts: dict[str, LoadForecast] = {}  # the utility's last, by feeder head
    flags: dict[str, bool] = {}  # each flag's last good reading
    flags_rose_s: dict[str, float] = {}  # and when it last rose, as it may have reset itself by a restart
    heard_s: float | None = None  # up to when it had heard the field

    configured_mode: Mode  # as given at the last start. A different one overrides the operator's.
    mode: Mode
    restrictions: Restrictions = Restrictions()

    findings: Findings = Findings()
    lockouts: set[str] = set()  # those already located
    manual: dict[str, set[int]] = {}  # devices that somebody else moved, and the sections which that left dead
    shed: set[int] = set()  # the sections that load shedding has left dead
    event_s: float | None = None  # when the first trip of the latest event was
    failed: dict[str, str] = {}  # devices not to command again, and why
    doubted: set[str] = set()  # those of them whose reported position cannot be believed
    repaired: bool = False  # the return to normal is still to do
    waivers: tuple[Waiver, ...] = ()  # that an operator has approved. They end with the cold load

    sent: Sent | None = None
    last_moved_s: float | None = None
    transfer: list[Step] = []  # what has been done of a transfer that is under way

    @property
    def stopped(self) -> bool:
        return self.restrictions.stopped


def fingerprint(network: Network) -> str:
    return _digest(network, [section.name for section in network.sections], network.primary_devices)


def former_fingerprint(network: Network) -> str:
    """The one that the first release gave the same model."""
    return _digest(network, [section.name for section in former_sections(network)], former_commandable(network))


def _digest(network: Network, sections: list[str], commandable: tuple[str, ...]) -> str:
    names = [*sections, *(shunt.name for shunt in (*network.loads, *network.ders))]
    return hashlib.sha256(repr((names, commandable)).encode()).hexdigest()[:16]
