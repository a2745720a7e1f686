"""`gridmend cosim` and `gridmend demo`, as a user runs them."""

import json
import signal
import sys

import psutil
import pytest

from gridmend.errors import InputError
from gridmend.runtime import run_folder
from tests.bus.lab import CASE, RESTORABLE_KW, SCENARIO, steps_of, summary_of, until
from tests.support import referee


def endless(lab, *options):
    """A run in real time, once it is well under way, and its three processes by name."""
    run = lab.gridmend("cosim", CASE, SCENARIO, "--out=out", "--speed=1", "--until-s=3600", *options)
    until(lambda: (log := lab.folder / "out/agent.log").exists() and '"ready"' in log.read_text(), "the agent")
    words = {"gridmend_sim": "simulator", "gridmend": "agent", "gridmend.bus.embedded": "broker"}
    return run, {words[child.cmdline()[2]]: child for child in run.children()}


def have_ended(processes):
    def ended(process):
        try:
            return process.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    return all(map(ended, processes))


def test_a_file_in_the_working_folder_hides_no_package_from_the_processes_of_a_run(lab):
    for name in ("dss", "numpy", "pydantic"):
        (lab.folder / f"{name}.py").write_text("raise SystemExit('this is the script of a user')")
    as_installed = sys.executable, "-P", "-m", "gridmend"  # the `gridmend` command has no working folder on its path
    lab.start(*as_installed, "cosim", CASE, SCENARIO, "--out=out").ends_with(0)
    assert summary_of(lab.folder / "out")["restored_kw"] == RESTORABLE_KW


def test_a_second_run_into_one_folder_starts_afresh_and_keeps_the_users_files(lab):
    (out := lab.folder / "out").mkdir()
    (out / "summary.json").write_text("mine")
    (out / "notes.txt").write_text("mine too")
    assert "earlier-1" in lab.gridmend("cosim", CASE, SCENARIO, "--bus", "mqtt", "--out", out).ends_with(0)
    first = steps_of(out)
    assert "1,300.0 kW" in lab.gridmend("cosim", CASE, SCENARIO, "--out", out).ends_with(0)

    assert steps_of(out) == first
    assert summary_of(out)["restored_kw"] == RESTORABLE_KW
    assert referee(CASE, first)["ok"]
    assert (out / "earlier-1/summary.json").read_text() == "mine"
    assert (out / "notes.txt").read_text() == "mine too"
    assert not (out / "earlier-2").exists()
    assert "Line.tie" in (out / "report.html").read_text()
    events = [json.loads(line).get("event") for line in (out / "agent.log").read_text().splitlines()]
    assert {"trip", "located", "plan", "command"} <= set(events)


def test_an_edited_file_of_an_earlier_run_is_set_aside(tmp_path):
    with run_folder.claim(tmp_path):
        (tmp_path / "switching.csv").write_text("as written")
    (tmp_path / "switching.csv").write_text("with my notes")
    with run_folder.claim(tmp_path) as moved_to:
        assert (moved_to / "switching.csv").read_text() == "with my notes"


def test_two_runs_cannot_share_a_folder(tmp_path):
    with run_folder.claim(tmp_path), pytest.raises(InputError, match="another run"), run_folder.claim(tmp_path):
        pass


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (
            ("Line.n3_n4", "Line.n3_n44"),
            [],
            'scenario.toml: events[1].device: no device is named "Line.n3_n44". Did you',
        ),
        (("at_s = 10", "at_z = 10"), ["--bus=helics"], "at_z"),
        (("", ""), ["--speed=nan"], "--speed"),
        (("", ""), ["--solve-delay=2"], "needs --bus helics"),
        (("", ""), ["--mode=advisory"], "time to approve"),
        (("", ""), ["--out=scenario.toml/out"], "is a file"),
    ],
)
def test_bad_input_exits_2_before_anything_is_written(lab, change, options, message):
    (lab.folder / "scenario.toml").write_text(SCENARIO.read_text().replace(*change))
    assert message in lab.gridmend("cosim", CASE, "scenario.toml", "--out=out", *options).ends_with(2)
    assert not (lab.folder / "out").exists()


@pytest.mark.parametrize(("stop", "code"), [(signal.SIGINT, 130), (signal.SIGTERM, 130), (signal.SIGKILL, -9)])
def test_no_process_outlives_the_run(lab, stop, code):
    run, children = endless(lab)
    assert set(children) == {"simulator", "agent", "broker"}
    run.send_signal(stop)
    run.ends_with(code)
    assert have_ended(children.values()) or stop is signal.SIGKILL
    until(lambda: have_ended(children.values()), "the children to end")


@pytest.mark.parametrize(("victim", "bus"), [("agent", "helics"), ("broker", "mqtt")])
def test_a_process_that_dies_ends_the_run_and_is_named(lab, victim, bus):
    run, children = endless(lab, f"--bus={bus}")
    children[victim].kill()
    assert f"{victim} was killed by signal 9" in run.ends_with(1)
    assert have_ended(children.values())


def test_the_demo_tells_the_story_and_leaves_nothing_behind(lab):
    (home := lab.folder / "home").mkdir()
    story = lab.gridmend("demo", cwd=home, env={"TMPDIR": home, "COLUMNS": 200}).ends_with(0)
    words = [line.split()[1] for line in story.splitlines() if line.lstrip().startswith("0:")]
    firsts = [words.index(word) for word in ("trip", "located", "command", "isolated", "restored", "decaying")]
    assert firsts == sorted(firsts)
    assert "lowest voltage 0.9" in story or "lowest voltage 1.0" in story
    assert not list(home.iterdir())


def test_a_run_far_faster_than_real_time_still_restores(lab):
    lab.gridmend("cosim", CASE, SCENARIO, "--speed=500", "--out=out").ends_with(0)
    assert summary_of(lab.folder / "out")["restored_kw"] == RESTORABLE_KW
    assert referee(CASE, steps_of(lab.folder / "out"))["ok"]


def test_a_planner_error_is_shown_and_fails_the_run(lab):
    (lab.folder / "sitecustomize.py").write_text(
        "import sys\n"
        "if 'agent' in sys.orig_argv:\n"
        "    from gridmend.planning.planner import Planner\n"
        "    Planner.plan = lambda *_: 1 / 0\n"
    )
    run = lab.gridmend("cosim", CASE, SCENARIO, "--out=out", env={"PYTHONPATH": lab.folder})
    assert "Planning failed: ZeroDivisionError" in run.ends_with(1)
    assert (lab.folder / "out/executed.json").exists()
