"""Writing a seeded system of any size: its OpenDSS model, coordinates, case file and a scenario."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from random import Random

from gridmend.demo import FOLDER
from gridmend.demo.feeder import UtilityPole, equip
from gridmend.demo.settings import COLD_LOAD_PEAK, SHAPES, case_tables
from gridmend.demo.streets import Town, lay_out

_FEEDER_NAMES = ("alder", "birch", "cedar", "maple")
_SUBSTATION_NAMES = ("west", "east")

# Sequence impedances are typical of 336 and 1/0 kcmil ACSR on crossarms.
_PREAMBLE = """\
! A generated 12.47 kV town. Two feeders leave each substation, and ties join neighbours.
Clear
Set DefaultBaseFrequency=60
"""
_LINE_CODES = """
New LineCode.trunk nphases=3 units=km r1=0.19 x1=0.39 r0=0.48 x0=1.20 c1=11 c0=5 normamps=400
New LineCode.branch nphases=3 units=km r1=0.70 x1=0.52 r0=1.05 x0=1.50 c1=10 c0=5 normamps=200
New LineCode.lateral nphases=1 units=km rmatrix=[0.83] xmatrix=[0.84] cmatrix=[7] normamps=200
"""
_SWITCH = "switch=yes r1=1e-4 r0=1e-4 x1=0 x0=0 c1=0 c0=0 length=1 normamps=600"
_CASE = """\
# A generated town on a winter day.
[feeder]
model = "Master.dss"

[switches]
operate_s = 10

[protection]
devices = ["Line.*_breaker", "Line.*_recloser"]

[loads]
switchable = [
{switchable}]
priority = {{ "hospital*" = 10 }}

