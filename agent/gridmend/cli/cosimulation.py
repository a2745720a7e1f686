"""A broker, the simulator and the agent as three processes, for `cosim` and `demo`."""

import json
import signal
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import typer

from gridmend.bus.mqtt.broker import Broker
from gridmend.bus.rtu.extras import require_extra
from gridmend.cli import EXIT_BAD_INPUT
from gridmend.cli.bus_options import DEFAULT_AREA, Bus
from gridmend.errors import InputError, printable
from gridmend.runtime import run_folder
from gridmend.runtime.children import Child
from gridmend.runtime.launch import Joining, SimulatorLaunch
from gridmend.runtime.lifetime import EXIT_FAILED, RunError

EXIT_INTERRUPTED = 130
POLL_S = 0.05
LEAST_EXPIRY_WALL_S = 0.5
POLL_WALL_S = 2.0
PATIENCE_S = 600.0  # HELICS need not watch for deaths here, since this process does


@dataclass(frozen=True)
class Setup:
    launch: SimulatorLaunch
    out: Path
    bus: Bus
    agent_options: Sequence[str]
    watched: bool = False  # somebody listens on MQTT, even if the run is on HELICS


class Cosimulation:
    """Checks the files and starts the brokers. Then join the `broker`, if you wish, and call `run`."""

    def __init__(self, setup: Setup, stack: ExitStack) -> None:
        self._setup, self._stack = setup, stack
        self._brokers: list[Child] = []
        self._is_complete = False
        run_folder.check_writable(setup.out)
        launch = setup.launch.model_copy(update={"out": setup.out, "waits_for_agent": True})
        if setup.bus.is_polled:  # the agent says that it is idle until a poll has shown it the last change
            require_extra(setup.bus.value)
            launch = launch.model_copy(update={"linger_s": POLL_WALL_S * max(launch.speed or 1.0, 2.0)})
        self._simulator = stack.enter_context(Child("simulator", launch.command, speaks=True))
        while (line := self._simulator.read_line()) != "ready":
            if line is None and self._simulator.exit_code == EXIT_BAD_INPUT:
                raise InputError(self._simulator.last_words())
            if line is None and self._simulator.exit_code is not None:
                raise self._simulator.failure()
        if moved_to := stack.enter_context(run_folder.claim(setup.out)):
            warn(f"{setup.out} held files with the names of a run's. They are now in {moved_to}.")
        mqtt = self._start_broker("mqtt", "MQTT broker") if setup.bus is not Bus.HELICS or setup.watched else None
        helics = self._start_broker("helics", "HELICS broker") if setup.bus is Bus.HELICS else None
        self._joining = Joining(
            bus=setup.bus.value, broker=mqtt, helics_broker=helics, join_s=PATIENCE_S, timeout_s=PATIENCE_S
        )

    @property
    def broker(self) -> Broker:
        return Broker.at(self._joining.broker or "", environment={})

    def run(self, meanwhile: Callable[[float], None] | None = None) -> bool:
        """Whether it ran to its end, or else was interrupted. `meanwhile` should take about the given time."""
        simulator, out = self._simulator, self._setup.out
        simulator.write_line(self._joining.model_dump_json())
        while self._setup.bus.is_polled and not (out / run_folder.POINT_MAP).exists():
            if simulator.exit_code is not None:
                raise simulator.failure()
            simulator.wait(POLL_S)
        agent = self._stack.enter_context(Child("agent", self._agent_command(), out / "agent.log"))
        try:
            while simulator.exit_code is None:
                for child in (agent, *self._brokers):
                    # On the other buses they end by themselves, just before the simulator has written its files.
                    if child.exit_code or (child.exit_code == 0 and self._setup.bus is Bus.MQTT):
                        self._blame_the_first(child)
                (meanwhile or simulator.wait)(POLL_S)
            if simulator.exit_code:
                self._blame_the_first(simulator)
        except KeyboardInterrupt:
            return False
        finally:
            simulator.stop()
            agent.stop()
            (out / "simulator.log").write_bytes(simulator.read_log())
        self._is_complete = True
        return True

    @property
    def summary(self) -> dict[str, Any] | None:
        """None if the run was stopped before it began."""
        path = self._setup.out / "summary.json"
        summary = dict(json.loads(path.read_bytes())) if path.exists() else {}
        return summary if summary.get("simulated_s") or self._is_complete else None

    def still_out(self) -> list[str]:
        """The agent's last word on the load that is out, a line for each dead part."""
        from gridmend.control.journal.store import read_journal

        journal = self._setup.out / run_folder.JOURNAL
        told = [entry for entry in (read_journal(journal) if journal.exists() else ()) if entry.kind == "out"]
        return [printable(f"Still out: {part['text']}") for entry in told[-1:] for part in entry.payload["parts"]]

    def check_planner(self) -> None:
        """A run in which the planner failed has not shown what can be restored, however well it ended."""
        from gridmend.control.execution.strategy import PLANNING_FAILED
        from gridmend.control.journal.store import read_journal

        journal = self._setup.out / run_folder.JOURNAL
        notices = (entry for entry in (read_journal(journal) if journal.exists() else ()) if entry.kind == "notice")
        if failures := [entry for entry in notices if entry.payload["text"].startswith(PLANNING_FAILED)]:
            raise RunError("\n".join(f"At {entry.at_s:g} s: {entry.payload['text']}" for entry in failures[:10]))

    def write_report(self) -> str:
        """Returns a line that says where it is."""
        from gridmend.report import write_run_report

        write_run_report(self._setup.launch.case, self._setup.out)
        return printable(f"Report: {self._setup.out / 'report.html'}")

    def _blame_the_first(self, noticed: Child) -> None:
        """One death brings on others. A process that was killed cannot have been following suit."""
        killed = [child for child in (self._simulator, *self._brokers) if (child.exit_code or 0) < 0]
        raise (killed[0] if killed else noticed).failure()

    def _start_broker(self, bus: str, name: str) -> str:
        command = [sys.executable, "-m", "gridmend.bus.embedded", bus]
        broker = self._stack.enter_context(Child(name, command, speaks=True))
        if (address := broker.read_line()) is None:
            raise broker.failure()
        self._brokers.append(broker)
        return address

    def _agent_command(self) -> list[str]:
        setup, joining = self._setup, self._joining
        command = [sys.executable, "-m", "gridmend", "agent", f"--bus={joining.bus}", "--lease-s=0"]
        command += [
            f"--journal={setup.out / run_folder.JOURNAL}",
            f"--join-s={PATIENCE_S}",
            f"--timeout-s={PATIENCE_S}",
        ]
        command += [f"--broker={joining.broker}"] if joining.broker else []
        command += [f"--points={setup.out / run_folder.POINT_MAP}"] if setup.bus.is_polled else []
        command += [f"--helics-broker={joining.helics_broker}"] if joining.helics_broker else []
        command += [f"--{name.replace('_', '-')}={time_s}" for name, time_s in _time_limits(setup.launch).items()]
        return [*command, *setup.agent_options, "--", str(setup.launch.case)]


