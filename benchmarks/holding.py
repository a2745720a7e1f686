"""Plans that know the relays and the load ahead, against plans that do not: `python -m benchmarks.holding`."""

import argparse
import os
import re
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from itertools import compress
from pathlib import Path

import numpy as np
from opendssdirect import dss

import gridmend
from benchmarks.public_feeders import FEEDERS
from gridmend import demo
from gridmend.demo.generator import write_system
from gridmend.demo.settings import SHAPES
from gridmend.grid.forecast.forecast import Forecast
from gridmend.grid.opendss.power_flow import PowerFlow
from gridmend.grid.topology import feeder_heads, sections_fed_by
from gridmend.planning.planner import Planner
from tests.support import referee_apart

AT = "15:00"
OPTIONS = {"outage_s": 600, "deadline_s": 600}  # so that no plan depends on how busy the machine is
PUBLIC = FEEDERS / "ieee9500/case.toml"
_RELAY = '[[protection.relays]]\ndevice = "{}"\nphase_a = {}\nground_a = {}\n'


def with_model(case: Path, into: Path, lines: list[str], tables: str = "") -> Path:
    """A copy of a case, with lines added to its model."""
    text = case.read_text()
    (model,) = re.findall(r'(?m)^model = "(.*)"', text)
    into.with_suffix(".dss").write_text("\n".join([f'Redirect "{case.parent / model}"', *lines, ""]))
    into.write_text(text.replace(model, into.with_suffix(".dss").name) + tables)
    return into


def equipped_9500(folder: Path) -> Path:
    """The public model has no settings and no shapes, so it gets the demo's shapes and relays by rule of thumb.

    A breaker picks up at 2.5 times its load. So does a recloser at half the feeder's load, or in group 2 at 80% of its
    breaker. Ground pickups are 40% of those.
    """
    power_flow = PowerFlow.load(PUBLIC)
    network, normal, supply = power_flow.network, power_flow.normal, Planner(power_flow).verifier.normal.supply
    amps = {name: float(np.abs(normal.amps[normal.terminal(name)]).max()) for name in network.normally_closed}
    tables = "\n[forecast]\nhours = 4\n"
    for head in feeder_heads(network):
        fed = sections_fed_by(network, supply, head)
        inside = sorted(name for name in amps if fed.issuperset(network.switches[name].sections))
        recloser = min(inside, key=lambda name: abs(amps[name] - amps[head] / 2))
        for name, groups in ((head, [2.5 * amps[head]]), (recloser, [2.5 * amps[recloser], 2 * amps[head]])):
            tables += _RELAY.format(name, [round(one, -1) for one in groups], [round(0.4 * one, -1) for one in groups])
    lines = [SHAPES, "BatchEdit Load..* daily=homes"]
    return with_model(PUBLIC, folder / "ieee9500.toml", lines, tables)


def blind(case: Path, bare: Path, into: Path) -> Path:
    """The bare case, with every load and PV as the full one has it at the time of the fault."""
    network = PowerFlow.load(case).network
    loads, units = Forecast.of(network, AT, "AT").factors(0)
    lines = [
        f"Edit {load.name} kw={load.kw * factor:.6g} kvar={load.kvar * factor:.6g}"
        for load, factor in zip(network.loads, loads, strict=True)
    ]
    dss(f'redirect "{network.case.model_path}"')
    sun = {f"PVSystem.{unit.Name()}": unit.Irradiance() for unit in dss.PVsystems}
    factors = dict(zip((unit.name for unit in network.ders), units, strict=True))
    lines += [f"Edit {name} irradiance={sun[name] * factors[name]:.6g}" for name in factors if name in sun]
    return with_model(bare, into, lines)


def harms(broken: list[str]) -> list[bool]:
    """Whether load would trip a relay, a bus is out of reach, and a rating or the band is exceeded later."""
    shares = [float(share) for share in re.findall(r"has ([\d.]+)% of its \w+ pickup", " ".join(broken))]
    return [
        max(shares, default=0) > 100,
        any("out of reach" in text for text in broken),
        any("min after" in text and "pickup" not in text for text in broken),
        bool(broken),
    ]


def isolation(plan: gridmend.Plan) -> tuple[gridmend.Step, ...]:
    return tuple(compress(plan.steps, (purpose in ("event", "isolate") for purpose in plan.purposes)))


@cache
def is_sound(case: Path, steps: tuple[gridmend.Step, ...]) -> bool:
    return referee_apart(case, steps, AT)["ok"]


def compare(name: str, case: Path, blind_case: Path) -> None:
    """The two take turns, fault by fault. Faults that leave nothing to restore are left out."""
    knowing, unknowing, pairs = gridmend.load_case(case), gridmend.load_case(blind_case), []
    for fault in knowing.sections:
        with suppress(gridmend.InputError):
            pair = unknowing.plan(fault, **OPTIONS), knowing.plan(fault, at=AT, **OPTIONS)
            pairs += [pair] * bool(pair[1].reachable_kw)
    is_same = [first.steps == second.steps for first, second in pairs]
    for label, plans in zip(("Blind", "Gridmend"), zip(*pairs, strict=True), strict=True):
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            verdicts = list(pool.map(lambda plan: referee_apart(case, plan.steps, AT), plans))
        counts = np.sum([harms(verdict["broken"]) for verdict in verdicts], axis=0)
        unsound = [(plan, verdict) for plan, verdict in zip(plans, verdicts, strict=True) if not verdict["ok"]]
        anyway = sum(not is_sound(case, isolation(plan)) for plan, _ in unsound)
        for plan, verdict in unsound if label == "Gridmend" else ():
            print(plan.steps[0], is_sound(case, isolation(plan)), *verdict["broken"], sep="; ", file=sys.stderr)
        cells = [
            name,
            label,
            len(plans),
            *counts,
            anyway,
            f"{sum(verdict['restored_kw'] for verdict in verdicts):,.0f}",
        ]
        cells += [f"{sum(verdict['restored_kw'] for verdict in verdicts if verdict['ok']):,.0f}"]
        same_s = sum(plan.plan_s for plan in compress(plans, is_same))
        cells += [f"{sum(plan.plan_s for plan in plans):.1f}", f"{same_s:.2f} for {sum(is_same)}"]
        cells += [f"{max(plan.plan_s for plan in plans):.1f}", sum(plan.timed_out for plan in plans)]
        print(f"| {' | '.join(map(str, cells))} |", flush=True)


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    print("| System | Planner | Plans | Trip | Out of reach | Overload later | Any rule | So does", end="")
    print(" the isolation alone | kW | kW in sound plans | Time, s | Where both plan alike | Longest, s", end="")
    print(" | Cut short |\n|" + " --- |" * 14)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        systems = {
            "Demo": (demo.CASE, write_system(folder / "bare", bare=True)),
            "`ieee9500`": (equipped_9500(folder), PUBLIC),
        }
        for number, (system, (case, bare)) in enumerate(systems.items()):
            compare(system, case, blind(case, bare, folder / f"blind{number}.toml"))


if __name__ == "__main__":
    main()
