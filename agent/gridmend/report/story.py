"""What a reader looks for in a record: the switching order, the states worth a diagram, and the timings."""

from dataclasses import dataclass
from datetime import UTC, datetime
from statistics import median
from typing import Any

from gridmend.display.drawing.diagram import picture
from gridmend.grid.state import GridState
from gridmend.report.record import GridFigures, OrderLine, Planned, Restoration

UNIX_TIME_S = 1e9  # a clock beyond this is a field's, and not a simulator's


@dataclass(frozen=True)
class Line:
    """A line of the switching order. Only the agent's commands that took effect have a number."""

    number: int | None
    entry: OrderLine
    state: GridState  # just after it
    measured: GridFigures | None
    failed: bool = False


def switching_order(record: Restoration) -> list[Line]:
    numbers = iter(range(1, len(record.entries) + 1))
    done = [
        Line(next(numbers) if entry.by_agent else None, entry, state, measured)
        for entry, state, measured in zip(record.entries, record.states[1:], record.measured, strict=True)
    ]
    failed = [Line(None, e, record.states[record.steps_until(e.step.at_s)], None, True) for e in record.failed]
    return sorted([*done, *failed], key=lambda line: line.entry.step.at_s)


def restored_count(record: Restoration) -> int:
    """How many steps the restoration took: all of them, or those before the first repair that followed a command."""
    repaired_s = _first_repair_s(record)
    return sum(entry.step.at_s < repaired_s for entry in record.entries)


def diagrams(record: Restoration) -> list[dict[str, Any]]:
    """Before the first command, after the restoration, and at the end if more happened."""
    entries, restored = record.entries, restored_count(record)
    tripped = next((index for index, entry in enumerate(entries) if entry.by_agent), restored)
    stages = [
        ("Before", "the first command, once protection has acted", 0, tripped),
        ("After", "restoration", tripped, restored),
    ]
    if restored < len(entries):
        stages.append(("At the end", "of the record", restored, len(entries)))
    numbered = [line for line in switching_order(record) if not line.failed]
    shown = []
    for title, caption, first, last in stages:
        state = record.states[last]
        at_s = record.end_s if title == "At the end" else state.at_s
        faulted = {section for fault in record.faults if fault.is_on(at_s) for section in fault.sections}
        notes = _notes(numbered[first:last])
        shown.append({"title": title, "caption": caption, "picture": picture(state, faulted), "notes": notes})
    return shown


def _notes(lines: list[Line]) -> list[dict[str, str]]:
    """Load switches get no note: there may be hundreds."""
    said: dict[str, list[str]] = {}
    for line in lines:
        step = line.entry.step
        if (line.number or step.action == "trip") and not step.device.startswith("LoadSwitch."):
            said.setdefault(step.device, []).append(str(line.number or "tripped"))
    return [{"device": device, "text": ", ".join(words[-3:]), "pill": "step"} for device, words in said.items()]


def timings(record: Restoration) -> dict[str, float | None]:
    """Seconds from the first event, and how long planning and confirmation took."""
    count = restored_count(record)
    moves = list(zip(record.entries[:count], record.states, record.states[1:], strict=False))
    commands = [entry.step.at_s for entry, _, _ in moves if entry.by_agent]
    isolations = [entry.step.at_s for entry, _, _ in moves if entry.purpose == "isolate"]
    pickups = [entry.step.at_s for entry, before, after in moves if after.restored_kw > before.restored_kw]
    confirmations = [entry.confirm_s for entry in record.entries if entry.confirm_s is not None]
    moments = {
        "first_command": commands[:1],
        "isolated": isolations[-1:],
        "first_pickup": pickups[:1],
        "last_pickup": pickups[-1:],
    }
    return {name: at_s[0] - record.begin_s if at_s else None for name, at_s in moments.items()} | {
        "first_plan": record.plans[0].plan_s if record.plans else None,
        "longest_plan": max((plan.plan_s for plan in record.plans), default=None),
        "median_confirmation": median(confirmations) if confirmations else None,
        "longest_confirmation": max(confirmations, default=None),
    }


def last_plan(record: Restoration) -> Planned | None:
    """The last plan of the restoration, which says why load stayed out."""
    return next((plan for plan in reversed(record.plans) if plan.at_s < _first_repair_s(record)), None)


def _first_repair_s(record: Restoration) -> float:
    """The first repair after the agent began to act, which is where the restoration ends."""
    commands = (entry.step.at_s for entry in record.entries if entry.by_agent)
    first_s = min((*commands, *(plan.at_s for plan in record.plans)), default=record.begin_s)
    repairs = (fault.repaired_s for fault in record.faults if fault.repaired_s is not None)
    return min((at_s for at_s in repairs if at_s > first_s), default=float("inf"))


def date(at_s: float) -> str:
    """The time of day that a field's clock stands for. Empty for a simulator's."""
    return f"{datetime.fromtimestamp(at_s, UTC):%Y-%m-%d %H:%M:%S} UTC" if UNIX_TIME_S < at_s < 10 * UNIX_TIME_S else ""
