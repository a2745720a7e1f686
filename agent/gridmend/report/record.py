"""What a report is made from, whether it was simulated, measured in the field or only planned."""

from bisect import bisect_right
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from itertools import accumulate
from typing import Literal, NamedTuple

import numpy as np

from gridmend.bus.messages.agent import LeftOut, PlanView
from gridmend.errors import InputError
from gridmend.grid.network import Mask, Network
from gridmend.grid.state import GridState
from gridmend.grid.steps import Step
from gridmend.planning.plan import Plan, Unserved
from gridmend.report.clock import Clock
from gridmend.report.sequence import PointChange

BY_OTHERS = "field"  # the purpose of a switch movement that the agent did not ask for
SETTLING_S = 2.0  # measurements may follow a position by this much


class Load(NamedTuple):
    kw: float  # at normal demand
    customers: int

    @classmethod
    def of(cls, network: Network, loads: Mask) -> "Load":
        return cls(float(network.load_kw[loads].sum()), network.customers_of(loads))


def load_out(state: GridState) -> Load:
    """All that has lost its supply, whether to an event or to switching."""
    return Load.of(state.network, (state.outaged | state.blinking) & ~state.served)


@dataclass(frozen=True)
class GridFigures:
    """The grid's figures at one instant. None where nothing measures one."""

    cold_kw: float | None = None
    v_min_pu: float | None = None
    max_loading: float | None = None
    most_loaded: str = ""
    feeder_kw: Mapping[str, float] = field(default_factory=dict)

    @classmethod
    def of(cls, flow: object) -> "GridFigures":
        """From a plan's prediction or a simulator's sample, which name their figures alike."""
        return cls(**{part.name: getattr(flow, part.name) for part in fields(cls)})


@dataclass(frozen=True)
class TimedFigures:
    at_s: float
    steps: int  # how many had been carried out
    reading: GridFigures


@dataclass(frozen=True)
class OrderLine:
    """A line of the switching order."""

    step: Step
    purpose: str
    planned: GridFigures | None = None
    approver: str = ""
    confirm_s: float | None = None  # from sending a command to its confirmation
    past_limit: str = ""  # the limit that its plan exceeds, by its approver's leave
    warnings: tuple[str, ...] = ()  # of its plan

    @property
    def by_agent(self) -> bool:
        return self.step.is_command and self.purpose != BY_OTHERS


@dataclass(frozen=True)
class Damage:
    """Something that needs repair: a line, a located section, or a substation's supply."""

    name: str
    sections: frozenset[int]
    at_s: float
    repaired_s: float | None = None

    def is_on(self, at_s: float) -> bool:
        return self.at_s <= at_s and (self.repaired_s is None or at_s < self.repaired_s)


@dataclass(frozen=True)
class MomentaryOutage:
    """A recloser that opened and then held, which leaves no step."""

    device: str
    from_s: float
    to_s: float


@dataclass(frozen=True)
class WhyOut:
    """Why load is out, as the agent said it at one time."""

    at_s: float
    parts: tuple[Unserved | LeftOut, ...]


@dataclass(frozen=True)
class Planned:
    """One answer of the planner."""

    at_s: float
    plan_s: float
    restored_kw: float
    unserved: tuple[Unserved | LeftOut, ...]
    unsent: tuple[Step, ...] = ()  # in shadow mode, all of its steps
    holds: str = ""  # until when
    checked: tuple[str, ...] = ()
    unchecked: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    past_limit: str = ""  # the limit that it needs an operator's leave to exceed

    @classmethod
    def of(cls, at_s: float, plan: Plan | PlanView, unsent: tuple[Step, ...] = ()) -> "Planned":
        past_limit = plan.past_limit.text if isinstance(plan, PlanView) and plan.past_limit else ""
        checks = plan.holds.text if plan.holds else "", plan.checked, plan.unchecked, plan.warnings, past_limit
        return cls(at_s, plan.plan_s, plan.restored_kw, plan.unserved, unsent, *checks)


