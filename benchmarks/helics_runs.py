"""HELICS runs in a row, each compared with one on MQTT: `python -m benchmarks.helics_runs [--runs 50] [--case ...]`.

It fails if a run hangs or fails, or if its executed.json differs from the MQTT run's in any byte.
"""

import argparse
import statistics
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.public_feeders import public_feeder
from benchmarks.simulation import events
from benchmarks.simulation_speed import CASES, FAULT_S
from tests.bus.lab import Lab

HANG_S = 300


def run(case: Path, fault: str, bus: str) -> tuple[bytes, float]:
    with tempfile.TemporaryDirectory() as folder, Lab(Path(folder)) as lab:
        Path(folder, "scenario.toml").write_text(events((FAULT_S, "fault", fault)))
        began = time.perf_counter()
        process = lab.gridmend("cosim", case, "scenario.toml", f"--bus={bus}", "--out=out")
        if process.wait(HANG_S):
            sys.exit(f"A run on {bus} failed:\n{process.output}")
        return Path(folder, "out/executed.json").read_bytes(), time.perf_counter() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=50)
    parser.add_argument("--case", choices=CASES, default="ieee123")
    options = parser.parse_args()
    case, fault = public_feeder(CASES[options.case][0]), CASES[options.case][1]
    expected, mqtt_s = run(case, fault, "mqtt")
    runs = [run(case, fault, "helics") for _ in range(options.runs)]
    same, times_s = sum(executed == expected for executed, _ in runs), [time_s for _, time_s in runs]
    print(f"{len(runs)} runs ended by themselves, and {same} wrote the executed.json of the MQTT run.")
    print(f"Wall time: median {statistics.median(times_s):.1f} s, worst {max(times_s):.1f} s; MQTT {mqtt_s:.1f} s.")
    sys.exit(same != len(runs))


if __name__ == "__main__":
    main()
