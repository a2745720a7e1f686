import json
import shutil
import sqlite3
import subprocess
import sys
import tempfile
from contextlib import closing
from pathlib import Path

import pytest

from benchmarks.campaign.world import KilledError, Notebook, Weather
from gridmend.bus.messages.field import Command
from gridmend.bus.messages.operator import Approve, SetMode, Stop, Tag, Untag
from gridmend.cli import main
from gridmend.control.controller import Controller
from gridmend.control.journal.store import Journal, Retention, read_journal
from gridmend.control.replay import replay
from gridmend.control.safety.interlocks import INTERLOCKS
from gridmend.control.settings import Settings
from gridmend.errors import InputError
from tests.control.rig import (
    END,
    HEAD,
    MIDDLE,
    RESTORATION,
    TIE,
    answer_to,
    done,
    event,
    failure,
    fault,
    make,
    notices,
    run,
    time_of,
    trips,
    variant,
)
from tests.support import ROOT


@pytest.fixture
def journal(tmp_path):
    with Journal.open(tmp_path / "journal.sqlite") as opened:
        yield opened


def test_each_command_is_on_disk_with_its_inputs_and_plan_before_it_leaves(journal):
    world, found = make(fault(), journal=journal), []

    def look(message):
        if isinstance(message, Command):
            entries = list(read_journal(journal.path))
            written = [entry.payload for entry in entries if entry.kind == "command"][-1]
            plan = next(
                e.payload["plan"] for e in entries if e.kind == "plan" and e.payload["plan"]["id"] == written["plan"]
            )
            assert written["command"]["command_id"] == message.command_id
            assert plan["steps"][written["step"]]["device"] == message.device
            assert any('"lockout": true' in json.dumps(entry.payload) for entry in entries if entry.kind == "input")
            found.append(written["approver"])

    world.watchers.append(look)
    assert world.run()
    assert found == ["auto"] * 4


def test_nothing_is_sent_while_the_disk_is_full(journal):
    world = make(fault(), journal=journal)
    world.run(until_s=5)
    journal._database.execute("CREATE TRIGGER full BEFORE INSERT ON entries BEGIN SELECT RAISE(FAIL, 'disk full'); END")
    world.run(until_s=60)
    assert (world.heard(Command), world.status.phase) == ([], "blocked")
    assert "disk full" in notices(world, "journal")[0]
    journal._database.execute("DROP TRIGGER full")
    assert world.run()
    assert sorted(done(world)) == sorted(RESTORATION)
    assert all(decision.is_same for decision in replay(journal.path))


class Doomed(Notebook):
    """Dies at its nth write from the fault on, just before or just after the commit."""

    def __init__(self, nth, commits):
        super().__init__()
        self.left, self.commits = nth, commits

    def write(self, entries, memory, durably):
        self.left -= memory is not None and entries[-1].at_s >= 10
        if self.left or self.commits:
            super().write(entries, memory, durably)
        if not self.left:
            self.left = -1
            raise KilledError


@pytest.mark.parametrize("commits", [False, True])
def test_a_kill_at_any_write_loses_and_repeats_no_command(tmp_path, commits):
    case = variant(tmp_path, '[protection]\ndevices = ["*breaker"]\n[cold_load]\npeak = 1\n')
    events = fault(), event(70, "repair", MIDDLE)
    for nth in range(1, 100):
        world = run(*events, case=case, journal=Doomed(nth, commits), devices={"travel_s": 1})
        if not world.upsets_s:
            break
        assert sorted(done(world)[:4]) == sorted(RESTORATION), nth
        assert len(trips(world)) == 1
        assert world.field.state.served.all()
        assert TIE not in world.field.state.closed
    assert nth > 20


