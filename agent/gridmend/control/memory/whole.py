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
from gridmend.control.memory.devices import DeviceRecords
from gridmend.control.memory.events import EventLog
from gridmend.control.memory.restrictions import Restrictions
from gridmend.control.memory.sections import SectionRecords
from gridmend.control.memory.trips import ReportRecords, TripRecords
from gridmend.grid.device_kinds import Position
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
    accepted: bool = False
    relayed: bool = False  # it was accepted only by a gateway, and the device gives no answer
    may_have_expired: bool = False  # on its way from there
    done_s: float | None = None  # when the field said so
    moved_s: float | None = None  # when telemetry showed it

    def step(self, at_s: float) -> Step:
        return Step(at_s, self.command.action, self.command.device, self.command.value)


class SavedGrid(BaseModel):
    """Positions and outage times. An array is stored as the entries that differ from the normal state's."""

    model_config = STORED

    positions: dict[str, list[str]]
    opened: list[str] | None = None  # of the normally closed switches. With this, the positions outlive the model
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
        return cls(
            positions={name: sorted(getattr(state, name)) for name in _POSITIONS},
            opened=sorted(normal.closed - state.closed),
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

    def abnormal_positions(self, normal: GridState) -> dict[str, Position]:
        state, kinds = self.state(normal), normal.network.kinds
        positions = {name: kind.position_in(state, name) for name, kind in kinds.items()}
        return {name: at for name, at in positions.items() if at != kinds[name].position_in(normal, name)}


class Memory(BaseModel):
    """Each group of records has one writer, which is named beside it."""

    model_config = STORED

    version: Literal[3] = 3
    model: str  # a fingerprint, because the loads' outage times and scales go by index
    revision: int = 0  # counts the decisions of whichever agent was in charge
    following: bool = False  # another agent has been in charge since this one last was
    at_s: float | None = None

    log: EventLog = EventLog()  # `SequenceOfEvents`
    devices: DeviceRecords = DeviceRecords()  # `DeviceStates`
    sections: SectionRecords = SectionRecords()  # `SectionStates` and its `Holds`
    trips: TripRecords = TripRecords()  # `Trips`
    reports: ReportRecords = ReportRecords()  # `OutageReports`

    # `StateEstimate`:
    grid: SavedGrid | None = None
    scales: list[float] | None = None
    cold_peak: float | None = None
    meters: str = ""  # a digest of the point map's rows from which those two were learnt
    forecasts: dict[str, LoadForecast] = {}  # `LoadAhead`: the utility's last, by feeder head

    # What operators have ordered:
    configured_mode: Mode  # as given at the last start. A different one overrides the operator's.
    mode: Mode
    restrictions: Restrictions = Restrictions()
    waivers: tuple[Waiver, ...] = ()  # that an operator has approved. They end with the cold load

    # The work in hand:
    repaired: bool = False  # the return to normal is still to do
    sent: Sent | None = None
    last_moved_s: float | None = None
    transfer: list[Step] = []  # what has been done of a transfer that is under way

    @property
    def stopped(self) -> bool:
        return self.restrictions.stopped


def fingerprint(network: Network) -> str:
    return _digest(network, [section.name for section in network.sections], network.primary_devices)


def extent(network: Network, section: int) -> str:
    """A digest of what a section is made of."""
    own = network.sections[section]
    parts = sorted((*(network.buses[bus] for bus in own.buses), *own.branches, *own.switches))
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:8]


def former_fingerprint(network: Network) -> str:
    """The one that the first release gave the same model."""
    return _digest(network, [section.name for section in former_sections(network)], former_commandable(network))


def _digest(network: Network, sections: list[str], commandable: tuple[str, ...]) -> str:
    names = [*sections, *(shunt.name for shunt in (*network.loads, *network.ders))]
    return hashlib.sha256(repr((names, commandable)).encode()).hexdigest()[:16]
