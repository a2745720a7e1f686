"""The referee against values worked out by hand, on the village with a fault in the middle of its north feeder."""

import ast

import pytest

from tests.support import REFEREE, ROOT, referee_apart

TRIP = ["0 fault Line.n3_n4", "0 trip Line.north_breaker"]
ISOLATED = [*TRIP, "5 open Line.north_sw1", "10 open Line.north_sw2"]
LATE = [*TRIP, "1800 open Line.north_sw1", "1805 open Line.north_sw2"]


def verdict(lines):
    steps = [
        {"at_s": float(at_s), "action": action, "device": device} for at_s, action, device in map(str.split, lines)
    ]
    return referee_apart(ROOT / "configs/case.toml", steps)


def test_it_counts_the_load_that_is_out_and_restored():
    found = verdict([*ISOLATED, "15 close Line.tie", "20 close Line.north_breaker"])
    assert (found["broken"], found["outage_kw"], found["restored_kw"]) == ([], 600 + 800 + 700, 600 + 700)


@pytest.mark.parametrize(
    ("lines", "word"),
    [
        ([*TRIP, "5 close Line.tie"], "fault"),
        (["0 close Line.tie"], "loop"),
        ([*ISOLATED, "12 close Line.tie"], "too soon"),  # 2 s after the last command, of 5
        ([*LATE, "1810 start Generator.standby"], "standby"),  # twice 700 kW, on a unit of 800
    ],
)
def test_it_names_the_rule_that_is_broken(lines, word):
    assert any(word in str(rule).lower() for rule in verdict(lines)["broken"])


def test_it_imports_nothing_of_the_product():
    files = [path for path in REFEREE.parent.glob("*.py") if not path.name.startswith("test_")]
    nodes = [node for path in files for node in ast.walk(ast.parse(path.read_text()))]
    modules = [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    modules += [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
    assert "networkx" in modules
    assert not [name for name in modules if name.startswith(("gridmend", "benchmarks", "tests"))]