def _time_limits(launch: SimulatorLaunch) -> dict[str, float]:
    """The agent's limits are in simulated time. In a fast run they must not shrink to less than this machine needs."""
    from gridmend.control.settings import Settings

    usual = Settings()
    stretch = max(1.0, (launch.speed or 0.0) * LEAST_EXPIRY_WALL_S / usual.expire_s)
    stale_s = max(stretch * usual.stale_s, 2 * (launch.scan_s or 0.0))
    return {"expire_s": stretch * usual.expire_s, "confirm_s": stretch * usual.confirm_s, "stale_s": stale_s}


@contextmanager
def cosimulation(setup: Setup) -> Iterator[Cosimulation]:
    """SIGTERM counts as Ctrl-C. A process that fails becomes a message and exit code 1."""
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with ExitStack() as stack:
            yield Cosimulation(setup, stack)
    except RunError as error:
        warn(str(error))
        raise typer.Exit(EXIT_FAILED) from None
    except KeyboardInterrupt:
        raise typer.Exit(EXIT_INTERRUPTED) from None
    finally:
        signal.signal(signal.SIGTERM, before)


@contextmanager
def console_for(run: Cosimulation, case: Path, port: int) -> Iterator[None]:
    from gridmend.console.server import serve

    with serve(case, run.broker, DEFAULT_AREA, port=port) as url:
        print(f"The console is at {url}", flush=True)
        print(f"For other commands, give --broker {run.broker.url}. Press Ctrl-C to end the run.", flush=True)
        yield


def warn(text: str) -> None:
    print(printable(text), file=sys.stderr)
