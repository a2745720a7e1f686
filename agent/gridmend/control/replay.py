"""Running a journal's inputs through the controller again, to see that they give the same decisions."""

import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import zip_longest
from pathlib import Path
from typing import Any

from gridmend.bus.codec import catalogue
from gridmend.bus.messages.agent import PlanView
from gridmend.bus.messages.base import Message
from gridmend.bus.messages.field import Status, Telemetry
from gridmend.control.controller import Controller
from gridmend.control.execution.jobs import Job, PlanningResult
from gridmend.control.journal.store import VERSION, Entry, JournalError, read_journal
from gridmend.control.memory.whole import fingerprint, former_fingerprint
from gridmend.control.settings import Settings
from gridmend.errors import InputError
from gridmend.grid.network import Network
from gridmend.grid.opendss.power_flow import PowerFlow
from gridmend.grid.steps import Step
from gridmend.planning.planner import Planner

DECISIONS = ("located", "plan", "refusal", "command", "result")


@dataclass(frozen=True)
class Decision:
    """`recorded` or `replayed` is None where only the other made a decision."""

    at_s: float
    session: str
    recorded: str | None
    replayed: str | None
    by_earlier_release: bool = False  # which decided by other rules

    @property
    def is_same(self) -> bool:
        return self.recorded == self.replayed


@dataclass
class _Scratch:
    """Stands in for the journal, and fails where that did."""

    path: Path
    saved: str
    entries: list[Entry] = field(default_factory=list)
    failing: bool = False

    def memory(self) -> str:
        return self.saved

    def write(self, entries: Sequence[Entry], memory: str | None, durably: bool) -> None:
        if self.failing:
            raise JournalError("as recorded")
        self.entries += entries


def replay(
    journal: Path, case: Path | None = None, replan: bool = False, remark: Callable[[str], None] = lambda _: None
) -> Iterator[Decision]:
    """Each decision in turn. Plans are taken as recorded, unless `replan` asks to solve for them again.

    `remark` is told of each part of the journal that cannot be replayed.
    """
    power_flow: PowerFlow | None = None
    session: _Session | None = None
    has_replayed, why_not = False, "no agent has run with this journal"
    try:
        for first, *rest in _steps(read_journal(journal)):
            if first.kind == "pruned":
                session, why_not = None, "what the agent first heard has been pruned, and a replay begins at a start"
                remark(f"Entries before {first.at_s:.1f} s are pruned, so the replay goes on from the next start.")
            elif first.kind == "start":
                power_flow = power_flow or PowerFlow.load(case or _recorded_case(journal, first))
                if json.loads(first.payload["memory"])["model"] in _fingerprints(power_flow.network):
                    session = _Session(journal, first, power_flow, replan)
                else:
                    session, why_not = (
                        None,
                        f"this journal belongs to another model than {power_flow.network.case.path}",
                    )
                    remark(f"The run from {first.at_s:.1f} s was on another model. Name its case with --case.")
            elif session:
                has_replayed = True
                yield from session.step(first, rest)
    except InputError:
        raise
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{journal}: an entry is damaged: {error!r:.200}.") from None
    if not has_replayed:
        raise InputError(f"{journal}: {why_not}.")


def _fingerprints(network: Network) -> tuple[str, str]:
    return fingerprint(network), former_fingerprint(network)


