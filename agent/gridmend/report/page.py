"""The report's page."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

from gridmend.display.drawing.diagram import geometry
from gridmend.display.pages import write_page
from gridmend.report import story
from gridmend.report.record import GridFigures, Restoration
from gridmend.report.reliability import Assumptions, compare
from gridmend.report.timeline import TimelinePoint

MOST_MOMENTS = 1500  # on the page; the CSV has them all


def write_report_page(
    path: Path, record: Restoration, lines: list[story.Line], moments: list[TimelinePoint], assumed: Assumptions
) -> Path:
    network, restored = record.network, record.states[story.restored_count(record)]
    diagrams = story.diagrams(record)
    commands = [line for line in lines if line.number]
    data = {
        "grid": geometry(network),
        "diagrams": diagrams,
        "limits": network.case.limits.model_dump(),
        "logarithmic": _is_front_loaded(record, moments),
        "moments": [_moment(moment, record.begin_s) for moment in _thinned(moments) if moment.at_s >= record.begin_s],
        "steps": [
            {"number": line.number, "planned": _plain(line.entry.planned), "measured": _plain(line.measured)}
            for line in commands
        ],
    }
    return write_page(
        path,
        "report",
        data=data,
        record=record,
        case=network.case,
        date=story.date(record.begin_s),
        lines=lines,
        commands=commands,
        diagrams=diagrams,
        restored=restored,
        blinked_kw=float(network.load_kw[restored.blinked & ~restored.outaged].sum()),
        plan=story.last_plan(record),
        timings=story.timings(record),
        flows=_flows(commands),
        reliability=compare(record, assumed),
        assumed=assumed,
    )


def _is_front_loaded(record: Restoration, moments: list[TimelinePoint]) -> bool:
    """Whether the switching begins at once and the rest is a long tail, which a logarithmic axis shows best."""
    first_command = [entry for entry in record.entries if entry.by_agent][:1]
    marks = [*first_command, *(entry for entry in record.entries if not entry.step.is_command)]
    return moments[-1].at_s > record.begin_s + 600 and all(entry.step.at_s < record.begin_s + 120 for entry in marks)


def _flows(commands: list[story.Line]) -> list[dict[str, Any]]:
    """For each feeder, the step at which the measured flow was farthest from the plan."""
    pairs = [
        {"feeder": name, "step": line.number, "planned": kw, "measured": line.measured.feeder_kw[name]}
        for line in commands
        if line.entry.planned and line.measured
        for name, kw in line.entry.planned.feeder_kw.items()
        if name in line.measured.feeder_kw
    ]
    worst: dict[Any, dict[str, Any]] = {}
    for pair in pairs:
        worst[pair["feeder"]] = max(
            pair, worst.get(pair["feeder"], pair), key=lambda p: abs(p["measured"] - p["planned"])
        )
    return list(worst.values())


def _thinned(moments: list[TimelinePoint]) -> list[TimelinePoint]:
    """Every moment at which load dropped or came back, and evenly spaced ones between."""
    stride = len(moments) // MOST_MOMENTS + 1
    return [
        moment
        for index, moment in enumerate(moments)
        if index % stride == 0 or index == len(moments) - 1 or moment.served_kw != moments[index - 1].served_kw
    ]


def _moment(moment: TimelinePoint, begin_s: float) -> dict[str, Any]:
    return asdict(moment) | {"at_s": moment.at_s - begin_s}


def _plain(reading: GridFigures | None) -> dict[str, Any] | None:
    return asdict(reading) if reading else None
