"""Every fault, under every single and every pair of misbehaviours: `python -m benchmarks.exhaustive`.

On the village and on a net of meshed ties, through a point map. A run is repeated with a restart of the agent, and with
a takeover by a standby, at every step: the trip, each shot, and each command. Of the runs with a pair, a quarter have
one such repeat, unless `--every-step` is given. The campaign's judge reads them all. Where the readings leave no doubt,
all the load that a good field allows must be served too, with no help from an operator.
"""

import argparse
import os
import sys
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, partial
from itertools import combinations
from multiprocessing import get_context
from pathlib import Path
from random import Random

from benchmarks.campaign import story
from benchmarks.campaign.gateway import Habits
from benchmarks.campaign.history import moves
from benchmarks.campaign.misbehaviours import FAULT_S, MISBEHAVIOURS, SECTIONALIZER, Place, go_together, leaves_no_doubt
from benchmarks.campaign.script import Script
from benchmarks.campaign.trial import judged
from benchmarks.campaign.world import Engines, World
from gridmend.grid.case import read_case
from gridmend.grid.state import GridState
from gridmend.grid.topology import switches_behind

NETS = {
    "village": Path(__file__).parents[1] / "configs/case.toml",
    "meshed": Path(__file__).parent / "campaign/meshed.toml",
}
AFTER_S = 0.1  # a kill comes this soon after a step, before the agent can have heard what came of it
UPSET_SHARE = 0.25  # of the runs with a pair of misbehaviours
Task = tuple[str, Place, tuple[str, ...]]  # a net, a fault, and misbehaviours


@dataclass(frozen=True)
class Run:
    name: str
    findings: list[str]
    excused: list[str]
    restored_kw: float
    possible_kw: float


@cache
def engines(net: str, sectionalizer: str = "") -> Engines:
    case = read_case(NETS[net])
    devices = (*case.protection.devices, *[sectionalizer] * bool(sectionalizer))
    return Engines(case.model_copy(update={"protection": case.protection.model_copy(update={"devices": devices})}))


def places(net: str) -> Iterator[Place]:
    network = engines(net).network
    supply = GridState.normal(network).supply
    for section in network.sections:
        if path := [switch for switch, _ in supply.upstream(section.zones[0])]:
            beyond = tuple(switches_behind(network, supply, path[0])) or (path[-1],)
            feeder = (path[-1], *switches_behind(network, supply, path[-1]))
            sections = [network.sections[max(network.switches[name].sections)] for name in reversed(feeder)]
            ties = (name for one in sections for name in one.switches if name not in network.normally_closed)
            yield Place(section.name, path[-1], path[0], beyond, feeder, tuple(dict.fromkeys(ties)))


def build(net: str, place: Place, names: tuple[str, ...], upset: str = "", at_s: float = 0.0) -> World:
    events = [{"at_s": FAULT_S, "action": "fault", "device": place.line}]
    script = Script(0, {"events": events, "failures": [], "telemetry": {"scan_s": 20}}, habits=Habits())
    script.settings = {"mode": "auto", "lease_s": 0, "heartbeat_s": 60}
    if upset == "takeover":
        script.settings, script.skews_s = script.settings | {"lease_s": 9, "heartbeat_s": 3}, [0.0, 0.0]
    script.answer_s = None if leaves_no_doubt(names, bool(upset)) else 3.0
    for name in names:
        MISBEHAVIOURS[name](script, place)
    world = script.build(engines(net, place.last) if SECTIONALIZER in names else engines(net))
    for seat in world.seats:
        seat.restart_s = None if upset == "takeover" else 2.0
    if upset:
        world.at(at_s, lambda: world.kill(max(world.seats, key=lambda seat: seat.controller.status.in_charge)))
    return world


@cache
def _with_a_good_field(net: str, place: Place) -> tuple[float, float]:
    """The load that is restored, and all that is served."""
    (world := build(net, place, ())).run()
    return world.field.state.restored_kw, world.field.latest.served_kw


def run(task: Task, upset: str = "", at_s: float = 0.0) -> tuple[Run, World]:
    net, place, names = task
    world = build(net, place, names, upset, at_s)
    findings, excused = judged(world)
    best_kw, served_kw = _with_a_good_field(net, place)
    restored_kw = max(0.0, best_kw - served_kw + world.field.latest.served_kw)  # what a sectionalizer saves counts
    if leaves_no_doubt(names, bool(upset)) and restored_kw < best_kw:
        findings.append(f"load: {restored_kw:.0f} kW is restored of a possible {best_kw:.0f}")
    name = f"{net}, {place.line}, {' and '.join(names) or 'a good field'}" + f", {upset} at {at_s:.2f} s" * bool(upset)
    return Run(name, findings, excused, min(restored_kw, best_kw), best_kw), world


def runs(task: Task, every_step: bool = True) -> list[Run]:
    first, world = run(task)
    steps_s = sorted({round(move.step.at_s + AFTER_S, 2) for move in moves(world.field) if move.step.at_s})
    upsets = [(upset, at_s) for at_s in steps_s for upset in ("restart", "takeover")]
    if not every_step and len(task[2]) > 1:
        random = Random(first.name)
        upsets = [random.choice(upsets)] * (random.random() < UPSET_SHARE)
    return [first, *(run(task, upset, at_s)[0] for upset, at_s in upsets)]


def show(name: str, with_wire: bool) -> int:
    """`name` is that of a run, as a finding gives it."""
    net, line, mix, *upset = name.split(", ")
    names = mix.split(" and ") if mix != "a good field" else []
    kind, _, at_s, _ = upset[0].split() if upset else ("", "", 0, "")
    one, world = run((net, next(place for place in places(net) if place.line == line), tuple(names)), kind, float(at_s))
    print(*story.story(world, with_wire), *one.findings, *(f"Excused: {text}" for text in one.excused), sep="\n")
    return bool(one.findings)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    parser.add_argument("--most", type=int, default=2, help="misbehaviours at once")
    parser.add_argument("--every-step", action="store_true", help="a restart and a takeover at each, for pairs too")
    parser.add_argument("--show", metavar="RUN", help='the story of one, as "village, Line.n1_n2, no lockout"')
    parser.add_argument("--wire", action="store_true", help="with --show: each status point as it was delivered")
    options = parser.parse_args()
    if options.show:
        return show(options.show, options.wire)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    mixes = [names for count in range(options.most + 1) for names in combinations(MISBEHAVIOURS, count)]
    tasks = [(net, place, mix) for net in NETS for place in places(net) for mix in mixes if go_together(mix)]
    done: list[Run] = []
    with get_context("spawn").Pool(options.jobs) as pool:
        for batch in pool.imap_unordered(partial(runs, every_step=options.every_step), tasks):
            done += batch
            for one in batch:
                print(*(f"{one.name}: {finding}\n" for finding in one.findings), sep="", end="", flush=True)
    failed, excused = sum(bool(one.findings) for one in done), Counter(text for one in done for text in one.excused)
    print(f"\n{len(done)} runs, {len(MISBEHAVIOURS)} misbehaviours, {failed} runs with a rule broken")
    print(f"Commands that are excused: {excused.total()}")
    print(*(f"{count:7}  {text}" for text, count in excused.most_common()), sep="\n")
    share = sum(one.restored_kw for one in done) / sum(one.possible_kw for one in done)
    print(f"Restored {share:.0%} of what a good field allows")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
