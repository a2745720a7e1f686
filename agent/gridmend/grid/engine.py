"""Compiling a user's model in an OpenDSS engine of its own."""

from pathlib import Path
from typing import Any, TypeAlias

from opendssdirect import DSSException, dss

from gridmend.errors import InputError

Engine: TypeAlias = Any  # an opendssdirect context


def compile_model(master: Path) -> Engine:
    engine = dss.NewContext()
    engine.Basic.AllowChangeDir(False)
    engine.Basic.AllowEditor(False)
    try:
        engine.Text.Command(f'redirect "{master.resolve()}"')
    except DSSException as error:
        raise InputError(f"{master}: {error}") from None
    return engine