@dataclass(frozen=True, eq=False)
class Restoration:
    origin: Literal["simulated", "field", "predicted"]
    start: GridState
    entries: tuple[OrderLine, ...]
    samples: tuple[TimedFigures, ...]
    faults: tuple[Damage, ...]
    plans: tuple[Planned, ...] = ()
    failed: tuple[OrderLine, ...] = ()  # commands that were sent and moved nothing
    reclosings: tuple[MomentaryOutage, ...] = ()
    answers: tuple[WhyOut, ...] = ()  # none in a plan's record, or in the journal of an earlier release
    clock: Clock = field(default_factory=Clock)
    repairs: tuple[Step, ...] = ()  # that the agent was told of. They are no entries, as a journal has no fault to end
    sequence: tuple[PointChange, ...] = ()

    @property
    def network(self) -> Network:
        return self.start.network

    @cached_property
    def states(self) -> tuple[GridState, ...]:
        """The state after each count of entries, from none to all."""
        return tuple(accumulate((entry.step for entry in self.entries), GridState.after, initial=self.start))

    @cached_property
    def begin_s(self) -> float:
        """When the first thing went wrong."""
        events = [entry.step.at_s for entry in self.entries if not entry.step.is_command]
        events += [reclosing.from_s for reclosing in self.reclosings]
        others = [*(entry.step.at_s for entry in self.entries), *(sample.at_s for sample in self.samples)]
        return min(events or others, default=0.0)

    @cached_property
    def end_s(self) -> float:
        times = [*(entry.step.at_s for entry in self.entries), *(sample.at_s for sample in self.samples)]
        return max((*times, *(reclosing.to_s for reclosing in self.reclosings)), default=self.begin_s)

    @cached_property
    def measured(self) -> tuple[GridFigures | None, ...]:
        """For each entry, the reading just after it."""
        after: dict[int, GridFigures] = {}
        for sample in self.samples if self.origin != "predicted" else ():
            if sample.steps and (
                sample.steps not in after or sample.at_s <= self.entries[sample.steps - 1].step.at_s + SETTLING_S
            ):
                after[sample.steps] = sample.reading
        return tuple(after.get(count + 1) for count in range(len(self.entries)))

    def steps_until(self, at_s: float) -> int:
        return bisect_right(self.entries, at_s, key=lambda entry: entry.step.at_s)

    def reclosers_open(self, at_s: float) -> frozenset[str]:
        return frozenset(each.device for each in self.reclosings if each.from_s <= at_s < each.to_s)

    def dropped_by(self, reclosing: MomentaryOutage) -> Mask:
        before = self.states[self.steps_until(reclosing.from_s)]
        return np.asarray(before.served & ~before.after(Step(reclosing.from_s, "trip", reclosing.device)).served)

    @cached_property
    def event_starts(self) -> list[int]:
        """The index of each event's first entry. An event begins with a trip or a fault on a sound grid."""
        return [index for index, entry in enumerate(self.entries) if self._begins_event(index, entry.step)]

    def event(self, number: int) -> "Restoration":
        """One event, counted from 1, or backward from -1."""
        firsts = self.event_starts
        if not 1 <= abs(number) <= len(firsts):
            raise InputError(f"--event: there is no event {number}. The record holds {len(firsts)}.")
        place = number - 1 if number > 0 else len(firsts) + number
        first, last = firsts[place], [*firsts, len(self.entries)][place + 1]
        from_s = self.entries[first].step.at_s
        to_s = self.entries[last].step.at_s if last < len(self.entries) else np.inf
        none = np.zeros_like(self.start.outaged)
        return Restoration(
            self.origin,
            replace(self.states[first], outaged=none, blinked=none, restored=none),
            self.entries[first:last],
            tuple(replace(s, steps=s.steps - first) for s in self.samples if first < s.steps <= last),
            tuple(fault for fault in self.faults if from_s <= fault.at_s < to_s),
            tuple(plan for plan in self.plans if from_s <= plan.at_s < to_s),
            tuple(entry for entry in self.failed if from_s <= entry.step.at_s < to_s),
            tuple(reclosing for reclosing in self.reclosings if from_s <= reclosing.from_s < to_s),
            tuple(answer for answer in self.answers if from_s <= answer.at_s < to_s),
            self.clock,
            tuple(step for step in self.repairs if from_s < step.at_s <= to_s),
            tuple(change for change in self.sequence if from_s <= change.heard_s + SETTLING_S < to_s),
        )

    def _begins_event(self, index: int, step: Step) -> bool:
        before = self.states[index]
        sound = not before.faults and not any(f.at_s < step.at_s and f.is_on(step.at_s) for f in self.faults)
        return step.action in ("fault", "trip") and sound and not (before.outaged & ~before.served).any()


def faults_in(network: Network, entries: tuple[OrderLine, ...]) -> tuple[Damage, ...]:
    """The faults and losses of supply that the steps themselves name."""
    faults: list[Damage] = []
    for step in (entry.step for entry in entries):
        if step.action == "fault":
            faults.append(Damage(step.device, network.sections_of(step.device), step.at_s))
        elif step.action == "trip" and step.device in network.sources:
            faults.append(Damage(step.device, frozenset(), step.at_s))
        elif step.action == "repair":
            faults = [
                replace(fault, repaired_s=step.at_s)
                if fault.name == step.device and fault.repaired_s is None
                else fault
                for fault in faults
            ]
    return tuple(faults)
