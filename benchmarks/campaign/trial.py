"""Running one storm and scoring it."""

import json
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.campaign import feeders
from benchmarks.campaign.judge import Judge
from benchmarks.campaign.storms import REPAIR_S, Storm, calm_world
from benchmarks.campaign.world import World
from gridmend.bus.messages.agent import AgentStatus, Notice
from gridmend.control.safety import interlocks
from gridmend.grid.state import GridState


@dataclass(frozen=True)
class Result:
    seed: int
    system: str
    troubles: list[str]
    findings: list[str]
    excused: list[str]
    commands: int
    refusals: int
    planner_failures: list[str]
    outage_kw: float
    restored_kw: float
    calm_outage_kw: float | None
    calm_restored_kw: float | None
    wall_s: float
    questions: int  # that the agent put to the operator


def run(seed: int, folder: Path, with_calm: bool = True) -> tuple[Result, World]:
    name = feeders.system_name(seed)
    storm, began = Storm(feeders.load(name, folder), seed), time.perf_counter()
    world = storm.build()
    findings, excused = judged(world)
    notices, state, calm = world.heard(Notice), _before_repairs(world), None
    if with_calm:
        calm_findings, calm = _calm(name, folder, json.dumps(storm.faults))
        findings += [f"{finding} [with nothing failing]" for finding in calm_findings]
    result = Result(
        seed,
        name,
        storm.troubles,
        findings,
        excused,
        commands=sum(entry.by == "agent" for entry in world.field.log),
        refusals=sum(notice.event == "interlock" for notice in notices),
        planner_failures=[notice.text for notice in notices if notice.text.startswith("Planning failed")],
        outage_kw=state.outage_kw,
        restored_kw=state.restored_kw,
        calm_outage_kw=calm.outage_kw if calm else None,
        calm_restored_kw=calm.restored_kw if calm else None,
        questions=len({one.plan.question for one in world.heard(AgentStatus) if one.awaiting and one.plan} - {""}),
        wall_s=time.perf_counter() - began,
    )
    return result, world


def run_batch(seeds: list[int]) -> list[Result]:
    with TemporaryDirectory() as folder:
        return [run(seed, Path(folder))[0] for seed in seeds]


@contextmanager
def without(name: str) -> Iterator[None]:
    """Take one interlock out of this process. The product has no switch for that."""
    whole = interlocks.INTERLOCKS
    interlocks.INTERLOCKS = tuple(check for check in whole if check.__name__ != name)
    try:
        yield
    finally:
        interlocks.INTERLOCKS = whole


def catches(names: list[str], seeds: range, folder: Path) -> Iterator[tuple[str, Result]]:
    """For each interlock, the first storm with a faulty planner that passes with it and fails without it."""
    left = set(names)
    for seed in (seed for seed in seeds if feeders.system_name(seed).startswith("generated-")):
        if not left:
            return
        storm = Storm(feeders.load(feeders.system_name(seed), folder), seed)
        if "faulty planner" not in storm.troubles:
            continue
        whole, world = run(seed, folder, with_calm=False)
        entries = [entry for seat in world.seats for entry in seat.journal.entries if entry.kind == "refusal"]
        for name in () if whole.findings else sorted(left & {entry.payload["interlock"] for entry in entries}):
            with without(name):
                result, _ = run(seed, folder, with_calm=False)
            if result.findings:
                left.remove(name)
                yield name, result


@lru_cache(maxsize=32)
def _calm(system: str, folder: Path, faults: str) -> tuple[list[str], GridState]:
    world = calm_world(feeders.load(system, folder), json.loads(faults))
    return judged(world)[0], _before_repairs(world)


def judged(world: World) -> tuple[list[str], list[str]]:
    """The findings, and the excused closes."""
    try:
        ended = world.run(limit_s=5000)
    except Exception:
        return [f"crash: {traceback.format_exc(limit=-3)}"], []
    judge = Judge(world)
    return judge.findings() + ["end: the run does not end"] * (not ended), judge.excused


def _before_repairs(world: World) -> GridState:
    state = GridState.normal(world.network)
    for step in world.field.executed:
        if step.action == "repair" and step.at_s >= REPAIR_S:
            break
        state = state.after(step)
    return state
