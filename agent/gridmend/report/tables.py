"""The switching order, the time series and the sequence of events, as CSV."""

from dataclasses import asdict
from pathlib import Path

from gridmend.display.drawing.diagram import feeders
from gridmend.display.spreadsheet import write_csv
from gridmend.report.order import Line
from gridmend.report.record import GridFigures, Restoration
from gridmend.report.timeline import TimelinePoint

FIGURES = ("v_min_pu", "max_loading", "most_loaded")


def write_switching(path: Path, record: Restoration, lines: list[Line]) -> None:
    columns = [
        "step",
        "at_s",
        "action",
        "device",
        "value",
        "purpose",
        "outcome",
        "approver",
        "confirm_s",
        "restored_kw",
    ]
    columns += [f"{kind}_{figure}" for figure in FIGURES for kind in ("planned", "measured")]
    columns += ["restored_customers", "out_kw", "out_customers", "time_of_day"]
    rows = (
        {
            "step": line.number,
            **line.entry.step.to_dict(),
            "purpose": line.entry.purpose,
            "outcome": "failed" if line.failed else "planned" if record.origin == "predicted" else "done",
            "approver": line.entry.approver,
            "confirm_s": line.entry.confirm_s,
            "restored_kw": line.restored.kw,
            "restored_customers": line.restored.customers,
            "out_kw": line.out.kw,
            "out_customers": line.out.customers,
            "time_of_day": record.clock.time_of_day(line.entry.step.at_s),
            **_figures(line.entry.planned, "planned_"),
            **_figures(line.measured, "measured_"),
        }
        for line in lines
    )
    write_csv(path, columns, rows)


def write_series(path: Path, record: Restoration, moments: list[TimelinePoint]) -> None:
    names = feeders(record.network)
    columns = ["at_s", "basis", "served_kw", "out_kw", "restored_kw", "cold_kw", *FIGURES]
    columns += [f"{name} {figure}" for name in names for figure in ("kw", "picked_up_kw", "cold_kw")]
    columns += ["served_customers", "out_customers", "restored_customers", "time_of_day"]

    def row(moment: TimelinePoint) -> dict[str, object]:
        reading = moment.reading or GridFigures()
        cells: dict[str, object] = {
            "at_s": moment.at_s,
            "time_of_day": record.clock.time_of_day(moment.at_s),
            "basis": "projected" if moment.is_projected else record.origin,
            "cold_kw": sum(moment.cold_kw.values(), 0.0),
            **_figures(reading),
        }
        for kind, load in (("served", moment.served), ("out", moment.out), ("restored", moment.restored)):
            cells |= {f"{kind}_kw": load.kw, f"{kind}_customers": load.customers}
        for name in names:
            cells[f"{name} kw"] = reading.feeder_kw.get(name)
            cells[f"{name} picked_up_kw"] = moment.picked_up_kw.get(name, 0.0)
            cells[f"{name} cold_kw"] = moment.cold_kw.get(name, 0.0)
        return cells

    write_csv(path, columns, map(row, moments))


def write_events(path: Path, record: Restoration) -> None:
    columns = ["at_s", "in_a_gap", "heard_s", "stamp_s", "device", "point", "value", "text", "time_of_day"]
    rows = (
        {
            **asdict(change),
            "in_a_gap": int(change.in_a_gap),
            "value": int(change.value) if isinstance(change.value, bool) else change.value,
            "text": change.text,
            "time_of_day": "" if change.at_s is None else record.clock.time_of_day(change.at_s, exact=True),
        }
        for change in record.sequence
    )
    write_csv(path, columns, rows)


def _figures(reading: GridFigures | None, prefix: str = "") -> dict[str, object]:
    return {prefix + figure: getattr(reading, figure) for figure in FIGURES} if reading else {}
