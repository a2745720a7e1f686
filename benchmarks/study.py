"""The every-fault study of ieee9500 on all cores: `python -m benchmarks.study [--case ieee123/case.toml]`.

The baseline is the same plans one after another, which is the sum of the times that the study records.
"""

import argparse
import csv
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.public_feeders import public_feeder


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--case", default="ieee9500/case.toml", help="under the public feeders' folder")
    case = public_feeder(parser.parse_args().case)
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        subprocess.run([sys.executable, "-m", "gridmend", "study", case, "--out", folder], check=True)
        wall_s = time.perf_counter() - began
        with (Path(folder) / "study.csv").open(encoding="utf-8-sig", newline="") as file:
            plans_s = [float(row["plan_s"]) for row in csv.DictReader(file)]
    print(f"{len(plans_s)} faults in {wall_s:.0f} s, {wall_s / sum(plans_s):.2f} of {sum(plans_s):.0f} s in turn.")


if __name__ == "__main__":
    main()
