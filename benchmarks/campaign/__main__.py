"""The campaign's command line.

python -m benchmarks.campaign                    10,000 storms, on every core
python -m benchmarks.campaign --storms 40        a short try
python -m benchmarks.campaign --remove all       find a storm that catches each interlock's removal
python -m benchmarks.campaign --show 17          one storm's story. With --wire, the status points as they came
python -m benchmarks.campaign --show 17 --freeze tests/control/storms/17_its_name     keep it as a test
python -m benchmarks.campaign --show tests/control/storms/17_its_name                 and tell that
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

from benchmarks.campaign import feeders, frozen, story, trial
from benchmarks.campaign.dice import WELL_BEHAVED
from benchmarks.campaign.storms import Storm
from benchmarks.campaign.trial import Result, run_batch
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
    parser.add_argument("--show", metavar="SEED", help="or the folder of a frozen storm")
    parser.add_argument("--wire", action="store_true", help="with --show: each status point as it was delivered")
    parser.add_argument("--freeze", type=Path, metavar="FOLDER", help="with --show: keep the storm there")
    options = parser.parse_args()
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    seeds = range(options.first, options.first + options.storms)
    if not feeders.FEEDERS.is_dir():
        print(f"{feeders.FEEDERS} is absent, so the storms on public feeders are left out.")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if options.show is not None and options.freeze:
            frozen.freeze(int(options.show), folder, options.freeze)
        if options.show is not None:
            return show(options.show, folder, options.wire)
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
    rules = Counter(rule for result in results for rule in {text.partition(":")[0] for text in result.findings})
    print(*(f"{count:7}  {rule}\n" for rule, count in rules.most_common()), sep="", end="")
    for link in ("gateway", "RTUs"):
        print(f"Storms through {link}: {sum(link in result.troubles for result in results)}")
    asking, plain = [r for r in results if r.questions], [r for r in results if WELL_BEHAVED.issuperset(r.troubles)]
    print(f"Questions to the operator: {sum(result.questions for result in asking)}, in {len(asking)} storms")
    needless = sorted(result.seed for result in plain if result.questions)
    print(f"  in the {len(plain)} storms with no person and good telemetry: {sum(r.questions for r in plain)}", end="")
    print(f", in storms {needless}" * bool(needless))
    excused = Counter(excuse for result in results for excuse in result.excused)
    print(f"Commands that are excused: {excused.total()}")
    print(*(f"{count:7}  {excuse}" for excuse, count in excused.most_common()), sep="\n")
    acting = [result for result in results if not {"faulty planner", "shadow"} & {*result.troubles}]
    groups = {"all": results, "sound planner, not shadow": acting}
    groups["  with no point map"] = [result for result in acting if not {"gateway", "RTUs"} & {*result.troubles}]
    for trouble in sorted({trouble for result in acting for trouble in result.troubles}):
        groups[f"  with {trouble}"] = [result for result in acting if trouble in result.troubles]
    print(f"\n{'':42}{'storms':>7}{'MW restored':>13}{'nothing failing':>17}{'ratio':>7}")
    for name, group in groups.items():
        restored_kw, calm_kw = sum(r.restored_kw for r in group), sum(r.calm_restored_kw or 0 for r in group)
        ratio = f"{restored_kw / calm_kw:.0%}" if calm_kw else "-"
        print(f"{name:42}{len(group):7}{restored_kw / 1e3:13.1f}{calm_kw / 1e3:17.1f}{ratio:>7}")


def remove(names: list[str], seeds: range, folder: Path) -> int:
    missed = set(names)
    for name, result in trial.catches(names, seeds, folder):
        missed.remove(name)
        print(f"{name:22} storm {result.seed}: {result.findings[0]}", flush=True)
    print(f"Not caught: {', '.join(sorted(missed))}" if missed else f"All {len(names)} removals are caught.")
    return bool(missed)


def show(which: str, folder: Path, with_wire: bool) -> int:
    if which.isdigit():
        name = feeders.system_name(int(which))
        storm = Storm(feeders.load(name, folder), int(which))
        script, world = storm.script, storm.build()
        print(f"{name}: {', '.join(storm.troubles)}")
    else:
        script, world = frozen.read(Path(which)).script, frozen.thaw(Path(which))
    findings, excused = trial.judged(world)
    print(*story.setting(script, world), *story.story(world, with_wire), sep="\n")
    print(f"In the end {world.field.state.restored_kw:.0f} of {world.field.state.outage_kw:.0f} kW is restored.")
    print(*findings or ["No rule was broken."], *(f"Excused: {excuse}" for excuse in excused), sep="\n")
    return bool(findings)


if __name__ == "__main__":
    sys.exit(main())
