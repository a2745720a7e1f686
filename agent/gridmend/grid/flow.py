"""What comes out of an AC power flow."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Protocol

import numpy as np

from gridmend.grid.network import Floats, Indices, Network, Phasors

if TYPE_CHECKING:
    from gridmend.grid.state import GridState


@dataclass(frozen=True)
class Controls:
    """Where the local controls stand. They have dead bands, so a power flow depends on where they start."""

    taps: Mapping[str, int]
    capacitors: Mapping[str, bool]  # true if closed
    reversed: frozenset[str] = frozenset()  # reversible regulators that now regulate their source side
    steps: Mapping[str, int] = field(default_factory=dict)  # of each capacitor that are on, where that is known

    @property
    def key(self) -> Hashable:
        """Equal for equal positions, so that flows can be looked up by it."""
        return *(frozenset(one.items()) for one in (self.taps, self.capacitors, self.steps)), self.reversed


@dataclass(frozen=True, eq=False)
class Wires:
    """Every wire at every terminal of every branch, in one order."""

    branch: tuple[str, ...]
    node: Indices  # -1 for ground
    rating_a: Floats  # +∞ where no limit applies
    start: dict[str, int]  # of each branch
    home: Indices  # a node of its branch
    group: Indices  # lines share a number for each zone; a transformer's wires have their own

    @classmethod
    def of(cls, network: Network) -> "Wires":
        names: list[str] = []
        nodes: list[int] = []
        ratings: list[float] = []
        start = {}
        for name, branch in network.branches.items():
            start[name] = len(nodes)
            for side, wires in enumerate(branch.terminals):
                names += [name] * len(wires)
                nodes += wires
                ratings += [branch.rating_a[side] if branch.rating_a else np.inf] * len(wires)
        home = np.array([network.branches[name].conductors[0][0] for name in names], dtype=np.intp)
        own = np.array([name.startswith("Transformer.") for name in names], dtype=bool)
        group = np.where(own, -1 - np.arange(len(names)), network.node_zone[nodes])
        return cls(tuple(names), np.array(nodes, dtype=np.intp), np.array(ratings), start, home, group)

    def into(self, network: Network, name: str) -> list[int]:
        """The phase wires at the first bus of one of the model's lines, which may be a pole of a bank."""
        branch = network.branches[network.whole(name)]
        nodes = sum(branch.terminals, ())
        return [self.start[branch.name] + nodes.index(near) for near, _ in network.conductors_of(name)]


@dataclass(frozen=True, eq=False)
class Flow:
    network: Network
    wires: Wires
    converged: bool
    volts_pu: Phasors  # by node, to ground; in an ungrounded system, to the centre of its three phases
    amps: Phasors  # by wire, into the branch
    supplied_kva: Mapping[str, complex]  # by substation and started generator
    controls: Controls
    would_reverse: frozenset[str]  # `controls.reversed`, were the held regulators on local control too
    hunting: frozenset[str] = frozenset()  # the regulators and capacitors that kept it from converging
    close_call: bool = False  # on the way here, one tap more or less could have changed what a capacitor did

    @cached_property
    def v_pu(self) -> Floats:
        """By node, as the band judges it: to ground, or between phases in an ungrounded system."""
        v_pu, shift = np.abs(self.volts_pu), self.network.neutral_shift
        across = np.abs(self.volts_pu[shift.nodes] - self.volts_pu[shift.against]) / shift.spans
        v_pu[shift.nodes] = np.where(shift.against == shift.nodes, v_pu[shift.nodes], across)
        return v_pu

    @cached_property
    def phase_angles(self) -> Phasors:
        """A unit phasor for each node: its angle here, or the nominal one where it is dead."""
        phase = np.array([int(name.rpartition(".")[2]) for name in self.network.nodes])
        angle = np.where(self.v_pu > 0.3, np.angle(self.volts_pu), -2 * np.pi / 3 * (phase - 1))
        return np.asarray(np.exp(1j * angle))

    @property
    def failure(self) -> str:
        """Why it has not converged."""
        if self.hunting:
            return f"the local control of {', '.join(sorted(self.hunting))} hunts"
        return "the power flow does not converge"

    @cached_property
    def loading(self) -> Floats:
        """By wire, as a share of its rating."""
        return np.asarray(np.abs(self.amps) / self.wires.rating_a)

    @cached_property
    def kva(self) -> Phasors:
        """By wire, into the branch."""
        kv = np.append(self.volts_pu * self.network.bus_kv[self.network.node_bus], 0)
        return np.asarray(kv[self.wires.node] * self.amps.conj())

    def terminal_kva(self, branch: str, side: int = 0) -> complex:
        """The power into one terminal of a branch."""
        wires = self.terminal(branch, side)
        nodes = self.wires.node[wires]
        kv = np.where(nodes >= 0, self.volts_pu[nodes], 0) * self.network.bus_kv[self.network.node_bus[nodes]]
        return complex(kv @ self.amps[wires].conj())

    def terminal(self, branch: str, side: int = 0) -> slice:
        """The wires of one terminal of a branch: an index into `amps`, `kva` and `loading`."""
        width = len(self.network.branches[branch].terminals[0])
        start = self.wires.start[branch] + side * width
        return slice(start, start + width)


class Solver(Protocol):
    """Anything that solves a power flow."""

    @property
    def normal(self) -> Flow: ...

    def solve(self, state: "GridState", demand: Floats, start: Controls) -> Flow:
        """`demand` multiplies each load's normal power. The local controls settle from `start`."""


def centred(volts_pu: Phasors, network: Network) -> Phasors:
    """Takes the shift of the neutral out of each ungrounded bus that is live, in place."""
    shift = network.neutral_shift
    if len(shift.nodes):
        by = np.append(volts_pu, 0)[shift.centres].mean(axis=1)
        volts_pu[shift.nodes] -= by * (np.abs(volts_pu[shift.nodes]) + np.abs(volts_pu[shift.against]) > 0.1)
        neutrals = shift.spans == 1
        volts_pu[shift.against[neutrals]] -= (by * (shift.against != shift.nodes))[neutrals]
    return volts_pu
