"""`gridmend check`."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from logging.handlers import BufferingHandler
from pathlib import Path
from sys import maxsize
from typing import TYPE_CHECKING, Annotated

import typer

from gridmend.cli.output import chatter_to_stderr, print_json, print_list, print_table, say

if TYPE_CHECKING:
    from gridmend.grid.survey.summary import Survey


def check(
    case: Annotated[Path, typer.Argument(help="A case file, or an OpenDSS master file.")],
    points: Annotated[Path | None, typer.Option(help="Validate this point map (CSV) against the case.")] = None,
    points_template: Annotated[Path | None, typer.Option(help="Write a point map (CSV) to fill in.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Say what a case holds, and what it lacks."""
    with chatter_to_stderr(), _notes_of_loading() as notes:
        from gridmend.bus.pointmap.point_map import read_point_map, write_template
        from gridmend.grid.opendss.power_flow import PowerFlow
        from gridmend.grid.survey.summary import survey

        power_flow = PowerFlow.load(case)
        found = survey(power_flow.normal, power_flow.fault_study)
        point_map = read_point_map(points, power_flow.network) if points else None
        if points_template:
            write_template(power_flow.network, points_template)
    if as_json:
        mapped = point_map and {"points": len(point_map.points), "warnings": point_map.warnings}
        print_json(asdict(found) | {"notes": notes, "point_map": mapped})
        return
    say(str(case), "bold")
    _show(found)
    print_list("While loading the model", notes, most=5)
    if point_map:
        say(f"\n{points} fits the case, with {len(point_map.points):,} points.")
        print_list("Missing from the point map", point_map.warnings, "bold yellow")
    if points_template:
        say(f"\nWrote {points_template}. Fill it in, then check it with --points.")


def _show(found: "Survey") -> None:
    counts = ", ".join(
        f"{name.replace('grid_', 'grid-').replace('_', ' ')} {count:,}" for name, count in found.counts.items() if count
    )
    say(f"{found.load_kw:,.0f} kW of load. Found: {counts}.")
    print_table(
        ("Feeder", ">Sections", ">kW", ">Customers", ">Lowest pu", ">Loading", ">Ties"),
        (
            (
                feeder.head,
                str(feeder.sections),
                f"{feeder.load_kw:,.0f}",
                f"{feeder.customers:,}",
                "" if feeder.v_min_pu is None else f"{feeder.v_min_pu:.3f}",
                f"{feeder.max_loading:.0%}",
                str(feeder.ties),
            )
            for feeder in found.feeders
        ),
    )
    print_table(
        ("Tie", ">Phases", "From feeder", "To feeder"),
        (
            (tie.name + " (locked)" * tie.locked, str(tie.phases), *(end or "no supply" for end in tie.feeders))
            for tie in found.ties
        ),
    )
    print_table(
        ("Grid-forming generator", "Bus", ">kW", ">kvar"),
        ((unit.name, unit.bus, f"{unit.kw:,.0f}", f"{unit.kvar:,.0f}") for unit in found.generators),
    )
    if not found.exceeded:
        say("\nNo limit is exceeded in the normal state.")
    print_list("Limits already exceeded (a plan makes them no worse)", found.exceeded, "bold yellow")
    print_list("Missing or doubtful", found.warnings, "bold yellow", most=maxsize)
    print_list("Never checked", found.unchecked, most=maxsize)


@contextmanager
def _notes_of_loading() -> Iterator[list[str]]:
    """What the reader skipped or worked out for itself. The list is filled when the block ends."""
    logger, handler, notes = logging.getLogger("gridmend"), BufferingHandler(maxsize), list[str]()
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        yield notes
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
        notes += (record.getMessage() for record in handler.buffer)
