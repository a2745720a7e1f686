"""The report from each of its three sources, and the study's page, read as files and in Chromium."""

import json
import math
import shutil

import pytest
from playwright.sync_api import expect

from gridmend.grid.opendss.power_flow import PowerFlow
from gridmend.report import write_report
from gridmend.report.from_run import run_record
from tests.bus.lab import Lab
from tests.console.reading import overlapping_labels
from tests.console.village import CASE, FORMULA, MARKUP, oddly_named_village, rows_of
from tests.models.mill import mill
from tests.support import DEMO, feeder

SCENARIO = """
events = [
    {at_s = 10, action = "fault", device = "Line.n3_n4"},
    {at_s = 900, action = "fault", device = "Line.s3_s4", temporary = true},
    {at_s = 3610, action = "repair", device = "Line.n3_n4"},
]
failures = [{device = "Line.tie", kind = "stuck"}]
protection = {reclose_s = [2]}
"""


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """The tie is stuck, so the generator picks up the far section. The repair comes after an hour."""
    folder = tmp_path_factory.mktemp("run")
    (folder / "scenario.toml").write_text(SCENARIO)
    with Lab(folder) as lab:
        lab.gridmend("cosim", CASE, folder / "scenario.toml", "--out", folder / "out").ends_with(0)
    return folder / "out"


def indices(page, folder):
    page.goto((folder / "report.html").as_uri())
    lines = (line.split("\t") for line in page.locator("#reliability tbody tr").all_inner_texts())
    return {name: cells for name, *cells in lines}


def test_the_switching_order_is_the_simulators_log_with_the_command_that_failed(run):
    rows = rows_of(run / "switching.csv")
    executed = json.loads((run / "executed.json").read_text())["steps"]
    done = [(float(row["at_s"]), row["action"], row["device"]) for row in rows if row["outcome"] == "done"]
    assert done == [(pytest.approx(step["at_s"]), step["action"], step["device"]) for step in executed]
    assert {row["device"] for row in rows if row["outcome"] == "failed"} == {"Line.tie"}
    pickups = [row for row in rows if row["purpose"] == "restore" and row["outcome"] == "done"]
    assert pickups
    for row in pickups:
        assert float(row["planned_v_min_pu"]) == pytest.approx(float(row["measured_v_min_pu"]), abs=0.01)


def test_the_sequence_of_events_has_each_move_of_the_field_and_each_command(run, page):
    rows = rows_of(run / "events.csv")
    executed = json.loads((run / "executed.json").read_text())["steps"]
    moves = {(float(row["at_s"]), row["device"], row["value"]) for row in rows if row["point"] == "position"}
    switched = [step for step in executed if step["action"] in ("open", "close", "trip")]
    assert moves >= {(one["at_s"], one["device"], one["action"].replace("trip", "open")) for one in switched}
    assert {(900, "Line.south_breaker", "open"), (902, "Line.south_breaker", "close")} <= moves
    assert [row["text"] for row in rows if row["device"] == "Line.tie"][:1] == ["Command sent: close"]
    page.goto((run / "report.html").as_uri())
    lines = [line.split("\t") for line in page.locator("#sequence tbody tr").all_inner_texts()]
    assert [line[1:3] for line in lines] == [[row["device"], row["text"]] for row in rows]
    assert lines[0][0] == "0:00:10.000"


def test_an_isolation_that_left_before_its_plan_was_made_counts_as_sent(run):
    first, *_ = run_record(PowerFlow.load(CASE).network, run).plans
    assert [step for step in first.unsent if step.action == "open"] == []


def test_the_series_puts_picked_up_load_on_the_source_that_carries_it(run):
    (row, *_) = (row for row in rows_of(run / "series.csv") if float(row["at_s"]) > 1800)
    picked_up = [float(row[f"{name} picked_up_kw"]) for name in ("Line.north_breaker", "Generator.standby")]
    assert (picked_up, float(row["out_kw"]), row["basis"]) == ([600, 700], 800, "simulated")
    assert float(row["Generator.standby kw"]) == pytest.approx(700 - 100, rel=0.05)  # less the school's PV


def test_the_page_opens_offline_with_its_diagrams_and_curves_and_prints(run, page):
    table = indices(page, run)
    expect(page.locator(".restored")).to_have_text("1,300 kW")
    expect(page.locator(".stage .diagram")).to_have_count(3)
    before, after, end = (page.locator(".stage .diagram").nth(index) for index in range(3))
    assert [drawing.locator(".section.dead").count() for drawing in (before, after, end)] == [3, 1, 0]
    assert after.locator(".section.island").count() == 1
    assert page.locator("#pickups .curve.hatched").count() >= 2
    assert page.locator("#voltage .dots circle").count() == page.locator("#order tbody tr:not(.event)").count()
    assert table["Customers with a sustained interruption"] == ["16", "247", "247"]
    assert table["Customers with a momentary interruption"][1:] == ["350", "350"]  # the south feeder's reclosing
    assert overlapping_labels(page) == []
    assert page.pdf().startswith(b"%PDF")


