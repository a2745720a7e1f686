"""The sums and rankings of one level of a study: one load, one outage length and one time of day."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

from gridmend.study.trials import Load, TrialResult

_CAUSES = {
    "In the faulted section": ("faulted",),
    "No path to a source": ("no path",),
    "Held back by limits": ("limit", "cold load", "forecast"),
}


def total(loads: Iterable[Load]) -> Load:
    """Its customers are unknown if those of any part are."""
    each = list(loads)
    counts = [load.customers for load in each if load.customers is not None]
    return Load(sum(load.kw for load in each), sum(counts) if len(counts) == len(each) else None)


@dataclass(frozen=True)
class Limit:
    kind: str
    element: str
    cost: Load  # kept out, summed over the faults
    faults: int
    worst: TrialResult


def rank_limits(outcomes: list[TrialResult]) -> list[Limit]:
    costs = defaultdict[tuple[str, str], list[tuple[Load, TrialResult]]](list)
    for outcome in outcomes:
        for limit, load in outcome.limits.items():
            costs[limit].append((load, outcome))
    limits = [
        Limit(*limit, total(load for load, _ in each), len(each), max(each, key=lambda cost: cost[0].kw)[1])
        for limit, each in costs.items()
    ]
    return sorted(limits, key=lambda limit: -limit.cost.kw)


@dataclass(frozen=True)
class Level:
    load: float
    outage_s: float
    at: str | None
    outcomes: list[TrialResult]  # the worst first. Those with no plan are last: they would head every ranking

    @cached_property
    def singles(self) -> list[TrialResult]:
        return [outcome for outcome in self.outcomes if len(outcome.trial.sections) == 1]

    @cached_property
    def pairs(self) -> list[TrialResult]:
        return [outcome for outcome in self.outcomes if len(outcome.trial.sections) > 1]

    @cached_property
    def planned(self) -> list[TrialResult]:
        """The single faults that the sums are over."""
        return [outcome for outcome in self.singles if outcome.has_plan]

    @property
    def lost(self) -> Load:
        return total(outcome.lost for outcome in self.planned)

    @property
    def restored(self) -> Load:
        return total(outcome.restored for outcome in self.planned)

    @property
    def out_by_cause(self) -> list[tuple[str, Load]]:
        """The usual causes are always listed, and any other one only if it keeps load out."""
        parts = [(part.cause, outcome.load_of([part])) for outcome in self.planned for part in outcome.unserved]
        usual = {cause for causes in _CAUSES.values() for cause in causes}
        others = tuple(cause for cause, _ in parts if cause not in usual)
        groups = _CAUSES | ({"Out for other reasons": others} if others else {})
        return [(label, total(load for cause, load in parts if cause in causes)) for label, causes in groups.items()]

    @property
    def doubtful(self) -> int:
        return sum(outcome.status in ("deadline", "unverified") for outcome in self.outcomes)


def levels(outcomes: list[TrialResult]) -> list[Level]:
    by_level = defaultdict[tuple[float, float, str | None], list[TrialResult]](list)
    for outcome in outcomes:
        by_level[outcome.trial.load, outcome.trial.outage_s, outcome.trial.at].append(outcome)
    return [
        Level(*level, sorted(each, key=lambda outcome: (not outcome.has_plan, -outcome.out_kw)))
        for level, each in by_level.items()
    ]
