"""A record of a co-simulation: the steps and true values from the simulator, and the reasons from the agent."""

from dataclasses import replace
from pathlib import Path

from pydantic import BaseModel

from gridmend.control.journal.store import read_journal
from gridmend.errors import InputError
from gridmend.files import read_json
from gridmend.grid.network import Network
from gridmend.grid.steps import Action, Step
from gridmend.report.clock import Clock, FieldTime, normal_state
from gridmend.report.decisions import Decisions
from gridmend.report.record import BY_OTHERS, GridFigures, MomentaryOutage, Restoration, TimedFigures, faults_in
from gridmend.report.sequence import SequenceReader

EXECUTED, MEASURED, JOURNAL = "executed.json", "measured.json", "journal.sqlite"


class _Step(BaseModel):
    at_s: float
    action: Action
    device: str
    value: int | None = None
    by: str = "agent"


class _Reclosing(BaseModel):
    at_s: float
    until_s: float
    device: str


class _Executed(BaseModel):
    steps: list[_Step]
    history: list[_Step] | None = None  # the steps, with any loss and return of supply
    momentary: list[_Reclosing] = []


class _Sample(BaseModel):
    at_s: float
    steps: int
    cold_kw: float
    v_min_pu: float | None
    max_loading: float | None
    most_loaded: str
    feeder_kw: dict[str, float]


class _Measured(BaseModel):
    samples: list[_Sample]


def run_record(network: Network, folder: Path) -> Restoration:
    """Only the switching log must be there."""
    executed, where = read_json(folder / EXECUTED, _Executed), str(folder / EXECUTED)
    log = executed.history or executed.steps
    steps = [Step(step.at_s, step.action, network.device(step.device, where), step.value) for step in log]
    reclosings = tuple(MomentaryOutage(network.device(r.device, where), r.at_s, r.until_s) for r in executed.momentary)
    measured = read_json(folder / MEASURED, _Measured).samples if (folder / MEASURED).exists() else []
    if any(not 0 <= sample.steps <= len(steps) for sample in measured):
        raise InputError(f"{folder / MEASURED}: it is of another run than {EXECUTED}.")
    decisions, field_time, sequence = Decisions(), FieldTime(network), SequenceReader()
    for entry in read_journal(folder / JOURNAL) if (folder / JOURNAL).exists() else ():
        for reader in (decisions, field_time, sequence):
            reader.read(entry.at_s, entry.kind, entry.payload)
    explained, failed = decisions.explain(steps)
    entries = tuple(
        replace(entry, purpose="command") if entry.purpose == BY_OTHERS and step.by == "agent" else entry
        for entry, step in zip(explained, log, strict=True)
    )
    samples = tuple(TimedFigures(sample.at_s, sample.steps, GridFigures.of(sample)) for sample in measured)
    return Restoration(
        "simulated",
        normal_state(network, field_time.day),
        entries,
        samples,
        faults_in(network, entries),
        decisions.planned,
        failed,
        reclosings,
        tuple(decisions.answers),
        Clock(field_time.day),
        sequence=sequence.changes,
    )
