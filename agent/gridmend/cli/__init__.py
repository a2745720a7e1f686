"""The `gridmend` command. Each subcommand is the function of the same name in the module of the same name."""

import io
import os
import sys
from collections.abc import Iterable, Sequence
from importlib import import_module
from typing import Annotated

import typer

from gridmend.errors import InputError, SolverError, printable

COMMANDS = {
    "Study a feeder": ("demo", "init", "check", "plan", "study", "report"),
    "Run the loop": ("cosim", "agent", "sim", "console", "inject"),
    "Operate a running agent": (
        "status",
        "mode",
        "approve",
        "reject",
        "stop",
        "inhibit",
        "tag",
        "untag",
        "clear",
        "points",
        "health",
        "replay",
    ),
}
EXIT_BAD_INPUT = 2
_FOLDERS = dict(zip(COMMANDS, ("feeder", "loop", "operator"), strict=True))


def build_app(only: Iterable[str] = ()) -> typer.Typer:
    """The application. If `only` names a command, no other command's module is imported."""
    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
    app.callback()(_root)
    panels = {name: panel for panel, names in COMMANDS.items() for name in names}
    for name in [name for name in only if name in panels] or panels:
        module = import_module(f"{__name__}.commands.{_FOLDERS[panels[name]]}.{name}")
        app.command(name, rich_help_panel=panels[name])(getattr(module, name))
    return app


def main(arguments: Sequence[str] | None = None) -> None:
    arguments = sys.argv[1:] if arguments is None else arguments
    # The matrices are 3 by 3. A thread pool for them only slows start-up and fights the other processes of a run.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name from a model may be beyond the terminal's code page
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        build_app(arguments[:1])(list(arguments), prog_name="gridmend")
    except (InputError, SolverError) as error:
        print(printable(str(error)), file=sys.stderr)
        sys.exit(EXIT_BAD_INPUT if isinstance(error, InputError) else 1)


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"gridmend {version('gridmend')}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    """Locate and isolate faults on a distribution grid, and restore its load."""
