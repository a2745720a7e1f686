"""A generated rural system on which voltage binds: long feeders with regulators in series, as a utility would model it.

Four feeders leave two substations. Each has a three-phase trunk with switches, three banks of single-phase regulators
and two switched capacitors. At every pole a fused lateral feeds service transformers and their secondaries.
"""

from collections.abc import Iterator
from pathlib import Path
from random import Random

FEEDERS = ("a", "b", "c", "d")
SECTIONS = 12  # of each trunk
REGULATED, WITH_CAPACITOR = (3, 6, 9), (4, 10)  # sections
TRUNK_KM, FEEDER_KW = 26, 3500
SERVICES = 8  # on each lateral, with three buses each
TIES = (("a", 11, "c", 11), ("b", 11, "d", 11), ("a", 7, "b", 7), ("c", 7, "d", 7), ("a", 4, "d", 9), ("b", 9, "c", 4))

_SWITCH = "switch=yes r1=1e-4 r0=1e-4 x1=0 x0=0 c1=0 c0=0 length=1 normamps=600"
_PREAMBLE = """\
Clear
New Circuit.north bus1=north_69kv basekv=69 mvasc3=1500 mvasc1=1200
New Vsource.south bus1=south_69kv basekv=69 mvasc3=1500 mvasc1=1200
New LineCode.trunk nphases=3 units=km r1=0.19 x1=0.39 r0=0.48 x0=1.20 c1=11 c0=5 normamps=530
New LineCode.lateral nphases=1 units=km rmatrix=[0.83] xmatrix=[0.84] cmatrix=[7] normamps=200
New LineCode.drop nphases=1 units=km rmatrix=[0.6] xmatrix=[0.1] cmatrix=[0] normamps=400"""
_CASE = """\
[feeder]
model = "Master.dss"

[cold_load]
peak = 1.0
"""


def write_countryside(folder: Path, buses: int = 25_000, seed: int = 0) -> Path:
    """A system of at least this many buses. Returns the path of its case file."""
    poles = -(-buses // (len(FEEDERS) * SECTIONS * (2 + 3 * SERVICES)))
    random, lines = Random(seed), [_PREAMBLE, *_substation("north"), *_substation("south")]
    for feeder, substation in zip(FEEDERS, ("north", "north", "south", "south"), strict=True):
        lines += _feeder(feeder, substation, poles, random)
    for one, near, other, far in TIES:
        tie = f"Line.tie_{one}_{other}"
        lines += [f"New {tie} bus1={one}{near}_{poles - 1} bus2={other}{far}_{poles - 1} {_SWITCH}", f"Open {tie} 1"]
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "Master.dss").write_text("\n".join([*lines, "Set VoltageBases=[69 12.47 0.416]", "CalcVoltageBases\n"]))
    (folder / "case.toml").write_text(_CASE)
    return folder / "case.toml"


def trunk_faults() -> list[str]:
    """One in each section but the last, of the two feeders that are joined at their ends and carry most."""
    return [f"Line.{feeder}{section}_0" for feeder in "ac" for section in range(SECTIONS - 1)]


def _substation(name: str) -> Iterator[str]:
    yield (
        f"New Transformer.{name} buses=[{name}_69kv {name}] conns=[delta wye] kvs=[69 12.47] kvas=[20000 20000] "
        "xhl=8 %loadloss=0.5"
    )
    yield f"New RegControl.{name} transformer={name} winding=2 vreg=124 band=2 ptratio=60"


def _feeder(feeder: str, bus: str, poles: int, random: Random) -> Iterator[str]:
    span_km = TRUNK_KM / SECTIONS / poles
    service_kw = FEEDER_KW * random.uniform(0.85, 1.15) / SECTIONS / poles / SERVICES
    for section in range(SECTIONS):
        name = f"{feeder}{section}"
        yield f"New Line.{name}_switch bus1={bus} bus2={name} {_SWITCH}"
        bus = name
        if section in REGULATED:
            yield from _regulators(name, is_reversible=section == REGULATED[-1])
            bus = f"{name}_out"
        for pole in range(poles):
            yield f"New Line.{name}_{pole} bus1={bus} bus2={name}_{pole} linecode=trunk length={span_km:.4f} units=km"
            bus = f"{name}_{pole}"
            yield from _lateral(bus, 1 + (section * poles + pole) % 3, service_kw, random)
        if section in WITH_CAPACITOR:
            yield f"New Capacitor.{name} bus1={bus} kv=12.47 kvar=450"
            yield (
                f"New CapControl.{name} capacitor={name} element=Line.{bus} terminal=2 "
                "type=voltage ptratio=60 on=118 off=126"
            )


def _regulators(bus: str, is_reversible: bool) -> Iterator[str]:
    for phase in (1, 2, 3):
        name = f"{bus}_{phase}"
        yield (
            f"New Transformer.{name} phases=1 buses=[{bus}.{phase} {bus}_out.{phase}] kvs=[7.2 7.2] kvas=[4000 4000] "
            "xhl=0.01 %loadloss=0.001"
        )
        reverse = " reversible=yes revvreg=124 revband=2 revthreshold=20" * is_reversible
        yield f"New RegControl.{name} transformer={name} winding=2 vreg=124 band=2 ptratio=60{reverse}"


def _lateral(pole: str, phase: int, service_kw: float, random: Random) -> Iterator[str]:
    bus = f"{pole}_tap"
    yield f"New Line.{bus} phases=1 bus1={pole}.{phase} bus2={bus}.{phase} {_SWITCH}"
    yield f"New Fuse.{bus} monitoredobj=Line.{bus} ratedcurrent=100"
    for service in range(SERVICES):
        name, kw = f"{pole}_{service}", service_kw * random.uniform(0.5, 1.5)
        yield f"New Line.{name} phases=1 bus1={bus}.{phase} bus2={name}.{phase} linecode=lateral length=0.15 units=km"
        yield (
            f"New Transformer.{name} phases=1 buses=[{name}.{phase} {name}_lv.1] kvs=[7.2 0.24] "
            f"kvas=[{4 * service_kw:.1f} {4 * service_kw:.1f}] xhl=2 %loadloss=1"
        )
        yield f"New Line.{name}_drop phases=1 bus1={name}_lv.1 bus2={name}_house.1 linecode=drop length=5 units=m"
        yield f"New Load.{name} phases=1 bus1={name}_house.1 kv=0.24 kw={kw:.3f} pf=0.95 vminpu=0.8"
        bus = name