class _Session:
    """One life of the agent, from the memory with which it started."""

    def __init__(self, journal: Path, start: Entry, power_flow: PowerFlow, replan: bool) -> None:
        self._name, self._scratch = start.payload["session"], _Scratch(journal, start.payload["memory"])
        settings = Settings.model_validate(start.payload["settings"])
        self._controller = Controller(power_flow, settings, self._name, self._scratch, start.payload["sender"])
        self._planner = Planner(PowerFlow(power_flow.network)) if replan else None
        self._job: Job | None = None
        self._version = start.payload.get("version", 1)
        self._is_earlier = self._version < VERSION
        self._flags_down: set[str] = set()
        self._ahead: list[str] = []  # recorded, and not yet compared

    def step(self, given: Entry, recorded: list[Entry]) -> Iterator[Decision]:
        controller, payload = self._controller, given.payload
        for fields in payload["outcomes"]:
            outcome = PlanningResult(
                fields["id"], fields["plan"] and PlanView.model_validate(fields["plan"]), fields["error"]
            )
            yield from self._solve_again(given.at_s, outcome)
            controller.finish(outcome)
        self._scratch.failing = any(entry.kind == "gap" for entry in recorded)
        inbox = [catalogue()[fields["kind"]].model_validate(fields) for fields in payload["messages"]]
        controller.repeat(given.at_s, list(map(self._as_then_read, inbox)), payload["sequence"])
        self._job = controller.take_job() or self._job
        # While the journal failed, its entries were held back, and here too they come out later.
        self._ahead += _described(recorded)
        if not self._scratch.failing:
            for was, now in zip_longest(self._ahead, _described(self._scratch.entries)):
                yield Decision(given.at_s, self._name, was, now, self._is_earlier)
            self._ahead, self._scratch.entries = [], []

    def _as_then_read(self, message: Message) -> Message:
        """Version 1 never polled for flags. It took one that the field did not mention as still down."""
        if self._version > 1 or not isinstance(message, Telemetry) or not message.status:
            return message
        self._flags_down -= message.status.keys()
        unmentioned = dict.fromkeys(sorted(self._flags_down), Status(fault_flag=False))
        self._flags_down |= {
            name
            for name, status in message.status.items()
            if status.fault_flag is False and status.flag_quality == "good"
        }
        return message.model_copy(update={"status": unmentioned | message.status})

    def _solve_again(self, at_s: float, recorded: PlanningResult) -> Iterator[Decision]:
        """A search that its deadline cut short depends on the machine, so it is not repeated."""
        job = self._job
        if self._planner and job and job.id == recorded.id and recorded.plan and not recorded.plan.timed_out:
            again = job.run(self._planner)
            texts = [_plan_text(plan.model_dump()) if plan else again.error for plan in (recorded.plan, again.plan)]
            yield Decision(at_s, self._name, f"solved {texts[0]}", f"solved {texts[1]}", self._is_earlier)


def _recorded_case(journal: Path, start: Entry) -> Path:
    if not (path := Path(start.payload["case"])).exists():
        raise InputError(f"{journal}: its case was {path}, which is not there. Name the case with --case.")
    return path


def _steps(entries: Iterable[Entry]) -> Iterator[list[Entry]]:
    """Each start, and each input with the entries that it led to."""
    step: list[Entry] = []
    for entry in entries:
        if entry.kind in ("start", "input", "pruned") and step:
            yield step
            step = []
        step.append(entry)
    if step:
        yield step


def _described(entries: Iterable[Entry]) -> list[str]:
    return [_describe(entry) for entry in entries if entry.kind in DECISIONS]


def _describe(entry: Entry) -> str:
    payload = entry.payload
    match entry.kind:
        case "located":
            return f"suspect: {', '.join(payload['sections']) or 'nothing'}"
        case "plan":
            return f"plan {_plan_text(payload['plan'])}"
        case "refusal":
            return f"interlock {payload['interlock']} refuses to {_step_text(payload['step'])}"
        case "command":
            return (
                f"command {payload['command']['command_id']}: {_step_text(payload['command'])} ({payload['approver']})"
            )
    return f"command {payload['id']}: {payload['state']}"


def _plan_text(plan: dict[str, Any]) -> str:
    return f"{plan['id']} ({plan['goal']}): {', '.join(map(_step_text, plan['steps'])) or 'no commands'}"


def _step_text(step: dict[str, Any]) -> str:
    return str(Step(0.0, step["action"], step["device"], step.get("value")))
