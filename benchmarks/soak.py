"""Memory over many faults and repairs: `python -m benchmarks.soak [--faults 1000]`.

One controller, with its planner and its journal on disk, takes faults one after another on a generated town. Each is
repaired, and the grid must come back to normal. The simulator's switching log grows by design, so a new simulator
takes over between faults, as after a restart, and all growth that remains is the agent's.
"""

import argparse
import gc
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from random import Random

import psutil

from benchmarks.campaign.world import Engines, World
from gridmend.control.journal.store import Journal
from gridmend.control.settings import Settings
from gridmend.demo.generator import Size, write_system
from gridmend.grid.state import GridState
from gridmend_sim.field import Field
from gridmend_sim.scenario import Scenario

CYCLE_S, REPAIR_S = 3000.0, 100.0  # long enough for cold load to decay, which a new simulator forgets
MOST_GROWTH_MB = 5.0  # after the first tenth, in which caches fill


@dataclass(frozen=True)
class Reading:
    faults: int
    commands: int
    resident_mb: float
    objects: int
    journal_mb: float


def soak(faults: int, folder: Path, readings: int = 10) -> Iterator[Reading]:
    case = write_system(folder, Size(feeders=2, buses_per_feeder=40), seed=1, bare=True)
    with (folder / "Master.dss").open("a") as model:
        print("Set LoadMult=0.4", file=model)
    engines, random = Engines(case), Random(0)
    network = engines.network
    lines = [s.branches[0] for s in network.sections if s.branches and s.branches[0].startswith("Line.")]
    world, commands = World(engines, Scenario.model_validate({"telemetry": {"scan_s": 500}})), 0
    world.keeps_history = False
    with Journal.open(folder / "journal.sqlite") as journal:
        world.add_agent(Settings(mode="auto", lease_s=0, stale_s=600, heartbeat_s=60), journal)
        for number in range(1, faults + 1):
            line, at_s = random.choice(lines), number * CYCLE_S
            events = [{"at_s": at_s, "action": "fault", "device": line}]
            events.append({"at_s": at_s + REPAIR_S, "action": "repair", "device": line})
            scenario = Scenario.model_validate({"events": events, "telemetry": {"scan_s": 500}})
            world.run(until_s=at_s - 10, limit_s=at_s)
            world.field = Field(engines.field, scenario, f"field-{number}")
            has_ended, state = world.run(limit_s=at_s + CYCLE_S), world.field.state
            if not has_ended or state.closed != GridState.normal(network).closed or not state.served.all():
                raise RuntimeError(f"the grid is not back to normal after fault {number}, on {line}: {world.status}")
            commands += sum(entry.by == "agent" for entry in world.field.log)
            if number % max(1, faults // readings) == 0:
                gc.collect()
                resident_mb, journal_mb = psutil.Process().memory_info().rss / 1e6, journal.path.stat().st_size / 1e6
                yield Reading(number, commands, resident_mb, len(gc.get_objects()), journal_mb)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=1000)
    print(f"{'faults':>7}{'commands':>10}{'resident MB':>13}{'objects':>10}{'journal MB':>12}")
    readings = []
    with tempfile.TemporaryDirectory() as folder:
        for one in soak(parser.parse_args().faults, Path(folder)):
            readings.append(one)
            print(
                f"{one.faults:7}{one.commands:10}{one.resident_mb:13.1f}{one.objects:10}{one.journal_mb:12.1f}",
                flush=True,
            )
    growth_mb = readings[-1].resident_mb - readings[0].resident_mb
    print(f"Memory grew by {growth_mb:.1f} MB from the first reading to the last.")
    return growth_mb > MOST_GROWTH_MB


if __name__ == "__main__":
    sys.exit(main())
