"""Planning time against release 1040425: `python -m benchmarks.release [large paper scale countryside]`.

Each version runs in a process of its own. They take turns, fault by fault, so that a busy machine slows both alike.
Nothing about a fault is cached, and only faults that leave load to restore are counted.
"""

import argparse
import json
import os
import re
import statistics
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import gridmend
from benchmarks.baseline import FOLDER, SCENARIOS
from benchmarks.countryside import trunk_faults, write_countryside
from gridmend.demo.generator import DEMO, write_system

RELEASE, ROOT = "1040425", Path(__file__).resolve().parents[1]
WORKER = """
import json, resource, sys
import gridmend
grid = gridmend.load_case(sys.argv[1])
for line in sys.stdin:
    try:
        plan = grid.plan(json.loads(line))
        figures = [plan.plan_s, plan.restored_kw, plan.reachable_kw]
    except gridmend.InputError:  # no switch lies between it and the source
        figures = [0, 0, 0]
    print(json.dumps([*figures, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024]), flush=True)
"""


class Timing(NamedTuple):
    plan_s: float
    restored_kw: float
    reachable_kw: float
    peak_mb: float


class Timings(NamedTuple):
    released: list[Timing]
    now: list[Timing]


@contextmanager
def worker(root: Path, case: Path) -> Iterator["subprocess.Popen[str]"]:
    env = os.environ | {"PYTHONPATH": str(root / "agent")}
    command = [sys.executable, "-c", WORKER, str(case)]
    with subprocess.Popen(command, env=env, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        yield process


def timed(process: "subprocess.Popen[str]", faults: Sequence[str]) -> Timing:
    assert process.stdin
    assert process.stdout
    print(json.dumps(faults), file=process.stdin, flush=True)
    return Timing(*json.loads(process.stdout.readline()))


def compare(release: Path, case: Path, events: Sequence[Sequence[str]]) -> Timings:
    with worker(release, case) as old, worker(ROOT, case) as new:
        pairs = [(timed(old, faults), timed(new, faults)) for faults in events]
    kept = [pair for pair in pairs if pair[1].reachable_kw > 0]
    return Timings([old for old, _ in kept], [new for _, new in kept])


def report(work: str, timings: Timings) -> None:
    cells = [work, str(len(timings.now))]
    for of in (sum, statistics.median, max):
        old_s, new_s = (of([one.plan_s for one in side]) for side in timings)
        cells.append(f"{old_s:.2f} / {new_s:.2f} = {old_s / new_s:.1f}")
    cells.append(" / ".join(f"{sum(one.restored_kw for one in side):,.0f}" for side in timings))
    cells.append(" / ".join(f"{max(one.peak_mb for one in side):.0f}" for side in timings))
    print(f"| {' | '.join(cells)} |", flush=True)


def large(release: Path, _: Path) -> None:
    case = FOLDER.parent / "ieee9500" / "case.toml"
    report("`ieee9500`", compare(release, case, [[name] for name in gridmend.load_case(case).sections]))


def paper(release: Path, _: Path) -> None:
    """Each case is planned twice in one process, to see whether the first plan is slower."""
    runs = [
        compare(release, FOLDER / name, [faults, faults])
        for name in ("study.toml", "study_dg.toml")
        for faults in SCENARIOS.values()
    ]
    for work, turn in (("The paper's cases, as a first plan", 0), ("The same, as a second plan", 1)):
        report(work, Timings([run.released[turn] for run in runs], [run.now[turn] for run in runs]))


def scale(release: Path, folder: Path) -> None:
    """Faults on the trunks of the first four feeders."""
    for work, size in (("The demo", DEMO), ("Ten times the demo", DEMO.times(10))):
        case = write_system(folder / str(size.feeders), size, bare=True)
        trunks = [[name] for name in gridmend.load_case(case).sections if re.fullmatch(r"Line\.[a-z]+_\d+", name)]
        report(work, compare(release, case, trunks))


def countryside(release: Path, folder: Path) -> None:
    case = write_countryside(folder / "countryside")
    report("The countryside", compare(release, case, [[name] for name in trunk_faults()]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="by default, all")
    parts = {"large": large, "paper": paper, "scale": scale, "countryside": countryside}
    chosen = parser.parse_args().parts or parts
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        subprocess.run(["git", "archive", "-o", folder / "release.tar", RELEASE, "agent"], cwd=ROOT, check=True)
        with tarfile.open(folder / "release.tar") as archive:
            archive.extractall(folder / "release", filter="data")
        print("Each cell is the release / this checkout.")
        print("| Work | Faults | Sum, s | Median, s | Worst, s | Restored, kW | Peak, MB |\n|" + " --- |" * 7)
        for part in chosen:
            parts[part](folder / "release", folder)


if __name__ == "__main__":
    main()
