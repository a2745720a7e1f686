"""Seeded models that mix the ways in which people write switches, protection and ratings."""

import json
import random
from dataclasses import dataclass, field

KINDS = ("contact", "relay", "recloser", "control", "bank", "included", "both_ends")
WIRE = "r1=0.3 x1=0.35 r0=0.6 x0=1.1 c1=0 c0=0 units=km"


@dataclass
class Mixed:
    """What was meant, beside the script. Names are in lower case."""

    case: object = None
    closed: dict = field(default_factory=dict)  # of each line that is a switch, a pole or a fuse
    fuses: set = field(default_factory=set)
    locked: set = field(default_factory=set)
    mains: list = field(default_factory=list)  # lines to fault
    laterals: list = field(default_factory=list)
    load_kw: float = 0.0
    lines: list = field(default_factory=list)
    endings: list = field(default_factory=list)
    keys: dict = field(default_factory=lambda: {"include": [], "both_ends": []})


def mixed_model(folder, seed, kinds=KINDS):
    """Three feeders of three sections, with fused laterals, service transformers and two ties."""
    rng, model = random.Random(seed), Mixed()
    for feeder in "abc":
        before = "sub"
        for index in range(3):
            name = f"{feeder}{index}"
            kind = rng.choice(kinds)
            add_switch(model, rng, f"sw_{name}", before, f"{name}_in", kind, closed=True, may_lock=index > 0)
            amps = rng.choice(["", "normamps=180", "linecode=oh"])
            model.lines.append(
                f"New Line.{name} bus1={name}_in bus2={name} {WIRE} {amps} length={rng.uniform(0.2, 2):.2f}"
            )
            model.mains.append(f"Line.{name}")
            add_loads(model, rng, name)
            before = name
    for number, (one, other) in enumerate([("a2", "b2"), (f"b{rng.randrange(3)}", "c2")]):
        add_switch(model, rng, f"tie{number}", one, other, rng.choice(kinds), closed=False, may_lock=False)
    script = [
        "Clear",
        "New Circuit.mixed bus1=sub basekv=11 pu=1.03 mvasc3=300 mvasc1=250",
        f"New LineCode.oh nphases=3 {WIRE} normamps=260",
        *model.lines,
        *model.endings,
        "Set VoltageBases=[11 0.4]",
        "CalcVoltageBases",
        *["Solve"] * (rng.random() < 0.5),
    ]
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "model.dss").write_text(
        "".join(f"{respelt(line, rng)}\n" for line in script), newline=rng.choice(["\n", "\r\n"])
    )
    keys = "".join(f"{key} = {json.dumps(names)}\n" for key, names in model.keys.items())
    model.case = folder / "case.toml"
    model.case.write_text(f'[feeder]\nmodel = "model.dss"\n[switches]\n{keys}')
    return model


def add_switch(model, rng, name, near, far, kind, closed, may_lock):
    if rng.random() < 0.3 and kind in ("contact", "bank", "included", "both_ends"):
        near, far = far, near
    poles = [(f"{name}_{phase}", f".{phase}") for phase in (1, 2, 3)] if kind == "bank" else [(name, "")]
    ways = ["Open {line} 1", "Open {line} term=2", "Disable {line}", "Edit {line} enabled=no"]
    control = {
        "relay": "New Relay.{name} MonitoredObj={line} phasetrip=400",
        "recloser": "New Recloser.{name} MonitoredObj={line} phasetrip=400 groundtrip=400",
        "control": "New SwtControl.{name} SwitchedObj={line} SwitchedTerm=1",
    }.get(kind)
    if control:
        ways = [f"{control} {order}" for order in ("state=open", "action=open", "normal=open state=open")]
    is_locked = kind == "control" and may_lock and rng.random() < 0.4
    way = (f"{control} lock=yes" if is_locked else control) if closed else rng.choice(ways)
    for pole, phase in poles:
        line = f"Line.{pole}"
        form = "switch=yes" if kind in ("contact", "bank") else f"{WIRE} length=0.05"
        ends = (far, near) if kind == "bank" and rng.random() < 0.2 else (near, far)
        model.lines.append(f"New {line} phases={1 if phase else 3} bus1={ends[0]}{phase} bus2={ends[1]}{phase} {form}")
        model.endings += [way.format(name=pole, line=line)] if way else []
        model.closed[line.lower()] = closed
        model.locked |= {line.lower()} if is_locked else set()
        model.keys.get({"included": "include"}.get(kind, kind), []).append(line)


def add_loads(model, rng, bus):
    def load(where, kw, more):
        model.lines.append(f"New Load.l{len(model.lines)} bus1={where} kw={kw} pf=0.95 {more}")
        model.load_kw += kw

    load(bus, rng.randrange(100, 400), f"kv=11 conn={rng.choice(['wye', 'delta'])}")
    near, phase = bus, rng.randint(1, 3)
    for depth in range(rng.choice([0, 1, 1, 2])):
        spur = f"{bus}_f{depth}"
        form = rng.choice([f"{WIRE} length=0.2", "switch=y"])
        model.lines += [
            f"New Line.{spur} phases=1 bus1={near}.{phase} bus2={spur}.{phase} {form}",
            f"New Fuse.{spur} MonitoredObj=Line.{spur} RatedCurrent=65",
            f"New Line.{spur}x phases=1 bus1={spur}.{phase} bus2={spur}x.{phase} {WIRE} length=0.3",
        ]
        load(near := f"{spur}x.{phase}", rng.randrange(5, 40), "phases=1 kv=6.35")
        near = near.partition(".")[0]
        model.closed[f"line.{spur}"] = True
        model.fuses.add(f"line.{spur}")
        model.laterals.append(f"Line.{spur}x")
    if rng.random() < 0.3:
        model.lines.append(
            f"New Transformer.{bus} buses=[{bus} {bus}_lv] conns=[delta wye] kvs=[11 0.4] kvas=[315 315] xhl=4"
        )
        load(f"{bus}_lv", rng.randrange(50, 120), "kv=0.4")


def respelt(line, rng):
    line = rng.choice([str, str, str.lower, str.upper])(line)
    if line.lower().startswith("new l") and rng.random() < 0.3:
        first, second, rest = line.split(" ", 2)
        line = f"{first} object={second}{rng.choice([' ', chr(9), ', '])}{rest}"
    if " pf=" in line and rng.random() < 0.3:
        line = line.replace(" pf=", f"\n{rng.choice(['~', 'more'])} pf=")
    return line + rng.choice(["", "", "  ! checked", " // as built"])
