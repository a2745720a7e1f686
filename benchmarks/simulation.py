"""Ways to run the simulator on a public feeder, for its benchmarks."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from gridmend.bus.messages.base import Author
from gridmend.bus.messages.field import Command
from gridmend.grid.steps import Step
from gridmend_sim.field import Field


def events(*rows: tuple[float, str, str]) -> str:
    """As the text of a scenario file."""
    return "".join(
        f'[[events]]\nat_s = {at_s}\naction = "{action}"\ndevice = "{name}"\n' for at_s, action, name in rows
    )


def cosim(case: Path, scenario: str, *options: str) -> dict[str, Any]:
    """The run's summary, with its steps."""
    with tempfile.TemporaryDirectory() as folder:
        path, out = Path(folder, "scenario.toml"), Path(folder, "out")
        path.write_text(scenario)
        command = [sys.executable, "-m", "gridmend", "cosim", str(case), str(path), f"--out={out}", *options]
        run = subprocess.run(command, capture_output=True, text=True, check=False)
        if run.returncode:
            sys.exit(f"gridmend cosim failed:\n{run.stderr}")
        summary, executed = (json.loads((out / name).read_text()) for name in ("summary.json", "executed.json"))
    return {**summary, "steps": executed["steps"]}


def carry_out(field: Field, steps: Iterable[Step], until_s: float) -> None:
    """Send each command at its time, whatever the field says."""
    author = Author("script", "script")

    def run_to(at_s: float) -> None:
        while field.wake_s < at_s:
            field.step(field.wake_s)

    for number, step in enumerate(step for step in steps if step.is_command):
        run_to(step.at_s)
        order = {"command_id": str(number), "expires_s": step.at_s, **step.to_dict(), **author.header(step.at_s)}
        field.step(step.at_s, [Command.model_validate(order)])
    run_to(until_s)
    field.step(until_s)
