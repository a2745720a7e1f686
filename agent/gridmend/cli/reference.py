"""The manual's page of commands, from their own help: `python -m gridmend.cli.reference > docs/commands.md`."""

from collections.abc import Iterator
from enum import StrEnum
from typing import Any

import typer

from gridmend.cli import COMMANDS, build_app

_OPENING = """# Commands

Each exits 0 when it is done, 1 if something failed or was refused, and 2 for bad input. `gridmend COMMAND --help`
says the same as this page."""


def reference() -> str:
    commands = getattr(typer.main.get_command(build_app()), "commands", {})
    parts = [_OPENING]
    for heading, names in COMMANDS.items():
        parts += [f"## {heading}", *(part for name in names for part in _describe(name, commands[name]))]
    return "\n\n".join(parts)


def _describe(name: str, command: Any) -> Iterator[str]:
    yield f"### gridmend {name}"
    yield " ".join(command.help.split())
    rows = [f"| {_spelling(one)} | {_default(one)} | {_cell(one.help or '')} |" for one in command.params]
    yield "\n".join(["| Argument or option | Default | Meaning |", "| --- | --- | --- |", *rows])


def _spelling(parameter: Any) -> str:
    if parameter.param_type_name == "argument":
        return f"`{(parameter.metavar or parameter.name).upper()}`"
    value = "|".join(type(parameter.default)) if isinstance(parameter.default, StrEnum) else parameter.metavar or ""
    return _cell(f"`{', '.join([*parameter.opts, *parameter.secondary_opts])} {value}".strip() + "`")


def _default(parameter: Any) -> str:
    if isinstance(parameter.show_default, str):
        return _cell(parameter.show_default)
    default = getattr(parameter.default, "value", parameter.default)
    return "" if default is None or default is False or default == "" else "on" if default is True else f"`{default}`"


def _cell(text: str) -> str:
    return " ".join(text.split()).replace("|", "\\|")


if __name__ == "__main__":
    print(reference())
