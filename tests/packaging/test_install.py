"""Gridmend installed outside the checkout.

Each environment borrows this one's dependencies, which are most of a gigabyte, and nothing else from it.
"""

import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

from tests.support import ROOT

PACKAGED = ["pyproject.toml", "README.md", "LICENSE", ".gitignore"]


def run(*command, cwd):
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """The work tree as git would store it, so that a file which is ignored by mistake goes missing."""
    folder = tmp_path_factory.mktemp("repository")
    for name in PACKAGED:
        shutil.copy(ROOT / name, folder)
    for name in ("agent", "simulator"):
        shutil.copytree(ROOT / name, folder / name)
    run("git", "init", "--quiet", cwd=folder)
    run("git", "add", ".", cwd=folder)
    identity = ("-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false")
    run("git", *identity, "commit", "--quiet", "--message=Everything", cwd=folder)
    return folder


def wheel(repository, folder):
    run(sys.executable, "-m", "build", "--no-isolation", "--outdir", folder, cwd=repository)  # by way of the sdist
    return next(folder.glob("*.whl"))


def git_url(repository, _folder):
    return f"git+{repository.as_uri()}"


@pytest.mark.parametrize("source", [wheel, git_url])
def test_the_demo_runs_when_installed(source, repository, tmp_path):
    home = tmp_path / "environment"
    venv.create(home)
    packages = Path(sysconfig.get_path("purelib", vars={"base": home}))
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    python = home / "bin" / "python"
    offline = ("--no-index", "--no-deps", "--no-build-isolation", "--ignore-installed", "--no-compile")
    run(python, "-m", "pip", "install", *offline, source(repository, tmp_path), cwd=tmp_path)

    where = "import gridmend, gridmend_sim; print(gridmend.__file__, gridmend_sim.__file__, sep='\\n')"
    assert [Path(line).parents[1] for line in run(python, "-c", where, cwd=tmp_path).splitlines()] == [packages] * 2
    stored = run("git", "ls-files", "agent", "simulator", cwd=repository).splitlines()
    assert [name for name in stored if not (packages / name.partition("/")[2]).exists()] == []
    story = run(home / "bin" / "gridmend", "demo", cwd=tmp_path)
    assert "close Line.tie_alder" in story
