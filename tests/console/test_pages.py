"""The pages on the console, the report and the study say what the product does."""

import os
import re
import shlex
import shutil
import signal
import sys

import httpx
import pytest

from tests.bus.lab import until
from tests.console.village import rows_of
from tests.support import ROOT


@pytest.fixture(autouse=True)
def _beside_the_examples(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "configs", tmp_path / "configs")
    monkeypatch.chdir(tmp_path)


def commands(page):
    blocks = re.findall(r"```sh\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)
    return [shlex.split(line)[1:] for block in blocks for line in block.splitlines()]


def unlisted_columns(page, path):
    columns = (re.sub(r"^\S+ ", "<feeder> ", column) for column in rows_of(path)[0])
    return {column for column in columns if f"`{column}`" not in (ROOT / "docs" / page).read_text()} - {"version"}


def test_each_way_to_a_report_works_and_every_column_is_listed(lab, gridmend, tmp_path):
    cosim, *others = commands("report.md")
    lab.gridmend(*cosim).ends_with(0)
    assert [gridmend(*command).code for command in others] == [0, 0]
    for folder in (tmp_path / "out" / name for name in ("village", "field", "predicted")):
        assert '<dd class="restored">1,300 kW' in (folder / "report.html").read_text()
        for name in ("switching.csv", "series.csv", *["events.csv"] * (folder.name != "predicted")):
            assert unlisted_columns("report.md", folder / name) == set()


def test_each_study_runs_and_a_dask_cluster_gives_the_same_rows(lab, gridmend, tmp_path):
    def rows(folder):
        return [row | {"plan_s": ""} for row in rows_of(tmp_path / "out" / folder / "study.csv")]

    plain, multiplied, cluster = commands("study.md")
    assert gridmend(*plain).code == 0
    lab.gridmend(*cluster).ends_with(0)
    assert rows("cluster") == rows("study")
    assert gridmend(*multiplied).code == 0
    assert len(rows("study")) == (6 + 15) * 2
    assert unlisted_columns("study.md", tmp_path / "out/study/study.csv") == set()


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux lets a signal be addressed to a thread")
def test_ctrl_c_ends_the_console_whichever_thread_receives_it(lab):
    process = lab.gridmend(*commands("console.md")[1], lab.broker().option, "--port=0")
    process.says("#token=")
    with httpx.Client(trust_env=False, timeout=60) as http:
        http.get(re.search(r"http://[^#]+", process.output)[0])
    os.kill(min(thread.id for thread in process.threads() if thread.id != process.pid), signal.SIGINT)
    process.ends_with(0)


def test_each_way_to_a_console_serves_its_grid(lab):
    demo, console = commands("console.md")
    for command, feeder in ((demo, "alder"), ([*console, lab.broker().option, "--port=0"], "north")):
        process = lab.gridmend(*command)
        process.says("#token=")
        url = re.search(r"http://[^#]+", process.output)[0]
        with httpx.Client(base_url=url, trust_env=False, timeout=60) as http:
            assert f"Line.{feeder}_breaker" in http.get("api/grid").json()["feeders"]
            if command is demo:
                until(lambda http=http: http.get("api/view").json()["status"], "the agent")
                assert http.get("api/view").json()["status"]["mode"] == "advisory"
        process.send_signal(signal.SIGINT)
        process.ends_with(0)
