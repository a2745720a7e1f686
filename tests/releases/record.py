"""Records what a release writes and offers: `python tests/releases/record.py CHECKOUT FOLDER`.

Run it with the Python that has that checkout installed. A journal names its case by its full path, so FOLDER should be
a plain one, such as /srv/village. Then copy FOLDER here, under the release's commit.
"""

import dataclasses
import inspect
import json
import os
import re
import shutil
import socket
import sqlite3
import subprocess
import sys
import time
import urllib.request
from contextlib import closing
from pathlib import Path

import paho.mqtt.client as mqtt
import typer

import gridmend
from gridmend.cli import build_app

GRIDMEND = [sys.executable, "-m", "gridmend"]


def python_api():
    """The parameters of each public function and method, and the fields and members of each class."""
    found = {}
    for name in gridmend.__all__:
        thing = getattr(gridmend, name)
        members = {"": thing} if not inspect.isclass(thing) or name in ("Grid", "Step") else {}
        if inspect.isclass(thing):
            members |= {key: value for key, value in vars(thing).items() if not key.startswith("_")}
            members |= (
                {field.name: None for field in dataclasses.fields(thing)} if dataclasses.is_dataclass(thing) else {}
            )
        for key, member in members.items():
            parameters = inspect.signature(member).parameters.values() if callable(member) else ()
            found[f"{name}.{key}".rstrip(".")] = [str(each.replace(annotation=each.empty)) for each in parameters]
        found.setdefault(name, [])
    return found


def flags():
    commands = typer.main.get_command(build_app()).commands
    return {
        name: {flag: each.required for each in command.params for flag in (*each.opts, *each.secondary_opts)}
        for name, command in commands.items()
    }


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def metrics(port):
    with urllib.request.urlopen(f"http://127.0.0.1:{port}/metrics") as page:
        return sorted(set(re.findall(r"^# TYPE (gridmend_\w+ \w+)", page.read().decode(), re.M)))


def record_an_outage(folder):
    """A fault is isolated, and the agent is stopped before it restores. A crew has a tag on the far section."""
    port, agent_port, sim_port = free_port(), free_port(), free_port()
    broker, heard = f"--broker=mqtt://127.0.0.1:{port}", {}

    def start(*command):
        return subprocess.Popen(command, cwd=folder, stderr=subprocess.DEVNULL)

    def operator(*words):
        login = os.environ | {"LOGNAME": "desk"}
        return subprocess.run([*GRIDMEND, *words, broker], capture_output=True, text=True, env=login).stdout

    def keep(_client, _data, message):
        heard[message.topic] = json.loads(message.payload)

    processes = [start(shutil.which("mosquitto") or "/usr/sbin/mosquitto", "-p", str(port))]
    time.sleep(1)
    client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
    client.on_message = keep
    client.connect("127.0.0.1", port)
    client.subscribe("#")
    client.loop_start()
    sim = ("sim", "case.toml", "--speed=1", "--state=simulator.json", f"--metrics-port={sim_port}")
    agent = ("agent", "case.toml", "--journal=journal.sqlite", f"--metrics-port={agent_port}")
    processes += [start(*GRIDMEND, *command, broker) for command in (sim, agent)]
    while "watching" not in operator("status"):
        time.sleep(1)
    operator("tag", "Line.s3_s4", "--operator=crew", "--note=Tree work")
    operator("untag", "Line.s3_s4", "--operator=crew")
    operator("tag", "Line.n5_n6", "--operator=crew", "--note=Tree work")
    operator("clear", "Line.n1_n2")
    operator("inject", "repair", "Line.s1_s2")
    operator("inject", "fault", "Line.n3_n4")
    while "approval" not in operator("status"):
        time.sleep(1)
    operator("reject")
    operator("mode", "advisory")
    while not (status := json.loads(operator("status", "--json")))["awaiting"]:
        time.sleep(1)
    operator("approve", status["awaiting"]["plan"], "--step=1")
    time.sleep(3)
    operator("stop")
    names = {"agent": metrics(agent_port), "simulator": metrics(sim_port)}
    messages = dict(sorted(heard.items()))
    for process in reversed(processes):
        process.terminate()
        process.wait()
    (folder / "messages.json").write_text(json.dumps(messages, indent=1) + "\n")
    return names


def record(checkout, folder):
    folder.mkdir(parents=True)
    for name in ("case.toml", "scenario.toml", "village.dss", "village_xy.csv"):
        shutil.copy(checkout / "configs" / name, folder)
    shutil.copy(checkout / "examples/mqtt_points.csv", folder / "points.csv")

    def run(*words):
        return subprocess.run([*GRIDMEND, *words], cwd=folder, capture_output=True, text=True, check=True).stdout

    (folder / "plan.json").write_text(run("plan", "case.toml", "--fault=Line.n3_n4", "--json"))
    run("cosim", "case.toml", "scenario.toml", "--out=run")
    run("study", "case.toml", "--out=study", "--jobs=1")
    lines = (folder / "study/progress.jsonl").read_text().splitlines(keepends=True)
    (folder / "study/progress.jsonl").write_text("".join(lines[: len(lines) // 2]))
    offered = {"api": python_api(), "flags": flags(), "metrics": record_an_outage(folder)}
    (folder / "interface.json").write_text(json.dumps(offered, indent=1) + "\n")
    schemas = {path.stem: json.loads(path.read_text()) for path in sorted((checkout / "schemas").glob("*.json"))}
    (folder / "schemas.json").write_text(json.dumps(schemas, separators=(",", ":")) + "\n")
    for journal in folder.rglob("journal.sqlite"):
        with closing(sqlite3.connect(journal)) as database:
            database.execute("PRAGMA wal_checkpoint(TRUNCATE)")
    for pattern in ("*.html", "study.csv", "*-lock", "*-wal", "*-shm"):  # made anew from the rest
        for path in folder.rglob(pattern):
            path.unlink()


if __name__ == "__main__":
    record(*(Path(argument).resolve() for argument in sys.argv[1:]))
