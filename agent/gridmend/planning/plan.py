"""What the planner is asked, and what it answers."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from gridmend.errors import load_in_words, some
from gridmend.grid.case import ColdLoad, Planning
from gridmend.grid.flow import Controls
from gridmend.grid.limits.waiver import Waiver
from gridmend.grid.network import Floats, Mask, Network
from gridmend.grid.pole_banks import by_pole
from gridmend.grid.state import GridState
from gridmend.grid.steps import Step

PLAN_VERSION = 1
MOST_PRIORITY_LOADS = 50  # that are named in one dead part


@dataclass(frozen=True)
class Remedy:
    """Something that would let load come back."""

    action: str  # the kind of an operator's request, or "field" for what only the field or the case can change
    text: str  # for the command line
    device: str | None = None
    holder: str | None = None

    @staticmethod
    def once_each(remedies: Iterable["Remedy"]) -> tuple["Remedy", ...]:
        """Of those that one request carries out, the first."""
        firsts: dict[object, Remedy] = {}
        for one in remedies:
            firsts.setdefault(one if one.action == "field" else (one.action, one.device or one.text, one.holder), one)
        return tuple(firsts.values())


@dataclass(frozen=True)
class Reason:
    """Why a section must stay dead, a device cannot be operated, or some load is out."""

    cause: str  # one of the words that docs/files.md lists
    why: str
    remedies: tuple[Remedy, ...] = ()
    limit: str = ""  # the kind of limit that binds
    element: str = ""  # where it binds, or the device that is in the way
    waivers: tuple[Waiver, ...] = ()  # any of which may let the load come back on its normal path


@dataclass(frozen=True)
class Bars:
    """The reasons, in words, for what a plan may not do."""

    sections: Mapping[int, tuple[Reason, ...]] = field(default_factory=dict)  # that may not be energized
    devices: Mapping[str, Reason] = field(default_factory=dict)  # that take no command
    closes: Mapping[str, Reason] = field(default_factory=dict)  # devices that may open, and not close

    def __or__(self, other: "Bars") -> "Bars":
        """Where both give a reason, that of `other` counts."""
        return Bars(
            {**self.sections, **other.sections}, {**self.devices, **other.devices}, {**self.closes, **other.closes}
        )


@dataclass(frozen=True, eq=False)
class Situation:
    """The grid as it stands, and what a plan must respect beyond the case file."""

    state: GridState
    ready_s: float | None = None  # the earliest first command; by default, now
    suspect: frozenset[int] = frozenset()  # sections to isolate as faulted, beside those of `state.faults`
    tagged: frozenset[int] = frozenset()  # sections never to energize; one that is live keeps its supply
    unavailable: frozenset[str] = frozenset()  # devices not to command, beside the locked ones
    never_close: frozenset[str] = frozenset()  # switches and generators that may only open or stop
    controls: Controls | None = None  # measured taps and capacitors; by default, the model's normal ones
    load_scale: Floats | None = None  # each load's real size as a multiple of the model's
    cold_load: ColdLoad | None = None  # by default, the case's
    options: Planning | None = None  # by default, the case's
    relieve: bool = False  # a limit that is exceeded now must be cleared, by shedding restored load if need be
    to_normal: bool = False  # end as near to the normal state as is safe
    least_hold_s: float = 0.0  # for which the end must keep the limits, even if `forecast.hours` is less
    for_now: bool = False  # that is enough, even if `forecast.hours` is more
    reasons: Bars = field(default_factory=Bars)  # for `suspect`, `tagged`, `unavailable` and `never_close`
    waivers: tuple[Waiver, ...] = ()

    def allowance(self, picked_up: Mask) -> Floats:
        """By load, as a multiple of the model's: what is known of real loads, with a margin on those picked up."""
        margin = (self.options or self.state.network.case.planning).margin
        return np.asarray((1.0 if self.load_scale is None else self.load_scale) * (1 + margin * picked_up))

    @property
    def hold_s(self) -> float:
        return max(0 if self.for_now else 3600 * self.state.network.case.forecast.hours, self.least_hold_s)


@dataclass(frozen=True)
class Prediction:
    """The AC power flow just after a step."""

    served_kw: float  # the normal kW of all served load
    restored_kw: float
    cold_kw: float  # drawn on top of normal
    v_min_pu: float
    v_max_pu: float
    max_loading: float
    most_loaded: str
    feeder_kw: dict[str, float]  # into each feeder head and out of each started generator
    restored_customers: int = 0


@dataclass(frozen=True)
class Verdict:
    """The result of replaying steps in AC."""

    broken: tuple[str, ...]
    predictions: tuple[Prediction, ...]  # one for each step
    settled: Prediction  # once all cold load has decayed

    @property
    def ok(self) -> bool:
        return not self.broken


