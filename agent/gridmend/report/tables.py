"""The switching order and the time series, as CSV."""

from pathlib import Path

from gridmend.display.drawing.diagram import feeders
from gridmend.display.spreadsheet import write_csv
from gridmend.report.record import GridFigures, Restoration
from gridmend.report.story import Line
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
    rows = (
        {
            "step": line.number,
            **line.entry.step.to_dict(),
            "purpose": line.entry.purpose,
            "outcome": "failed" if line.failed else "planned" if record.origin == "predicted" else "done",
            "approver": line.entry.approver,
            "confirm_s": line.entry.confirm_s,
            "restored_kw": line.state.restored_kw,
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

    def row(moment: TimelinePoint) -> dict[str, object]:
        reading = moment.reading or GridFigures()
        cells: dict[str, object] = {
            **{column: getattr(moment, column) for column in ("at_s", "served_kw", "out_kw", "restored_kw")},
            "basis": record.origin if moment.at_s <= record.end_s else "projected",
            "cold_kw": sum(moment.cold_kw.values(), 0.0) if reading.cold_kw is None else reading.cold_kw,
            **_figures(reading),
        }
        for name in names:
            cells[f"{name} kw"] = reading.feeder_kw.get(name)
            cells[f"{name} picked_up_kw"] = moment.picked_up_kw.get(name, 0.0)
            cells[f"{name} cold_kw"] = moment.cold_kw.get(name, 0.0)
        return cells

    write_csv(path, columns, map(row, moments))


def _figures(reading: GridFigures | None, prefix: str = "") -> dict[str, object]:
    return {prefix + figure: getattr(reading, figure) for figure in FIGURES} if reading else {}
