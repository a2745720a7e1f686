"""`gridmend plan`."""

import json
import subprocess
import sys

import pytest

from gridmend import demo
from gridmend.files import read_text
from tests.support import BARE_DEMO, GRIDMEND, ROOT, feeder, referee

CASE = ROOT / "configs" / "case.toml"


def test_json_is_one_object_that_the_referee_accepts():
    arguments = ["plan", CASE, "--fault", "LINE.N3_N4", "--outage-s", "600", "--json"]
    plan = json.loads(subprocess.run([*GRIDMEND, *arguments], capture_output=True, check=True).stdout)
    opening = [(step["at_s"], step["action"], step["device"]) for step in plan["steps"][:2]]
    assert opening == [(0, "fault", "Line.n3_n4"), (0, "trip", "Line.north_breaker")]
    assert plan["steps"][2]["at_s"] == 600
    assert plan["restored_kw"] == 600 + 400 + 300
    assert plan["plan_s"] > 0
    verdict = referee(CASE, plan["steps"])
    assert (verdict["broken"], verdict["restored_kw"]) == ([], 1300)


def test_what_native_code_prints_stays_off_standard_output():
    program = (
        "import ctypes\nfrom gridmend.cli.output import chatter_to_stderr\n"
        "with chatter_to_stderr():\n ctypes.CDLL(None).puts(b'native')\n print('python')\nprint('result')"
    )
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True)
    assert (run.stdout, sorted(run.stderr.split())) == ("result\n", ["native", "python"])


def test_the_order_gives_each_commands_purpose_and_why_load_stays_out(gridmend):
    code, out, _ = gridmend("plan", CASE, "--fault", "Line.n3_n4")
    rows = [" ".join(line.split()) for line in out.splitlines()]
    assert code == 0
    assert any("open Line.north_sw2 isolate" in row for row in rows)
    assert any("close Line.tie restore" in row for row in rows)
    assert "Restored: 1,300 of 2,100 kW" in out
    assert "Not restored: 800 kW" in out


def test_a_plan_that_restores_nothing_exits_0(gridmend):
    code, out, _ = gridmend("plan", CASE, "--fault", "Line.n1_n2", "--fault", "Line.n3_n4", "--fault", "Line.n5_n6")
    assert code == 0
    assert "Restored: 0 of 2,100 kW" in out


def test_a_flag_takes_the_place_of_the_planning_table(gridmend):
    plan = json.loads(gridmend("plan", CASE, "--fault", "Line.n3_n4", "--operation-kw", "1000", "--json").out)
    assert plan["restored_kw"] == 400 + 300  # the clinic weighs 10, and the 600 kW behind the breaker is not worth it


def test_it_writes_the_predicted_report(gridmend, tmp_path):
    out = gridmend("plan", CASE, "--fault", "Line.n3_n4", "--report", tmp_path / "new", "--json").out
    assert json.loads(out)["verified"]
    assert "Line.tie" in read_text(tmp_path / "new" / "report.html")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--fault", "Line.n3n4"], 'no device is named "Line.n3n4". Did you mean "Line.n3_n4"?'),
        (["--fault", "n3_n4"], 'Did you mean "Line.n3_n4"?'),
        (["--fault", "Capacitor.s3"], "Capacitor.s3"),
        (["--fault", "Line.n3_n4", "--outage-s", "-1"], "--outage-s: must be 0 or more"),
        (["--fault", "Line.n3_n4", "--outage-s", "nan"], "--outage-s: must be 0 or more"),
        (["--fault", "Line.n3_n4", "--gap", "5"], "gap: must be less than 1, not 5.0."),
        ([], "fault"),
    ],
)
def test_bad_input_exits_2_with_its_cause(gridmend, arguments, message):
    code, out, err = gridmend("plan", CASE, "--json", *arguments)
    assert (code, out) == (2, "")
    assert message in err


def test_the_demos_fault_needs_two_ties_and_leaves_out_only_its_own_section(gridmend):
    fault = read_text(demo.SCENARIO).partition('device = "')[2].partition('"')[0]
    plan = json.loads(gridmend("plan", feeder(BARE_DEMO), "--fault", fault, "--json").out)
    closed = [step["device"] for step in plan["steps"] if step["action"] == "close"]
    assert {"Line.alder_breaker", "Line.tie_alder_birch", "Line.tie_alder_cedar"} <= set(closed)
    assert [part["cause"] for part in plan["unserved"]] == ["faulted"]
    assert referee(feeder(BARE_DEMO), plan["steps"])["broken"] == []