@dataclass(frozen=True)
class Unserved:
    """A dead part of the grid: its load, and why that is out."""

    kw: float
    sections: tuple[str, ...]
    cause: str  # one of the words that docs/files.md lists
    limit: str  # the kind of limit that binds, or ""
    element: str  # where it binds, or the device that is in the way, or ""
    text: str  # the load and the reason, for an operator
    customers: int = 0
    priority_loads: tuple[str, ...] = ()  # those with a weight over 1, the heaviest first
    why: str = ""  # the reason alone
    remedies: tuple[Remedy, ...] = ()

    @classmethod
    def of(cls, network: Network, loads: Mask, reason: Reason) -> "Unserved":
        weighty = np.flatnonzero(loads & (network.load_weight > 1))
        weighty = weighty[np.argsort(-network.load_weight[weighty], kind="stable")][:MOST_PRIORITY_LOADS]
        part = cls(
            kw=float(network.load_kw[loads].sum()),
            sections=tuple(network.sections[one].name for one in np.unique(network.load_section[loads]).tolist()),
            cause=reason.cause,
            limit=reason.limit,
            element=reason.element,
            text="",
            customers=network.customers_of(loads),
            priority_loads=tuple(network.loads[load].name for load in weighty.tolist()),
            why=reason.why.removesuffix("."),
            remedies=reason.remedies,
        )
        return part.scaled(1.0)

    def scaled(self, load: float) -> "Unserved":
        """The same part with every load this many times as large."""
        kw, priority = round(self.kw * load, 3), f" Priority: {some(self.priority_loads)}." * bool(self.priority_loads)
        return replace(self, kw=kw, text=f"{load_in_words(kw, self.customers)} {self.why}.{priority}")


@dataclass(frozen=True)
class Holds:
    """Until when a plan's final configuration keeps the limits, as the load changes."""

    until_s: float
    until: str  # the same as a time of day, or "" if that is not known
    limit: str  # the kind of limit that ends it, or "" if none does as far ahead as was looked
    element: str
    text: str


@dataclass(frozen=True)
class Plan:
    steps: tuple[Step, ...]
    purposes: tuple[str, ...]  # for each step: "event", "isolate", "prepare", "transfer", "restore", "shed" or "normal"
    verdict: Verdict
    outage_kw: float
    restored_kw: float
    reachable_kw: float  # of the outage, what some path from a source could reach
    blinked_kw: float
    unserved: tuple[Unserved, ...]
    gap: float  # the share of the reachable weighted load that stays out. No plan can do better by more
    timed_out: bool
    plan_s: float
    unchecked: tuple[str, ...] = ()  # the limits that the verdict says nothing of, as sentences
    later_poles: frozenset[str] = field(default=frozenset(), repr=False)  # they move with the first of their bank
    estimated_gap: float = 0.0  # how far the linear model puts the best plan above this one. It is no bound
    checked: tuple[str, ...] = ()  # the limits that the verdict covers, as sentences
    holds: Holds | None = None  # None if nothing is known of the load ahead
    outage_customers: int = 0
    restored_customers: int = 0
    blinked_customers: int = 0
    warnings: tuple[str, ...] = ()  # what the plan overloads, though that breaks no rule
    waivers_wanted: tuple[Waiver, ...] = field(default=(), repr=False)  # each would bring back load that stays out
    exceeds: tuple[Waiver, ...] = field(default=(), repr=False)  # as much of the situation's waivers as it needs

    @property
    def commands(self) -> tuple[Step, ...]:
        return tuple(step for step in self.steps if step.is_command)

    @property
    def operations(self) -> int:
        """Commands to switches and generators after isolation. A bank of single-pole switches counts once."""
        return sum(
            purpose not in ("event", "isolate") and step.device.startswith(("Line.", "Generator."))
            for step, purpose in zip(self.steps, self.purposes, strict=True)
            if step.device not in self.later_poles
        )

    def to_dict(self) -> dict[str, Any]:
        steps = zip(self.steps, self.purposes, self.verdict.predictions, strict=True)
        return {
            "version": PLAN_VERSION,
            "steps": [step.to_dict() | {"purpose": why, "predicted": asdict(flow)} for step, why, flow in steps],
            "outage_kw": round(self.outage_kw, 3),
            "restored_kw": round(self.restored_kw, 3),
            "reachable_kw": round(self.reachable_kw, 3),
            "blinked_kw": round(self.blinked_kw, 3),
            "outage_customers": self.outage_customers,
            "restored_customers": self.restored_customers,
            "blinked_customers": self.blinked_customers,
            "operations": self.operations,
            "unserved": [asdict(part) for part in self.unserved],
            "settled": asdict(self.verdict.settled),
            "verified": self.verdict.ok,
            "broken": list(self.verdict.broken),
            "warnings": list(self.warnings),
            "holds": self.holds and asdict(self.holds),
            "checked": list(self.checked),
            "unchecked": list(self.unchecked),
            "gap": round(self.gap, 5),
            "estimated_gap": round(self.estimated_gap, 5),
            "timed_out": self.timed_out,
            "plan_s": round(self.plan_s, 4),
        }


def pole_by_pole(plan: Plan, network: Network) -> Plan:
    """The plan as it is written, with a step for each pole of a bank."""
    written = [(index, pole) for index, step in enumerate(plan.steps) for pole in by_pole(network, step)]
    return replace(
        plan,
        steps=tuple(step for _, step in written),
        purposes=tuple(plan.purposes[index] for index, _ in written),
        verdict=replace(plan.verdict, predictions=tuple(plan.verdict.predictions[index] for index, _ in written)),
        later_poles=frozenset(pole.name for poles in network.banks.values() for pole in poles[1:]),
    )
