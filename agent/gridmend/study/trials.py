"""The faults that a study plans, and what it keeps of each plan."""

import math
import random
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations, product
from typing import Literal, NamedTuple

import numpy as np

from gridmend.errors import InputError
from gridmend.grid.forecast.forecast import Forecast
from gridmend.grid.network import Network
from gridmend.grid.state import GridState
from gridmend.grid.steps import Step
from gridmend.grid.topology import clearing_devices, trace
from gridmend.planning.plan import Plan, Situation, Unserved
from gridmend.planning.planner import Planner

MOST_TRIALS = 1_000_000


@dataclass(frozen=True)
class Trial:
    sections: tuple[int, ...]  # with a fault in each
    load: float = 1.0  # as a multiple of the model's
    outage_s: float = 0.0
    at: str | None = None  # the time of day


class Load(NamedTuple):
    kw: float
    customers: int | None  # None in the plans of an earlier release


@dataclass(frozen=True)
class TrialResult:
    """Load is in kW at the trial's load level."""

    trial: Trial
    status: Literal["planned", "deadline", "unverified", "cannot clear", "error"]
    lost_kw: float = 0.0
    restored_kw: float = 0.0
    reachable_kw: float = 0.0
    blinked_kw: float = 0.0
    operations: int = 0
    commands: int = 0
    restore_s: float | None = None  # from the fault to the last pickup
    plan_s: float = 0.0
    gap: float = 0.0
    unserved: tuple[Unserved, ...] = ()
    note: str = ""
    holds_until: str = ""  # a time of day, if a limit ends it within a day
    holds_limit: str = ""
    lost_customers: int | None = None
    restored_customers: int | None = None
    blinked_customers: int | None = None
    warnings: tuple[str, ...] = ()

    @property
    def has_plan(self) -> bool:
        return self.status not in ("cannot clear", "error")

    @property
    def out_kw(self) -> float:
        return max(0.0, self.lost_kw - self.restored_kw)

    @property
    def out_customers(self) -> int | None:
        return None if self.lost_customers is None else self.lost_customers - (self.restored_customers or 0)

    @property
    def lost(self) -> Load:
        return Load(self.lost_kw, self.lost_customers)

    @property
    def restored(self) -> Load:
        return Load(self.restored_kw, self.restored_customers)

    @property
    def out(self) -> Load:
        return Load(self.out_kw, self.out_customers)

    @property
    def limits(self) -> dict[tuple[str, str], Load]:
        """The load that each limit, with its element, keeps out."""
        parts: dict[tuple[str, str], list[Unserved]] = {}
        for part in self.unserved:
            if part.limit:
                parts.setdefault((part.limit, part.element), []).append(part)
        return {limit: self.load_of(own) for limit, own in parts.items()}

    def load_of(self, parts: Sequence[Unserved]) -> Load:
        customers = None if self.lost_customers is None else sum(part.customers for part in parts)
        return Load(sum(part.kw for part in parts), customers)


def list_trials(
    network: Network,
    loads: Sequence[float],
    outages_s: Sequence[float],
    pairs: int | None = 0,
    times: Sequence[str | None] = (None,),
) -> list[Trial]:
    """One fault in each section, and as many `pairs` as asked: all for None, or else a seeded sample."""
    sections = range(len(network.sections))
    possible = math.comb(len(sections), 2)
    wanted = possible if pairs is None else min(pairs, possible)
    if (count := (len(sections) + wanted) * len(loads) * len(outages_s) * len(times)) > MOST_TRIALS:
        raise InputError(f"That makes {count:,} plans, and a study takes {MOST_TRIALS:,}. Use --sample-pairs.")
    if wanted == possible:
        doubles = list(combinations(sections, 2))
    else:
        draw, drawn = random.Random(0), set[tuple[int, int]]()
        while len(drawn) < wanted:  # so a larger sample holds a smaller one, and resumes from it
            first, second = sorted(draw.sample(sections, 2))
            drawn.add((first, second))
        doubles = sorted(drawn)
    faults = [*((section,) for section in sections), *doubles]
    return [Trial(faulted, *level) for level in product(loads, outages_s, times) for faulted in faults]


def run_trial(planner: Planner, trial: Trial) -> TrialResult:
    network = planner.network
    names = [_place_of_fault(network, section) for section in trial.sections]
    forecast = Forecast.of(network, trial.at, "--at")
    tripped = replace(_after_trips(network, trial.sections), forecast=forecast)
    if tripped.lost:
        lost_kw, source = tripped.outage_kw * trial.load, min(tripped.lost)
        note = f"No switch that can trip lies between this fault and {source}."
        lost = tripped.outage_customers
        return TrialResult(
            trial, "cannot clear", lost_kw, note=note, lost_customers=lost, restored_customers=0, blinked_customers=0
        )
    if all(name in network.branches for name in names):
        return _summary(trial, planner.plan_faults(names, trial.outage_s, load_scale=trial.load, forecast=forecast))
    # A bus between switches has no line to fault.
    scale = None if trial.load == 1 else np.full(len(network.loads), trial.load)
    situation = Situation(tripped, ready_s=trial.outage_s, suspect=frozenset(trial.sections), load_scale=scale)
    return _summary(trial, planner.plan(situation))


def _place_of_fault(network: Network, section: int) -> str:
    """A section that is only a bus stands for the line that feeds it, if that has a switch at each end."""
    if network.both_ends and not network.sections[section].branches:
        feeding, _ = trace(network, network.normally_closed).parent.get(network.sections[section].zones[0], ("", 0))
        if feeding in network.both_ends:
            return feeding
    return network.sections[section].name


def _after_trips(network: Network, sections: tuple[int, ...]) -> GridState:
    state = GridState.normal(network)
    while devices := clearing_devices(network, state.supply, sections):
        for device in devices:
            state = state.after(Step(0.0, "trip", device))
    return state


def _summary(trial: Trial, plan: Plan) -> TrialResult:
    pickups = [step.at_s for step, purpose in zip(plan.steps, plan.purposes, strict=True) if purpose == "restore"]
    return TrialResult(
        trial,
        "unverified" if not plan.verdict.ok else "deadline" if plan.timed_out else "planned",
        lost_kw=plan.outage_kw * trial.load,
        restored_kw=plan.restored_kw * trial.load,
        reachable_kw=plan.reachable_kw * trial.load,
        blinked_kw=plan.blinked_kw * trial.load,
        operations=plan.operations,
        commands=len(plan.commands),
        restore_s=max(pickups, default=None),
        plan_s=plan.plan_s,
        gap=plan.gap,
        unserved=tuple(replace(part.scaled(trial.load), sections=()) for part in plan.unserved),
        note="; ".join(plan.verdict.broken[:1]),
        holds_until=plan.holds.until if plan.holds and plan.holds.limit else "",
        holds_limit=f"{plan.holds.limit} {plan.holds.element}".strip() if plan.holds else "",
        lost_customers=plan.outage_customers,
        restored_customers=plan.restored_customers,
        blinked_customers=plan.blinked_customers,
        warnings=plan.warnings,
    )
