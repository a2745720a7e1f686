"""`gridmend check`."""

import json
import shutil

import pytest

from tests.support import ROOT, feeder

CASE = ROOT / "configs" / "case.toml"


@pytest.fixture
def village(tmp_path):
    """The small case's model, with one change."""

    def village(old, new):
        shutil.copy(CASE.with_name("village_xy.csv"), tmp_path)
        text = CASE.with_name("village.dss").read_text()
        assert old in text
        (tmp_path / "village.dss").write_text(text.replace(old, new))
        return tmp_path / "village.dss"

    return village


def test_it_finds_feeders_ties_and_generators(gridmend):
    found = json.loads(gridmend("check", CASE, "--json").out)
    feeders = [(f["head"], f["sections"], f["load_kw"], f["customers"]) for f in found["feeders"]]
    assert feeders == [("Line.north_breaker", 3, 2100, 247), ("Line.south_breaker", 2, 1700, 350)]
    assert [(tie["name"], tie["feeders"]) for tie in found["ties"]] == [("Line.tie", [head for head, *_ in feeders])]
    assert found["generators"] == [{"name": "Generator.standby", "bus": "n6", "kw": 800, "kvar": 500}]
    assert (found["version"], found["exceeded"], found["warnings"], found["notes"]) == (1, [], [], [])


def test_it_names_the_limits_already_exceeded(gridmend):
    code, out, _ = gridmend("check", feeder("ieee123/case.toml"))
    assert code == 0
    assert "Line.l115 at 157.9% of its rating" in out  # 631 A on a 400 A line


@pytest.mark.parametrize(
    ("old", "new", "finding"),
    [
        (" switch=yes", "", "No switches, so no fault can be isolated"),
        ("bus2=s4 switch=yes", "bus2=s4", "Open and not a switch, so never closed: Line.tie"),
        ("bus2=s4 switch=yes", "bus2=s4", "No ties and no generators"),
        ("bus2=n3 switch=yes", "bus2=n3", "Named like a switch and not marked as one: Line.north_sw1"),
        ("bus2=n1 switch=yes", "bus2=n1", "No protective switch can clear a fault"),
        ("Open Line.tie 1", "", "The normal state has a loop"),
        ("Open Line.tie 1", "Open Line.tie 1\nOpen Line.north_sw2 1", "700 kW has no supply in the normal state"),
        ("New Load.", "! New Load.", "No loads"),
        ("[69 12.47]\nCalc", "[69]\nCalc", "worked out the base voltage of bus"),
        ("[69 12.47]\nCalc", "[69 20]\nCalc", "The voltage is far from its base"),
        ("BusCoords village_xy.csv", "Set LoadMult=0.5", "No bus coordinates"),
        ("BusCoords village_xy.csv", "Set LoadMult=0.5", "LoadMult=0.5"),
        ("BusCoords village_xy.csv", "Show Voltages", "skipped Show"),
    ],
)
def test_it_says_what_is_missing(gridmend, village, old, new, finding):
    code, out, _ = gridmend("check", village(old, new))
    assert code == 0
    assert finding in out


def test_a_name_from_the_model_stays_text(gridmend, village):
    out = gridmend("check", village("Line.north_breaker", '"Line.[red]a\x1b[2Jb[/x]"')).out
    assert "Line.[red]a\\x1b[2jb[/x]" in out


def test_a_model_that_does_not_compile_exits_2_with_its_line(gridmend, village):
    code, out, err = gridmend("check", village("linecode=lateral", "linecode=latral"), "--json")
    assert (code, out) == (2, "")
    assert "village.dss: line 25: " in err
    assert "latral" in err


def test_it_writes_a_point_map_and_validates_one(gridmend, tmp_path):
    points = tmp_path / "points.csv"
    assert gridmend("check", CASE, "--points-template", points).code == 0
    points.write_bytes(points.read_bytes().replace(b"Line.tie,closed,", b"Line.tie,closed,scada/52"))
    mapped = json.loads(gridmend("check", CASE, "--points", points, "--json").out)["point_map"]
    assert mapped["points"] == 1
    assert "Line.north_breaker" in mapped["warnings"][0]
    points.write_text(points.read_text().replace("Line.tie", "Line.tye"))
    code, _, err = gridmend("check", CASE, "--points", points)
    assert code == 2
    assert 'Did you mean "Line.tie"' in err
