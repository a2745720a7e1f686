"""What an earlier release wrote opens whole and goes on, and what it offered still works."""

import csv
import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import httpx
import jsonschema
import pytest

import gridmend as api
from benchmarks.campaign.world import Notebook, World
from gridmend.bus.codec import decode
from gridmend.bus.messages.base import Channel
from gridmend.bus.mqtt.connection import Connection
from gridmend.bus.pointmap.point_map import read_point_map
from gridmend.console.server import serve
from gridmend.control.journal.store import VERSION
from gridmend.control.settings import Settings
from gridmend.grid.opendss.power_flow import PowerFlow
from gridmend.runtime.ports import free_ports
from gridmend_sim.scenario import Scenario
from tests.bus.lab import collect, lab, steps_of, until  # noqa: F401
from tests.cli.conftest import gridmend  # noqa: F401
from tests.control import rig
from tests.releases import record
from tests.support import ROOT, referee

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/interface.json"))


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
def old(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / request.param.name)


@pytest.fixture(params=[path for path in RELEASES if (path / "relays").is_dir()], ids=lambda path: path.name)
def relays(request, tmp_path):
    """Of the releases that had relay groups, load histories, blocks and RTUs."""
    return shutil.copytree(request.param, tmp_path / "old") / "relays"


def read(path):
    return json.loads(path.read_text())


def holds(new, old):
    """Whether everything in the old JSON value is in the new one."""
    if isinstance(old, dict):
        return isinstance(new, dict) and all(key in new and holds(new[key], value) for key, value in old.items())
    if isinstance(old, list):
        return isinstance(new, list) and len(new) == len(old) and all(map(holds, new, old))
    return new == old


def test_the_python_api_keeps_its_names_and_parameters(old):
    now = record.python_api()
    for name, parameters in read(old / "interface.json")["api"].items():
        assert [each for each in now[name] if each in parameters] == parameters, name
        assert all("=" in each or "*" in each for each in now[name] if each not in parameters), name


def test_every_command_keeps_its_flags_and_requires_no_more(old):
    now = record.flags()
    for command, flags in read(old / "interface.json")["flags"].items():
        assert flags.keys() <= now[command].keys(), command
        assert all(flags.get(flag) for flag, is_required in now[command].items() if is_required), command


def test_a_message_is_read_whole_and_keeps_its_topic_and_schema(old):
    for topic, fields in (each for path in old.rglob("messages.json") for each in read(path).items()):
        message = decode(json.dumps(fields).encode())
        assert f"gridmend/default/{message.subtopic}" == topic
        assert holds(message.model_dump(mode="json"), fields), topic
        jsonschema.validate(fields, read(ROOT / f"schemas/{message.kind}.json"))


def test_a_schema_keeps_its_fields_and_their_words(old):
    """A reader that was written against the old schema would refuse a new word, such as a new phase."""
    for kind, schema in read(old / "schemas.json").items():
        now = read(ROOT / f"schemas/{kind}.json")
        for before, after in [(schema, now), *((part, now["$defs"][n]) for n, part in schema.get("$defs", {}).items())]:
            assert after.get("required") == before.get("required"), kind
            for name, field in before["properties"].items():
                described = {"description": "", "title": ""}
                assert after["properties"][name] | described == field | described, f"{kind}.{name}"


def test_a_plan_is_still_verified_and_a_new_one_has_its_fields(old):
    grid, plan = api.load_case(old / "case.toml"), read(old / "plan.json")
    verdict = grid.verify(plan["steps"])
    assert (verdict.ok, verdict.settled.restored_kw) == (True, plan["restored_kw"])
    new = grid.plan("Line.n3_n4").to_dict()
    assert (new.keys() >= plan.keys(), new["restored_kw"]) == (True, plan["restored_kw"])


def test_a_point_map_is_read_whole(old):
    point_map = read_point_map(old / "points.csv", PowerFlow.load(old / "case.toml").network)
    assert (len(point_map.points), point_map.warnings) == (len((old / "points.csv").read_text().splitlines()) - 1, [])


def assert_keeps_its_columns(new, old):
    """Every cell is as it was, in the same order. New columns may come before the last, which is the version."""
    now, before = (list(csv.reader(path.read_text().splitlines())) for path in (new, old))
    assert [[*row[: len(before[0]) - 1], row[-1]] for row in now] == before


def test_a_run_folder_gives_the_same_switching_order(old, gridmend):  # noqa: F811
    assert gridmend("report", old / "run", "--case", old / "case.toml", "--out", old / "again").code == 0
    assert_keeps_its_columns(old / "again/switching.csv", old / "run/switching.csv")


