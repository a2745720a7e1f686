"""Records what a release writes and offers: `python tests/releases/record.py CHECKOUT FOLDER`.

Run it with a Python that imports Gridmend from that checkout. A journal names its case by its full path, so FOLDER
should be a plain one, such as /srv/village. Then copy FOLDER here, under the release's commit.
"""

import dataclasses
import inspect
import json
import math
import os
import re
import shutil
import socket
import sqlite3
import subprocess
import sys
import time
import urllib.request
from contextlib import closing, contextmanager
from pathlib import Path

import paho.mqtt.client as mqtt
import typer

import gridmend
from gridmend.cli import build_app

GRIDMEND = [sys.executable, "-m", "gridmend"]
AT = "--at=2026-07-14 17:00"
CASE_WITH_RELAYS = """\
[feeder]
model = "../village.dss"

[protection]
devices = ["Line.*_breaker"]
relays = [
  { device = "Line.north_breaker", phase_a = 300, ground_a = 120 },
  { device = "Line.south_breaker", phase_a = [110, 300], ground_a = [60, 120] },
]

[forecast]
hours = 4
history = "load.csv"
time_zone = "Europe/Oslo"
"""
RTU_POINTS = """\
device,quantity,address,scale,on,off,rtu_options
Line.north_breaker,closed,dnp3://127.0.0.1:20000/10/dbi/0,,,,master=3 select_s=5 poll_s=2 timeout_s=3 integrity_s=60
Line.north_breaker,lockout,dnp3://127.0.0.1:20000/10/bi/1,,,,
Line.north_breaker,fault_flag,dnp3://127.0.0.1:20000/10/bi/2,,,,
Line.north_breaker,hot_line,dnp3://127.0.0.1:20000/10/bi/3,,,,
Line.north_breaker,kw,dnp3://127.0.0.1:20000/10/ai/0,0.1,,,
Line.north_breaker,command,dnp3://127.0.0.1:20000/10/bo/0,,,,
Line.north_sw1,closed,dnp3://127.0.0.1:20000/11/bi/0,,,,
Line.north_sw1,fault_flag,dnp3://127.0.0.1:20000/11/bi/1,,,,
Line.north_sw1,command,dnp3://127.0.0.1:20000/11/bo/0,,,,control=latch operate=direct
Line.north_sw2,closed,dnp3://127.0.0.1:20000/12/bi/0,,,,
Line.north_sw2,fault_flag,dnp3://127.0.0.1:20000/12/bi/1,,,,
Line.north_sw2,open_command,dnp3://127.0.0.1:20000/12/bo/0,,,,control=pulse pulse_ms=250
Line.north_sw2,close_command,dnp3://127.0.0.1:20000/12/bo/1,,,,control=pulse pulse_ms=250
Line.south_breaker,closed,dnp3s://localhost:19999/20/bi/0,,,,
Line.south_breaker,lockout,dnp3s://localhost:19999/20/bi/1,,,,
Line.south_breaker,fault_flag,dnp3s://localhost:19999/20/bi/2,,,,
Line.south_breaker,kw,dnp3s://localhost:19999/20/ai/0,,,,
Line.south_breaker,command,dnp3s://localhost:19999/20/bo/0,,,,
Relay.south_breaker,group,dnp3s://localhost:19999/20/ai/1,,,,
Relay.south_breaker,group_command,dnp3s://localhost:19999/20/ao/0,,,,type=int32
Line.south_sw1,closed,modbus://127.0.0.1:502/2/discrete/0,,,,
Line.south_sw1,fault_flag,modbus://127.0.0.1:502/2/discrete/1,,,,
Line.south_sw1,open_command,modbus://127.0.0.1:502/2/coil/0,,,,pulse_ms=300
Line.south_sw1,close_command,modbus://127.0.0.1:502/2/coil/1,,,,
Line.tie,closed,modbus://127.0.0.1:502/1/input/0,,,,bit=0 poll_s=0.5
Line.tie,fault_flag,modbus://127.0.0.1:502/1/input/0,,,,bit=1
Line.tie,kw,modbus://127.0.0.1:502/1/input/2,,,,type=float32 words=low_first
Line.tie,command,modbus://127.0.0.1:502/1/holding/0,,2,1,
"""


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


def run(folder, *words):
    return subprocess.run([*GRIDMEND, *words], cwd=folder, capture_output=True, text=True, check=True).stdout


