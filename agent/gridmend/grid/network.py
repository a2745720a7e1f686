"""What is fixed about a grid: its buses, devices and sections.

A *node* is one conductor of a bus. A *zone* is a set of nodes that no switch can part, so it has one phase. A
*section* is the zones that share buses: the part of the grid between switches. Buses, nodes, zones, sections and
loads go by index. Devices go by name, written as `Line.sw1`: the class as OpenDSS spells it, the rest in lower case.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gridmend.errors import InputError, suggest
from gridmend.grid import device_kinds
from gridmend.grid.case import Case, matches
from gridmend.grid.device_kinds import DeviceKind

if TYPE_CHECKING:
    from gridmend.grid.forecast.shapes import Shapes

Floats: TypeAlias = NDArray[np.float64]
Phasors: TypeAlias = NDArray[np.complex128]
Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]

TAP_STEP_PU = 0.00625


def short_name(device: str) -> str:
    """Without its class."""
    return device.partition(".")[2]


@dataclass(frozen=True, eq=False)
class Branch:
    """A line, switch, transformer or series reactor."""

    name: str
    buses: tuple[int, ...]
    conductors: tuple[tuple[int, int], ...]  # the node at each end of each phase
    z_pu: Phasors  # series impedance between the conductors, on 1 kVA a phase
    terminals: tuple[tuple[int, ...], ...]  # the node of every wire at each terminal, -1 for ground
    rating_a: tuple[float, ...]  # at each terminal, and +∞ at one with no limit; empty where none applies at all
    in_service: bool  # false where the model leaves it open and it is no switch
    has_default_rating: bool = False  # nobody gave it one, so it is OpenDSS's


class Pole(NamedTuple):
    """One of the model's lines in a bank of single-pole switches."""

    name: str
    wires: range  # its own, among those at each terminal of the bank's branch
    is_reversed: bool  # the model draws it from the bank's second bus to its first


@dataclass(frozen=True)
class Switch:
    """Anything that parts two sections: a breaker, recloser, sectionalizer or fuse, or a bank of single-pole ones."""

    name: str
    poles: tuple[tuple[int, int], ...]  # the zone on each side of each pole
    sections: tuple[int, int]
    normally_closed: bool
    protective: bool
    body: tuple[int, ...] = field(repr=False)  # the sections that a fault on its own line takes out


@dataclass(frozen=True)
class Section:
    name: str  # after its first line, so that a fault on that name is a fault in this section
    buses: tuple[int, ...]
    zones: tuple[int, ...]
    branches: tuple[str, ...]  # those that lie wholly in it
    switches: tuple[str, ...]
    load_kw: float


@dataclass(frozen=True)
class Shunt:
    """Anything that draws or gives power at one bus."""

    name: str
    bus: int
    nodes: tuple[int, ...]
    shares: tuple[complex, ...]  # of its power, at each node
    kw: float  # drawn, so negative for generation
    kvar: float


@dataclass(frozen=True)
class Load(Shunt):
    weight: float
    customers: int
    switch: str | None
    p_exponent: float = 0.0  # its kW goes as the voltage to this power


@dataclass(frozen=True)
class Capacitor(Shunt):
    controls: tuple[str, ...]
    normally_closed: bool


@dataclass(frozen=True)
class Source:
    """A substation's supply."""

    name: str
    bus: int
    nodes: tuple[int, ...]
    v_pu: float


@dataclass(frozen=True)
class Generator(Source):
    """A grid-forming unit."""

    kw: float
    kvar: float
    fault_a: float | None  # None if the case does not state it


class SettingGroup(NamedTuple):
    phase_a: float  # +∞ where there is no such element
    ground_a: float
    direction: int = 0  # +1 if it sees only current from the switch's first bus to its second, -1 if only the reverse


@dataclass(frozen=True)
class Relay:
    """The overcurrent settings of a relay, recloser or fuse. Amps are those at the first bus of its switch."""

    name: str  # `Relay.<the switch's name>`
    switch: str
    groups: tuple[SettingGroup, ...]  # the normal one first


@dataclass(frozen=True)
class Regulator:
    name: str
    transformer: str
    nodes: tuple[int, ...]  # on the side that it regulates
    taps: tuple[int, int]
    step_pu: float
    target_pu: float
    reverse_target_pu: float | None  # None for a one-way regulator
    compensator_pu: complex  # line-drop compensation, as an impedance on 1 kVA a phase
    normal_tap: int


