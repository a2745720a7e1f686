"""All that must outlive the process. The journal stores it in the same transaction as each command."""

import hashlib
from dataclasses import replace
from typing import Literal, Self

import numpy as np
from pydantic import BaseModel, ConfigDict

from gridmend.bus.messages.agent import Mode, TagView
from gridmend.bus.messages.field import Command, OutageReport
from gridmend.grid.network import Network
from gridmend.grid.state import GridState
from gridmend.grid.steps import Step
from gridmend.grid.topology import trace

_POSITIONS = ("closed", "shed", "started", "lost")
_MASKS = ("served", "outaged", "blinking", "blinked", "restored")
_TIMES = ("changed_at_s", "out_s", "der_ready_s")


class Stored(BaseModel):
    model_config = ConfigDict(ser_json_inf_nan="constants")


class Incident(Stored):
    """One fault, as the sections that may hold it."""

    sections: set[int]
    across: set[int] = set()  # of those, the ones beyond an open switch: no fault inside them explains the trip
    field_s: float  # when it happened, on the field's clock
    branch: str | None = None  # known only if an outage system has located it
    flagged: bool = True  # false if it is suspect only for want of a flag, beside a fault that the flags do show
    never_close: set[str] = set()  # each was closed onto it


class Sent(Stored):
    """The one command in flight."""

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


class SavedGrid(Stored):
    """Positions and outage times. An array is stored as the entries that differ from the normal state's."""

    positions: dict[str, list[str]]
    held: dict[str, int]
    forced: dict[str, bool]
    arrays: dict[str, dict[int, float]]

    @classmethod
    def of(cls, state: GridState, normal: GridState) -> Self:
        arrays = {}
        for name in (*_MASKS, *_TIMES):
            values = getattr(state, name)
            differing = np.flatnonzero(values != getattr(normal, name))
            arrays[name] = dict(zip(differing.tolist(), values[differing].astype(float).tolist(), strict=True))
        positions = {name: sorted(getattr(state, name)) for name in _POSITIONS}
        return cls(positions=positions, held=dict(state.held), forced=dict(state.forced), arrays=arrays)

    def state(self, normal: GridState) -> GridState:
        fields = {name: getattr(normal, name).copy() for name in self.arrays}
        for name, entries in self.arrays.items():
            fields[name][list(entries)] = list(entries.values())
        fields |= {name: frozenset(devices) for name, devices in self.positions.items()}
        supply = trace(normal.network, fields["closed"], fields["started"], fields["lost"])
        return replace(normal, supply=supply, held=self.held, forced=self.forced, **fields)


class Memory(Stored):
    version: Literal[1] = 1
    model: str  # a fingerprint, because sections and loads go by index
    at_s: float | None = None
    grid: SavedGrid | None = None
    scales: list[float] | None = None
    cold_peak: float | None = None

    configured_mode: Mode  # as given at the last start. A different one overrides the operator's.
    mode: Mode
    stopped: bool = False
    tags: list[TagView] = []

    incidents: list[Incident] = []
    lockouts: set[str] = set()  # those already located
    reports: dict[str, OutageReport] = {}  # the outage system's last word on each branch
    manual: dict[str, set[int]] = {}  # devices that somebody else moved, and the sections which that left dead
    failed: dict[str, str] = {}  # devices not to command again, and why
    doubted: set[str] = set()  # those of them whose reported position cannot be believed
    repaired: bool = False  # the return to normal is still to do

    sent: Sent | None = None
    last_moved_s: float | None = None
    transfer: list[Step] = []  # what has been done of a transfer that is under way


def fingerprint(network: Network) -> str:
    names = [part.name for parts in (network.sections, network.loads, network.ders) for part in parts]
    return hashlib.sha256(repr((names, network.commandable)).encode()).hexdigest()[:16]
