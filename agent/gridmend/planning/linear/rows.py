"""A limit as a linear row, and that row laid over the candidate paths."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol
from weakref import WeakKeyDictionary

import numpy as np

from gridmend.grid.network import Floats
from gridmend.planning.linear.candidate_paths import CandidatePaths, Route
from gridmend.planning.linear.model import Sensitivity


class Overrides(Protocol):
    """Of a state, or of a target."""

    @property
    def held(self) -> Mapping[str, int]: ...

    @property
    def forced(self) -> Mapping[str, bool]: ...

    @property
    def groups(self) -> Mapping[str, int]: ...


class TapTerm(NamedTuple):
    per_tap: float
    local_tap: float  # where the regulator is taken to stand unless it is held
    regulates: bool  # false if its local control watches the wrong side


class BankTerm(NamedTuple):
    effect: float  # of the capacitor when closed
    local_closed: bool  # how it is taken to stand unless it is overridden
    output: float  # as a share of its rating: V²


@dataclass(frozen=True, eq=False)
class LinearLimit:
    """Σ Re(w·S) + Σ tap terms + Σ capacitor overrides ≤ room + Σ group terms, in per unit of a rating or of U."""

    key: Hashable  # a newer limit with the same key replaces this one
    sensitivity: Sensitivity  # of Σ Re(w·S)
    room: float = 0.0
    wire: int = -1  # whose loading it limits
    source: str = ""  # whose output is part of the sum
    source_weight: complex = 0j
    zone: int = -1
    via: tuple[str, ...] = ()  # it holds only while `zone` is fed through these devices, nearest first
    anchor: str = ""  # it holds only while this regulator is on local control
    taps: Mapping[str, TapTerm] = field(default_factory=dict)
    banks: Mapping[str, BankTerm] = field(default_factory=dict)
    groups: Mapping[str, Sequence[float]] = field(default_factory=dict)  # by relay, the room that each group adds
    is_reach: bool = False  # it bars its route whatever the load
    der_shape: Floats | None = None  # at its time of day
    ahead: Floats | None = None  # for a time after the plan, each load's demand then. It limits only the end

    @property
    def most_room(self) -> float:
        """With the most helpful setting groups."""
        return self.room + sum(map(max, self.groups.values()))

    def room_with(self, overrides: Overrides) -> float:
        """What is left for the loads."""
        held, forced = overrides.held, overrides.forced
        if self.anchor in held:
            return np.inf
        taps = sum(term.per_tap * held.get(name, term.local_tap) for name, term in self.taps.items())
        banks = sum(
            self.banks[name].effect * (closed - self.banks[name].local_closed)
            for name, closed in forced.items()
            if name in self.banks
        )
        groups = sum(added[overrides.groups.get(name, 1) - 1] for name, added in self.groups.items())
        return self.room - taps - banks + groups


@dataclass(frozen=True, eq=False)
class Row:
    limit: LinearLimit
    effects: Floats  # by slot
    when: tuple[Route, ...] | None  # it holds while one of these is chosen; None for always
    der_help: Floats  # what each slot of DER adds once it has reconnected, on top of `effects`

    def drawn(self, slot_demand: Floats) -> Floats:
        """By slot. A row for a time ahead has its own demand in `effects`, and asks only what is served."""
        return self.effects * (slot_demand if self.limit.ahead is None else slot_demand != 0)


class LinearLimits:
    """The limits found so far for one problem."""

    def __init__(self) -> None:
        self._limits: dict[Hashable, LinearLimit] = {}
        self._rows: WeakKeyDictionary[CandidatePaths, dict[LinearLimit, Row]] = WeakKeyDictionary()
        self.revisions: dict[Hashable, int] = {}

    def add(self, limit: LinearLimit) -> None:
        self._limits[limit.key] = limit
        self.revisions[limit.key] = self.revisions.get(limit.key, 0) + 1

    def refit(self, limit: LinearLimit) -> None:
        """Replace a limit with a better fit of it, which may be looser."""
        if limit.key in self._limits:
            self._limits[limit.key] = limit

    def __iter__(self) -> Iterator[LinearLimit]:
        return iter(list(self._limits.values()))

    def rows(self, paths: CandidatePaths) -> list[Row]:
        known = self._rows.get(paths, {})
        self._rows[paths] = {limit: known.get(limit) or lay_out(limit, paths) for limit in self._limits.values()}
        return [row for row in self._rows[paths].values() if row.when != ()]


def lay_out(limit: LinearLimit, paths: CandidatePaths) -> Row:
    when = None
    if limit.via:
        routes = paths.into.get(limit.zone, [])
        when = tuple(route for route in routes if route.way[: len(limit.via)] == limit.via)
        if not when:
            return Row(limit, np.zeros(0), when, np.zeros(0))
    linear, slots = paths.linear, paths.slots
    effects = slots.effects(limit.sensitivity, limit.source, limit.source_weight)
    output = np.array([term.local_closed * term.output for term in limit.banks.values()])
    effects[slots.of_capacitors] *= output[slots.shunt[slots.of_capacitors] - linear.first_capacitor]
    if limit.der_shape is not None:
        effects[slots.of_der] *= limit.der_shape[slots.shunt[slots.of_der] - linear.first_der]
    if limit.ahead is not None:  # by then every unit has reconnected
        effects *= slots.spread(limit.ahead, 1.0)
        effects[slots.of_der[paths.der_roles[0]]] = 0
        return Row(limit, effects, when, np.zeros(len(slots.of_der)))
    return Row(limit, effects, when, _doubt_der(effects, paths))


def _doubt_der(effects: Floats, paths: CandidatePaths) -> Floats:
    """A grid-following unit that is moved or restored is off at first, so take out of `effects` where it helps."""
    slots, (forms_its_island, stays_online) = paths.slots.of_der, paths.der_roles
    effects[slots[forms_its_island]] = 0
    helps = np.where(stays_online, 0, np.minimum(effects[slots], 0))
    effects[slots] -= helps
    return helps