def test_tags_the_stop_and_outage_times_outlive_a_restart(journal):
    world = make(fault(), journal=journal, telemetry={"points": "minimal"}, until_s=1000)
    world.at(5, lambda: (world.ask(Tag, device=HEAD, tag="hot_line"), world.ask(Stop)))
    world.at(900, lambda: world.kill(world.seats[0]))
    assert world.run()
    assert (world.status.stopped, world.status.tags[0].device, done(world)) == (True, HEAD, [])
    world.ask(SetMode, mode="auto")
    assert world.run()
    out_s = time_of(world, f"close {TIE}") - 10
    assert world.status.cold_kw["Line.south_breaker"] == pytest.approx(700 * out_s / 1800, rel=0.02)


def test_an_operators_mode_outlives_a_restart_unless_the_agent_is_started_in_another(journal):
    world = run(journal=journal)
    answer_to(world, world.ask(SetMode, mode="shadow"))
    modes = [
        Controller(world.engines.agent, Settings(mode=mode), "next", journal).status.mode
        for mode in ("auto", "advisory")
    ]
    assert modes == ["shadow", "advisory"]


def eventful(journal):
    world = make(
        fault(),
        event(400, "repair", MIDDLE),
        failures=[failure(TIE, "stuck")],
        journal=journal,
        agent={"mode": "advisory", "lease_s": 3},
        weather=Weather(0.05, 0.1, 0.1, 2),
        loads={"scale": 0.9},
    )
    world.at(30, lambda: world.ask(Approve, plan=world.status.plan.id))
    world.at(47, lambda: world.kill(world.seats[0]))
    for at_s in (80, 90):
        world.at(at_s, lambda: world.ask(SetMode, mode="auto"))
    assert world.run()
    return world


def test_replay_reproduces_every_decision_through_failures_and_a_restart(journal):
    world = eventful(journal)
    decisions = list(replay(journal.path, replan=True))
    assert [decision for decision in decisions if not decision.is_same] == []
    assert len({decision.session for decision in decisions}) == 2
    for command in world.heard(Command):
        assert any(f"command {command.command_id}: {command.action}" in decision.replayed for decision in decisions)


def exit_code(*arguments):
    with pytest.raises(SystemExit) as stop:
        main([str(argument) for argument in arguments])
    return stop.value.code or 0


def test_the_replay_command_exits_1_if_the_inputs_do_not_explain_a_command(journal, capfd):
    run(fault(), journal=journal)
    assert exit_code("replay", journal.path) == 0
    assert "decisions are reproduced" in capfd.readouterr().out
    with closing(sqlite3.connect(journal.path)) as database, database:
        database.execute(
            "UPDATE entries SET payload = replace(payload, 'Line.tie', 'Line.south_sw1') WHERE kind = 'command'"
        )
    assert exit_code("replay", journal.path) == 1
    assert "recorded: command" in capfd.readouterr().out


def test_a_journal_serves_one_agent_at_a_time(journal):
    with pytest.raises(InputError, match="another agent is using"):
        Journal.open(journal.path)


@pytest.mark.parametrize(
    ("script", "cause"),
    [("PRAGMA user_version = 4", "has version 4"), ("PRAGMA application_id = 7", "not a Gridmend journal")],
)
def test_a_newer_journal_or_another_programs_database_is_refused(tmp_path, script, cause):
    Journal.open(path := tmp_path / "journal.sqlite").close()
    with closing(sqlite3.connect(path)) as database:
        database.execute(script)
    for use in (Journal.open, lambda path: list(read_journal(path))):
        with pytest.raises(InputError, match=cause):
            use(path)


def test_a_file_that_is_no_database_is_refused_and_left_alone(tmp_path, capfd):
    (path := tmp_path / "notes.txt").write_text("switching notes " * 100)
    with pytest.raises(InputError, match=r"notes\.txt"):
        Journal.open(path)
    assert exit_code("replay", path) == 2
    assert path.read_text() == "switching notes " * 100


def remodelled(folder, old, new):
    (folder / "model.dss").write_text(
        (ROOT / "configs/village.dss").read_text().replace(old, new).replace("BusCoords", "!")
    )
    return variant(folder, '[protection]\ndevices = ["*breaker"]\n', folder / "model.dss")


