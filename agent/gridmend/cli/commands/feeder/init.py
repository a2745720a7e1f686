"""`gridmend init`."""

import os
from pathlib import Path
from typing import Annotated

import typer

from gridmend.cli.output import chatter_to_stderr, say
from gridmend.errors import InputError


def init(
    master: Annotated[Path, typer.Argument(help="An OpenDSS master file.")],
    out: Annotated[Path, typer.Option(help="The case file to write. It must not exist.")] = Path("case.toml"),
) -> None:
    """Write a commented case for a model, with what was found in it and what is guessed."""
    exists = InputError(f"{out}: the file exists, and is left as it is. Name another with --out.")
    if os.path.lexists(out):
        raise exists
    with chatter_to_stderr():
        from gridmend.grid.case import is_model
        from gridmend.grid.opendss.power_flow import PowerFlow
        from gridmend.grid.survey.starter_case import starter_case

        if not is_model(master):
            raise InputError(f"{master}: this is no OpenDSS script. Name the master file, the one with New Circuit.")
        text = starter_case(PowerFlow.load(master).normal, _path_from(out.parent, master))
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        with out.open("x", encoding="utf-8", errors="replace") as file:
            file.write(text)
    except OSError as error:
        raise (exists if out.exists() else InputError(f"{out}: cannot be written: {error.strerror}.")) from None
    say(f'Wrote {out}. Go through its guesses, then run "gridmend check {out}".')


def _path_from(folder: Path, master: Path) -> str:
    try:
        return Path(os.path.relpath(master.resolve(), folder.resolve())).as_posix()
    except ValueError:  # they are on two drives
        return master.resolve().as_posix()
