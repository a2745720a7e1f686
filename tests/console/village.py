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
    """Bus n4 and the switch Line.north_sw1 are named like markup, and bus n5 like a formula.

    The way from the tie to n5 is so long that its voltage keeps load out after a fault on Line.n3_n4.
    """
    model = [(f"={bus} ", f'="{name}" ') for bus, name in (("n4", MARKUP), ("n5", FORMULA))]
    model += [("New Line.north_sw1 ", f'New "Line.{MARKUP}" '), ("bus1=n4.2", f'bus1="{MARKUP}.2"')]
    model += [("length=0.9", "length=60")]
    return copy_of_village(folder, model, [('["n4"]', "[]"), ("kw = 800", "kw = 80")], coordinates="")


def rows_of(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))
