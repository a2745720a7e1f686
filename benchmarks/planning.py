"""Time from fault to verified plan, with nothing cached: `python -m benchmarks.planning [paper sections]`.

The baseline is the paper's formulation, in the same run. It is stopped once it has taken 20 times as long as the
planner, unless `--cap-s` gives it longer.
"""

import argparse
import math
import statistics

import gridmend
from benchmarks.baseline import CASES, FOLDER, SCENARIOS, run_baseline
from benchmarks.quality import plans_for


def times_s(grid: gridmend.Grid, faults: list[str]) -> list[float]:
    """Of those that leave load to restore."""
    return [plan.plan_s for plan in plans_for(grid, faults).values() if plan.reachable_kw > 0]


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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="paper or sections; by default, both")
    parser.add_argument("--cap-s", type=float, help="CPU seconds for the baseline on each case; 0 leaves it out")
    arguments = parser.parse_args()
    parts = {"paper": lambda: paper(arguments.cap_s), "sections": sections}
    for name in arguments.parts or parts:
        parts[name]()


if __name__ == "__main__":
    main()
