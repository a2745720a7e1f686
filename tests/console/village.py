"""The small case of configs/, and copies of it with a change."""

import csv

from tests.support import ROOT

CASE = ROOT / "configs/case.toml"
MARKUP = "</script><img/src=x/onerror=alert(1)>"
FORMULA = "=1+cmd|calc!a0"


def copy_of_village(folder, model=(), case=(), coordinates=None):
    """`model` and `case` are pairs of old and new text. `coordinates` replaces that file's text."""
    folder.mkdir(parents=True, exist_ok=True)
    for name, changes in (("village.dss", model), ("case.toml", case), ("village_xy.csv", ())):
        text = (CASE.parent / name).read_text()
        for old, new in changes:
            assert old in text
            text = text.replace(old, new)
        (folder / name).write_text(text)
    if coordinates is not None:
        (folder / "village_xy.csv").write_text(coordinates)
    return folder / "case.toml"


def oddly_named_village(folder):
    """Bus n4, which has a load switch, and the tie are named like markup. Bus n5 is named like a formula.

    The band is so tight that the voltage at n5 keeps load out after a fault on Line.n3_n4.
    """
    buses = [(f"={bus} ", f'="{name}" ') for bus, name in (("n4", MARKUP), ("n5", FORMULA))]
    tie = [("Line.tie ", f'"Line.{MARKUP}" '), ("bus1=n4.2", f'bus1="{MARKUP}.2"')]
    rules = [
        ('switchable = ["n4"]', 'switchable = ["*img*"]'),
        ("# v_min = 0.95 ", "v_min = 0.995"),
        ("kw = 800", "kw = 80"),
    ]
    return copy_of_village(folder, [*buses, *tie], rules, coordinates="")


def rows_of(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))
