"""Every fault, under every single and every pair of misbehaviours: `python -m benchmarks.exhaustive`.

On the village and on a net of meshed ties, through a gateway and a point map. Each run is repeated with a restart of
the agent, and with a takeover by a standby, at every step: the trip, and each command. The campaign's judge reads them
all. Where the readings still tell where the fault is, all the load that a good field allows must be restored too.
"""

import argparse
import os
import sys
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from itertools import combinations
from multiprocessing import get_context
from pathlib import Path

from benchmarks.campaign.gateway import FLAG, Habits
from benchmarks.campaign.trial import judged
from benchmarks.campaign.world import Engines, Notebook, World
from gridmend.control.settings import Settings
from gridmend.grid.state import GridState
from gridmend.grid.topology import switches_behind
from gridmend_sim.scenario import Scenario

NETS = {
    "village": Path(__file__).parents[1] / "configs/case.toml",
    "meshed": Path(__file__).parent / "campaign/meshed.toml",
}
FAULT_S = 30.0
AFTER_S = 0.1  # a kill comes this soon after a step, before the agent can have heard what came of it


@dataclass(frozen=True)
class Place:
    """The devices that matter to one fault."""

    line: str
    breaker: str
    last: str  # the last switch that the fault current passes
    beyond: tuple[str, ...]  # those that it does not reach, or else the breaker
    feeder: tuple[str, ...]


def _stamp(habits: Habits) -> None:
    habits.form = "json" if habits.form == "plain" else habits.form


def _replay(habits: Habits, _: Place) -> None:
    _stamp(habits)
    habits.replays_s += [FAULT_S - 10, FAULT_S + 9]


def _freeze(habits: Habits, place: Place) -> None:
    _stamp(habits)
    habits.frozen[place.last, FLAG] = FAULT_S - 10


def _set(**values: object) -> Callable[[Habits, Place], None]:
    return lambda habits, _: vars(habits).update(values)


# After these, the readings still tell where the fault is:
HARMLESS: dict[str, Callable[[Habits, Place], None]] = {
    "repeated points": _set(repeat=0.5),
    "retained points": _set(retains=True),
    "yesterday replayed": _replay,
    "an old repair": lambda habits, place: setattr(habits, "old_repair", place.line),
    "flags that never reset": _set(latching=True),
    "timestamps of change": _set(form="kepware", stamps="change"),
    "a flag's message lost": lambda habits, place: habits.lost.add((place.last, FLAG)),
    "the trip's position lost": lambda habits, place: habits.lost.add((place.breaker, "closed")),
    "no lockout": lambda habits, place: habits.silent.update({(place.breaker, "lockout"): 0}),
}
HARMFUL: dict[str, Callable[[Habits, Place], None]] = {
    "reordered points": _set(reorder=0.4),
    "a flag late": lambda habits, place: habits.late_s.update({(place.last, FLAG): 9}),
    "the trip's position late": lambda habits, place: habits.late_s.update({(place.breaker, "closed"): 6}),
    "a flag silent": lambda habits, place: habits.silent.update({(place.last, FLAG): FAULT_S - 10}),
    "a flag of bad quality": lambda habits, place: habits.bad.update({(place.last, FLAG): FAULT_S - 10}),
    "a flag frozen in the cache": _freeze,
    "flags latched from before": lambda habits, place: habits.latched.update(dict.fromkeys(place.beyond, FAULT_S - 10)),
    "flags that reset themselves": lambda habits, place: habits.reset_s.update(dict.fromkeys(place.feeder, 1.0)),
    "a restart of the gateway": lambda habits, _: habits.restarts.append((FAULT_S - 1, 5)),
}
MISBEHAVIOURS = HARMLESS | HARMFUL
engines = cache(lambda net: Engines(NETS[net]))


@dataclass(frozen=True)
class Run:
    name: str
    findings: list[str]
    excused: list[str]
    restored_kw: float
    possible_kw: float


def places(net: str) -> Iterator[Place]:
    network = engines(net).network
    supply = GridState.normal(network).supply
    for section in network.sections:
        if path := [switch for switch, _ in supply.upstream(section.zones[0])]:
            beyond = tuple(switches_behind(network, supply, path[0])) or (path[-1],)
            yield Place(
                section.name, path[-1], path[0], beyond, (path[-1], *switches_behind(network, supply, path[-1]))
            )


def build(net: str, place: Place, names: tuple[str, ...], upset: str = "", at_s: float = 0.0) -> World:
    events = [{"at_s": FAULT_S, "action": "fault", "device": place.line}]
    world = World(engines(net), Scenario.model_validate({"events": events, "telemetry": {"scan_s": 20}}))
    habits = Habits()
    for name in names:
        MISBEHAVIOURS[name](habits, place)
    world.add_gateway(habits)
    settings = Settings(
        mode="auto", lease_s=9 if upset == "takeover" else 0, heartbeat_s=3 if upset == "takeover" else 60
    )
    for _ in range(1 + (upset == "takeover")):
        world.add_agent(settings, Notebook()).restart_s = None if upset == "takeover" else 2.0
    if upset:
        world.at(at_s, lambda: world.kill(max(world.seats, key=lambda seat: seat.controller.status.in_charge)))
    return world


@cache
def possible_kw(net: str, place: Place) -> float:
    (world := build(net, place, ())).run()
    return world.field.state.restored_kw


def runs(task: tuple[str, Place, tuple[str, ...]]) -> list[Run]:
    net, place, names = task

    def run(upset: str = "", at_s: float = 0.0) -> tuple[Run, World]:
        world = build(net, place, names, upset, at_s)
        findings, excused = judged(world)
        restored_kw, best_kw = world.field.state.restored_kw, possible_kw(net, place)
        if set(names) <= HARMLESS.keys() and restored_kw < best_kw:
            findings.append(f"load: {restored_kw:.0f} kW is restored of a possible {best_kw:.0f}")
        name = f"{net}, {place.line}, {' and '.join(names) or 'a good field'}" + (
            f", {upset} at {at_s:.2f} s" if upset else ""
        )
        return Run(name, findings, excused, restored_kw, best_kw), world

    first, world = run()
    steps_s = sorted({step.at_s + AFTER_S for step in world.field.executed})
    return [first, *(run(upset, at_s)[0] for at_s in steps_s for upset in ("restart", "takeover"))]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    parser.add_argument("--most", type=int, default=2, help="misbehaviours at once")
    options = parser.parse_args()
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    mixes = [names for count in range(options.most + 1) for names in combinations(MISBEHAVIOURS, count)]
    done: list[Run] = []
    with get_context("spawn").Pool(options.jobs) as pool:
        for batch in pool.imap_unordered(
            runs, [(net, place, mix) for net in NETS for place in places(net) for mix in mixes]
        ):
            done += batch
            for one in batch:
                print(*(f"{one.name}: {finding}\n" for finding in one.findings), sep="", end="", flush=True)
    failed, excused = sum(bool(one.findings) for one in done), Counter(text for one in done for text in one.excused)
    print(f"\n{len(done)} runs, {len(MISBEHAVIOURS)} misbehaviours, {failed} runs with a rule broken")
    print(f"Closes onto a fault that are excused: {excused.total()}")
    print(*(f"{count:7}  {text}" for text, count in excused.most_common()), sep="\n")
    share = sum(one.restored_kw for one in done) / sum(one.possible_kw for one in done)
    print(f"Restored {share:.0%} of what a good field allows")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
