"""`gridmend cosim`: a scenario from start to end, with nothing else to set up."""

from contextlib import nullcontext
from pathlib import Path
from typing import Annotated, Any

import typer

from gridmend.cli import bus_options as options
from gridmend.cli.bus_options import Bus, Mode
from gridmend.errors import InputError, printable

POLLED_SPEED = 10.0

ConsoleOption = Annotated[
    bool, typer.Option("--console", help="Serve the operator's console, in real time, until Ctrl-C.")
]
ConsolePortOption = Annotated[int, typer.Option(min=0, max=65535, show_default="a free one", help="Its port.")]


def cosim(
    case: options.CaseArgument,
    scenario: Annotated[Path, typer.Argument(metavar="SCENARIO", help="What happens.", show_default=False)],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the run's files.", show_default=False)],
    bus: options.BusOption = Bus.MQTT,
    mode: options.ModeOption = Mode.AUTO,
    margin: options.MarginOption = None,
    speed: options.SpeedOption = None,
    scan_s: options.ScanOption = None,
    until_s: options.UntilOption = None,
    at: options.AtOption = None,
    solve_delay: options.SolveDelayOption = None,
    console: ConsoleOption = False,
    console_port: ConsolePortOption = 0,
) -> None:
    """Run a broker, the simulator and the agent on a scenario, and write what was done."""
    from gridmend.cli.cosimulation import EXIT_INTERRUPTED, Setup, console_for, cosimulation
    from gridmend.runtime.launch import SimulatorLaunch

    options.only_for_helics(bus, solve_delay=solve_delay)
    speed = usual_speed(speed, bus, console)
    if options.read_solve_delay(solve_delay) == "live" and not speed:
        raise InputError("--solve-delay live needs --speed.")
    check_mode(mode, speed)
    ends = not console and mode is not Mode.ADVISORY  # an agent that waits for approval is idle
    launch = SimulatorLaunch(
        case=case, scenario=scenario, at=at, speed=speed, scan_s=scan_s, until_s=until_s, ends_when_idle=ends
    )
    agent_options = [f"--mode={mode}"] + ([] if margin is None else [f"--margin={margin}"])
    if bus is Bus.HELICS:
        agent_options.append(f"--solve-delay={solve_delay or ('live' if speed else 0)}")
    with cosimulation(Setup(launch, out, bus, agent_options, watched=bool(speed))) as run:
        with console_for(run, case, console_port) if console else nullcontext():
            if speed and not console:
                print(f"To inject, approve or watch, give --broker {run.broker.url}", flush=True)
            is_complete = run.run()
        if summary := run.summary:
            print(describe(summary), *run.still_out(), sep="\n")
            print(run.write_report())
            run.check_planner()
    if not is_complete and ends:
        raise typer.Exit(EXIT_INTERRUPTED)


def usual_speed(speed: float | None, bus: Bus, console: bool) -> float | None:
    """DNP3 and Modbus have no lock step."""
    return speed or (1.0 if console else POLLED_SPEED if bus.is_polled else None)


def check_mode(mode: Mode, speed: float | None) -> None:
    if mode is Mode.ADVISORY and not speed:
        raise InputError("--mode advisory needs --console or --speed, so that an operator has time to approve.")


def describe(summary: dict[str, Any]) -> str:
    customers = f"{summary['restored_customers']:,} of {summary['outage_customers']:,} customers"
    lines = [
        f"Restored {summary['restored_kw']:,.1f} kW of the {summary['outage_kw']:,.1f} kW that was interrupted "
        f"({customers}).",
        f"Simulated {summary['simulated_s']:,.0f} s in {summary['wall_s']:,.1f} s.",
    ]
    if faults := summary.get("live_faults"):
        lines.append(printable(f"Still energized, as no relay sees it: the fault on {', '.join(faults)}."))
    if pacing := summary.get("pacing"):
        jitter = pacing["jitter_ms"]
        lines.append(
            f"{pacing['overruns']:,} of {pacing['scans']:,} scans overran. "
            f"Jitter: median {jitter['median']:g} ms, 99th percentile {jitter['p99']:g} ms, worst {jitter['max']:g} ms."
        )
    return "\n".join(lines)
