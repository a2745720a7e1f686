"""The switching order: each event and command, with the state that it left."""

from collections import defaultdict
from dataclasses import dataclass

from gridmend.grid.state import GridState
from gridmend.report.record import GridFigures, Load, OrderLine, Restoration, load_out


@dataclass(frozen=True)
class Line:
    """A line of the switching order. Only the agent's commands that took effect have a number."""

    number: int | None
    entry: OrderLine
    state: GridState  # just after it
    measured: GridFigures | None
    failed: bool = False
    is_entry: bool = True  # of the record. A failed command is not, nor is a repair that a journal only heard of

    @property
    def operation(self) -> str:
        step = self.entry.step
        return f"{step}{' back to group 1' * (step.action == 'release' and step.device in self.state.network.relays)}"

    @property
    def restored(self) -> Load:
        return Load(self.state.restored_kw, self.state.restored_customers)

    @property
    def out(self) -> Load:
        return load_out(self.state)


@dataclass(frozen=True)
class Excess:
    steps: list[int]
    text: str
    approver: str | None  # who gave leave to go past the limit. None for a plan's warning, which needs none


def switching_order(record: Restoration) -> list[Line]:
    numbers = iter(range(1, len(record.entries) + 1))
    done = [
        Line(next(numbers) if entry.by_agent else None, entry, state, measured)
        for entry, state, measured in zip(record.entries, record.states[1:], record.measured, strict=True)
    ]
    failed = [Line(None, e, record.states[record.steps_until(e.step.at_s)], None, True, False) for e in record.failed]
    repairs = [
        Line(None, OrderLine(step, "event"), record.states[record.steps_until(step.at_s - 1e-6)], None, is_entry=False)
        for step in record.repairs
    ]
    return sorted([*repairs, *done, *failed], key=lambda line: line.entry.step.at_s)


def excesses(lines: list[Line]) -> list[Excess]:
    """The limits that the plans behind these commands were known to exceed."""
    steps = defaultdict[tuple[str, str | None], list[int]](list)
    for line in lines:
        entry = line.entry
        past_limit = [(entry.past_limit, entry.approver)] if entry.past_limit else []
        for key in (*past_limit, *((text, None) for text in entry.warnings)) if line.number else ():
            steps[key].append(line.number or 0)
    return [Excess(numbers, *key) for key, numbers in steps.items()]
