"""Time from fault to verified plan, with nothing cached: `python -m benchmarks.planning [paper sections large scale]`.

The baseline is the paper's formulation, in the same run. It is stopped once it has taken 20 times as long as the
planner, unless `--cap-s` gives it longer.
"""

import argparse
import csv
import math
import re
import resource
import statistics
import tempfile
import time
from pathlib import Path

import gridmend
from benchmarks.baseline import CASES, FOLDER, SCENARIOS, run_baseline
from gridmend.demo.generator import DEMO, write_system

IEEE_9500 = FOLDER.parent / "ieee9500"


def loaded(case: Path) -> tuple[gridmend.Grid, float]:
    began = time.perf_counter()
    grid = gridmend.load_case(case)
    return grid, time.perf_counter() - began


def times_s(grid: gridmend.Grid, faults: list[str]) -> list[float]:
    times = []
    for fault in faults:
        try:
            times.append(grid.plan(fault).plan_s)
        except gridmend.InputError:  # no switch lies between it and the source
            continue
    return times


def spread(times: list[float]) -> str:
    return f"{len(times)} faults, median {statistics.median(times):.3f} s, worst {max(times):.2f} s"


def paper(cap_s: float | None) -> None:
    print("| Case | Scenario | Plan, s | With cold load, s | Baseline, s | Times faster |\n|" + " --- |" * 6)
    for name, scenario in CASES:
        faults = SCENARIOS[scenario]
        ours_s = gridmend.load_case(FOLDER / name).plan(faults).plan_s
        cold_s = gridmend.load_case(FOLDER / name.replace(".toml", "_cold.toml")).plan(faults, outage_s=1800).plan_s
        against = "| |"
        if cap_s != 0:
            result = run_baseline(FOLDER / name, faults, cap_s or math.ceil(20 * ours_s))
            over = "over " * result.outcome.startswith("capped")
            against = f"{over}{result.cpu_s:.0f} | {over}{result.cpu_s / ours_s:.0f} |"
        print(f"| {name} | {scenario} | {ours_s:.2f} | {cold_s:.2f} | {against}", flush=True)


def sections() -> None:
    for name in ("study.toml", "study_dg.toml", "utility.toml"):
        grid = gridmend.load_case(FOLDER / name)
        print(f"{name}: {spread(times_s(grid, list(grid.sections)))}", flush=True)


def large() -> None:
    grid, load_s = loaded(IEEE_9500 / "case.toml")
    with (IEEE_9500 / "floors.csv").open() as file:
        faults = [
            row["fault"] for row in csv.DictReader(file) if float(row["reachable_kw"]) > 0
        ]  # the rest need no plan
    print(f"ieee9500: loaded in {load_s:.1f} s; {spread(times_s(grid, faults))}")
    print(
        f"Peak memory of this process: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB", flush=True
    )


def scale() -> None:
    """Faults on the trunks of the first four feeders, in the demo system and in one ten times as large."""
    load_s, event_s = [], []
    with tempfile.TemporaryDirectory() as folder:
        for size in (DEMO, DEMO.times(10)):
            grid, seconds = loaded(write_system(Path(folder) / str(size.feeders), size))
            load_s.append(seconds)
            event_s.append(times_s(grid, [name for name in grid.sections if re.fullmatch(r"Line\.[a-z]+_\d+", name)]))
            print(f"{size.feeders} feeders: loaded in {seconds:.2f} s; {spread(event_s[-1])}", flush=True)
    median, mean = (of(event_s[1]) / of(event_s[0]) for of in (statistics.median, statistics.mean))
    print(f"Ratios: load {load_s[1] / load_s[0]:.1f}, median event {median:.1f}, mean event {mean:.1f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="large, paper, sections or scale; by default, all")
    parser.add_argument("--cap-s", type=float, help="CPU seconds for the baseline on each case; 0 leaves it out")
    arguments = parser.parse_args()
    parts = {"large": large, "paper": lambda: paper(arguments.cap_s), "sections": sections, "scale": scale}
    for name in arguments.parts or parts:
        parts[name]()


if __name__ == "__main__":
    main()