@contextmanager
def live(folder, *sim_options):
    """A broker, a simulator and an agent. Gives an operator, each topic's last message, and the metrics ports."""
    port, ports = free_port(), {"agent": free_port(), "simulator": free_port()}
    broker, heard = f"--broker=mqtt://127.0.0.1:{port}", {}

    def start(*command):
        return subprocess.Popen(command, cwd=folder, stderr=subprocess.DEVNULL)

    def operator(*words):
        login = os.environ | {"LOGNAME": "desk"}
        return subprocess.run([*GRIDMEND, *words, broker], capture_output=True, text=True, env=login).stdout

    def keep(_client, _data, message):
        heard[message.topic] = json.loads(message.payload or "null")

    processes = [start(shutil.which("mosquitto") or "/usr/sbin/mosquitto", "-p", str(port))]
    try:
        time.sleep(1)
        client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
        client.on_message = keep
        client.connect("127.0.0.1", port)
        client.subscribe("#")
        client.loop_start()
        sim = ("sim", "case.toml", "--speed=1", "--state=simulator.json", f"--metrics-port={ports['simulator']}")
        agent = ("agent", "case.toml", "--journal=journal.sqlite", f"--metrics-port={ports['agent']}")
        processes += [start(*GRIDMEND, *command, broker) for command in ((*sim, *sim_options), agent)]
        while "watching" not in operator("status"):
            time.sleep(1)
        yield operator, heard, ports
        messages = {topic: message for topic, message in sorted(heard.items()) if message}
        (folder / "messages.json").write_text(json.dumps(messages, indent=1) + "\n")
    finally:
        for process in reversed(processes):
            process.terminate()
            process.wait()


def waiting_plan(operator):
    while not (status := json.loads(operator("status", "--json")))["awaiting"]:
        time.sleep(1)
    return status["awaiting"]["plan"]


def record_an_outage(folder):
    """A fault is isolated, and the agent is stopped before it restores. A crew has a tag on the far section."""
    with live(folder) as (operator, _, ports):
        operator("tag", "Line.s3_s4", "--operator=crew", "--note=Tree work")
        operator("untag", "Line.s3_s4", "--operator=crew")
        operator("tag", "Line.n5_n6", "--operator=crew", "--note=Tree work")
        operator("clear", "Line.n1_n2")
        operator("inject", "repair", "Line.s1_s2")
        operator("inject", "fault", "Line.n3_n4")
        waiting_plan(operator)
        operator("reject")
        operator("mode", "advisory")
        operator("approve", waiting_plan(operator), "--step=1")
        time.sleep(3)
        operator("stop")
        return {name: metrics(port) for name, port in ports.items()}


def record_blocks_and_relay_groups(folder):
    """The fault is isolated and the helper's relay is in group 2. Then operators block what is left of the plan."""
    (folder / "case.toml").write_text(CASE_WITH_RELAYS)
    shares = [0.6 + 0.4 * math.sin(math.pi * max(0, hour - 6) / 24) for hour in range(24)]  # the peak is at 18:00
    rows = [f"2026-07-14 {hour:02}:00,{2.1 * share:.3f},{1.7 * share:.3f}\n" for hour, share in enumerate(shares)]
    (folder / "load.csv").write_text("Timestamp,north_breaker.MW,south_breaker.MW\n" + "".join(rows))
    (folder / "plan.json").write_text(run(folder, "plan", "case.toml", "--fault=Line.n3_n4", AT, "--json"))
    run(folder, "cosim", "case.toml", "scenario.toml", AT, "--out=run")
    with live(folder, AT) as (operator, heard, _):
        operator("inhibit", "--note=Drill")
        operator("inhibit", "--lift")
        operator("inject", "fault", "Line.n3_n4")
        for step in (1, 2, 3):
            operator("approve", waiting_plan(operator), f"--step={step}")
            time.sleep(8)
        assert heard["gridmend/default/command/command"]["device"] == "Relay.south_breaker"
        operator("inhibit", "--feeder=Line.north_breaker", "--note=Load shedding")
        operator("mode", "help", "--feeder=Line.south_breaker")
        operator("mode", "auto", "--for-s=3600")
        time.sleep(3)


def record_rtus(folder):
    """A map of both protocols with every option, and a run over each with the map that the simulator wrote for it."""
    (folder / "rtu_points.csv").write_text(RTU_POINTS)
    run(folder, "check", "case.toml", "--points=rtu_points.csv")
    for protocol in ("dnp3", "modbus"):
        run(folder, "cosim", "case.toml", "scenario.toml", AT, f"--bus={protocol}", f"--out={protocol}")


def record_fuses(folder):
    shutil.copytree(Path(__file__).parent / "1040425/fused", folder, ignore=shutil.ignore_patterns("journal.*"))
    (folder / "scenario.toml").write_text('[[events]]\nat_s = 10\naction = "fault"\ndevice = "Line.a34"\n')
    run(folder, "cosim", "case.toml", "scenario.toml", "--out=run")
    for path in (folder / "run").glob("journal.sqlite*"):
        path.rename(folder / path.name)
    shutil.rmtree(folder / "run")


def record(checkout, folder):
    (relays := folder / "relays").mkdir(parents=True)
    for name in ("case.toml", "scenario.toml", "village.dss", "village_xy.csv"):
        shutil.copy(checkout / "configs" / name, folder)
    shutil.copy(checkout / "examples/mqtt_points.csv", folder / "points.csv")
    shutil.copy(checkout / "configs/scenario.toml", relays)
    record_blocks_and_relay_groups(relays)
    record_rtus(relays)
    record_fuses(folder / "fused")
    (folder / "plan.json").write_text(run(folder, "plan", "case.toml", "--fault=Line.n3_n4", "--json"))
    run(folder, "cosim", "case.toml", "scenario.toml", "--out=run")
    run(folder, "study", "case.toml", "--out=study", "--jobs=1")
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