def test_a_journal_alone_gives_the_same_order_and_indices(run, gridmend, page, tmp_path):
    shutil.copy(run / "journal.sqlite", tmp_path)
    assert gridmend("report", tmp_path / "journal.sqlite", "--event=-1").code == 0
    numbered = [
        [(row["step"], row["action"], row["device"], row["purpose"]) for row in rows if row["step"]]
        for rows in (rows_of(folder / "switching.csv") for folder in (run, tmp_path))
    ]
    assert numbered[0] == numbered[1]
    assert indices(page, tmp_path) == indices(page, run)
    assert page.locator(".stage .section.faulted").count() == 2


def test_a_plans_report_follows_the_cold_load_curve(gridmend, tmp_path):
    assert gridmend("plan", CASE, "--fault=Line.n5_n6", "--outage-s=1800", "--report", tmp_path).code == 0
    rows = [row for row in rows_of(tmp_path / "series.csv") if float(row["restored_kw"]) == 1400]
    pickup_s = float(rows[0]["at_s"])
    assert len(rows) > 20
    for row in rows:
        cold_kw = 1400 * math.exp(-max(0, float(row["at_s"]) - pickup_s - 300) / 600)
        assert float(row["Line.north_breaker cold_kw"]) == pytest.approx(cold_kw, abs=0.01)
    assert float(rows[0]["Line.north_breaker kw"]) == pytest.approx(2800, rel=0.02)


def test_a_fault_that_drops_no_load_has_a_report_too(gridmend, page, tmp_path):
    case = mill(tmp_path, "New Line.spare bus1=a4 bus2=a5 switch=yes\nNew Line.a56 bus1=a5 bus2=a6")
    assert gridmend("plan", case, "--fault=Line.a56", "--report", tmp_path).code == 0
    assert indices(page, tmp_path)["CAIDI, minutes"] == ["–"] * 3


@pytest.mark.parametrize("case", ["four_feeder_1069/study_dg.toml", "ieee9500/case.toml", DEMO])
def test_labels_do_not_overlap_where_much_is_switched_on_a_large_grid(page, tmp_path, case):
    network = PowerFlow.load(feeder(case)).network
    opened = [
        {"at_s": 5 * n, "action": "open", "device": name} for n, name in enumerate(list(network.switches)[:45][-25:])
    ]
    fault = {"at_s": 0, "action": "fault", "device": max(network.sections, key=lambda s: s.load_kw).name}
    (tmp_path / "executed.json").write_text(json.dumps({"steps": [fault, *opened]}))
    page.goto(write_report(run_record(network, tmp_path), tmp_path).as_uri())
    assert page.locator(".diagram").nth(1).locator(".label.step").count() >= 20
    assert overlapping_labels(page) == []


def test_a_run_in_which_nothing_happened_has_a_report(village, page, tmp_path):
    (tmp_path / "executed.json").write_text('{"steps": []}')
    page.goto(write_report(run_record(village, tmp_path), tmp_path).as_uri())
    expect(page.locator("h1")).to_have_text("No lasting fault")


def test_names_like_markup_or_a_formula_stay_text_in_the_report_and_the_study(gridmend, page, tmp_path):
    case = oddly_named_village(tmp_path)
    assert gridmend("plan", case, "--fault=Line.n3_n4", "--report", tmp_path).code == 0
    assert gridmend("study", case, "--out", tmp_path, "--jobs=1", "--load=1", "--load=0.5").code == 0
    for name, text, label in (("report.html", MARKUP, FORMULA), ("study.html", FORMULA, MARKUP[:20])):
        page.goto((tmp_path / name).as_uri())
        expect(page.locator("td", has_text=text).first).to_be_visible()
        expect(page.locator(".diagram .label", has_text=label).first).to_be_visible()
        assert page.locator("img").count() == 0
    rows = [row for name in ("study", "switching", "series") for row in rows_of(tmp_path / f"{name}.csv")]
    cells = [cell for row in rows for cell in row.values()]
    assert f"Line.{MARKUP}" in cells
    assert any(cell.startswith(f"'{FORMULA}") for cell in cells)
    assert not any(cell.startswith("=") for cell in cells)


@pytest.mark.parametrize(("content", "cause"), [(None, "no such file"), ("not a database, " * 20, "journal.sqlite")])
def test_a_journal_that_cannot_be_read_is_named(gridmend, tmp_path, content, cause):
    if content:
        (tmp_path / "journal.sqlite").write_text(content)
    code, _, error = gridmend("report", tmp_path / "journal.sqlite")
    assert (code, cause in error) == (2, True)


def test_a_journal_of_another_model_is_refused(run, gridmend, tmp_path):
    code, _, error = gridmend("report", run / "journal.sqlite", "--case", DEMO, "--out", tmp_path)
    assert (code, "does not fit" in error, list(tmp_path.iterdir())) == (2, True, [])
