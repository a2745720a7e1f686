"""The switching order: each event and command, with the state that it left."""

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

    @property
    def restored(self) -> Load:
        return Load(self.state.restored_kw, self.state.restored_customers)

    @property
    def out(self) -> Load:
        return load_out(self.state)


def switching_order(record: Restoration) -> list[Line]:
    numbers = iter(range(1, len(record.entries) + 1))
    done = [
        Line(next(numbers) if entry.by_agent else None, entry, state, measured)
        for entry, state, measured in zip(record.entries, record.states[1:], record.measured, strict=True)
    ]
    failed = [Line(None, e, record.states[record.steps_until(e.step.at_s)], None, True) for e in record.failed]
    return sorted([*done, *failed], key=lambda line: line.entry.step.at_s)