@dataclass(frozen=True, eq=False)
class NeutralShift:
    """The phase nodes of ungrounded systems. Their voltage to ground floats, and no load sees it."""

    nodes: Indices
    against: Indices  # the node that each is measured against, or itself where its bus has no other
    spans: Floats  # that voltage when all is normal, in per unit: √3 between phases
    centres: Indices  # for each, three phases nearby, whose mean voltage is the shift; -1 if there are none


@dataclass(frozen=True, eq=False)
class Network:
    case: Case
    buses: tuple[str, ...]
    bus_kv: Floats  # line to neutral
    bus_xy: Floats  # NaN where the model gives none
    bus_section: Indices
    nodes: tuple[str, ...]
    node_bus: Indices
    node_zone: Indices
    zone_section: Indices
    sections: tuple[Section, ...]
    branches: dict[str, Branch]
    switches: dict[str, Switch]
    loads: tuple[Load, ...]
    ders: tuple[Shunt, ...]  # grid-following PV, storage and generators
    capacitors: dict[str, Capacitor]
    regulators: dict[str, Regulator]
    sources: dict[str, Source]
    generators: dict[str, Generator]
    load_multiplier: float  # the model's own `loadmult`
    min_kv: float  # the voltage band applies from this base on
    neutral_shift: "NeutralShift"
    fuses: frozenset[str]  # among the switches
    both_ends: frozenset[str]  # lines with a switch at each end, so that opening one isolates a fault on it
    banks: dict[str, tuple[Pole, ...]]  # each goes by the name of its first pole, as one branch and one switch
    locked_in_model: frozenset[str]
    marked: tuple[str, ...]  # the lines that `switch=yes` or `switches.include` makes switches
    disabled_links: tuple[str, ...]  # lines that the model disables, though it has both their buses
    relays: dict[str, Relay] = field(default_factory=dict)  # fuses too, if they have a rating
    placeholders: tuple[str, ...] = ()  # the model's settings that are left out, each with why
    shapes: "Shapes | None" = None

    @cached_property
    def is_phase(self) -> Mask:
        """By node: false for a neutral."""
        return np.array([name[-2:] in (".1", ".2", ".3") for name in self.nodes])

    @cached_property
    def load_kw(self) -> Floats:
        return np.array([load.kw for load in self.loads], dtype=float)

    @cached_property
    def load_weight(self) -> Floats:
        return np.array([load.weight for load in self.loads], dtype=float)

    @cached_property
    def load_customers(self) -> Indices:
        return np.array([load.customers for load in self.loads], dtype=np.intp)

    def customers_of(self, loads: Mask) -> int:
        return int(self.load_customers[loads].sum())

    @cached_property
    def load_section(self) -> Indices:
        return self.bus_section[[load.bus for load in self.loads]]

    @cached_property
    def load_zones(self) -> Indices:
        """Three zones for each load, the first repeated where it has fewer."""
        return self._three_zones(self.loads)

    @cached_property
    def der_zones(self) -> Indices:
        return self._three_zones(self.ders)

    @cached_property
    def three_phase(self) -> tuple[Shunt, ...]:
        """The loads and generating units to which phase rotation matters."""
        return tuple(shunt for shunt in (*self.loads, *self.ders) if len(set(shunt.nodes)) == 3)

    @cached_property
    def load_switches(self) -> dict[str, tuple[int, ...]]:
        """The loads behind each load switch."""
        behind: dict[str, tuple[int, ...]] = {}
        for index, load in enumerate(self.loads):
            if load.switch:
                behind[load.switch] = (*behind.get(load.switch, ()), index)
        return behind

    @cached_property
    def zone_poles(self) -> tuple[tuple[tuple[str, int], ...], ...]:
        """For each zone, the switches that touch it and the zone beyond each."""
        poles: list[dict[tuple[str, int], None]] = [{} for _ in self.zone_section]
        for switch in self.switches.values():
            for near, far in switch.poles:
                poles[near][switch.name, far] = poles[far][switch.name, near] = None
        return tuple(tuple(touching) for touching in poles)

    @cached_property
    def kinds(self) -> dict[str, DeviceKind]:
        """The kind of every device that has a position."""
        return {
            **dict.fromkeys(self.operable, device_kinds.SWITCH),
            **dict.fromkeys(self.load_switches, device_kinds.LOAD_SWITCH),
            **dict.fromkeys(self.capacitors, device_kinds.CAPACITOR),
            **dict.fromkeys(self.regulators, device_kinds.REGULATOR),
            **dict.fromkeys(self.generators, device_kinds.GENERATOR),
            **{name: device_kinds.RELAY for name, relay in self.relays.items() if len(relay.groups) > 1},
            **dict.fromkeys(sorted(self.fuses), device_kinds.FUSE),
            **dict.fromkeys(self.sources, device_kinds.SOURCE),
        }

    @cached_property
    def section_numbers(self) -> dict[str, int]:
        """By name. A name outlives a change of the model, and a number does not."""
        return {section.name: number for number, section in enumerate(self.sections)}

    @cached_property
    def commandable(self) -> tuple[str, ...]:
        return tuple(name for name, kind in self.kinds.items() if kind.takes_commands)

    @cached_property
    def primary_devices(self) -> tuple[str, ...]:
        """All that take commands, but for relays."""
        return (*self.operable, *self.load_switches, *self.capacitors, *self.regulators, *self.generators)

    @cached_property
    def operable(self) -> tuple[str, ...]:
        """The switches that are no fuses."""
        return tuple(name for name in self.switches if name not in self.fuses)

    @cached_property
    def normally_closed(self) -> frozenset[str]:
        return frozenset(name for name, switch in self.switches.items() if switch.normally_closed)

    @cached_property
    def locked(self) -> frozenset[str]:
        """The devices that never get a command."""
        patterns = self.case.switches.locked
        named = (name for name in self.commandable if any(matches(pole, patterns) for pole in self.pole_names(name)))
        return self.fuses.union(self.locked_in_model, named)

    @cached_property
    def _bank_of(self) -> dict[str, str]:
        return {pole.name: name for name, poles in self.banks.items() for pole in poles}

    @cached_property
    def _spelling(self) -> dict[str, str]:
        names = (*self.branches, *self._bank_of, *self.commandable, *self.sources, *self.relays)
        return {name.lower(): name for name in names}

    def spelling(self, name: str) -> str | None:
        """The network's own spelling of a name, if it has that device or pole."""
        return self._spelling.get(name.strip().lower())

    def find(self, name: str) -> str | None:
        """The device that a name stands for, if there is one. A pole stands for its bank."""
        return self.whole(spelt) if (spelt := self.spelling(name)) else None

    def whole(self, name: str) -> str:
        """The bank of a pole. Any other device is whole by itself."""
        return self._bank_of.get(name, name)

    def poles_of(self, switch: str) -> tuple[Pole, ...]:
        """The model's lines in a switch. Unless it is a bank, that is itself."""
        return self.banks.get(switch) or (Pole(switch, range(len(self.branches[switch].terminals[0])), False),)

    def conductors_of(self, name: str) -> tuple[tuple[int, int], ...]:
        """Of one of the model's lines or transformers, from its own first bus. Empty for any other device."""
        if not (branch := self.branches.get(self.whole(name))):
            return ()
        pole = next(pole for pole in self.poles_of(branch.name) if pole.name == name)
        own = (ends for ends in branch.conductors if ends[0] in (branch.terminals[0][wire] for wire in pole.wires))
        return tuple((far, near) if pole.is_reversed else (near, far) for near, far in own)

    def pole_names(self, device: str) -> tuple[str, ...]:
        """The names that the model and the field know a device by: one for each pole of a bank."""
        return tuple(pole.name for pole in self.banks[device]) if device in self.banks else (device,)

    def device(self, name: str, where: str = "") -> str:
        """As `find`, for a name that a user typed. `where` opens the error message."""
        if found := self.find(name):
            return found
        hint = suggest(name, self._spelling.values())
        raise InputError(f'{where or self.case.path}: no device is named "{name}".{hint}')

    def is_operable(self, name: str) -> bool:
        """Whether this is a switch or a pole of one, and no fuse."""
        return self.whole(name) in self.switches and name not in self.fuses

    def can_trip(self, name: str) -> bool:
        """Whether this is a switch with protection of its own."""
        return name in self.switches and self.switches[name].protective

    def zones_of(self, nodes: Iterable[int]) -> tuple[int, ...]:
        return tuple(dict.fromkeys(int(self.node_zone[node]) for node in nodes))

    def sections_of(self, branch: str) -> frozenset[int]:
        """The sections that a fault on this branch takes out. For a switch, that may be both of its sides."""
        if switch := self.switches.get(self.whole(branch)):
            return frozenset(switch.body)
        return frozenset(int(self.bus_section[bus]) for bus in self.branches[branch].buses)

    def _three_zones(self, shunts: tuple[Shunt, ...]) -> Indices:
        nodes = np.array([(shunt.nodes * 3)[:3] for shunt in shunts], dtype=np.intp).reshape(-1, 3)
        return self.node_zone[nodes]