@pytest.mark.parametrize("journal", ["journal.sqlite", "run/journal.sqlite"])
def test_a_journal_is_replayed_and_reported(old, gridmend, journal):  # noqa: F811
    replayed = gridmend("replay", old / journal, "--case", old / "case.toml")
    assert replayed.code == 0, replayed.out
    assert "open Line.north_sw1" in replayed.out
    assert gridmend("report", old / journal, "--case", old / "case.toml", "--out", old / "again").code == 0


def test_a_replay_that_differs_says_that_the_journal_is_from_an_earlier_release(old, gridmend):  # noqa: F811
    with closing(sqlite3.connect(old / "journal.sqlite")) as database, database:
        database.execute("UPDATE entries SET payload = replace(payload, 'n3_n4', 'n5_n6') WHERE kind = 'located'")
        (version,) = database.execute("PRAGMA user_version").fetchone()
    replayed = gridmend("replay", old / "journal.sqlite", "--case", old / "case.toml")
    assert (replayed.code, "earlier release" in replayed.out) == (1, version < VERSION)


def test_a_journal_goes_on_where_fuses_now_add_sections(old, gridmend):  # noqa: F811
    case, journal = old / "fused/case.toml", old / "fused/journal.sqlite"
    with closing(sqlite3.connect(journal)) as database:
        book = Notebook(saved=database.execute("SELECT * FROM memory").fetchone()[1])
    steps = [
        (10, "fault", "Line.a34"),
        (10, "open", "Line.sw_c"),
        (15, "close", "Line.tie"),
        (60, "repair", "Line.a34"),
    ]
    world = World(rig.engines(case), Scenario.model_validate({"events": [rig.event(*step) for step in steps]}))
    world.run(until_s=30)
    world.add_agent(Settings(mode="auto", lease_s=0), book)
    world.run(until_s=50)
    knew_no_fuses = old.name == "1040425"  # so its one suspect section is now two
    suspect = ("Line.a34", "Line.tap") if knew_no_fuses else ("Line.a34",)
    assert (world.status.suspect, world.status.restored_kw, rig.notices(world, "journal")) == (suspect, 500, [])
    assert world.run()
    assert (world.field.state.closed, rig.trips(world)) == (world.network.normally_closed, ["Line.sw_a"])
    assert "open Line.sw_c" in gridmend("replay", journal, "--case", case).out
    assert gridmend("report", journal, "--case", case, "--out", old / "again").code == 0


def test_a_study_resumes(old, gridmend):  # noqa: F811
    before = (old / "study/progress.jsonl").read_text()
    resumed = gridmend("study", old / "case.toml", "--out", old / "study", "--jobs", 1)
    assert (resumed.code, f"Resuming: {len(before.splitlines())} of" in resumed.out) == (0, True)
    assert (old / "study/progress.jsonl").read_text().startswith(before)


def test_an_outage_goes_on_with_its_tag_and_its_stop(old, lab, gridmend):  # noqa: F811
    broker, ports = lab.broker(), {"agent": free_ports(), "simulator": free_ports()}
    sim = ("sim", "case.toml", "--speed=4", "--state=simulator.json", "--out=out")
    agent = ("agent", "case.toml", "--journal=journal.sqlite")
    processes = [
        lab.gridmend(*command, broker.option, f"--metrics-port={ports[name]}", cwd=old)
        for name, command in (("simulator", sim), ("agent", agent))
    ]

    def status():
        return json.loads(gridmend("status", "--json", broker.option).out)

    processes[1].says("in charge")
    until(lambda: status()["phase"] == "stopped")
    assert holds(status(), {"suspect": ["Line.n3_n4"], "tags": [{"device": "Line.n5_n6", "note": "Tree work"}]})
    for name, metrics in read(old / "interface.json")["metrics"].items():
        assert set(metrics) <= set(record.metrics(ports[name]))

    with Connection(broker.address, "default", {Channel.AGENT}) as listener:
        assert gridmend("mode", "auto", broker.option).code == 0
        until(lambda: status()["restored_kw"] == 600, "the section before the fault")
        assert gridmend("untag", "Line.n5_n6", broker.option).code == 0
        until(lambda: status()["restored_kw"] == 1300, "the section that was tagged")
        for message in collect(listener, 1):
            jsonschema.validate(message.model_dump(mode="json"), read(old / "schemas.json")[message.kind])
    for process in processes:
        process.terminate()
        process.ends_with(0)
    assert referee(old / "case.toml", steps_of(old / "out"))["broken"] == []


