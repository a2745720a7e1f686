"""Time the paper's formulation on its six cases: `python -m benchmarks.baseline [--cap-s 300] [--only 1 4]`.

Each case runs on one thread in a process of its own, and the cap counts CPU seconds, so that a busy machine does not
make the baseline look slower. The time runs from the isolated fault to the switching order. Nothing is checked in AC.
"""

import argparse
import math
import multiprocessing
import resource
import signal
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from multiprocessing.connection import Connection
from pathlib import Path

from benchmarks import baseline_model
from benchmarks.public_feeders import FEEDERS
from gridmend.grid.network import Network
from gridmend.grid.opendss.power_flow import PowerFlow
from gridmend.grid.state import GridState
from gridmend.grid.steps import Step
from gridmend.grid.topology import clearing_devices
from gridmend.planning.isolation import isolating_switches

CAP_S = 300
FOLDER = FEEDERS / "four_feeder_1069"
SCENARIOS = {1: ("Line.d_241_159",), 2: ("Line.c_181_182",), 3: ("Line.b_193_195", "Line.d_105_191")}
CASES = [(name, scenario) for name in ("study.toml", "study_dg.toml") for scenario in SCENARIOS]


@dataclass(frozen=True)
class Result:
    outcome: str = "capped in stage 1"  # or "capped in stage 2", "infeasible in stage 1" or 2, or "solved"
    cpu_s: float = 0.0  # both stages
    wall_s: float = 0.0
    stage_1_cpu_s: float | None = None
    restored_kw: float | None = None  # by the linear model
    operations: int | None = None
    order: tuple[str, ...] = ()


def run_baseline(case: Path, faults: Sequence[str], cap_s: float = CAP_S) -> Result:
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    child = context.Process(target=_solve, args=(case, faults, cap_s, sender), daemon=True)
    child.start()
    sender.close()
    result, started = Result(), time.perf_counter()
    try:
        result, started = receiver.recv(), time.perf_counter()
        while True:
            result = receiver.recv()
    except EOFError:
        wall_s = time.perf_counter() - started
    child.join()
    if child.exitcode == -signal.SIGXCPU:
        return replace(result, cpu_s=cap_s, wall_s=wall_s)
    if child.exitcode:
        raise RuntimeError(f"the baseline ended with code {child.exitcode} before its cap")
    return result


def isolate(network: Network, faults: Sequence[str]) -> GridState:
    """The state that the paper starts from."""
    state = GridState.normal(network)
    for name in faults:
        state = state.after(Step(0, "fault", network.device(name)))
    for name in clearing_devices(network, state.supply, state.faulted_sections):
        state = state.after(Step(0, "trip", name))
    for name in isolating_switches(state, state.faulted_sections):
        state = state.after(Step(0, "open", name))
    return state


def _solve(case: Path, faults: Sequence[str], cap_s: float, progress: Connection) -> None:
    """Sends what is known after each stage, because the cap may end the process at any time."""
    network = PowerFlow.load(case).network
    isolated, cycles = isolate(network, faults), baseline_model.cycles_of(network)
    cpu_s, wall_s = time.process_time(), time.perf_counter()
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    resource.setrlimit(resource.RLIMIT_CPU, (math.ceil(cpu_s + cap_s), resource.getrlimit(resource.RLIMIT_CPU)[1]))

    def report(result: Result) -> None:
        progress.send(replace(result, cpu_s=time.process_time() - cpu_s, wall_s=time.perf_counter() - wall_s))

    report(Result())
    target = baseline_model.configure(isolated, cycles)
    if target is None:
        return report(Result("infeasible in stage 1"))
    result = Result("capped in stage 2", 0, 0, time.process_time() - cpu_s, target.restored_kw, target.operations)
    report(result)
    order = baseline_model.sequence(isolated, cycles, target)
    return report(
        replace(result, outcome="infeasible in stage 2" if order is None else "solved", order=(*(order or ()),))
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cap-s", type=float, default=CAP_S, help="CPU seconds for each case")
    parser.add_argument("--only", type=int, nargs="+", choices=range(1, 7), default=range(1, 7), help="rows to run")
    options = parser.parse_args()
    if not FOLDER.exists():
        parser.error(f"the public feeder {FOLDER} is absent")
    print(
        "| Case | Scenario | Outcome | CPU s | Wall s | Stage 1 CPU s | Linear kW | Operations |\n" + "| --- " * 8 + "|"
    )
    for name, scenario in (CASES[row - 1] for row in options.only):
        result = run_baseline(FOLDER / name, SCENARIOS[scenario], options.cap_s)
        figures = (result.cpu_s, result.wall_s, result.stage_1_cpu_s, result.restored_kw, result.operations)
        cells = " | ".join("" if figure is None else f"{figure:.0f}" for figure in figures)
        print(f"| {name} | {scenario} | {result.outcome} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
