"""The independent referee, and the feeders that tests run on."""

import atexit
import json
import shutil
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

from benchmarks.public_feeders import public_feeder
from gridmend.demo.generator import write_system

ROOT = Path(__file__).resolve().parent.parent
REFEREE = ROOT / "tests/referee/referee.py"
DEMO = ROOT / "agent/gridmend/demo/system/case.toml"  # generated, so it stands in where no public feeder is at hand
BARE_DEMO = "the demo, with no relay settings and no shapes"
GRIDMEND = [sys.executable, "-m", "gridmend"]


def feeder(name):
    """A public feeder's file, such as "ieee123/case.toml", or a full path. The test is skipped if it is absent."""
    return _bare_demo() if name == BARE_DEMO else public_feeder(name)


@cache
def _bare_demo():
    folder = tempfile.mkdtemp(prefix="bare-demo-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return write_system(Path(folder), bare=True)


def referee(case, steps, at=None):
    """The referee's verdict on steps, given as dictionaries or as Step objects. It uses OpenDSS's default engine."""
    from tests.referee.referee import judge

    return judge(Path(case).resolve(), _as_dicts(steps), at)


def referee_apart(case, steps, at=None):
    """The same in a process of its own, so that several can run at once and none adds to this one's memory."""
    with tempfile.TemporaryDirectory() as folder:
        plan = Path(folder) / "plan.json"
        plan.write_text(json.dumps({"steps": _as_dicts(steps)}))
        command = [sys.executable, REFEREE, Path(case).resolve(), plan, *(["--at", at] if at else [])]
        run = subprocess.run(command, capture_output=True, text=True, check=False)
    assert run.stdout, run.stderr
    return json.loads(run.stdout)


def _as_dicts(steps):
    return [step if isinstance(step, dict) else step.to_dict() for step in steps]
