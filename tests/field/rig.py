"""A field behind an MQTT gateway, with no Gridmend code, that plays the village of the project's `configs/`.

    sub ─ north_breaker ─ A ─ north_sw1 ─ B ─ north_sw2 ─ C
     │                                                    ┆ tie
     └─── south_breaker ─ S1 ─ south_sw1 ──────────────── S2

It starts a Mosquitto of its own, on loopback.
"""

import csv
import json
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import paho.mqtt.client as mqtt

from gridmend.runtime.ports import free_ports
from tests.bus.lab import program

GRIDMEND = Path(sys.executable).with_name("gridmend")
STARTING = threading.Semaphore(2)  # more at once would starve those that are running
SWITCHES = {
    "north_breaker": ("sub", "A"),
    "north_sw1": ("A", "B"),
    "north_sw2": ("B", "C"),
    "tie": ("C", "S2"),
    "south_breaker": ("sub", "S1"),
    "south_sw1": ("S1", "S2"),
}
BREAKERS = ("north_breaker", "south_breaker")
LOAD_KW = {"A": 600, "B": 800, "C": 700, "S1": 900, "S2": 800}
LINE = {"A": "Line.n1_n2", "B": "Line.n3_n4", "C": "Line.n5_n6", "S1": "Line.s1_s2", "S2": "Line.s3_s4"}


def wait(condition, seconds):
    end = time.monotonic() + seconds
    while not condition() and time.monotonic() < end:
        time.sleep(0.1)
    return bool(condition())


def later(seconds, action, *args):
    timer = threading.Timer(seconds, action, args)
    timer.daemon = True
    timer.start()


class Village:
    """The physics. `changed(switch, quantity)` is called for each point that moves."""

    def __init__(self, log):
        self.log, self.faults, self.commands, self.closed_onto_fault = log, set(), [], []
        self.latching = False  # flags stay up until somebody resets them
        self.points = {(name, "closed"): name != "tie" for name in SWITCHES}
        self.points |= {(name, "fault_flag"): False for name in SWITCHES}
        self.points |= {(name, "lockout"): False for name in BREAKERS}
        self.points |= {("north_breaker", "kw"): 2100, ("south_breaker", "kw"): 1700}

    def changed(self, switch, quantity):
        pass

    def set(self, switch, quantity, value):
        if self.points[switch, quantity] != value:
            self.points[switch, quantity] = value
            self.changed(switch, quantity)

    def paths(self):
        """The switches on the way to each live section."""
        found, todo = {"sub": []}, ["sub"]
        while todo:
            here = todo.pop()
            for name, ends in SWITCHES.items():
                if self.points[name, "closed"] and here in ends and (there := ends[ends[0] == here]) not in found:
                    found[there] = [*found[here], name]
                    todo.append(there)
        return found

    @property
    def served_kw(self):
        return sum(LOAD_KW.get(section, 0) for section in self.paths())

    def fault(self, section):
        self.log(f"fault in {section}")
        self.faults.add(section)
        self._protect()

    def operate(self, switch, close):
        self.commands.append(f"{'close' if close else 'open'} {switch}")
        self.log(self.commands[-1])
        self.set(switch, "closed", close)
        if close and switch in BREAKERS:
            self.set(switch, "lockout", False)
        if self._protect():
            self.closed_onto_fault.append(switch)
        elif not self.latching:
            for path in self.paths().values():
                for name in path:
                    self.set(name, "fault_flag", False)

    def _protect(self):
        fed = [path for section, path in self.paths().items() if section in self.faults]
        for path in fed:
            for name in path:
                self.set(name, "fault_flag", True)
            self.set(path[0], "closed", False)
            self.set(path[0], "lockout", True)
        for breaker in BREAKERS:
            self.set(breaker, "kw", sum(LOAD_KW[s] for s, path in self.paths().items() if path[:1] == [breaker]))
        return bool(fed)

    def ends_with(self, served_kw, after_s=30):
        """Nothing is closed onto a fault in that time, and at least this much load is served at its end."""
        assert not wait(lambda: self.closed_onto_fault, after_s), f"{self.closed_onto_fault[0]} closed onto the fault"
        assert wait(lambda: self.served_kw >= served_kw, 30), f"{self.served_kw} kW is served, not {served_kw}"
        assert not self.closed_onto_fault, f"{self.closed_onto_fault[0]} closed onto the fault"


