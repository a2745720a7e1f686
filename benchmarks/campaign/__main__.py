"""The campaign's command line.

python -m benchmarks.campaign                    10,000 storms, on every core
python -m benchmarks.campaign --storms 40        a short try
python -m benchmarks.campaign --remove all       find a storm that catches each interlock's removal
python -m benchmarks.campaign --show 17          one storm's story
"""

import argparse
import json
import os
import sys
import tempfile
from collections import Counter
from dataclasses import asdict
from itertools import groupby
from multiprocessing import get_context
from pathlib import Path

from benchmarks.campaign import feeders, trial
from benchmarks.campaign.trial import Result, run_batch
from gridmend.bus.messages.agent import Notice
from gridmend.control.safety.interlocks import INTERLOCKS

BATCH = feeders.STORMS_PER_SYSTEM


def main() -> int:
    names = [check.__name__ for check in INTERLOCKS]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--storms", type=int, default=10_000)
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--out", type=Path, help="add a JSON line for each storm to this file, and resume from it")
    parser.add_argument("--remove", choices=["all", *names])
    parser.add_argument("--show", type=int, metavar="SEED")
    options = parser.parse_args()
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    seeds = range(options.first, options.first + options.storms)
    if not feeders.FEEDERS.is_dir():
        print(f"{feeders.FEEDERS} is absent, so the storms on public feeders are left out.")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if options.show is not None:
            return show(options.show, folder)
        if options.remove:
            return remove(names if options.remove == "all" else [options.remove], seeds, folder)
        return campaign(seeds, options.out, options.jobs)


def campaign(seeds: range, out: Path | None, jobs: int) -> int:
    lines = out.read_text().splitlines() if out and out.exists() else []
    results = {result.seed: result for result in (Result(**json.loads(line)) for line in lines) if result.seed in seeds}
    wanted = [seed for seed in seeds if seed not in results and feeders.is_at_hand(seed)]
    batches = [list(batch) for _, batch in groupby(wanted, key=lambda seed: seed // BATCH)]
    # The engines keep some memory for each system that they have loaded, so a worker is replaced now and then.
    with get_context("spawn").Pool(jobs, maxtasksperchild=10) as pool:
        for result in (result for batch in pool.imap_unordered(run_batch, batches) for result in batch):
            results[result.seed] = result
            for text in result.findings + result.planner_failures:
                print(f"storm {result.seed} on {result.system}: {text}", flush=True)
            if out:
                with out.open("a") as file:
                    print(json.dumps(asdict(result)), file=file)
    report(list(results.values()))
    return any(result.findings for result in results.values())


def report(results: list[Result]) -> None:
    print(f"\n{len(results)} storms, {sum(result.wall_s for result in results):.0f} s")
    systems = Counter(result.system.partition("-")[0] for result in results)
    print("Systems:", ", ".join(f"{name} {count}" for name, count in systems.most_common()))
    print(f"Commands carried out: {sum(result.commands for result in results)}")
    print(f"Commands refused by an interlock: {sum(result.refusals for result in results)}")
    print(f"Storms in which a solve failed: {sum(bool(result.planner_failures) for result in results)}")
    print(f"Storms with a rule broken: {sum(bool(result.findings) for result in results)}")
    print(f"Storms through a gateway: {sum('gateway' in result.troubles for result in results)}")
    excused = Counter(excuse for result in results for excuse in result.excused)
    print(f"Closes onto a fault or a tag that are excused: {excused.total()}")
    print(*(f"{count:7}  {excuse}" for excuse, count in excused.most_common()), sep="\n")
    acting = [result for result in results if not {"faulty planner", "shadow"} & {*result.troubles}]
    groups = {"all": results, "sound planner, not shadow": acting}
    groups["  with no gateway"] = [result for result in acting if "gateway" not in result.troubles]
    for trouble in sorted({trouble for result in acting for trouble in result.troubles}):
        groups[f"  with {trouble}"] = [result for result in acting if trouble in result.troubles]
    print(f"\n{'':34}{'storms':>7}{'MW restored':>13}{'nothing failing':>17}{'ratio':>7}")
    for name, group in groups.items():
        restored_kw, calm_kw = sum(r.restored_kw for r in group), sum(r.calm_restored_kw or 0 for r in group)
        ratio = f"{restored_kw / calm_kw:.0%}" if calm_kw else "-"
        print(f"{name:34}{len(group):7}{restored_kw / 1e3:13.1f}{calm_kw / 1e3:17.1f}{ratio:>7}")


def remove(names: list[str], seeds: range, folder: Path) -> int:
    missed = set(names)
    for name, result in trial.catches(names, seeds, folder):
        missed.remove(name)
        print(f"{name:22} storm {result.seed}: {result.findings[0]}", flush=True)
    print(f"Not caught: {', '.join(sorted(missed))}" if missed else f"All {len(names)} removals are caught.")
    return bool(missed)


def show(seed: int, folder: Path) -> int:
    result, world = trial.run(seed, folder)
    print(
        result.system, result.troubles, world.weather, world.field.scenario.model_dump(exclude_defaults=True), sep="\n"
    )
    print(world.gateway.habits if world.gateway else "No gateway.")
    story = [(entry.step.at_s, f"FIELD {entry.step} ({entry.by})") for entry in world.field.log]
    story += [(at_s, f"{message.sender} {message.text}") for at_s, message in world.said if isinstance(message, Notice)]
    for at_s, text in sorted(story, key=lambda line: line[0]):
        print(f"{at_s:8.1f} {text}")
    print(f"Restored {result.restored_kw:.0f} kW, and {result.calm_restored_kw:.0f} kW with nothing failing.")
    print(*result.findings or ["No rule was broken."], sep="\n")
    print(*(f"Excused: {excuse}" for excuse in result.excused), sep="\n")
    return bool(result.findings)


if __name__ == "__main__":
    sys.exit(main())
