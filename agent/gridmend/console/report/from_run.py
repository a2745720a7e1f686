"""A record of a co-simulation: the steps and true values from the simulator, and the reasons from the agent."""

from pathlib import Path

from pydantic import BaseModel

from gridmend.console.report.from_journal import Decisions
from gridmend.console.report.record import Entry, Reading, Reclosing, Record, Sample, faults_in
from gridmend.control.journal import read_journal
from gridmend.errors import InputError
from gridmend.files import read_json
from gridmend.grid.network import Network
from gridmend.grid.state import GridState
from gridmend.grid.steps import Action, Step

EXECUTED, MEASURED, JOURNAL = "executed.json", "measured.json", "journal.sqlite"


class _Step(BaseModel):
    at_s: float
    action: Action
    device: str
    value: int | None = None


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


def run_record(network: Network, folder: Path) -> Record:
    """Only the switching log must be there."""
    executed, where = read_json(folder / EXECUTED, _Executed), str(folder / EXECUTED)
    steps = [
        Step(s.at_s, s.action, network.device(s.device, where), s.value) for s in executed.history or executed.steps
    ]
    reclosings = tuple(Reclosing(network.device(r.device, where), r.at_s, r.until_s) for r in executed.momentary)
    measured = read_json(folder / MEASURED, _Measured).samples if (folder / MEASURED).exists() else []
    if any(not 0 <= sample.steps <= len(steps) for sample in measured):
        raise InputError(f"{folder / MEASURED}: it is of another run than {EXECUTED}.")
    decisions = Decisions()
    if (folder / JOURNAL).exists():
        for entry in read_journal(folder / JOURNAL):
            decisions.read(entry.at_s, entry.kind, entry.payload)
        entries, failed = decisions.explain(steps)
    else:
        entries, failed = tuple(Entry(step, "command" if step.is_command else "event") for step in steps), ()
    samples = tuple(Sample(sample.at_s, sample.steps, Reading.of(sample)) for sample in measured)
    start, faults = GridState.normal(network), faults_in(network, entries)
    return Record("simulated", start, entries, samples, faults, decisions.planned, failed, reclosings)