def test_a_plan_with_a_relay_group_and_a_load_history_is_still_verified_and_made(relays):
    grid, plan, at = api.load_case(relays / "case.toml"), read(relays / "plan.json"), record.AT.partition("=")[2]
    verdict = grid.verify(plan["steps"], at=at)
    assert (verdict.ok, verdict.settled.restored_kw) == (True, plan["restored_kw"])
    assert not grid.verify([step for step in plan["steps"] if step["action"] != "set"], at=at).ok
    new = grid.plan("Line.n3_n4", at=at).to_dict()
    assert (new.keys() >= plan.keys(), new["restored_kw"]) == (True, plan["restored_kw"])


@pytest.mark.parametrize("name", ["rtu_points.csv", "dnp3/point_map.csv", "modbus/point_map.csv"])
def test_a_map_of_rtus_is_read_whole(relays, name):
    rows = [line for line in (relays / name).read_text().splitlines() if "://" in line]
    point_map = read_point_map(relays / name, PowerFlow.load(relays / "case.toml").network)
    assert (len(point_map.points), point_map.warnings) == (len(rows), [])


@pytest.mark.parametrize("run", ["run", "dnp3", "modbus"])
def test_a_run_that_set_a_relay_group_gives_the_same_switching_order(relays, gridmend, run):  # noqa: F811
    assert gridmend("report", relays / run, "--case", relays / "case.toml", "--out", relays / "again").code == 0
    assert_keeps_its_columns(relays / "again/switching.csv", relays / run / "switching.csv")


@pytest.mark.parametrize("run", [".", "run", "dnp3", "modbus"])
def test_a_journal_that_set_a_relay_group_is_replayed(relays, gridmend, run):  # noqa: F811
    replayed = gridmend("replay", relays / run / "journal.sqlite", "--case", relays / "case.toml")
    assert (replayed.code, "set Relay.south_breaker" in replayed.out) == (0, True), replayed.out


def test_an_outage_goes_on_with_its_blocks_and_its_relay_group(relays, lab, gridmend):  # noqa: F811
    broker = lab.broker()
    sim = ("sim", "case.toml", "--speed=8", "--state=simulator.json", "--out=out", record.AT)
    agent = ("agent", "case.toml", "--journal=journal.sqlite", "--mode=auto")
    processes = [lab.gridmend(*command, broker.option, cwd=relays) for command in (sim, agent)]

    def status():
        return json.loads(gridmend("status", "--json", broker.option).out)

    processes[1].says("in charge")
    until(lambda: status()["suspect"] == ["Line.n3_n4"])
    blocks = read(relays / "messages.json")["gridmend/default/agent/status"]["blocks"]
    assert [block["kind"] for block in blocks] == ["inhibit", "mode", "auto_limit"]
    kept = [{key: value for key, value in block.items() if key != "text"} for block in blocks]
    assert holds(status(), {"blocks": kept, "restored_kw": 0})
    assert gridmend("inhibit", "--lift", "--feeder=Line.north_breaker", broker.option).code == 0
    until(lambda: status()["restored_kw"] == 1300, "the load behind the inhibit")
    assert gridmend("mode", "auto", "--feeder=Line.south_breaker", broker.option).code == 0
    assert gridmend("inject", "repair", "Line.n3_n4", broker.option).code == 0
    processes[0].says("release Relay.south_breaker")
    for process in processes:
        process.terminate()
        process.ends_with(0)
    steps = steps_of(relays / "out")
    assert [step["action"] for step in steps if step["device"] == "Relay.south_breaker"] == ["set", "release"]
    assert referee(relays / "case.toml", steps)["broken"] == []


def test_the_consoles_routes_answer(old, lab):  # noqa: F811
    with serve(old / "case.toml", lab.broker().address, "default") as address:
        url, token = address.split("#token=")
        with httpx.Client(base_url=url, trust_env=False, headers={"Authorization": f"Bearer {token}"}) as http:
            for route in ("", "healthz", "api/grid", "api/view?after=0", "api/device?name=Line.tie"):
                assert http.get(route).status_code == 200, route
            assert http.get("api/preview?step=0").json() == {"detail": "The plan has no such step."}
            refused = http.post("api/actions", json={"kind": "fault", "device": "Line.n3_n4"}).json()
            assert refused == {"accepted": False, "text": "Only a simulator takes faults and repairs."}
