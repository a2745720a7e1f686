"""The README's commands run, and the manual's links lead somewhere."""

import re
import shlex
import shutil
import subprocess

import pytest

from tests.support import GRIDMEND, ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_the_first_case_runs_as_written(tmp_path):
    shutil.copytree(ROOT / "configs", tmp_path / "configs")
    commands = re.findall(r"^gridmend (\w+ configs/.*)$", PAGES[0].read_text(), re.M)
    assert len(commands) == 4
    for command in commands:
        run = subprocess.run([*GRIDMEND, *shlex.split(command)], cwd=tmp_path, capture_output=True, text=True)
        assert run.returncode == 0, run.stderr
    assert (tmp_path / "out/run/report.html").exists()
    assert (tmp_path / "out/study/study.csv").exists()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_a_file_and_a_heading(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)(?:#([^)]*))?\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)$", linked.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
