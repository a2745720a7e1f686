"""A record of what the agent saw and did, from its journal."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from gridmend.bus.messages.field import Telemetry
from gridmend.bus.pole_banks import PoleBanks
from gridmend.control.journal.store import read_journal
from gridmend.control.location.moves import SLOWEST_SHOT_S
from gridmend.display.meters import MeterValues
from gridmend.errors import InputError
from gridmend.grid.network import Network
from gridmend.grid.steps import Step
from gridmend.report.clock import Clock, FieldTime, normal_state
from gridmend.report.decisions import Decisions
from gridmend.report.record import (
    SETTLING_S,
    Damage,
    GridFigures,
    MomentaryOutage,
    Restoration,
    TimedFigures,
    faults_in,
)
from gridmend.report.sequence import SequenceReader

SAMPLE_S = 10.0


def case_of(journal: Path) -> Path:
    """The case file that the agent ran on."""
    for entry in read_journal(journal):
        if entry.kind == "start":
            return Path(entry.payload["case"])
    raise InputError(f"{journal}: the journal is empty.")


def journal_record(network: Network, journal: Path) -> Restoration:
    decisions, watch, field_time = Decisions(), _Watch(network, journal), FieldTime(network)
    sequence = SequenceReader()
    for entry in read_journal(journal):
        for reader in (decisions, watch, field_time, sequence):
            reader.read(entry.at_s, entry.kind, entry.payload)
    watch.sample(last=True)
    entries, failed = decisions.explain(watch.steps)
    faults = (*watch.faults, *faults_in(network, entries))
    day = field_time.by_agents_clock()
    return Restoration(
        "field",
        normal_state(network, day),
        entries,
        tuple(watch.samples),
        faults,
        decisions.planned,
        failed,
        tuple(watch.reclosings),
        tuple(decisions.answers),
        Clock(day),
        tuple(watch.repairs),
        sequence.changes,
    )


class _Watch:
    """Follows the grid through a journal."""

    def __init__(self, network: Network, journal: Path) -> None:
        self.network, self.journal, self.meters = network, journal, MeterValues(network)
        self.steps, self.samples, self.faults = list[Step](), list[TimedFigures](), list[Damage]()
        self.reclosings, self.open, self.opened_s = list[MomentaryOutage](), set[str](), dict[str, float]()
        self.repairs = list[Step]()
        self.banks = PoleBanks(network)
        self.heard_s: float | None = None
        self.latest: Telemetry | None = None
        self.sections = {section.name: index for index, section in enumerate(network.sections)}

    def read(self, at_s: float, kind: str, payload: dict[str, Any]) -> None:
        if kind == "input":
            for message in (message for message in payload["messages"] if message["kind"] == "telemetry"):
                self.hear(at_s, Telemetry.model_validate(message))
        elif kind == "notice" and payload["event"] == "reclosed" and payload["device"] in self.network.switches:
            self.reclosings.append(MomentaryOutage(payload["device"], self.opened_s.get(payload["device"], at_s), at_s))
        elif kind == "notice" and payload["event"] == "repaired":
            self.repair(at_s, payload["device"])
        elif kind == "step":
            device = self.network.device(payload["device"], f"{self.journal} does not fit {self.network.case.path}")
            if payload["action"] == "trip" and device in self.open:  # the outage began before the lockout
                at_s = self.first_shot_s(device)
            at_s = max(at_s, self.steps[-1].at_s) if self.steps else at_s
            self.steps.append(Step(at_s, payload["action"], device, payload.get("value")))
        elif kind == "located":
            self.locate(at_s, frozenset(self.sections[name] for name in payload["sections"] if name in self.sections))

    def first_shot_s(self, device: str) -> float:
        """Of a recloser that has locked out. The recloses since then did not hold, so they are no longer listed."""
        at_s = self.opened_s[device]
        for reclosing in reversed([one for one in self.reclosings if one.device == device]):
            if at_s <= reclosing.to_s + SLOWEST_SHOT_S:
                self.reclosings.remove(reclosing)
                at_s = reclosing.from_s
        return at_s

    def hear(self, at_s: float, telemetry: Telemetry) -> None:
        if self.latest and telemetry.session == self.latest.session and telemetry.sequence <= self.latest.sequence:
            return  # late, or a repeat
        self.sample()  # only now, because the steps that an input shows are journalled after it
        telemetry = self.banks.joined(telemetry)
        self.meters.hear(telemetry)
        self.heard_s, self.latest = at_s, telemetry
        for written, status in telemetry.status.items():
            name = self.network.find(written) or ""
            if status.closed:
                self.open.discard(name)
            elif status.closed is False and name not in self.open:
                self.open.add(name)
                self.opened_s[name] = at_s

    def locate(self, at_s: float, suspect: frozenset[int]) -> None:
        """A fault dates from the trip before it was located, and lasts while any of its sections is suspect."""
        for index, fault in enumerate(self.faults):
            if fault.repaired_s is None:
                still = fault.sections & suspect
                self.faults[index] = replace(fault, sections=still) if still else replace(fault, repaired_s=at_s)
        if new := suspect.difference(*(fault.sections for fault in self.faults if fault.repaired_s is None)):
            repaired_s = max((fault.repaired_s or -1e18 for fault in self.faults), default=-1e18)
            trips = (step.at_s for step in reversed(self.steps) if step.action == "trip" and step.at_s >= repaired_s)
            self.faults.append(Damage(f"the section of {self.network.sections[min(new)].name}", new, next(trips, at_s)))

    def repair(self, at_s: float, device: str | None) -> None:
        """A report of a repair names its line. An operator's clear names none, and counts where it ends a fault."""
        ended = (min(fault.sections) for fault in self.faults if fault.repaired_s == at_s)
        for name in [device] if device else [self.network.sections[section].name for section in ended]:
            if (step := Step(at_s, "repair", name)) not in self.repairs:
                self.repairs.append(step)

    def sample(self, last: bool = False) -> None:
        if self.heard_s is None:
            return
        at_s = max(self.heard_s, self.steps[-1].at_s) if self.steps else self.heard_s
        after_step = bool(self.steps) and at_s <= self.steps[-1].at_s + SETTLING_S
        if last or after_step or not self.samples or at_s >= self.samples[-1].at_s + SAMPLE_S:
            point, loading = max(self.meters.loading.items(), key=lambda item: item[1], default=("", None))
            most_loaded = self.meters.rated_element(point)
            reading = GridFigures(None, self.meters.v_min_pu, loading, most_loaded, self.meters.feeder_kw)
            self.samples.append(TimedFigures(at_s, len(self.steps), reading))
