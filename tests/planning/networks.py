"""Seeded random networks, small enough to enumerate."""

import random

from gridmend.grid.opendss.power_flow import PowerFlow
from gridmend.planning.planner import Planner

SWITCH = "switch=yes r1=1e-3 r0=1e-3 x1=0 x0=0 c1=0 c0=0 length=1 normamps=2000"
HEADER = "Clear\nNew Circuit.test bus1=source basekv=12.47 pu=1.03 r1=0 r0=0 x1=0.01 x0=0.01\n"
FOOTER = "Set VoltageBases=[12.47 0.48]\nCalcVoltageBases\n"


def write_case(folder, model, case="", opened=()):
    """`model` is the lines between the source, at bus "source", and the voltage bases."""
    folder.mkdir(parents=True, exist_ok=True)
    opening = "".join(f"Open Line.{name} term=1\n" for name in opened)
    (folder / "model.dss").write_text(HEADER + "\n".join(model) + "\n" + FOOTER + opening)
    (folder / "case.toml").write_text(f'[feeder]\nmodel = "model.dss"\n{case}')
    return folder / "case.toml"


def planner_for(case):
    return Planner(PowerFlow.load(case))


def section(name, before, kw, amps=400, km=0.5, phases=".1.2.3", load=""):
    """Switch sw_<name> from bus `before`, line <name>, and a load at its end, on bus <name>."""
    count = phases.count(".")
    lines = [
        f"New Line.sw_{name} phases={count} bus1={before}{phases} bus2={name}_in{phases} {SWITCH}",
        f"New Line.{name} phases={count} bus1={name}_in{phases} bus2={name}{phases} r1=0.3 x1=0.4 r0=0.6 x0=1.2 "
        f"c1=0 c0=0 units=km length={km} normamps={amps}",
    ]
    kv = 12.47 if count > 1 else 7.2
    return lines + [
        f"New Load.{name} phases={count} bus1={name}{phases} kv={kv} kw={kw} pf=0.95 vminpu=0.8 {load}"
    ] * bool(kw)


def tie(name, one, other, phases=".1.2.3"):
    return [f"New Line.{name} phases={phases.count('.')} bus1={one}{phases} bus2={other}{phases} {SWITCH}"]


def regulator(name, before, extra=""):
    """A ganged regulator from bus `before` to bus <name>."""
    return [
        f"New Transformer.{name} phases=3 buses=[{before} {name}] kvs=[12.47 12.47] kvas=[20000 20000] xhl=0.01",
        f"New RegControl.{name} transformer={name} winding=2 vreg=123 band=2 ptratio=60 {extra}",
    ]


def random_case(folder, seed, feeders=3, length=3, rich=False, rules=None):
    """A case and the lines to fault. A `rich` one adds regulators, capacitors, PV, laterals and cold load."""
    rng = random.Random(seed)
    model, buses, laterals, faults = [], [], [], []
    for feeder in "abcd"[:feeders]:
        loads = [rng.choice([0, *range(150, 1000, 37)]) for _ in range(length)]
        amps = round((sum(loads) + 200) / 21 * rng.uniform(1.1, 2.2))
        ends = ["source"]
        for index, kw in enumerate(loads):
            name, before = f"{feeder}{index}", ends[-1] if index < 2 else rng.choice(ends[1:])
            delta = "conn=delta" if rich and rng.random() < 0.2 else ""
            model += section(
                name, before, kw, amps if index == 0 else rng.choice([400, 400, 60]), rng.uniform(0.3, 6), load=delta
            )
            buses.append(name)
            faults.append(f"Line.{name}")
            if rich and rng.random() < 0.2:
                model += regulator(
                    f"{name}r", name, rng.choice(["", "reversible=yes revvreg=123 revband=2 revthreshold=30"])
                )
                name = f"{name}r"
            if rich and rng.random() < 0.2:
                model.append(f"New Capacitor.{name} bus1={name} kv=12.47 kvar={rng.choice([300, 600])}")
                if rng.random() < 0.5:
                    model.append(
                        f"New CapControl.{name} capacitor={name} element=Line.{buses[-1]} terminal=2 "
                        "type=voltage ptratio=60 on=119 off=126"
                    )
            if rich and rng.random() < 0.2:
                model.append(f"New PVSystem.{name} bus1={name} kv=12.47 kva=500 pmpp={rng.randrange(100, 500)}")
            if rich and rng.random() < 0.3:
                phases = rng.choice([".1", ".1", ".1.2"])
                model += section(f"{name}x", name, rng.randrange(30, 200), phases=phases)
                laterals.append((f"{name}x", phases))
            ends.append(name)
    pairs = [(a, b) for a in buses for b in buses if a[0] < b[0]]
    opened = []
    for one, other, phases in [(*pair, ".1.2.3") for pair in rng.sample(pairs, rng.choice([2, 3]))] + [
        (name, rng.choice(buses), phases) for name, phases in laterals if rng.random() < 0.5
    ]:
        opened.append(f"tie{len(opened)}")
        model += tie(opened[-1], one, other, phases)
    tables = {
        "switches": {"transfer": rng.choice(["open", "open", "closed", "none"])},
        "loads": {"switchable": rng.sample(buses, rng.choice([0, 2]))},
        "cold_load": {"peak": rng.choice([1.0, 2.0, 3.0]) if rich else 1.0},
        "limits": {"v_min": rng.choice([0.95, 0.97, 0.99])},
    }
    if rich:
        tables["switches"] |= {
            "locked": [f"Line.sw_{rng.choice(buses)}"] * (rng.random() < 0.3),
            "transfer_s": rng.choice([5, 30]),
        }
        tables["loads"]["switchable"] = rng.choice([[], ["*"], tables["loads"]["switchable"]])
        tables["protection"] = {"devices": rng.choice([["*"], ["Line.sw_?0"]])}
    for table, values in (rules or {}).items():
        tables[table] = tables.get(table, {}) | values
    case = "".join(
        f"[{table}]\n" + "".join(f"{k} = {v!r}\n" for k, v in values.items()) for table, values in tables.items()
    )
    heavy = rng.choice([line.split()[1].removeprefix("Load.") for line in model if line.startswith("New Load")])
    case += f"[loads.priority]\n{heavy} = {rng.choice([1, 3, 10])}\n"
    if rng.random() < 0.5:
        case += (
            f'[[generators]]\nname = "dg"\nbus = "{rng.choice(buses)}"\nkw = {rng.randrange(400, 1500)}\nkvar = 600\n'
        )
    return write_case(folder, model, case, opened), faults