def test_tags_carry_over_to_a_new_model_by_name(journal, tmp_path):
    world = run(journal=journal)
    answer_to(world, world.ask(Tag, device=END, tag="hot_line"))
    spur = "New Line.spur bus1=sub bus2=x1 switch=yes\nNew Line.x1_x2 bus1=x1 bus2=x2\nNew Line.north_breaker"
    world = run(fault(at_s=50), case=remodelled(tmp_path, "New Line.north_breaker", spur), journal=journal)
    assert "The model has changed" in notices(world, "journal")[0]
    assert (world.status.tags[0].sections, world.status.restored_kw) == ((END,), 600)
    remarks = []
    assert all(decision.is_same for decision in replay(journal.path, tmp_path / "variant.toml", remark=remarks.append))
    assert "another model" in remarks[0]


def test_a_tag_on_a_device_that_the_new_model_lacks_is_kept_and_stops_the_agent(journal, tmp_path):
    world = run(journal=journal)
    answer_to(world, world.ask(Tag, device=END, tag="hot_line"))
    world = run(fault(at_s=50), case=remodelled(tmp_path, "Line.n5_n6", "Line.renamed"), journal=journal)
    assert (world.status.stopped, world.status.tags[0].device, done(world)) == (True, END, [])
    assert f"the model has no {END}" in notices(world, "journal")[0]
    assert answer_to(world, world.ask(Untag, device=END)).accepted


@pytest.mark.parametrize("retention", [Retention(days=0.01), Retention(mb=0.1)], ids=["age", "size"])
def test_pruning_bounds_the_journal_and_loses_nothing_that_the_agent_must_remember(tmp_path, retention):
    with Journal.open(tmp_path / "journal.sqlite", retention) as journal:
        world = make(fault(), journal=journal)
        world.at(5, lambda: world.ask(Tag, device=END, tag="hot_line"))
        world.run(until_s=6000)
        entries = list(read_journal(journal.path))
        assert [entry.kind for entry in entries[:2]] == ["start", "pruned"]
        assert 4000 < entries[1].at_s < 5900
        world.kill(world.seats[0])
        assert world.run()
        assert (world.status.suspect, world.status.tags[0].device) == ((MIDDLE,), END)
        world.ask(Untag, device=END)
        assert world.run()
        assert world.status.restored_kw == 1300


@pytest.mark.parametrize("while_open", [False, True])
def test_a_journal_is_read_from_a_read_only_folder(tmp_path, while_open):
    reader = "import os, sys, pathlib; from gridmend.control.journal.store import read_journal; "
    reader += "os.geteuid() or os.seteuid(65534); print(len(list(read_journal(pathlib.Path(sys.argv[1])))))"
    with tempfile.TemporaryDirectory() as name:  # one that another user can reach, as root ignores permissions
        with Journal.open(tmp_path / "journal.sqlite") as journal:
            run(fault(), journal=journal)
            count = len(list(read_journal(journal.path)))
            for suffix in ("", "-wal") if while_open else ():
                shutil.copy(f"{journal.path}{suffix}", name)
        if not while_open:
            shutil.copy(journal.path, name)
        Path(name).chmod(0o555)
        read = subprocess.run(
            [sys.executable, "-c", reader, Path(name) / "journal.sqlite"], capture_output=True, text=True
        )
    assert (read.stdout.strip(), read.stderr) == (str(count), "")


def test_an_operator_is_told_when_a_tag_could_not_be_written():
    world = run()
    world.seats[0].journal.broken = True
    assert "a restart would lose this" in answer_to(world, world.ask(Tag, device=HEAD, tag="hot_line")).text
    assert world.status.tags


def test_the_pilot_guide_lists_every_interlock_and_every_kind_of_entry(journal):
    guide = (ROOT / "docs/field-pilot.md").read_text()
    run(fault(), event(100, "repair", MIDDLE), journal=journal)
    names = {entry.kind for entry in read_journal(journal.path)} | {interlock.__name__ for interlock in INTERLOCKS}
    assert {name for name in names if f"`{name}`" not in guide} == set()
