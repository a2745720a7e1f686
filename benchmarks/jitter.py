"""Scan jitter in real time on ieee9500: `python -m benchmarks.jitter [--seconds 300] [--bus mqtt|helics]`.

The run has a fault, its restoration, a repair, a moving load shape and noise on every meter, with the agent planning
on the same machine. The baseline is a loop that only sleeps to the same period, at the same time.
"""

import argparse
import time
from concurrent.futures import ThreadPoolExecutor

from benchmarks.public_feeders import public_feeder
from benchmarks.simulation import cosim, events
from gridmend.bus.clock import Pacer

SCAN_S = 0.1
FAULT = "Line.ln5741170-2"  # 3.9 MW go out


def scenario(seconds: float) -> str:
    shape = f"[[shapes]]\nat_s = [0, {seconds}]\nfactors = [1, 0.9]\n"
    return (
        events((seconds / 10, "fault", FAULT), (seconds * 0.6, "repair", FAULT))
        + shape
        + "[telemetry]\nnoise = 0.005\n"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=300)
    parser.add_argument("--bus", choices=("mqtt", "helics"), default="mqtt")
    options = parser.parse_args()
    flags = (f"--bus={options.bus}", "--speed=1", f"--scan-s={SCAN_S}", f"--until-s={options.seconds}")
    with ThreadPoolExecutor(1) as thread:
        run = thread.submit(cosim, public_feeder("ieee9500/case.toml"), scenario(options.seconds), *flags)
        bare, scan = Pacer(1.0, SCAN_S, 0.0), 0
        while not run.done():
            scan += 1
            time.sleep(bare.wait_s(scan * SCAN_S))
            bare.record(bare.now_s, bare.now_s)
    result = run.result()
    print(f"{len(result['steps'])} steps carried out, and {result['restored_kw']:.0f} kW restored.")
    print(f"{'':12}{'scans':>8}{'overruns':>10}{'median ms':>11}{'p99 ms':>9}{'max ms':>9}")
    for name, pacing in ((options.bus, result["pacing"]), ("bare sleep", bare.summary())):
        median, p99, most = pacing["jitter_ms"].values()
        print(f"{name:12}{pacing['scans']:8}{pacing['overruns']:10}{median:11.2f}{p99:9.2f}{most:9.2f}")


if __name__ == "__main__":
    main()