# Quicker than most real load, so that a short outage shows the whole curve.
[cold_load]
peak = {peak}
delay_s = 120
decay_s = 240
full_after_s = 60
"""
_GENERATOR = """
[[generators]]
name = "{name}"
bus = "{bus}"
kw = 1500
kvar = 900
"""
_AT = 'at = "15:00"  # three hours before the evening peak\n\n'
_SCENARIO = """\
# A tree falls on the trunk of the first feeder, ahead of its recloser.
{at}[[events]]
at_s = 10
action = "fault"
device = "Line.{line}"
"""


@dataclass(frozen=True)
class Size:
    feeders: int
    buses_per_feeder: int

    def times(self, factor: int) -> "Size":
        """That many times the substations and feeders."""
        return replace(self, feeders=self.feeders * factor)


DEMO = Size(feeders=4, buses_per_feeder=250)


def small_size(seed: int) -> Size:
    """Two to four feeders, with 30 to 100 buses in all."""
    random = Random(seed)
    feeders = random.randint(2, 4)
    return Size(feeders, random.randint(15, 96 // feeders))


def write_system(folder: Path, size: Size = DEMO, seed: int = 0, bare: bool = False) -> Path:
    """Write `Master.dss`, `BusCoords.csv`, `scenario.toml` and `case.toml`, and return the path of the last.

    A bare system has no relay settings and no shapes.
    """
    random = Random(seed)
    town = lay_out(size.feeders, size.buses_per_feeder, random)
    feeders = {}
    for number, route in enumerate(town.routes):
        name, first_of_four = _numbered(_FEEDER_NAMES, number), number % 4 == 0
        load_kw = random.uniform(5150, 5700) if first_of_four else random.uniform(3750, 4750)
        feeders[name] = equip(name, route, load_kw, hospital=first_of_four, random=random)
    files = {
        "Master.dss": "\n".join(_model(town, feeders, bare)) + "\n",
        "BusCoords.csv": "".join(f"{bus},{x:.0f},{y:.0f}\n" for bus, (x, y) in _coordinates(town, feeders)),
        "scenario.toml": _SCENARIO.format(line=_telling_fault(feeders[_FEEDER_NAMES[0]]), at="" if bare else _AT),
        "case.toml": _case(feeders, bare),
    }
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in files.items():
        (folder / name).write_text(text, encoding="ascii", newline="\n")
    return folder / "case.toml"


def _numbered(names: tuple[str, ...], number: int) -> str:
    turn, index = divmod(number, len(names))
    return names[index] + (str(turn + 1) if turn else "")


def _model(town: Town, feeders: dict[str, list[UtilityPole]], bare: bool) -> Iterator[str]:
    yield _PREAMBLE
    for number in range(len(town.substations)):
        yield from _substation(_numbered(_SUBSTATION_NAMES, number), first=not number)
    yield _LINE_CODES
    for number, (name, poles) in enumerate(feeders.items()):
        yield f"! Feeder {name}"
        for pole in poles:
            yield _span(town, pole, _numbered(_SUBSTATION_NAMES, number // 2), town.routes[number].trunk)
            yield from _shunts(pole)
        yield ""
    at = {pole.corner: (name, pole.bus) for name, poles in feeders.items() for pole in poles}
    for near, far in town.ties:
        tie = f"Line.tie_{at[near][0]}_{at[far][0]}"
        yield f"New {tie} bus1={at[near][1]} bus2={at[far][1]} {_SWITCH}\nOpen {tie} 1"
    if not bare:
        yield SHAPES
    yield "\nSet VoltageBases=[69 12.47]\nCalcVoltageBases\nBusCoords BusCoords.csv"


def _substation(name: str, first: bool) -> Iterator[str]:
    yield f"New {'Circuit.town' if first else f'Vsource.{name}'} bus1={name}_69kv basekv=69 mvasc3=1500 mvasc1=1200"
    yield (
        f"New Transformer.{name} buses=[{name}_69kv {name}] conns=[delta wye] kvs=[69 12.47] kvas=[20000 20000] "
        "xhl=8 %loadloss=0.5"
    )
    yield f"New RegControl.{name}_ltc transformer={name} winding=2 vreg=123.5 band=2 ptratio=60"


def _span(town: Town, pole: UtilityPole, substation: str, trunk: frozenset[tuple[int, int]]) -> str:
    node = f".{pole.phase}" if pole.phase else ""
    ends = f"bus1={pole.parent.bus if pole.parent else substation}{node} bus2={pole.bus}{node}"
    if pole.switch or not pole.parent:
        return f"New Line.{pole.switch} phases={1 if pole.phase else 3} {ends} {_SWITCH}"
    code = "lateral" if pole.phase else "trunk" if pole.corner in trunk else "branch"
    length_m = math.dist(town.xy_m(*pole.corner), town.xy_m(*pole.parent.corner))
    return f"New Line.{pole.bus} {ends} linecode={code} length={length_m:.0f} units=m"


def _shunts(pole: UtilityPole) -> Iterator[str]:
    at = f"bus1={pole.bus}.{pole.phase} phases=1 kv=7.2" if pole.phase else f"bus1={pole.bus} kv=12.47"
    if pole.load:
        power_factor = 0.96 if pole.load == "homes" else 0.9
        yield f"New Load.{pole.load}_{pole.bus} {at} kw={pole.kw:g} pf={power_factor} numcust={pole.customers}"
    if pole.pv_kw:
        yield f"New PVSystem.{pole.bus} {at} kva={pole.pv_kw:g} pmpp={pole.pv_kw:g} irradiance=0.7"
    if pole.capacitor_kvar:
        yield f"New Capacitor.{pole.bus} {at} kvar={pole.capacitor_kvar:g}"


def _coordinates(town: Town, feeders: dict[str, list[UtilityPole]]) -> Iterator[tuple[str, tuple[float, float]]]:
    for number, (x, y) in enumerate(town.substations):
        name = _numbered(_SUBSTATION_NAMES, number)
        yield name, town.xy_m(x, y)
        yield f"{name}_69kv", town.xy_m(x + (0.7 if number % 2 else -0.7), y)
    for poles in feeders.values():
        for pole in poles:
            yield pole.bus, town.xy_m(*pole.corner)


def _case(feeders: dict[str, list[UtilityPole]], bare: bool) -> str:
    switchable, generators = "", ""
    for name, poles in feeders.items():
        businesses = sorted((pole for pole in poles if pole.load == "business"), key=lambda pole: -pole.kw)
        switchable += "    " + " ".join(f'"{pole.bus}",' for pole in businesses[:5]) + "\n"
        for hospital in (pole for pole in poles if pole.load == "hospital"):
            generators += _GENERATOR.format(name=f"{name}_standby", bus=hospital.bus)
            generators += "" if bare else "fault_a = 420\n"
    tables = "" if bare else case_tables([pole for poles in feeders.values() for pole in poles])
    return _CASE.format(switchable=switchable, peak=COLD_LOAD_PEAK) + generators + tables


def _telling_fault(poles: list[UtilityPole]) -> str:
    """A line just past the switch that carries most load after the breaker: there is healthy load on both sides."""
    switch = max((pole for pole in poles[1:] if pole.switch), key=UtilityPole.carried_kw)
    lines = [pole for pole in switch.children if not pole.switch]
    lines = lines or [pole for pole in poles if pole.parent and not pole.switch]  # only switches follow that one
    return max(lines, key=UtilityPole.carried_kw).bus


if __name__ == "__main__":
    write_system(FOLDER)
