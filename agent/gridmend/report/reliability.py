"""An event's reliability indices, as IEEE 1366 defines them, beside what they would be without the agent."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from gridmend.grid.network import Network
from gridmend.report.record import Damage, Restoration
from gridmend.report.timeline import settled_s

MOMENTARY_S = 300.0


@dataclass(frozen=True)
class Assumptions:
    repair_s: float = 4 * 3600.0  # from a fault to its repair, where the record holds none
    crew_s: float = 3600.0  # how much later than the agent a crew would do the same switching


@dataclass(frozen=True)
class Interruption:
    load: int
    from_s: float
    to_s: float
    repaired_s: float  # when its cause was, or is assumed to be, repaired
    caused_by_agent: bool = False
    ended_by_agent: bool = False
    at_the_end: Literal["back", "unrepaired", "repaired"] = "back"  # or else it is still out, and its cause is this


@dataclass(frozen=True)
class Indices:
    customers: int  # in the whole model
    sustained: int  # customer interruptions
    momentary: int
    customer_minutes: float  # of the sustained ones
    energy_kwh: float  # not served, in interruptions of any length

    @property
    def saifi(self) -> float:
        return self.sustained / (self.customers or 1)

    @property
    def maifi(self) -> float:
        return self.momentary / (self.customers or 1)

    @property
    def saidi_min(self) -> float:
        return self.customer_minutes / (self.customers or 1)

    @property
    def caidi_min(self) -> float | None:
        return self.customer_minutes / self.sustained if self.sustained else None


@dataclass(frozen=True)
class Comparison:
    automated: Indices
    by_crew: Indices  # the same switching, later
    by_repair: Indices  # no switching at all
    unrepaired_kw: float  # still out at the end of the record, and counted until a repair that is assumed
    repaired_kw: float  # still out though its cause is repaired, and counted until `until_s`
    until_s: float


def compare(record: Restoration, assumed: Assumptions) -> Comparison:
    actual = interruptions(record, assumed)
    ours, by_crew, by_repair = (indices(record.network, some) for some in (actual, *_without_agent(actual, assumed)))

    def out_kw(kind: str) -> float:
        return sum(record.network.loads[each.load].kw for each in actual if each.at_the_end == kind)

    return Comparison(ours, by_crew, by_repair, out_kw("unrepaired"), out_kw("repaired"), settled_s(record))


def interruptions(record: Restoration, assumed: Assumptions) -> list[Interruption]:
    """Each time that a load was off.

    One that is still off at the end comes back when its cause is repaired. If that has passed, nothing says when it
    comes back, and it counts for as long as the report's series runs.
    """
    ended, ongoing, series_end_s = list[Interruption](), dict[int, Interruption](), settled_s(record)
    for entry, before, after in zip(record.entries, record.states, record.states[1:], strict=False):
        at_s = entry.step.at_s
        for load in np.flatnonzero(after.served & ~before.served).tolist():
            if load in ongoing:
                ended.append(replace(ongoing.pop(load), to_s=at_s, ended_by_agent=entry.by_agent, at_the_end="back"))
        if dropped := np.flatnonzero(before.served & ~after.served).tolist():
            repaired_s = _repair_time(record, at_s, assumed)
            causes = _causes(record, at_s)
            is_repaired = bool(causes) and all(fault.repaired_s is not None for fault in causes)
            to_s = max(repaired_s, series_end_s if is_repaired else record.end_s)
            for load in dropped:
                ongoing[load] = Interruption(
                    load, at_s, to_s, repaired_s, entry.by_agent, at_the_end="repaired" if is_repaired else "unrepaired"
                )
    for reclosing in record.reclosings:
        blinked = np.flatnonzero(record.dropped_by(reclosing))
        ended += [Interruption(load, reclosing.from_s, reclosing.to_s, reclosing.to_s) for load in blinked.tolist()]
    return [*ended, *ongoing.values()]


def indices(network: Network, interrupted: Iterable[Interruption]) -> Indices:
    sustained, momentary, minutes, kwh = 0, 0, 0.0, 0.0
    for interruption in interrupted:
        load, length_s = network.loads[interruption.load], interruption.to_s - interruption.from_s
        kwh += load.kw * length_s / 3600
        if round(length_s, 6) <= MOMENTARY_S:
            momentary += load.customers
        else:
            sustained += load.customers
            minutes += load.customers * length_s / 60
    return Indices(sum(load.customers for load in network.loads), sustained, momentary, minutes, kwh)


def _causes(record: Restoration, at_s: float) -> list[Damage]:
    """Load that drops is put down to the newest of the faults that are on."""
    on = [fault for fault in record.faults if fault.is_on(at_s)]
    newest_s = max((fault.at_s for fault in on), default=at_s)
    return [fault for fault in on if fault.at_s == newest_s]


def _repair_time(record: Restoration, at_s: float, assumed: Assumptions) -> float:
    causes = _causes(record, at_s)
    unrecorded_s = max((causes[0].at_s if causes else at_s) + assumed.repair_s, record.end_s)
    repairs = (unrecorded_s if fault.repaired_s is None else fault.repaired_s for fault in causes)
    return max(repairs, default=unrecorded_s)


def _without_agent(actual: list[Interruption], assumed: Assumptions) -> Iterable[list[Interruption]]:
    """What the agent ended lasts until a crew switches, or until the repair. What it caused does not happen."""
    for delay_s in (assumed.crew_s, np.inf):
        merged: list[Interruption] = []
        for each in sorted(actual, key=lambda each: (each.load, each.from_s)):
            if each.caused_by_agent:
                continue
            to_s = max(each.to_s, min(each.to_s + delay_s, each.repaired_s)) if each.ended_by_agent else each.to_s
            if merged and merged[-1].load == each.load and merged[-1].to_s > each.from_s:
                merged[-1] = replace(merged[-1], to_s=max(merged[-1].to_s, to_s))
            else:
                merged.append(replace(each, to_s=to_s))
        yield merged
