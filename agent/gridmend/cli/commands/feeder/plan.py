"""`gridmend plan`."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from gridmend.cli.bus_options import AtOption
from gridmend.cli.output import chatter_to_stderr, print_json, print_list, print_table, say
from gridmend.errors import InputError, load_in_words, printable

if TYPE_CHECKING:
    from gridmend.grid.case import Planning
    from gridmend.planning.plan import Plan


def _override(meaning: str) -> Any:
    return typer.Option(help=meaning, rich_help_panel="In place of the case's planning table")


def plan(
    case: Annotated[Path, typer.Argument(help="A case file, or an OpenDSS master file.")],
    fault: Annotated[list[str], typer.Option(help="A faulted line or transformer, as Line.x. Repeat for more.")],
    outage_s: Annotated[float, typer.Option(help="Seconds from the fault to the first command.")] = 0.0,
    at: AtOption = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
    report: Annotated[Path | None, typer.Option(help="Write the predicted report in this folder.")] = None,
    operation_kw: Annotated[float | None, _override("The load that one more operation must restore.")] = None,
    blink_price: Annotated[float | None, _override("The restored kW that one blinked kW costs.")] = None,
    margin: Annotated[float | None, _override("Plan as if each pickup drew this much more: 0.25 is 25%.")] = None,
    gap: Annotated[float | None, _override("Stop this near the best possible load: 0.005 is 0.5%.")] = None,
    effort: Annotated[float | None, _override("Search this many times as long before settling.")] = None,
    deadline_s: Annotated[float | None, _override("Then return the best verified plan.")] = None,
    horizon_s: Annotated[float | None, _override("The longest wait for cold load to decay.")] = None,
) -> None:
    """Plan isolation and restoration for one or more faults, and print the switching order."""
    if not 0 <= outage_s < math.inf:
        raise InputError(f"--outage-s: must be 0 or more seconds, not {outage_s:g}.")
    with chatter_to_stderr():
        from gridmend.grid.case import read_case
        from gridmend.grid.forecast.forecast import Forecast
        from gridmend.grid.opendss.power_flow import PowerFlow
        from gridmend.grid.survey.doubts import about_settings_and_shapes
        from gridmend.planning.plan import pole_by_pole
        from gridmend.planning.planner import Planner

        settings = read_case(case)
        options = _options(
            settings.planning,
            operation_kw=operation_kw,
            blink_price=blink_price,
            margin=margin,
            gap=gap,
            effort=effort,
            deadline_s=deadline_s,
            horizon_s=horizon_s,
        )
        power_flow = PowerFlow.load(settings)
        forecast = Forecast.of(power_flow.network, at, "--at")
        for warning in about_settings_and_shapes(power_flow.network):
            print(printable(f"Warning: {warning}"))
        result = Planner(power_flow).plan_faults(fault, outage_s, options, forecast=forecast)
        if report:
            from gridmend.report import write_predicted

            print(f"Wrote {write_predicted(power_flow, result, report, forecast)}")
    result = pole_by_pole(result, power_flow.network)
    print_json(result.to_dict()) if as_json else _show(result)


def _options(of_case: "Planning", **flags: float | None) -> "Planning":
    from gridmend.files import validate

    given = {name: value for name, value in flags.items() if value is not None}
    return validate("command line", type(of_case), of_case.model_dump() | given)


def _show(plan: "Plan") -> None:
    faults, trips = ([step.device for step in plan.steps if step.action == kind] for kind in ("fault", "trip"))
    say(f"Fault on {', '.join(faults)}.", "bold")
    outage = load_in_words(plan.outage_kw, plan.outage_customers)
    say(f"Tripped: {', '.join(trips) or 'nothing'}. Out of supply: {outage}.")
    commands = [
        row for row in zip(plan.steps, plan.purposes, plan.verdict.predictions, strict=True) if row[0].is_command
    ]
    print_table(
        (">Step", ">Time", "Command", "Purpose", ">Restored\nkW", ">Cold\nkW", ">Lowest\npu", ">Highest\nloading"),
        (
            (
                str(number),
                _clock(step.at_s),
                str(step),
                purpose,
                f"{flow.restored_kw:,.0f}",
                f"{flow.cold_kw:,.0f}",
                f"{flow.v_min_pu:.3f}",
                f"{flow.max_loading:.0%}",
            )
            for number, (step, purpose, flow) in enumerate(commands, start=1)
        ),
    )
    operations = f"{plan.operations} operation{'s' * (plan.operations != 1)} after isolation"
    customers = f"{plan.restored_customers:,} of {plan.outage_customers:,} customers"
    say(f"\nRestored: {plan.restored_kw:,.0f} of {plan.outage_kw:,.0f} kW ({customers}), in {operations}.", "bold")
    if plan.blinked_kw:
        say(f"Briefly interrupted for a transfer: {load_in_words(plan.blinked_kw, plan.blinked_customers)}.")
    for part in plan.unserved:
        say(f"Not restored: {part.text}")
    for warning in plan.warnings:
        say(f"Warning: {warning}", "yellow")
    if plan.timed_out:
        say("The deadline passed before the search had ended.", "yellow")
    if plan.gap:
        say(
            f"Of the weighted load that a path reaches, {plan.gap:.1%} stays out. "
            f"The linear model estimates that the best plan is within {plan.estimated_gap:.1%} of this one."
        )
    if plan.verdict.ok:
        settled = plan.verdict.settled
        busiest = f", and {settled.most_loaded} at {settled.max_loading:.0%}" * bool(settled.most_loaded)
        say(f"Once cold load has decayed: {settled.v_min_pu:.3f} to {settled.v_max_pu:.3f} pu{busiest}.")
        say(f"Every step was verified in AC. Planned in {plan.plan_s:.2f} s.")
    if plan.holds:
        say(plan.holds.text, "yellow" if plan.holds.limit else "")
    print_list("Checked:", plan.checked)
    print_list("Not checked:", plan.unchecked)
    print_list("NOT VERIFIED. This order breaks these rules:", plan.verdict.broken, "bold red")


def _clock(at_s: float) -> str:
    minutes, seconds = divmod(math.ceil(at_s), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
