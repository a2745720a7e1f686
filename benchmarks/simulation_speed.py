"""Simulated seconds per wall second: `python -m benchmarks.simulation_speed [--seconds 3600] [--only ieee123]`.

Each run is a fault and its restoration with `gridmend cosim`, timed from the first instant to the last, planning
included. The baseline is the field alone, in this process, given the same commands with no bus and no agent.
"""

import argparse
import time
from pathlib import Path

from benchmarks.public_feeders import public_feeder
from benchmarks.simulation import carry_out, cosim, events
from gridmend.grid.opendss.power_flow import PowerFlow
from gridmend.grid.steps import Step
from gridmend_sim.field import Field
from gridmend_sim.scenario import Event, Scenario

FAULT_S = 10
CASES = {
    "ieee123": ("ieee123/case.toml", "Line.L83"),
    "1069-bus": ("four_feeder_1069/study.toml", "Line.d_241_159"),
    "ieee9500": ("ieee9500/case.toml", "Line.ln5741170-2"),
}


def field_alone(case: Path, fault: str, steps: list[Step], seconds: float) -> float:
    scenario = Scenario(events=(Event(at_s=FAULT_S, action="fault", device=fault),))
    field = Field(PowerFlow.load(case), scenario, "benchmark")
    began = time.perf_counter()
    carry_out(field, steps, seconds)
    return seconds / (time.perf_counter() - began)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=3600)
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    options = parser.parse_args()
    print(f"{'':10}{'field alone':>12}{'MQTT':>8}{'ratio':>7}{'HELICS':>8}{'ratio':>7}")
    for name in options.only:
        case, fault = public_feeder(CASES[name][0]), CASES[name][1]
        scenario, until = events((FAULT_S, "fault", fault)), f"--until-s={options.seconds}"
        runs = [cosim(case, scenario, f"--bus={bus}", until) for bus in ("mqtt", "helics")]
        alone = field_alone(case, fault, [Step(**step) for step in runs[0]["steps"]], options.seconds)
        print(f"{name:10}{alone:12.0f}" + "".join(f"{run['speed']:8.0f}{run['speed'] / alone:7.2f}" for run in runs))


if __name__ == "__main__":
    main()
