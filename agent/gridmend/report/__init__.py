"""The report of an event: `report.html`, with `switching.csv`, `series.csv` and `events.csv` beside it."""

from pathlib import Path

from gridmend.grid.forecast.forecast import Forecast
from gridmend.grid.opendss.power_flow import PowerFlow
from gridmend.planning.plan import Plan
from gridmend.report.from_plan import plan_record
from gridmend.report.from_run import run_record
from gridmend.report.order import switching_order
from gridmend.report.page import write_report_page
from gridmend.report.record import Restoration
from gridmend.report.reliability import Assumptions
from gridmend.report.tables import write_events, write_series, write_switching
from gridmend.report.timeline import timeline


def write_report(record: Restoration, folder: Path, assumed: Assumptions | None = None) -> Path:
    lines, moments = switching_order(record), timeline(record)
    write_switching(folder / "switching.csv", record, lines)
    write_series(folder / "series.csv", record, moments)
    write_events(folder / "events.csv", record)
    return write_report_page(folder / "report.html", record, lines, moments, assumed or Assumptions())


def write_run_report(case: Path, folder: Path) -> Path:
    """The report of the co-simulation whose output is in this folder."""
    return write_report(run_record(PowerFlow.load(case).network, folder), folder)


def write_predicted(power_flow: PowerFlow, plan: Plan, folder: Path, forecast: Forecast | None = None) -> Path:
    """The report that a plan would give if the grid were the model."""
    return write_report(plan_record(power_flow, plan, forecast), folder)
