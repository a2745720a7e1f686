"""docker-compose.yml with no Docker engine: its schema, and its own commands as local processes.

Only what a container would give is changed: the paths of volumes, the names of hosts, and the ports, which are moved
to free ones. An address that stands for all of a container's interfaces becomes loopback.
"""

import json
import re
import tomllib
import urllib.request

import pytest
import yaml

from gridmend.runtime.ports import free_ports
from tests.bus.lab import RESTORABLE_KW, program, summary_of, until
from tests.support import ROOT

COMPOSE = ROOT / "docker-compose.yml"
SERVICES = yaml.safe_load(COMPOSE.read_text())["services"]
PORTS = (23404, 1883, 8080, 9464, 9465)


class Compose:
    def __init__(self, lab, variables):
        self.lab, self._variables, first = lab, variables, free_ports()
        self.ports = {port: first + 2 * number for number, port in enumerate(PORTS)}

    def up(self, name):
        service = SERVICES[name]
        environment = {key: self._local(service, value) for key, value in service.get("environment", {}).items()}
        return self.run(name, *service["command"], env=environment)

    def is_healthy(self, name):
        form, *command = SERVICES[name]["healthcheck"]["test"]
        assert form == "CMD"
        return self.run(name, *command).wait() == 0

    def run(self, name, first, *rest, env=None):
        return self.lab.start(program(first), *(self._local(SERVICES[name], word) for word in rest), env=env)

    def _local(self, service, text):
        text = re.sub(r"\$\{(\w+):-(.*?)\}", lambda found: self._variables.get(found[1], found[2]), text)
        text = re.sub(rf"\b({'|'.join(SERVICES)}):(?=\d)", "127.0.0.1:", text)
        text = text.replace("0.0.0.0", "127.0.0.1").replace("--ipv4", "--local")
        text = re.sub(r"\b\d{4,5}\b", lambda found: str(self.ports.get(int(found[0]), found[0])), text)
        for volume in service.get("volumes", ()):
            source, target = volume.split(":")[:2]
            if target in text:
                return text.replace(target, str(self._mount(source)), 1)
        return text

    def _mount(self, source):
        if source.endswith(".conf"):
            settings = (ROOT / source).read_text().replace("listener 1883", f"listener {self.ports[1883]} 127.0.0.1")
            (path := self.lab.folder / "mosquitto.conf").write_text(settings)
            return path
        if source.startswith("."):
            return ROOT / source
        (self.lab.folder / source).mkdir(exist_ok=True)
        return self.lab.folder / source


def test_the_file_meets_the_compose_schema(lab):
    (broken := lab.folder / "broken.yml").write_text(COMPOSE.read_text().replace("healthcheck:", "health_check:"))
    check = (program("check-jsonschema"), "--builtin-schema", "vendor.compose-spec")
    good, bad = lab.start(*check, COMPOSE), lab.start(*check, broken)
    good.ends_with(0)
    bad.ends_with(1)


def test_ports_are_published_on_loopback_only():
    published = [port for service in SERVICES.values() for port in service.get("ports", ())]
    assert published
    assert all(port.startswith("127.0.0.1:") for port in published)


def test_the_image_is_not_root_and_is_given_all_that_the_build_needs():
    lines = [line.split() for line in (ROOT / "Dockerfile").read_text().splitlines() if line]
    assert int([words[1] for words in lines if words[0] == "USER"][-1]) != 0
    copied = {name for words in lines if words[0] == "COPY" and words[1][0] != "-" for name in words[1:-1]}
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    packages = project["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]
    assert {"pyproject.toml", project["project"]["readme"], *(path.split("/")[0] for path in packages)} <= copied
    assert all((ROOT / name).exists() for name in copied)
    assert {f"!{name}" for name in copied} <= set((ROOT / ".dockerignore").read_text().split())


def test_the_default_services_become_healthy_and_restore_a_fault(lab):
    compose = Compose(lab, {"GRIDMEND_MODE": "auto"})
    compose.up("mosquitto")
    until(lambda: compose.is_healthy("mosquitto"))
    assert not compose.is_healthy("agent")
    processes = {name: compose.up(name) for name in ("simulator", "agent", "console")}
    assert {"mosquitto", *processes} == {name for name, service in SERVICES.items() if "profiles" not in service}
    processes["agent"].says('"ready"')
    for name in processes:
        until(lambda name=name: compose.is_healthy(name), f"{name} to be healthy")

    broker = "--broker=mqtt://mosquitto:1883"
    compose.run("agent", "gridmend", "inject", "fault", "Line.n3_n4", broker).ends_with(0)
    processes["simulator"].says("close Line.tie")
    processes["agent"].says('"done"')
    with urllib.request.urlopen(f"http://127.0.0.1:{compose.ports[8080]}/healthz") as response:
        assert json.load(response)
    for process in processes.values():
        process.terminate()
        process.ends_with(0)
    assert summary_of(lab.folder / "simulator/run")["restored_kw"] == RESTORABLE_KW
    assert (lab.folder / "journal/journal.sqlite").stat().st_size


def test_the_helics_profile_runs_its_scenario_to_the_end(lab):
    compose = Compose(lab, {})
    processes = [compose.up(name) for name, service in SERVICES.items() if service.get("profiles") == ["helics"]]
    for process in reversed(processes):
        process.ends_with(0)
    assert summary_of(lab.folder / "helics/run")["restored_kw"] == pytest.approx(RESTORABLE_KW)
