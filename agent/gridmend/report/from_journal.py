"""A record of what the agent saw and did, from its journal."""

from bisect import bisect_right
from collections import defaultdict
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from gridmend.bus.messages.agent import PlanView
from gridmend.bus.messages.field import Command, Telemetry
from gridmend.bus.pole_banks import PoleBanks
from gridmend.control.journal.store import read_journal
from gridmend.display.meters import MeterValues
from gridmend.errors import InputError
from gridmend.grid.network import Network
from gridmend.grid.state import GridState
from gridmend.grid.steps import Step
from gridmend.report.record import (
    BY_OTHERS,
    SETTLING_S,
    Damage,
    GridFigures,
    MomentaryOutage,
    OrderLine,
    Planned,
    Restoration,
    TimedFigures,
    faults_in,
)

SAMPLE_S = 10.0
CLOCKS_DIFFER_S = 0.5  # the agent's may be ahead of the simulator's


@dataclass
class SentCommand:
    """A command, with the time at which it was sent."""

    entry: OrderLine
    outcome: str = ""


@dataclass
class Decisions:
    """The agent's plans and commands, which give each step of a log its purpose and its prediction."""

    plans: dict[str, PlanView] = field(default_factory=dict)
    sent: dict[str, SentCommand] = field(default_factory=dict)
    extensions: dict[str, str] = field(default_factory=dict)  # an isolation begins at once, and a plan then extends it
    reached: set[tuple[str, int]] = field(default_factory=set)  # the plan and step of each command

    def read(self, at_s: float, kind: str, payload: dict[str, Any]) -> None:
        if kind == "plan":
            plan = PlanView.model_validate(payload["plan"])
            isolation = next(reversed(self.plans.values()), None)
            if isolation and isolation.goal == "isolate" and plan.steps[: len(isolation.steps)] == isolation.steps:
                self.extensions[isolation.id] = plan.id
            self.plans[plan.id] = plan
        elif kind == "command":
            command, place = Command.model_validate(payload["command"]), (payload["plan"], payload["step"])
            step = Step(at_s, command.action, command.device, command.value)
            entry = OrderLine(step, payload["purpose"], self._prediction(*place), payload.get("approver") or "")
            self.reached.add(place)
            self.sent.setdefault(command.command_id, SentCommand(entry))
        elif kind == "result" and (sent := self.sent.get(payload["id"])):
            sent.outcome = payload["state"]
            if sent.outcome == "done":
                sent.entry = replace(sent.entry, confirm_s=at_s - sent.entry.step.at_s)

    def explain(self, steps: list[Step]) -> tuple[tuple[OrderLine, ...], tuple[OrderLine, ...]]:
        """An entry for each step, and one for each command that failed and that no step answers."""
        waiting, entries = defaultdict[Step, list[SentCommand]](list), []
        for sent in self.sent.values():
            waiting[replace(sent.entry.step, at_s=0)].append(sent)
        for step in steps:
            alike = waiting[replace(step, at_s=0)]
            if earlier := bisect_right(alike, step.at_s + CLOCKS_DIFFER_S, key=lambda sent: sent.entry.step.at_s):
                entries.append(replace(alike.pop(earlier - 1).entry, step=step))
            else:
                entries.append(OrderLine(step, BY_OTHERS if step.is_command else "event"))
        unanswered = (sent for alike in waiting.values() for sent in alike)
        return tuple(entries), tuple(sent.entry for sent in unanswered if sent.outcome == "failed")

    @property
    def planned(self) -> tuple[Planned, ...]:
        solved = (plan for plan in self.plans.values() if plan.goal not in ("isolate", "rollback"))
        return tuple(Planned.of(plan.made_s, plan, self._unsent(plan)) for plan in solved)

    def _unsent(self, plan: PlanView) -> tuple[Step, ...]:
        reached = {index for plan_id, index in self.reached if plan.id in (plan_id, self.extensions.get(plan_id))}
        steps = (step for index, step in enumerate(plan.steps) if index not in reached)
        return tuple(Step(step.at_s, step.action, step.device, step.value) for step in steps if step.state != "done")

    def _prediction(self, plan: str, index: int) -> GridFigures | None:
        steps = self.plans[plan].steps[index : index + 1] if plan in self.plans else ()
        return GridFigures.of(steps[0].predicted) if steps and steps[0].predicted else None


def case_of(journal: Path) -> Path:
    """The case file that the agent ran on."""
    for entry in read_journal(journal):
        if entry.kind == "start":
            return Path(entry.payload["case"])
    raise InputError(f"{journal}: the journal is empty.")


def journal_record(network: Network, journal: Path) -> Restoration:
    decisions, watch = Decisions(), _Watch(network, journal)
    for entry in read_journal(journal):
        decisions.read(entry.at_s, entry.kind, entry.payload)
        watch.read(entry.at_s, entry.kind, entry.payload)
    watch.sample(last=True)
    entries, failed = decisions.explain(watch.steps)
    faults = (*watch.faults, *faults_in(network, entries))
    start, samples = GridState.normal(network), tuple(watch.samples)
    return Restoration("field", start, entries, samples, faults, decisions.planned, failed, tuple(watch.reclosings))


class _Watch:
    """Follows the grid through a journal."""

    def __init__(self, network: Network, journal: Path) -> None:
        self.network, self.journal, self.meters = network, journal, MeterValues(network)
        self.steps, self.samples, self.faults = list[Step](), list[TimedFigures](), list[Damage]()
        self.reclosings, self.open, self.opened_s = list[MomentaryOutage](), set[str](), dict[str, float]()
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
        elif kind == "step":
            device = self.network.device(payload["device"], f"{self.journal} does not fit {self.network.case.path}")
            if payload["action"] == "trip" and device in self.open:  # the outage began before the lockout
                at_s = self.opened_s[device]
            at_s = max(at_s, self.steps[-1].at_s) if self.steps else at_s
            self.steps.append(Step(at_s, payload["action"], device, payload.get("value")))
        elif kind == "located":
            self.locate(at_s, frozenset(self.sections[name] for name in payload["sections"] if name in self.sections))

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

    def sample(self, last: bool = False) -> None:
        if self.heard_s is None:
            return
        at_s = max(self.heard_s, self.steps[-1].at_s) if self.steps else self.heard_s
        after_step = bool(self.steps) and at_s <= self.steps[-1].at_s + SETTLING_S
        if last or after_step or not self.samples or at_s >= self.samples[-1].at_s + SAMPLE_S:
            most_loaded, loading = max(self.meters.loading.items(), key=lambda item: item[1], default=("", None))
            reading = GridFigures(None, self.meters.v_min_pu, loading, most_loaded, self.meters.feeder_kw)
            self.samples.append(TimedFigures(at_s, len(self.steps), reading))
