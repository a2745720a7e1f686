"""`gridmend demo`: a fault on the system that Gridmend ships, told as it happens."""

import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import typer

from gridmend.cli import bus_options as options
from gridmend.cli.bus_options import Bus, Mode
from gridmend.cli.commands.loop.cosim import ConsoleOption, ConsolePortOption, check_mode, describe, usual_speed

STORY_SPEED = 300.0
SCAN_S = 15.0
LINGER_S = 720.0  # after the last command, to watch the cold load decay


def demo(
    console: ConsoleOption = False,
    console_port: ConsolePortOption = 0,
    mode: options.ModeOption = Mode.AUTO,
    bus: options.BusOption = Bus.MQTT,
    speed: options.SpeedOption = None,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Keep the run's files and its report here.")] = None,
) -> None:
    """Watch a fault on a four-feeder system being located, isolated and restored."""
    from rich.console import Console

    from gridmend.bus.mqtt.client import OperatorClient
    from gridmend.cli.cosimulation import EXIT_INTERRUPTED, POLL_S, Setup, console_for, cosimulation
    from gridmend.cli.story import Story
    from gridmend.demo import CASE, SCENARIO
    from gridmend.runtime.launch import SimulatorLaunch

    speed = usual_speed(speed, bus, console)
    check_mode(mode, speed)
    ends = not console and mode is not Mode.ADVISORY
    pace = {"speed": speed} if speed else {"story_speed": STORY_SPEED, "linger_s": LINGER_S, "scan_s": SCAN_S}
    launch = SimulatorLaunch.model_validate({"case": CASE, "scenario": SCENARIO, "ends_when_idle": ends} | pace)
    agent_options = [f"--mode={mode}"] + (["--solve-delay=live"] if speed and bus is Bus.HELICS else [])
    terminal = Console(highlight=False)
    terminal.print("[bold]Gridmend demo.[/] The agent sees only what SCADA would. Times are simulated.\n")
    with ExitStack() as stack:
        folder = out or Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="gridmend-demo-")))
        run = stack.enter_context(cosimulation(Setup(launch, folder, bus, agent_options, watched=True)))
        if console:
            stack.enter_context(console_for(run, CASE, console_port))
        elif speed:
            print(f"To inject, approve or watch, give --broker {run.broker.url}", flush=True)
        with OperatorClient(run.broker, options.DEFAULT_AREA) as client, Story(terminal) as story:

            def listen(for_s: float) -> None:
                time.sleep(for_s)
                story.tell(client.receive(0))

            is_complete = run.run(listen)
            listen(POLL_S)
            while is_complete and story.is_behind:
                listen(POLL_S)
        if summary := run.summary:
            print(f"\n{describe(summary)}")
            print(run.write_report() if out else "For a report, add --out DIR. To operate it yourself, add --console.")
            run.check_planner()
    if not is_complete and ends:
        raise typer.Exit(EXIT_INTERRUPTED)
