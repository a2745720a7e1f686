"""The tables of states, as the manual prints them, and what becomes of the states when the model changes."""

import re
from typing import get_args

import pytest

from benchmarks.campaign.world import Notebook
from gridmend.control.states import devices, sections
from tests.control.rig import END, MIDDLE, variant
from tests.field.played import SW2, TIE, Played
from tests.support import ROOT

SPUR = "New Line.spur bus1=sub bus2=x1 switch=yes\nOpen Line.spur 1\nNew Line.x1_x2 bus1=x1 bus2=x2\n"


@pytest.mark.parametrize(
    ("heading", "table", "states"),
    [
        ("Device states", devices.TRANSITIONS, get_args(devices.DeviceState)),
        ("Section states", sections.TRANSITIONS, get_args(sections.SectionState)),
    ],
)
def test_the_manual_prints_the_table(heading, table, states):
    text = (ROOT / "docs/reading-the-field.md").read_text().split(f"## {heading}\n")[1].split("\n## ")[0]
    printed = {}
    for when, before, after in re.findall(r"^\| (.+) \| (.+) \| `(.+)` \|$", text, re.MULTILINE):
        row = printed.setdefault(when.lower(), {})
        for state in states if before.startswith("Any") else re.findall("`(.+?)`", before):
            row.setdefault(state, after)
    assert printed == table


def remodel(field, old, new):
    """The agent is started again with the same journal, on a model in which `new` comes before `old`."""
    model = (ROOT / "configs/village.dss").read_text().replace(old, new + old).replace("BusCoords", "!")
    (field.folder / "new.dss").write_text(model)
    rules = '[protection]\ndevices = ["*breaker"]\n[switches]\nlocked = ["Line.spur"]\n' if "spur" in new else ""
    field.kill()
    field.case = variant(field.folder, rules, field.folder / "new.dss")
    return field.start()


@pytest.fixture
def isolated(tmp_path):
    """The middle section is isolated, and the agent dies before it restores anything."""
    field = Played(tmp_path, journal=Notebook()).start()
    field.after[f"open {SW2}"] = lambda: field.later(2, field.kill)
    field.fault("B")
    field.ends_with(1700, after_s=30)
    return field


def test_the_fault_and_the_evidence_outlive_a_model_that_renumbers_the_sections(isolated):
    remodel(isolated, "New Line.north_breaker", SPUR).ends_with(3000)
    assert isolated.status.suspect == (MIDDLE,)


def test_a_section_whose_lines_have_changed_needs_new_evidence(isolated):
    remodel(isolated, "New Line.tie", "New Line.n6_n9 bus1=n6 bus2=n9\n").ends_with(2300)
    assert [(dead.section, dead.state) for dead in isolated.status.dead] == [(MIDDLE, "suspect"), (END, "unproven")]


def test_what_a_person_holds_dead_outlives_a_change_of_the_model(tmp_path):
    field = Played(tmp_path).start()
    field.move(SW2, False)
    field.keep_dead = {"C"}
    remodel(field.wait(10), "New Line.north_breaker", SPUR).ends_with(3100)
    assert (field.points[TIE, "closed"], [part.cause for part in field.status.out]) == (False, ["switched off"])
