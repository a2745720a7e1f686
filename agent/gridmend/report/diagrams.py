"""The states of the grid that a report draws."""

from typing import Any

from gridmend.display.drawing.diagram import drawn_as, picture
from gridmend.grid.state import GridState
from gridmend.report.events import Event
from gridmend.report.order import Line
from gridmend.report.record import Restoration


def before_and_after(record: Restoration, event: Event) -> list[dict[str, Any]]:
    """Once protection has acted, and at the end of the restoration."""
    tripped = event.steps_before_commands
    return [
        _diagram(record, event.record.states[tripped], event.lines[:tripped]),
        _diagram(record, event.state, event.lines[tripped : event.steps]),
    ]


def at_the_end(record: Restoration, last: Event | None) -> dict[str, Any]:
    return _diagram(record, record.states[-1].at(record.end_s), last.lines[last.steps :] if last else [])


def picture_changes(record: Restoration, lines: list[Line]) -> list[dict[str, Any]]:
    """What each line changes in the picture. Whole pictures would make the page of a long order too large."""
    changes, before = [], picture(GridState.normal(record.network))
    for line in lines:
        after = _picture(record, line.state.at(line.entry.step.at_s))
        fed = {section: name for section, name in enumerate(after["fed"]) if name != before["fed"][section]}
        changes.append({key: value for key, value in after.items() if value != before[key]} | {"fed": fed})
        before = after
    return changes


def _picture(record: Restoration, state: GridState) -> dict[str, Any]:
    """A journal knows a fault only by its sections, so its states do not hold it."""
    located = (fault for fault in record.faults if record.origin == "field" and fault.is_on(state.at_s))
    return picture(state, {section for fault in located for section in fault.sections})


def _diagram(record: Restoration, state: GridState, lines: list[Line]) -> dict[str, Any]:
    """Each device that moved is labelled with its steps. Load switches are not: there may be hundreds."""
    said: dict[str, list[str]] = {}
    for line in lines:
        step = line.entry.step
        if (line.number or step.action == "trip") and not step.device.startswith("LoadSwitch."):
            said.setdefault(drawn_as(record.network, step.device), []).append(str(line.number or "tripped"))
    notes = [{"device": device, "text": ", ".join(words[-3:]), "pill": "step"} for device, words in said.items()]
    return {"picture": _picture(record, state), "notes": notes}
