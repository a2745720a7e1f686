import json
import signal

import psutil
import pytest

from gridmend.errors import InputError
from gridmend.grid.opendss.power_flow import PowerFlow
from gridmend.planning.plan import Unserved
from gridmend.study import workers
from gridmend.study.levels import rank_limits
from gridmend.study.progress import fingerprint
from gridmend.study.trials import Trial, TrialResult, list_trials
from tests.bus.lab import until
from tests.console.village import CASE, copy_of_village, rows_of


def figures(folder, *columns):
    return {row["fault"]: tuple(float(row[name]) for name in columns) for row in rows_of(folder / "study.csv")}


def without_times(folder):
    return [row | {"plan_s": ""} for row in rows_of(folder / "study.csv")]


def planned(folder):
    path = folder / "progress.jsonl"
    return path.read_text().splitlines() if path.exists() else []


def test_each_section_gets_a_row_with_the_load_lost_and_restored(gridmend, tmp_path):
    code, _, progress = gridmend("study", CASE, "--out", tmp_path)
    assert code == 0
    assert "Planned 6 of 6." in progress
    rows = {row["fault"]: row for row in rows_of(tmp_path / "study.csv")}
    kw = figures(tmp_path, "lost_kw", "restored_kw", "out_kw")
    assert len(kw) == 6
    assert (kw["Line.n3_n4"], kw["Line.n5_n6"]) == ((2100, 1300, 800), (2100, 1400, 700))
    assert rows["Line.n3_n4"]["operations"] == "2"  # the breaker and the tie
    assert (rows["Transformer.sub"]["status"], kw["Transformer.sub"]) == ("cannot clear", (3800, 0, 3800))
    assert "No switch" in rows["Transformer.sub"]["note"]


def test_pairs_load_levels_and_outage_lengths_multiply(gridmend, tmp_path):
    levels = ["--load=0.5", "--load=1.4", "--outage-s=0", "--outage-s=1800"]
    assert gridmend("study", CASE, "--out", tmp_path, "--pairs", *levels).code == 0
    rows = rows_of(tmp_path / "study.csv")
    rows = {(row["fault"], row["second_fault"], row["load"], row["outage_s"]): row for row in rows}
    assert len(rows) == (6 + 15) * 4
    light, cold = rows["Line.n1_n2", "", "0.5", "0.0"], rows["Line.n1_n2", "", "1.4", "1800.0"]
    assert (light["lost_kw"], light["restored_kw"], light["limit"]) == ("1050.0", "750.0", "")
    assert float(cold["restored_kw"]) < 1.4 * 1500
    assert cold["limit"] and cold["limit_element"]
    assert float(rows["Line.n3_n4", "Line.s3_s4", "0.5", "0.0"]["lost_kw"]) == 3800 / 2


def test_a_reason_gives_the_load_at_the_rows_level_with_its_customers(gridmend, tmp_path):
    assert gridmend("study", CASE, "--out", tmp_path, "--load=0.8", "--jobs=1").code == 0
    rows = {row["fault"]: row for row in rows_of(tmp_path / "study.csv")}
    head = rows["Line.n1_n2"]  # 600 kW and 140 customers, of the feeder's 247
    assert head["note"].startswith("480 kW (140 customers) in the faulted section")
    assert [head[f"{kind}_customers"] for kind in ("lost", "restored", "out")] == ["247", "107", "140"]
    assert [fault for fault, row in rows.items() if row["priority_loads"] == "Load.clinic"] == ["Line.n5_n6"]
    assert "480 kW (140 customers)" in (tmp_path / "study.html").read_text()


def test_a_plan_of_an_earlier_release_gets_its_own_kw_and_no_count_of_customers(gridmend, tmp_path):
    part = {"kw": 480.0, "sections": [], "cause": "faulted", "limit": "", "element": "", "text": "600 kW is faulted."}
    trial = {"sections": [1], "load": 0.8, "outage_s": 0.0}
    outcome = {"trial": trial, "status": "planned", "lost_kw": 1680.0, "restored_kw": 1200.0, "unserved": [part]}
    line = {"version": 1, "fingerprint": fingerprint(PowerFlow.load(CASE)), "outcome": outcome}
    (tmp_path / "progress.jsonl").write_text(json.dumps(line) + "\n")
    assert "1 of 6 plans are done" in gridmend("study", CASE, "--out", tmp_path, "--load=0.8", "--jobs=1").out
    old = rows_of(tmp_path / "study.csv")[1]
    assert (old["note"], old["lost_customers"], old["out_customers"]) == ("480 kW is faulted.", "", "")
    page = (tmp_path / "study.html").read_text()
    assert "An earlier release made 1 of" in page and "<dd>0 customers" not in page.partition("No path")[0]


