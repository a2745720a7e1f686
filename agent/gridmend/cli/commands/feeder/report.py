"""`gridmend report`: the report of a field journal, or of a co-simulation again."""

from pathlib import Path
from typing import Annotated

import typer

from gridmend.errors import InputError, printable


def report(
    source: Annotated[
        Path, typer.Argument(metavar="JOURNAL", help="An agent's journal, or the output folder of a co-simulation.")
    ],
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Where to write. By default, beside the journal.")
    ] = None,
    case: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The case file, if it is not where the journal says.")
    ] = None,
    event: Annotated[
        int | None, typer.Option(metavar="N", help="Only this event: 1 is the first, and -1 the last.")
    ] = None,
    repair_s: Annotated[
        float, typer.Option(min=0, max=1e8, help="The time from a fault to its repair, where none is recorded.")
    ] = 14400,
    crew_s: Annotated[float, typer.Option(min=0, max=1e8, help="How much later a crew would have switched.")] = 3600,
) -> None:
    """Write the report of a journal: diagrams, curves, the switching order and reliability indices."""
    import math

    from gridmend.grid.opendss.power_flow import PowerFlow
    from gridmend.report import write_report
    from gridmend.report.from_journal import case_of, journal_record
    from gridmend.report.from_run import EXECUTED, JOURNAL, run_record
    from gridmend.report.reliability import Assumptions

    if math.isnan(repair_s + crew_s):
        raise InputError("--repair-s and --crew-s must be numbers.")
    journal = source / JOURNAL if source.is_dir() else source
    if case is None:
        case = case_of(journal)
        if not case.exists():
            raise InputError(f"{journal}: its case file, {case}, is not there. Name it with --case.")
    network = PowerFlow.load(case).network
    record = run_record(network, source) if (source / EXECUTED).exists() else journal_record(network, journal)
    record = record if event is None else record.event(event)
    page = write_report(record, out or journal.parent, Assumptions(repair_s, crew_s))
    print(printable(f"Wrote {page}, with switching.csv, series.csv and events.csv beside it."))
