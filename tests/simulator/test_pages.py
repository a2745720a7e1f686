"""docs/simulator.md and docs/hardware-in-the-loop.md are complete, and what they show works."""

import re
import shlex
from typing import get_args

from gridmend.bus.pointmap.point import INPUTS, OUTPUTS
from gridmend.bus.pointmap.point_map import read_point_map
from gridmend.bus.pointmap.rows import COLUMNS
from gridmend_sim.scenario import EventAction, FailureKind, Scenario
from tests.bus.lab import CASE, RESTORABLE_KW, lab, steps_of, summary_of  # noqa: F401
from tests.simulator.rig import FAULT, Rig, power_flow
from tests.support import ROOT

SIMULATOR, HARDWARE = ((ROOT / "docs" / f"{name}.md").read_text() for name in ("simulator", "hardware-in-the-loop"))


def block(page, language):
    return re.search(rf"```{language}\n(.*?)```", page, re.DOTALL)[1]


def unmentioned(page, words):
    return [word for word in words if not re.search(rf"`(\w+\.)?{word}\b|^{word} =", page, re.MULTILINE)]


def test_every_key_action_failure_and_output_of_the_simulator_is_described():
    keys = {key for table in Scenario.model_json_schema()["$defs"].values() for key in table["properties"]}
    rig = Rig(FAULT)
    outputs = rig.field.outputs()
    written = {*outputs["executed.json"], *outputs["summary.json"], *outputs["measured.json"]["samples"][0]}
    assert unmentioned(SIMULATOR, {*keys, *get_args(EventAction), *get_args(FailureKind), *written}) == []


def test_every_column_and_quantity_of_a_point_map_is_described():
    assert unmentioned(HARDWARE, (*COLUMNS, *INPUTS, *OUTPUTS)) == []


def test_the_scenario_that_uses_every_table_is_restored(lab, tmp_path):  # noqa: F811
    (tmp_path / "storm.toml").write_text(block(SIMULATOR, "toml"))
    lab.gridmend("cosim", CASE, "storm.toml", "--out=out").ends_with(0)
    assert summary_of(tmp_path / "out")["restored_kw"] == RESTORABLE_KW
    assert min(step["at_s"] for step in steps_of(tmp_path / "out") if step["action"] == "open") > 16  # the lockout


def test_the_point_map_on_the_page_reads(tmp_path):
    (tmp_path / "points.csv").write_text(block(HARDWARE, "csv"))
    command = read_point_map(tmp_path / "points.csv", power_flow().network).find("Line.tie", "command")
    assert command.write(False, expires_s="9.5") == '{"do": "OPEN", "expires": 9.5}'


def test_the_check_commands_on_the_page_run(lab, tmp_path):  # noqa: F811
    for folder in ("configs", "examples"):
        (tmp_path / folder).symlink_to(ROOT / folder)
    template, filled = (shlex.split(line) for line in re.findall(r"^gridmend (check .*)", HARDWARE, re.MULTILINE))
    lab.gridmend(*template).ends_with(0)
    assert "Line.tie,closed" in (tmp_path / "points.csv").read_text()
    assert "fits the case" in lab.gridmend(*filled).ends_with(0)
