"""Variations of the smallest system that can be restored.

sub -- cb_a -- a12 -- 300 kW -- sw_a -- a34 -- 500 kW
  |                                             | tie
  +--- cb_b -- b12 -- 400 kW -------------------+
"""

import json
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
    """From lines such as "5 open Line.sw_a" and "10 set Relay.cb_b 2"."""
    return [
        {"at_s": float(at_s), "action": action, "device": name} | ({"value": int(value[0])} if value else {})
        for at_s, action, name, *value in map(str.split, lines)
    ]


def relay(device="Line.cb_b", **settings):
    """As a table of a case."""
    keys = {"device": device} | settings
    return "[[protection.relays]]\n" + "".join(f"{key} = {json.dumps(value)}\n" for key, value in keys.items())


def commands(plan):
    return [str(step) for step in plan.commands]
