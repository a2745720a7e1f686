"""The command as a whole."""

import subprocess
import sys
from importlib.metadata import version

import pytest

from gridmend.cli import COMMANDS

NAMES = [name for names in COMMANDS.values() for name in names]


@pytest.mark.parametrize("name", NAMES)
def test_every_command_has_help(gridmend, name):
    code, out, _ = gridmend(name, "--help")
    assert code == 0
    assert f"gridmend {name}" in out


def test_it_gives_its_version(gridmend):
    assert gridmend("--version").out == f"gridmend {version('gridmend')}\n"


def test_help_loads_no_engine_or_solver():
    program = "import sys, gridmend.cli; gridmend.cli.build_app(); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout.split()
    assert not {"opendssdirect", "mip", "helics", "fastapi"} & set(loaded)
