"""`gridmend agent`: the restoration agent, as a process that joins a broker."""

from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import typer

from gridmend.cli import EXIT_BAD_INPUT
from gridmend.cli import bus_options as options
from gridmend.cli.bus_options import Bus, Mode
from gridmend.errors import InputError


def _seconds(meaning: str, least: float = 0.0) -> object:
    return options.seconds(meaning, least, "Timing, in the field's seconds")


def agent(
    case: options.CaseArgument,
    mode: options.ModeOption = Mode.ADVISORY,
    bus: options.BusOption = Bus.MQTT,
    broker: options.JoinedBrokerOption = None,
    area: options.AreaOption = options.DEFAULT_AREA,
    journal: Annotated[
        Path | None,
        typer.Option(metavar="FILE", show_default="gridmend-AREA.sqlite", help="The journal to write, or go on from."),
    ] = None,
    no_journal: Annotated[bool, typer.Option("--no-journal", help="Keep no journal. For simulations.")] = False,
    journal_days: Annotated[
        float | None, typer.Option(min=0.001, max=1e6, metavar="N", help="Prune entries that are older than this.")
    ] = None,
    journal_mb: Annotated[
        float | None, typer.Option(min=0.1, max=1e9, metavar="N", show_default="1000", help="Prune down to this size.")
    ] = None,
    points: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A point map, for a field with its own topics, keys or RTUs.")
    ] = None,
    margin: options.MarginOption = None,
    normal: Annotated[bool, typer.Option(help="Return the grid to normal after a repair.")] = True,
    auto_for_s: Annotated[float | None, _seconds("Fall back from auto to advisory this long after a fault.")] = None,
    lease_s: Annotated[float | None, _seconds("Listen this long for another agent before acting.")] = None,
    stale_s: Annotated[float | None, _seconds("Distrust telemetry that is older than this.", 0.1)] = None,
    confirm_s: Annotated[float | None, _seconds("Count a device that has not moved by then as stuck.", 0.1)] = None,
    expire_s: Annotated[float | None, _seconds("Have the field refuse a command older than this.", 0.1)] = None,
    travel_s: Annotated[float | None, _seconds("Wait this long for a device that says it is moving.", 0.1)] = None,
    reclose_s: Annotated[float | None, _seconds("Count a recloser that stays open so long as locked out.")] = None,
    settle_s: Annotated[float | None, _seconds("Wait this long after a trip for late fault flags.")] = None,
    helics_config: options.HelicsConfigOption = None,
    helics_broker: options.HelicsBrokerOption = None,
    join_s: options.JoinOption = 60.0,
    timeout_s: options.TimeoutOption = 20.0,
    solve_delay: options.SolveDelayOption = None,
    until_s: options.UntilOption = None,
    metrics_port: options.MetricsPortOption = None,
    metrics_host: options.MetricsHostOption = "127.0.0.1",
) -> None:
    """Watch a grid over a bus, and isolate and restore after each fault."""
    from gridmend.runtime.lifetime import EXIT_FAILED, RunError, Shutdown, leave

    shutdown = Shutdown()
    helics, metrics = (helics_config, helics_broker, join_s, timeout_s), (metrics_host, metrics_port)
    joining = options.choose_bus(bus, broker, area, helics, metrics)
    options.only_for_helics(bus, solve_delay=solve_delay, until_s=until_s)
    delay = options.read_solve_delay(solve_delay)
    if bus.is_polled and not points:
        raise InputError(f"--bus {bus} needs --points, a map with its addresses.")
    if journal and no_journal:
        raise InputError("Give --journal or --no-journal, not both.")

    from gridmend.bus.transport import serve
    from gridmend.control.journal.store import Retention
    from gridmend.control.settings import Settings
    from gridmend.runtime.logs import start_logging
    from gridmend.runtime.metrics import Monitor
    from gridmend.service.assembly import assemble

    if bus is Bus.HELICS:  # a federation has one endpoint for an area's agent, so there can be no other
        lease_s = lease_s or 0.0
    timing = {"lease_s": lease_s, "stale_s": stale_s, "confirm_s": confirm_s, "settle_s": settle_s}
    timing |= {"expire_s": expire_s, "travel_s": travel_s, "reclose_s": reclose_s}
    given = {name: value for name, value in timing.items() if value is not None}
    settings = Settings(mode=mode.value, margin=margin, normal=normal, auto_for_s=auto_for_s, **given)
    journal = None if no_journal else journal or Path(f"gridmend-{area}.sqlite")
    start_logging("agent")
    monitor = Monitor()
    try:
        with ExitStack() as stack:
            stack.enter_context(monitor.serving(metrics_host, metrics_port))
            running = stack.enter_context(
                assemble(case, settings, journal, Retention(journal_days, journal_mb), points)
            )
            monitor.readings.append(running.readings)
            monitor.checks.append(running.problem)
            if running.point_map and running.point_map.rtus:
                if bus is Bus.HELICS:
                    raise InputError(f"{points}: DNP3 and Modbus run on the wall clock, and so not with --bus helics.")
                from gridmend.bus.rtu.agent_transport import join as join_rtus

                serve(running, join_rtus(running, running.point_map, joining, shutdown, monitor))
            elif bus is Bus.HELICS:
                from gridmend.bus.helics.agent_transport import join as join_helics

                serve(running, join_helics(running, joining, shutdown, monitor, delay, until_s))
            else:
                from gridmend.bus.mqtt.agent_transport import join as join_mqtt

                serve(running, join_mqtt(running, joining, shutdown, monitor))
    except RunError as error:
        leave(EXIT_FAILED, str(error))
    except InputError as error:
        if bus is Bus.HELICS:  # a thread may still be inside HELICS, trying to join
            leave(EXIT_BAD_INPUT, str(error))
        raise
    leave()
