"""Real brokers and real processes on loopback, each ended when its test is."""

import getpass
import json
import os
import shutil
import socket
import subprocess
import sys
import time
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

import psutil
import pytest

from gridmend.bus.mqtt.broker import Broker
from gridmend.runtime.ports import free_ports
from tests.support import GRIDMEND, ROOT

CASE, SCENARIO = ROOT / "configs/case.toml", ROOT / "configs/scenario.toml"
RESTORABLE_KW = 1300  # the village's load beyond the faulted section, as case.toml adds it up
PATIENCE_S = 240
SCRIPTS = Path(sys.executable).parent
HELICS_PROGRAMS = Path(find_spec("helics").origin).parent / "install/bin"  # not the scripts that wrap them
_NOT_PASSED_ON = ("GRIDMEND_", "PYTHONDONTWRITEBYTECODE")  # a hundred processes would each compile the package
ENVIRONMENT = {key: value for key, value in os.environ.items() if not key.startswith(_NOT_PASSED_ON)} | {
    "PATH": os.pathsep.join([str(SCRIPTS), os.environ["PATH"], "/usr/sbin"])
}


def until(condition, what="the condition"):
    deadline = time.monotonic() + PATIENCE_S
    while not (result := condition()):
        assert time.monotonic() < deadline, f"waited in vain for {what}"
        time.sleep(0.05)
    return result


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def program(name):
    if not (path := shutil.which(name, path=ENVIRONMENT["PATH"])):
        pytest.skip(f"{name} is not installed")
    return path


def steps_of(folder):
    return json.loads((folder / "executed.json").read_text())["steps"]


def summary_of(folder):
    return json.loads((folder / "summary.json").read_text())


def collect(connection, count):
    heard = []
    until(lambda: heard.extend(connection.receive_all(0.2)) or len(heard) >= count, f"{count} messages")
    return heard


class Process(psutil.Popen):
    log: Path

    @property
    def output(self):
        return self.log.read_text()

    def says(self, text):
        until(lambda: text in self.output or self.poll() is not None, repr(text))
        assert text in self.output, self.output

    def ends_with(self, code):
        assert self.wait(PATIENCE_S) == code, self.output
        assert "Traceback" not in self.output, self.output
        return self.output


class Lab:
    def __init__(self, folder):
        self.folder, self._processes = folder, []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self._processes:
            with suppress(psutil.NoSuchProcess):
                for each in (*process.children(recursive=True), process):
                    each.kill()
            process.wait()

    def start(self, *command, env=None, cwd=None):
        log = self.folder / f"process-{len(self._processes)}.log"
        with log.open("w") as file:
            process = Process(
                [str(part) for part in command],
                stdin=subprocess.DEVNULL,
                stdout=file,
                stderr=file,
                cwd=cwd or self.folder,
                env=ENVIRONMENT | {key: str(value) for key, value in (env or {}).items()},
            )
        process.log = log
        self._processes.append(process)
        return process

    def gridmend(self, *arguments, **options):
        return self.start(*GRIDMEND, *arguments, **options)

    def broker(self, kind="mosquitto", port=None):
        """The broker's process, with its `port` and its `address` for a client."""
        port = port or free_ports()
        if kind == "embedded":
            process = self.start(sys.executable, "-m", "gridmend.bus.embedded", "mqtt", port)
        else:
            settings = (ROOT / "configs/mosquitto/lab.conf").read_text()
            path = self.folder / f"mosquitto-{port}.conf"
            path.write_text(settings.replace("listener 1883", f"listener {port} 127.0.0.1"))
            process = self.start(program("mosquitto"), "-c", path)
        until(lambda: listens(port), "the broker")
        process.port, process.address = port, Broker("127.0.0.1", port)
        process.option = f"--broker={process.address.url}"
        return process

    def helics_broker(self, federates, *options, port=None):
        port = port or free_ports()
        binary = HELICS_PROGRAMS / "helics_broker"
        process = self.start(binary, f"-f{federates}", f"--port={port}", f"--portstart={port + 2}", *options)
        until(lambda: listens(port), "the HELICS broker")
        process.port, process.options = port, ["--bus=helics", f"--helics-broker=127.0.0.1:{port}"]
        return process


def mosquitto(lab, settings=""):
    """With its own defaults, in place of the shipped settings."""
    port = free_ports()
    (path := lab.folder / "own.conf").write_text(
        f"user {getpass.getuser()}\nlistener {port} 127.0.0.1\nallow_anonymous true\n{settings}"
    )
    lab.start(program("mosquitto"), "-c", path)
    until(lambda: listens(port), "the broker")
    return Broker("127.0.0.1", port)


@pytest.fixture
def lab(tmp_path):
    with Lab(tmp_path) as running:
        yield running
