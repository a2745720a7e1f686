"""Each event of a record by itself: what it cost, what came back, why the rest stayed out, and how long that took."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from statistics import median

from gridmend.grid.state import GridState
from gridmend.grid.steps import Step
from gridmend.report.order import Line
from gridmend.report.record import Load, Planned, Restoration, WhyOut, load_out


@dataclass(frozen=True)
class Event:
    number: int
    record: Restoration  # of this event alone
    lines: list[Line]  # its entries, as the whole record numbers them

    @cached_property
    def repaired_s(self) -> float:
        """Where the restoration ends: at the first repair after the agent began to act on the event's last fault."""
        record = self.record
        trips_s = (entry.step.at_s for entry in record.entries if entry.step.action in ("fault", "trip"))
        last_s = max((*trips_s, *(fault.at_s for fault in record.faults)), default=record.begin_s)
        acts_s = (*(entry.step.at_s for entry in record.entries if entry.by_agent), *(p.at_s for p in record.plans))
        first_s = min((at_s for at_s in acts_s if at_s >= last_s), default=last_s)
        repairs_s = (fault.repaired_s for fault in record.faults if fault.repaired_s is not None)
        return min((at_s for at_s in repairs_s if at_s > first_s), default=math.inf)

    @cached_property
    def steps(self) -> int:
        """How many of its entries the restoration took."""
        return sum(entry.step.at_s < self.repaired_s for entry in self.record.entries)

    @property
    def steps_before_commands(self) -> int:
        return next((index for index, e in enumerate(self.record.entries[: self.steps]) if e.by_agent), self.steps)

    @property
    def state(self) -> GridState:
        """At the end of the restoration."""
        return self.record.states[self.steps]

    @property
    def interrupted(self) -> Load:
        return Load(self.state.outage_kw, self.state.outage_customers)

    @property
    def restored(self) -> Load:
        return Load(self.state.restored_kw, self.state.restored_customers)

    @property
    def blinked(self) -> Load:
        """Healthy load that switching interrupted."""
        return Load.of(self.state.network, self.state.blinked & ~self.state.outaged)

    @property
    def out(self) -> Load:
        return load_out(self.state)

    @property
    def commands(self) -> int:
        return sum(entry.by_agent for entry in self.record.entries[: self.steps])

    @property
    def why_out(self) -> WhyOut | None:
        return why_out(self.record, self.repaired_s)

    @property
    def plan(self) -> Planned | None:
        return last_plan(self.record, self.repaired_s)

    @property
    def unsent(self) -> list[Step]:
        """The steps of its last plan that no plan sent."""
        return [step for step in self.plan.unsent if step not in self.sent_later] if self.plan else []

    @cached_property
    def sent_later(self) -> list[Step]:
        """The steps of its last plan that a later plan carried out."""
        if not (plan := self.plan):
            return []
        later = (entry.step for entry in self.record.entries if entry.by_agent and entry.step.at_s >= plan.at_s)
        sent = {replace(step, at_s=0) for step in later}
        return [step for step in plan.unsent if replace(step, at_s=0) in sent]

    @cached_property
    def milestones_s(self) -> dict[str, float | None]:
        record = self.record
        moves = list(zip(record.entries[: self.steps], record.states, record.states[1:], strict=False))
        commands = [entry.step.at_s for entry, _, _ in moves if entry.by_agent]
        isolations = [entry.step.at_s for entry, _, _ in moves if entry.purpose == "isolate"]
        pickups = [entry.step.at_s for entry, before, after in moves if after.restored_kw > before.restored_kw]
        return {
            "The first command": min(commands, default=None),
            "Isolation": max(isolations, default=None),
            "The first pickup": min(pickups, default=None),
            "The last pickup": max(pickups, default=None),
        }


def events(record: Restoration, lines: list[Line]) -> list[Event]:
    """Switching with no fault or trip before it counts as one event, if the record has no other."""
    done, starts = [line for line in lines if line.is_entry], record.event_starts
    if not starts:
        return [Event(1, record, done)] if record.entries else []
    bounds = zip(starts, [*starts[1:], len(done)], strict=True)
    return [Event(number, record.event(number), done[first:last]) for number, (first, last) in enumerate(bounds, 1)]


def why_out(record: Restoration, before_s: float = math.inf) -> WhyOut | None:
    """The agent's last answer before a time. Where the record has none, that of the last plan."""
    if answer := next((answer for answer in reversed(record.answers) if answer.at_s < before_s), None):
        return answer
    plan = last_plan(record, before_s)
    return WhyOut(plan.at_s, plan.unserved) if plan else None


def last_plan(record: Restoration, before_s: float = math.inf) -> Planned | None:
    return next((plan for plan in reversed(record.plans) if plan.at_s < before_s), None)


def durations_s(record: Restoration) -> dict[str, float | None]:
    """How long planning and confirmation took."""
    confirmations = [entry.confirm_s for entry in record.entries if entry.confirm_s is not None]
    return {
        "first_plan": record.plans[0].plan_s if record.plans else None,
        "longest_plan": max((plan.plan_s for plan in record.plans), default=None),
        "median_confirmation": median(confirmations) if confirmations else None,
        "longest_confirmation": max(confirmations, default=None),
    }