def test_a_bus_between_two_switches_is_a_section_too(gridmend, tmp_path):
    case = copy_of_village(tmp_path, [("bus2=n2 linecode=trunk length=1.2 units=km", "bus2=n2 switch=yes")])
    assert gridmend("study", case, "--out", tmp_path, "--jobs=1").code == 0
    assert figures(tmp_path, "lost_kw", "restored_kw")["Bus.n1"] == (2100, 2100)


def test_a_second_run_plans_only_what_is_missing_even_after_a_torn_line(gridmend, tmp_path):
    gridmend("study", CASE, "--out", tmp_path, "--jobs=1")
    whole, lines = without_times(tmp_path), planned(tmp_path)
    (tmp_path / "progress.jsonl").write_text("\n".join(lines[:4]) + "\n" + lines[4][:50])
    assert "4 of 6 plans are done" in gridmend("study", CASE, "--out", tmp_path, "--jobs=1").out
    assert without_times(tmp_path) == whole
    assert len(planned(tmp_path)) == 4 + 1 + 2
    assert "6 of 6 plans are done" in gridmend("study", CASE, "--out", tmp_path).out


def test_a_changed_model_is_planned_afresh(gridmend, tmp_path):
    gridmend("study", copy_of_village(tmp_path), "--out", tmp_path, "--jobs=1")
    case = copy_of_village(tmp_path, [("kw=400", "kw=450")])
    assert "has changed" in gridmend("study", case, "--out", tmp_path, "--jobs=1").out
    assert figures(tmp_path, "lost_kw")["Line.n3_n4"] == (2150,)


@pytest.mark.parametrize(
    ("model", "case", "same"),
    [
        ([("! Coordinates are optional.", "!")], [], True),
        ([("normamps=200", "normamps=210")], [], False),
        ([("length=2.0", "length=2.1")], [], False),
        ([], [("# peak = 2.0", "peak = 2.5")], False),
    ],
)
def test_the_fingerprint_changes_with_whatever_a_plan_depends_on(tmp_path, model, case, same):
    changed = PowerFlow.load(copy_of_village(tmp_path, model, case))
    assert (fingerprint(changed) == fingerprint(PowerFlow.load(CASE))) == same


@pytest.mark.parametrize(("stop", "code"), [(signal.SIGINT, 130), (signal.SIGKILL, -9)])
def test_an_interrupted_study_keeps_its_plans_and_leaves_no_worker(lab, tmp_path, stop, code):
    levels = [f"--load={percent / 100}" for percent in range(50, 150)]
    study = lab.gridmend("study", CASE, "--out", tmp_path, "--pairs", "--jobs=1", *levels)
    until(lambda: len(planned(tmp_path)) >= 3, "some plans")
    children = study.children(recursive=True)
    study.send_signal(stop)
    study.ends_with(code)
    until(lambda: all(map(has_ended, children)), "the workers to end")
    assert children
    if stop == signal.SIGINT:
        assert len(rows_of(tmp_path / "study.csv")) >= 3
        assert "was interrupted" in (tmp_path / "study.html").read_text()


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_a_worker_that_reads_another_model_refuses():
    with pytest.raises(InputError, match="another case"):
        workers.attempt(CASE, "the fingerprint of another model", Trial((1,)))


def test_a_larger_sample_of_pairs_holds_a_smaller_one(village):
    few, more = (list_trials(village, [1.0], [0.0], pairs) for pairs in (3, 8))
    assert (len(few), len(more)) == (6 + 3, 6 + 8)
    assert set(few) < set(more)


def test_limits_rank_by_the_load_that_they_keep_out_over_all_faults():
    def outcome(section, **kw):
        parts = tuple(Unserved(each, (), "limit", "loading", name, "") for name, each in kw.items())
        return TrialResult(Trial((section,)), "planned", unserved=(*parts, Unserved(9000, (), "faulted", "", "", "")))

    ranked = rank_limits([outcome(1, a=500, b=300), outcome(2, b=400)])
    assert [(limit.element, limit.cost.kw, limit.faults, limit.worst.trial.sections) for limit in ranked] == [
        ("b", 700, 2, (2,)),
        ("a", 500, 1, (1,)),
    ]


@pytest.mark.parametrize("option", ["--load=0", "--load=nan", "--load=80", "--outage-s=-1"])
def test_a_level_out_of_range_is_refused_by_name(gridmend, tmp_path, option):
    code, _, error = gridmend("study", CASE, "--out", tmp_path, option)
    assert code == 2
    assert error.startswith(option.partition("=")[0])


def test_an_output_folder_that_is_a_file_is_refused_before_any_planning(gridmend, tmp_path):
    (tmp_path / "out").write_text("mine")
    code, _, error = gridmend("study", CASE, "--out", tmp_path / "out")
    assert (code, (tmp_path / "out").read_text()) == (2, "mine")
    assert "cannot be written" in error
