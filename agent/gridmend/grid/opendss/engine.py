"""Compiling a user's model in an OpenDSS engine of its own."""

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, TypeAlias

from opendssdirect import dss

from gridmend.errors import InputError
from gridmend.grid.opendss.script import Script

Engine: TypeAlias = Any  # an opendssdirect context


def compile_model(master: Path) -> Engine:
    """Whatever the script says, no window opens, no program runs, and no file is left anywhere."""
    dss.Basic.AllowChangeDir(False)  # these four hold for every engine in the process
    dss.Basic.AllowEditor(False)
    dss.Basic.AllowForms(False)
    dss.Basic.AllowDOScmd(False)
    engine = dss.NewContext()
    with TemporaryDirectory(prefix="gridmend-", ignore_cleanup_errors=True) as scratch:
        engine.Basic.DataPath(scratch)
        Script(engine, Path(scratch)).run(master)
    if not engine.Basic.NumCircuits():
        raise InputError(f"{master}: the model defines no circuit. Name the master file, the one with New Circuit.")
    return engine
