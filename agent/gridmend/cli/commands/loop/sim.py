"""`gridmend sim`: the simulated field, as a process that joins a broker."""

import os
import signal
import subprocess
from pathlib import Path
from typing import Annotated

import typer

from gridmend.cli import bus_options as options
from gridmend.cli.bus_options import Bus
from gridmend.errors import InputError

LOOPBACK = "127.0.0.1"
PORTS = {Bus.DNP3: 20000, Bus.MODBUS: 5020}  # Modbus's own, 502, is only for root
_RTU = "DNP3 and Modbus"


def sim(
    case: options.CaseArgument,
    scenario: Annotated[
        Path | None,
        typer.Argument(
            metavar="[SCENARIO]", help="What happens. Without it, the simulator waits in real time for injections."
        ),
    ] = None,
    bus: options.BusOption = Bus.MQTT,
    broker: options.JoinedBrokerOption = None,
    area: options.AreaOption = options.DEFAULT_AREA,
    speed: options.SpeedOption = None,
    scan_s: options.ScanOption = None,
    until_s: options.UntilOption = None,
    at: options.AtOption = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Write the run's JSON files here, and any point list and point map."),
    ] = None,
    state: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Keep the grid's state here, and go on from it after a restart.")
    ] = None,
    helics_config: options.HelicsConfigOption = None,
    helics_broker: options.HelicsBrokerOption = None,
    join_s: options.JoinOption = 60.0,
    timeout_s: options.TimeoutOption = 20.0,
    source_voltage: Annotated[
        str | None,
        typer.Option(metavar="KEY", help="Take the source voltage, in pu, from this key.", rich_help_panel="HELICS"),
    ] = None,
    listen: Annotated[
        str | None, typer.Option(metavar="ADDRESS", show_default=LOOPBACK, help="Serve here.", rich_help_panel=_RTU)
    ] = None,
    port: Annotated[
        int | None,
        typer.Option(min=0, max=65535, show_default="20000, or 5020", help="0 is any free one.", rich_help_panel=_RTU),
    ] = None,
    metrics_port: options.MetricsPortOption = None,
    metrics_host: options.MetricsHostOption = "127.0.0.1",
) -> None:
    """Simulate the field. It ends when the agent has nothing left to do, or with --speed when it is stopped."""
    from gridmend.runtime.launch import SimulatorLaunch
    from gridmend.runtime.run_folder import check_writable

    helics, metrics = (helics_config, helics_broker, join_s, timeout_s), (metrics_host, metrics_port)
    joining = options.choose_bus(bus, broker, area, helics, metrics)
    options.only_for_helics(bus, source_voltage=source_voltage)
    if not bus.is_polled and (listen or port is not None):
        raise InputError("--listen and --port need --bus dnp3 or modbus.")
    if out:
        check_writable(out)
    if bus.is_polled or (scenario is None and until_s is None):
        speed = speed or 1.0  # at full speed it would be over before anything could be polled or injected
    command = SimulatorLaunch(
        case=case,
        scenario=scenario,
        at=at,
        joining=joining,
        out=out,
        state=state,
        speed=speed,
        scan_s=scan_s,
        until_s=until_s,
        ends_when_idle=speed is None,
        source_voltage_key=source_voltage,
        listen=listen or LOOPBACK,
        port=PORTS.get(bus, 0) if port is None else port,
    ).command
    if os.name == "posix":  # the simulator takes over this process, and so gets its signals
        os.execv(command[0], command)
    signal.signal(signal.SIGINT, lambda *_: None)  # the simulator gets Ctrl-C too, and needs time to write its files
    raise typer.Exit(subprocess.call(command))
