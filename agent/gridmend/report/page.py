"""The report's page."""

from pathlib import Path
from typing import Any

from gridmend.display.drawing.diagram import drawn_as, geometry
from gridmend.display.pages import write_page
from gridmend.report.diagrams import at_the_end, before_and_after, picture_changes
from gridmend.report.events import durations_s, events, why_out
from gridmend.report.order import Line, excesses
from gridmend.report.record import GridFigures, Load, Restoration, load_out
from gridmend.report.reliability import Assumptions, compare
from gridmend.report.timeline import TimelinePoint

MOST_MOMENTS = 1500  # on the page; the CSV has them all
MOST_CHANGES = 500  # of the latest in the sequence of events; the CSV has them all
MOST_DRAWN = 6  # of the latest events


def write_report_page(
    path: Path, record: Restoration, lines: list[Line], moments: list[TimelinePoint], assumed: Assumptions
) -> Path:
    network, every_event = record.network, events(record, lines)
    drawn, last = every_event[-MOST_DRAWN:], every_event[-1] if every_event else None
    has_sequel = last is None or last.steps < len(last.lines)  # the last diagram of an event is not the end
    diagrams = [diagram for event in drawn for diagram in before_and_after(record, event)]
    commands = [line for line in lines if line.number]
    shown = [moment for moment in moments if moment.at_s >= record.begin_s]
    data = {
        "grid": geometry(network),
        "diagrams": [*diagrams, at_the_end(record, last)] if has_sequel else diagrams,
        "limits": network.case.limits.model_dump(),
        "logarithmic": _is_front_loaded(record, moments),
        "clock": {"offset_s": record.clock.chart_offset_s(record.begin_s), "is_time_of_day": bool(record.clock.day)},
        "moments": [_moment(moment) for moment in _thinned(shown)],
        "lines": [
            _line(record, line) | {"change": change}
            for line, change in zip(lines, picture_changes(record, lines), strict=True)
        ],
    }
    return write_page(
        path,
        "report",
        data=data,
        record=record,
        case=network.case,
        clock=record.clock,
        events=every_event,
        drawn=drawn,
        has_sequel=has_sequel,
        out_at_end=load_out(record.states[-1]),
        why_at_end=why_out(last.record if last else record),
        reclosings=[(each, Load.of(network, record.dropped_by(each))) for each in record.reclosings],
        coldest=max(shown, key=_cold_kw),
        most_out=max(shown, key=lambda moment: moment.out).out,
        lines=lines,
        commands=commands,
        sequence=record.sequence[-MOST_CHANGES:],
        excesses=excesses(lines),
        durations_s=durations_s(record),
        flows=_flows(commands),
        reliability=compare(record, assumed),
        assumed=assumed,
    )


def _is_front_loaded(record: Restoration, moments: list[TimelinePoint]) -> bool:
    """Whether the switching begins at once and the rest is a long tail, which a logarithmic axis shows best."""
    first_command = [entry for entry in record.entries if entry.by_agent][:1]
    marks = [*first_command, *(entry for entry in record.entries if not entry.step.is_command)]
    return moments[-1].at_s > record.begin_s + 600 and all(entry.step.at_s < record.begin_s + 120 for entry in marks)


def _flows(commands: list[Line]) -> list[dict[str, Any]]:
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


def _cold_kw(moment: TimelinePoint) -> float:
    return sum(moment.cold_kw.values())


def _thinned(moments: list[TimelinePoint]) -> list[TimelinePoint]:
    """The moments on both sides of each change in the load served, and evenly spaced ones between."""
    stride, last = len(moments) // MOST_MOMENTS + 1, len(moments) - 1
    return [
        moment
        for index, moment in enumerate(moments)
        if index % stride == 0
        or index == last
        or not moments[index - 1].served == moment.served == moments[index + 1].served
    ]


def _moment(moment: TimelinePoint) -> dict[str, Any]:
    return {
        "at_s": moment.at_s,
        "out_kw": moment.out.kw,
        "picked_up_kw": moment.picked_up_kw,
        "cold_kw": moment.cold_kw,
        "feeder_kw": dict(moment.reading.feeder_kw) if moment.reading else None,
    }


def _line(record: Restoration, line: Line) -> dict[str, Any]:
    step = line.entry.step
    return {
        "number": line.number,
        "at_s": step.at_s,
        "time": record.clock.both(step.at_s),
        "text": f"{line.operation}{' failed' * line.failed}",
        "action": "failed" if line.failed else step.action,
        "device": drawn_as(record.network, step.device),
        "restored": line.restored,
        "out": line.out,
        "planned": _plain(line.entry.planned),
        "measured": _plain(line.measured),
    }


def _plain(reading: GridFigures | None) -> dict[str, Any] | None:
    return {"v_min_pu": reading.v_min_pu, "max_loading": reading.max_loading} if reading else None