class Gateway(Village):
    """Sends each point as it changes, all of them on a poll, and a heartbeat every second."""

    def __init__(self, rig, encode=None):
        super().__init__(lambda text: rig.log("field", text))
        self.encode, self.shown, self.bad = encode or self._plainly, dict(self.points), set()
        self.delay_s, self.silent, self.others = {}, set(), {}  # by point, points, and payloads by topic
        self.client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
        self.client.on_connect = lambda *_: (
            self.client.subscribe([("gw/poll", 1), ("gw/+/command", 1)]),
            self.resend(),
        )
        self.client.on_message = self._hear
        self.client.connect("127.0.0.1", rig.port)
        self.client.loop_start()
        self._beat(rig)

    def changed(self, switch, quantity):
        point = switch, quantity
        if point in self.delay_s:
            later(self.delay_s[point], self._send, point, self.points[point])
        else:
            self._send(point, self.points[point])

    def spoil(self, point):
        self.bad.add(point)

    def silence(self, point):
        self.silent.add(point)

    def replay(self, point, value, age_s):
        payload = json.dumps({"value": value, "timestamp": int((time.time() - age_s) * 1000)})
        self.client.publish("gw/{}/{}".format(*point), payload, 1)

    def address(self, switch, quantity, index=None):
        return f"gw/{switch}/{quantity}{index or ''}"

    def point_map(self, mistyped=()):
        rows = [("", "refresh", "gw/poll"), ("", "heartbeat", "gw/heartbeat"), ("", "repair", "gw/repair")]
        for name in SWITCHES:
            for quantity in ["closed", "fault_flag", "command"] + ["lockout", "kw"] * (name in BREAKERS):
                rows.append(
                    (f"Line.{name}", quantity, self.address(name, quantity, 9 * ((name, quantity) in mistyped)))
                )
        return rows

    def _plainly(self, switch, quantity, value):
        return json.dumps({"value": False, "quality": "Bad"}) if (switch, quantity) in self.bad else str(int(value))

    def resend(self):
        for point, value in list(self.shown.items()):
            self._send(point, value)
        for topic, payload in self.others.items():
            self.client.publish(topic, payload, 1)

    def _send(self, point, value):
        self.shown[point] = value
        if point not in self.silent:
            self.client.publish("gw/{}/{}".format(*point), self.encode(*point, value), 1)

    def _hear(self, client, data, message):
        if message.topic == "gw/poll":
            self.resend()
        else:
            self.operate(message.topic.split("/")[1], message.payload == b"1")

    def _beat(self, rig):
        if rig.running:
            self.client.publish("gw/heartbeat", "1")
            later(1, self._beat, rig)
        else:
            self.client.disconnect()


class Rig:
    """A folder with the village's case, a broker, and the processes that a case starts."""

    def __init__(self, kind_of_field):
        self._kind_of_field, self._field, self.closing = kind_of_field, None, []
        self.folder, self.port = Path(tempfile.mkdtemp(prefix="rig-")), free_ports()
        self.url, self.running = f"mqtt://127.0.0.1:{self.port}", True
        self.began, self.lines, self.processes = time.monotonic(), [], []
        for name in ("case.toml", "village.dss", "village_xy.csv"):
            shutil.copy(Path(__file__).parents[2] / "configs" / name, self.folder)
        (self.folder / "broker.conf").write_text(f"listener {self.port} 127.0.0.1\nallow_anonymous true\n")
        broker = self.start("broker", program("mosquitto"), "-c", "broker.conf")
        assert broker.says("running"), "Mosquitto did not start"

    def field(self, *arguments):
        self._field = self._kind_of_field(self, *arguments)
        return self._field

    def log(self, who, text):
        self.lines.append(f"{time.monotonic() - self.began:6.1f} {who}: {text}")

    def start(self, name, *command):
        process = subprocess.Popen(
            command, cwd=self.folder, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
        )
        process.said = []
        process.says = lambda words, seconds=60: wait(lambda: any(words in line for line in process.said), seconds)

        def listen():
            for line in process.stderr:
                process.said.append(json.loads(line).get("text", "") if line.startswith("{") else line.rstrip())
                if name != "broker":
                    self.log(name, process.said[-1])

        threading.Thread(target=listen, daemon=True).start()
        self.processes.append(process)
        return process

    def agent(self, name="agent", points=None, until="in charge", mode="auto"):
        """From the journal of any earlier agent of that name. Empty `points` mean no point map."""
        options = ["--broker", self.url, "--mode", mode, "--journal", f"{name}.sqlite"]
        if points := self._field.point_map() if points is None else points:
            options += ["--points", "points.csv"]
            with (self.folder / "points.csv").open("w", newline="") as file:
                csv.writer(file).writerows([("device", "quantity", "address"), *points])
        with STARTING:
            agent = self.start(name, GRIDMEND, "agent", "case.toml", *options)
            agent.says("joined the broker")
        agent.says(until, 90)
        assert agent.poll() is None, f"the agent ended: {agent.said[-1:]}"
        time.sleep(2)
        return agent

    def operator(self, *words):
        done = subprocess.run([GRIDMEND, *words, "--broker", self.url], capture_output=True, text=True, timeout=90)
        self.log("operator", f"{' '.join(words)}: exit {done.returncode}: {(done.stdout + done.stderr).strip()[:300]}")
        return done

    def close(self):
        self.running = False
        for process in reversed(self.processes):
            process.kill()
            process.wait()
        for rtu in self.closing:
            rtu.close()
        shutil.rmtree(self.folder)
