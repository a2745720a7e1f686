"""The real agent against fields that import nothing from Gridmend, through a point map."""

import ast
import json
import sys

import pytest

from gridmend.bus.pointmap.point_map import read_point_map
from gridmend.runtime.ports import free_ports
from tests.bus.lab import CASE, RESTORABLE_KW, lab, until  # noqa: F401
from tests.simulator.rig import power_flow
from tests.support import ROOT, referee

EXAMPLES = ROOT / "examples"


def steps_of(field):
    return [json.loads(line) for line in field.output.splitlines() if line.startswith("{") and line.endswith("}")]


def closes(field):
    return sum(step["action"] == "close" for step in steps_of(field))


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.py")), ids=lambda path: path.name)
def test_an_example_imports_nothing_from_gridmend(path):
    nodes = list(ast.walk(ast.parse(path.read_text())))
    modules = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
    modules += [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    assert modules
    assert not any(module.startswith("gridmend") for module in modules)


@pytest.mark.parametrize("bus", ["mqtt", "helics"])
def test_an_example_sends_only_positions_lockouts_flags_and_feeder_head_flow(bus):
    point_map = read_point_map(EXAMPLES / f"{bus}_points.csv", power_flow().network)
    inputs = {point.quantity for point in point_map.points if not point.is_output}
    assert (inputs, point_map.warnings) == ({"closed", "lockout", "fault_flag", "kw"}, [])


def test_the_agent_restores_the_mqtt_example(lab, tmp_path):  # noqa: F811
    case = tmp_path / "case.toml"  # this one runs in real time
    quick = CASE.read_text().replace("# operate_s = 5", "operate_s = 1")
    case.write_text(quick.replace('"village.dss"', json.dumps(str(CASE.with_name("village.dss")))))
    broker = lab.broker()
    field = lab.start(sys.executable, EXAMPLES / "mqtt_field.py", f"--port={broker.port}", "--after=2")
    agent = lab.gridmend("agent", case, "--mode=auto", broker.option, f"--points={EXAMPLES / 'mqtt_points.csv'}")
    until(lambda: closes(field) == 2 or agent.poll() is not None, "the restoration")
    verdict = referee(case, steps_of(field))
    assert (verdict["broken"], verdict["restored_kw"]) == ([], RESTORABLE_KW), agent.output


@pytest.mark.parametrize(("fault", "restored_kw"), [("Line.n3_n4", RESTORABLE_KW), ("Line.s1_s2", 800)])
def test_the_agent_restores_the_helics_example(lab, fault, restored_kw):  # noqa: F811
    port = free_ports()
    field = lab.start(sys.executable, EXAMPLES / "helics_field.py", f"--port={port}", f"--fault={fault}")
    points = f"--points={EXAMPLES / 'helics_points.csv'}"
    agent = lab.gridmend("agent", CASE, "--mode=auto", "--bus=helics", f"--helics-broker=127.0.0.1:{port}", points)
    agent.ends_with(0)
    field.ends_with(0)
    verdict = referee(CASE, steps_of(field))
    assert (verdict["broken"], verdict["restored_kw"]) == ([], restored_kw), agent.output
