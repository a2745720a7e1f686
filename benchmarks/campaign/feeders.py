"""The systems that storms blow over: small generated ones under varied rules, and the public feeders."""

import json
import re
from functools import lru_cache
from pathlib import Path
from random import Random

from benchmarks.campaign.world import Engines
from benchmarks.public_feeders import FEEDERS, public_feeder
from gridmend.demo.generator import Size, write_system
from gridmend.grid.case import Planning, read_case
from gridmend.grid.network import Network
from gridmend.grid.opendss.power_flow import PowerFlow

STORMS_PER_SYSTEM = 20
FILES = ("storm.toml", "Storm.dss", "Master.dss", "BusCoords.csv")  # of a generated system
# In every thousand seeds, these go to the public feeders.
_PUBLIC_CASES = {
    range(120, 160): "ieee123/case.toml",
    range(620, 660): "ieee123/case.toml",
    range(400, 408): "four_feeder_1069/utility.toml",
    range(800, 802): "four_feeder_1069/study_dg.toml",
    range(999, 1000): "ieee9500/case.toml",
}
# The campaign tries the controller, so the planner's search is cut short. Its work is counted and not timed.
HASTY = Planning(gap=0.05, effort=0.1, horizon_s=300, deadline_s=3600)

_CASE = """\
[feeder]
model = "Storm.dss"
[switches]
locked = {locked}
transfer = "{transfer}"
both_ends = {both_ends}
[protection]
devices = {protective}
reach = {reach}
[loads]
switchable = {switchable}
[cold_load]
peak = {peak}
delay_s = 60
decay_s = 120
full_after_s = {full_after_s}
"""


def system_name(seed: int) -> str:
    public = (name for seeds, name in _PUBLIC_CASES.items() if seed % 1000 in seeds)
    return next(public, f"generated-{seed // STORMS_PER_SYSTEM}")


def is_at_hand(seed: int) -> bool:
    return system_name(seed).startswith("generated-") or FEEDERS.is_dir()


@lru_cache(maxsize=1)
def load(name: str, folder: Path) -> Engines:
    is_generated = name.startswith("generated-")
    path = generate(int(name.removeprefix("generated-")), folder / name) if is_generated else public_feeder(name)
    return Engines(read_case(path).model_copy(update={"planning": HASTY}))


def generate(seed: int, folder: Path) -> Path:
    """A small town, with a single-phase tie added, and with rules drawn at random."""
    random = Random(seed)
    is_hamlet = seed % 50 >= 27  # quick to plan, so that the campaign fits two cores
    size = Size(2, random.randint(18, 26)) if is_hamlet else Size(random.choice([2, 2, 3]), random.randint(25, 45))
    has_settings = seed % 4 == 1
    network = PowerFlow.load(write_system(folder, size, seed, bare=not has_settings)).network
    buses = sorted({network.buses[load.bus] for load in network.loads if len(load.nodes) == 3})
    near, far = buses[0], buses[-1]
    tie = f"New Line.tie_one_phase phases=1 bus1={near}.1 bus2={far}.1 switch=yes normamps=200"
    season = random.choice([0.4, 0.5] if is_hamlet else [0.4, 0.5, 0.6, 0.8, 1.0])
    lines = ["Redirect Master.dss", tie, "Open Line.tie_one_phase 1", "CalcVoltageBases", f"Set LoadMult={season}"]
    (folder / "Storm.dss").write_text("\n".join(lines) + "\n")
    ordinary = [name for name in network.switches if not name.endswith("_breaker")]
    both_ends = _add_equipment(folder / "Master.dss", Random(f"equipment {seed}")) if seed % 3 == 0 else []
    text = _CASE.format(
        both_ends=json.dumps(both_ends),
        locked=json.dumps(random.sample(ordinary, random.choice([0, 1, 1]))),
        transfer=random.choice(["open", "open", "open", "closed", "closed", "none"]),
        protective=json.dumps(random.choice([["*"], ["Line.*_breaker"], ["Line.*_breaker", "Line.*_recloser"]])),
        reach=[1.5, 1.5, 8, 14][seed // 4 % 4],  # the towns are so small that only a high figure binds
        switchable=json.dumps(random.sample(buses, min(len(buses), random.choice([0, 0, 3, 6]) * (not is_hamlet)))),
        peak=random.choice([1.0, 1.3, 2.0]),
        full_after_s=random.choice([0, 300, 1800]),
    )
    for unit in network.generators.values():
        name, bus = unit.name.partition(".")[2], network.buses[unit.bus]
        text += f'[[generators]]\nname = "{name}"\nbus = "{bus}"\nkw = {unit.kw}\nkvar = {unit.kvar}\n'
        text += f"fault_a = {unit.fault_a}\n" * has_settings
    (folder / "storm.toml").write_text(text + (_settings(network, season, random) if has_settings else ""))
    return folder / "storm.toml"


def _add_equipment(master: Path, random: Random) -> list[str]:
    """Fuses on some laterals, and banks of single-pole switches. It gives some lines to have a switch at each end."""
    text = master.read_text()

    def some(pattern: str, most: int) -> list[re.Match[str]]:
        found = list(re.finditer(pattern, text, re.MULTILINE))
        return random.sample(found, min(len(found), random.randint(0, most)))

    trunks = some(r"^New (Line\.\w+) bus1=\w+ bus2=\w+ linecode=trunk", 2)
    laterals = some(r"^New Line\.(\w+) .* linecode=(lateral|branch) .*$", 5)
    switches = some(r"^New (Line\.\w+_sw\d+) phases=3 bus1=(\w+) bus2=(\w+) (.*)$", 2)
    for line in laterals:
        text = text.replace(line[0], f"{line[0]}\nNew Fuse.{line[1]} MonitoredObj=Line.{line[1]} RatedCurrent=200")
    for switch in switches:
        name, near, far, rest = switch.groups()
        ends = enumerate(("", "_b", "_c"), start=1)
        poles = (f"New {name}{end} phases=1 bus1={near}.{phase} bus2={far}.{phase} {rest}" for phase, end in ends)
        text = text.replace(switch[0], "\n".join(poles))
    master.write_text(text)
    return [line[1] for line in trunks]


def _settings(network: Network, season: float, random: Random) -> str:
    """The town's relays, as tight for this season as they are for its peak, or tighter. The zone sets the hour."""
    text = f'[forecast]\nhours = {random.choice([0, 2, 6])}\ntime_zone = "Etc/GMT{random.choice([5, 7, -8, -4]):+}"\n'
    scale = season * random.choice([0.8, 1.0])
    for relay in network.case.protection.relays:
        phase_a, ground_a = ([round(scale * amps) for amps in own] for own in (relay.phase_a, relay.ground_a))
        text += f'[[protection.relays]]\ndevice = "{relay.device}"\nphase_a = {phase_a}\nground_a = {ground_a}\n'
    return text
