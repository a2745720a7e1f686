"""Variations of the smallest system that can be restored.

sub -- cb_a -- a12 -- 300 kW -- sw_a -- a34 -- 500 kW
  |                                             | tie
  +--- cb_b -- b12 -- 400 kW -------------------+
"""

from pathlib import Path

CASES = Path(__file__).parent / "cases"
OPEN_TIE = "Open Line.tie 1\n"


def mill(folder, adding="", case="", like="any_extension", replacing=()):
    """A case with lines added to one of the small models, and with each (old, new) text replaced."""
    script = next((CASES / like).glob("model.*")).read_text().replace("Set Volt", f"{adding}\nSet Volt")
    for old, new in replacing:
        assert old in script
        script = script.replace(old, new)
    (folder / "model.dss").write_text(script)
    (folder / "case.toml").write_text(f'[feeder]\nmodel = "model.dss"\n{case}')
    return folder / "case.toml"


def steps(*lines):
    """From lines such as "5 open Line.sw_a"."""
    return [{"at_s": float(at_s), "action": action, "device": name} for at_s, action, name in map(str.split, lines)]


def commands(plan):
    return [str(step) for step in plan.commands]
