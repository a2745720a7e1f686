"""The report's page in Chromium, against the files of the run that it tells of."""

import json
import shutil
from itertools import groupby

import pytest
from playwright.sync_api import expect

from benchmarks.campaign import feeders
from benchmarks.campaign.storms import Storm
from gridmend.bus.messages.operator import Approve, Stop
from gridmend.control.journal.store import Journal
from gridmend.grid.opendss.power_flow import PowerFlow
from gridmend.report import write_report
from gridmend.report.from_journal import journal_record
from gridmend.report.from_run import run_record
from tests.bus.lab import Lab, summary_of
from tests.console.reading import overlapping_labels, plotted, smallest_text_px, swipe_up, table
from tests.console.village import CASE, rows_of
from tests.control import rig
from tests.planning.networks import section, write_case
from tests.support import DEMO, ROOT

STORMS = (26, 36, 542, 544, 549, 552, 555)


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    with Lab(folder) as lab:
        lab.gridmend("demo", "--out", folder / "out").ends_with(0)
    return folder / "out"


def reported(world, folder):
    """Writes the files of a run in this process as a co-simulation does, and then its report."""
    for name, content in world.field.outputs().items():
        (folder / name).write_text(json.dumps(content))
    write_report(run_record(world.network, folder), folder)
    return folder


def village_run(folder, *events, **options):
    with Journal.open(folder / "journal.sqlite") as journal:
        return reported(rig.run(*events, journal=journal, **options), folder)


def opened(page, folder):
    page.goto((folder / "report.html").as_uri())
    return page


def number(text):
    return float(text.split("|")[0].split()[0].replace(",", ""))


def seconds(clock):
    hours, minutes, rest = map(int, clock.split("|")[0].split(":"))
    return 3600 * hours + 60 * minutes + rest


def assert_the_page_shows_the_files(page, folder):
    samples = json.loads((folder / "measured.json").read_text())["samples"]
    history = json.loads((folder / "executed.json").read_text())["history"]
    links = page.get_by_role("link").evaluate_all("(links) => links.map((link) => link.getAttribute('href'))")
    switching, series, events = (rows_of(folder / link) for link in links)
    assert page.locator("#sequence tbody tr").count() == min(500, len(events))
    assert page.locator("#legend span").count() > 7
    for chart in page.locator(".chart").all():
        assert any(len(curve) for curve in plotted(chart)), chart.get_attribute("aria-label")

    order = table(page, "#order")
    done = [cells for cells in order if "failed" not in cells[2]]
    assert [(seconds(cells[1]), *cells[2].split()[:2]) for cells in done] == [
        (int(step["at_s"] + 1e-4), step["action"], step["device"]) for step in history
    ]
    assert [(cells[0], number(cells[4])) for cells in order] == [
        (row["step"], pytest.approx(float(row["restored_kw"]), abs=0.51)) for row in switching
    ]
    assert [[cell.split("|")[1].replace(",", "") for cell in cells[4:6]] for cells in order] == [
        [row["restored_customers"], row["out_customers"]] for row in switching
    ]
    after = {steps: next(own) for steps, own in groupby(samples, lambda sample: sample["steps"])}
    for steps, cells in enumerate(done, 1):
        assert number(cells[4]) == pytest.approx(after[steps]["restored_kw"], abs=0.51)
    assert number(done[-1][4]) == pytest.approx(summary_of(folder)["restored_kw"], abs=0.51)

    out_kw = [samples[0]["served_kw"] - sample["served_kw"] for sample in samples]
    assert number(page.locator("#out-at-end").inner_text()) == pytest.approx(out_kw[-1], abs=0.51)
    assert f"{int(series[-1]['out_customers']):,} customer" in page.locator("#out-at-end + dd").inner_text()
    (out,) = plotted(page.locator("#out .chart"))
    assert (max(out), out[-1]) == pytest.approx((max(float(row["out_kw"]) for row in series), out_kw[-1]), abs=1)
    cold_kw = max(sample["cold_kw"] for sample in samples)
    assert number(page.locator("#cold").inner_text()) == pytest.approx(cold_kw, abs=0.51)
    flows = plotted(page.locator("#flows .chart"))
    since_s = history[0]["at_s"]
    peak_kw = max(kw for sample in samples if sample["at_s"] >= since_s for kw in sample["feeder_kw"].values())
    assert max(map(max, flows)) == pytest.approx(peak_kw, abs=1)
    for figure in page.locator("#pickups figure").all():
        name = figure.get_attribute("data-feeder")
        top_kw = max(float(row[f"{name} picked_up_kw"]) + float(row[f"{name} cold_kw"]) for row in series)
        assert max(plotted(figure.locator(".chart"), ".hatched")[0]) == pytest.approx(top_kw, abs=1)
    if volts := [float(row["measured_v_min_pu"]) for row in switching if row["step"]]:
        assert plotted(page.locator("#voltage .chart"), ".dots") == [pytest.approx(volts, abs=2e-4)]


def test_the_demos_report_has_a_legend_six_charts_and_the_runs_cold_load_and_times(demo, page):
    assert_the_page_shows_the_files(opened(page, demo), demo)
    expect(page.locator(".chart")).to_have_count(6)
    expect(page.locator("#cold")).to_have_text("1,577 kW")
    expect(page.locator("#began")).to_contain_text("15:00:10")
    assert table(page, "#order")[4][:3] == ["3", "0:00:30|15:00:30", "set Relay.birch_recloser to group 2"]
    expect(page.locator(".stage .label", has_text="3 · group 2")).to_have_count(1)
    assert overlapping_labels(page) == []


def test_the_demos_journal_alone_has_the_same_time_of_day_and_cold_load(demo, gridmend, page, tmp_path):
    assert gridmend("report", demo / "journal.sqlite", "--out", tmp_path).code == 0
    expect(opened(page, tmp_path).locator("#began")).to_contain_text("15:00:10")
    assert number(page.locator("#cold").inner_text()) == pytest.approx(1577, rel=0.01)
    expect(page.locator(".chart")).to_have_count(6)


@pytest.mark.parametrize("seed", STORMS)
def test_a_storms_report_shows_its_files(seed, page, tmp_path, tmp_path_factory):
    world = Storm(feeders.load(feeders.system_name(seed), tmp_path_factory.getbasetemp()), seed).build()
    world.run(limit_s=5000)
    with Journal.open(tmp_path / "journal.sqlite") as journal:
        journal.write(world.seats[0].journal.entries, None, durably=False)
    assert_the_page_shows_the_files(opened(page, reported(world, tmp_path)), tmp_path)


def test_the_keyboard_steps_through_the_order_and_the_diagram_and_curves_follow(demo, page):
    def cursors():
        return page.locator(".chart .cursor").evaluate_all("(all) => all.map((cursor) => cursor.getBBox().x)")

    opened(page, demo).get_by_role("button", name="set Relay.birch_recloser").press("Enter")
    tie, before = page.locator('#following .symbol[data-key="Line.tie_alder_birch"]'), cursors()
    expect(tie).to_have_class("symbol open")
    page.keyboard.press("ArrowRight")
    expect(page.locator("#now")).to_contain_text("Step 4, 0:00:40 (15:00:40): close Line.tie_alder_birch. 4,469 kW (")
    expect(tie).to_have_class("symbol newly-closed")
    expect(page.locator('#order [aria-current="true"]')).to_contain_text("close Line.tie_alder_birch")
    assert [now > then for now, then in zip(cursors(), before, strict=True)] == [True] * 6
    expect(page.locator("#following")).to_be_in_viewport()
    expect(page.locator("#out")).to_be_in_viewport()
    page.keyboard.press("Home")
    expect(page.locator("#following .section.dead")).to_have_count(0)


def test_on_a_phone_the_labels_can_be_read_and_a_swipe_scrolls_the_page(demo, phone):
    assert smallest_text_px(opened(phone, demo)) >= 10
    assert phone.evaluate("document.documentElement.scrollWidth") == 390
    drawing = phone.locator(".diagram").first
    drawing.scroll_into_view_if_needed()
    before, scrolled = drawing.locator("g").first.get_attribute("transform"), phone.evaluate("scrollY")
    swipe_up(phone, drawing)
    phone.wait_for_function("(before) => scrollY > before", arg=scrolled)
    assert drawing.locator("g").first.get_attribute("transform") == before


@pytest.mark.parametrize("source", ["run", "journal"])
def test_each_event_has_its_own_figures_and_reason(village, page, tmp_path, source):
    village_run(tmp_path, rig.fault(), rig.event(600, "repair", rig.MIDDLE), rig.fault("Line.s1_s2", 3000))
    if source == "journal":
        write_report(journal_record(village, tmp_path / "journal.sqlite"), tmp_path)
    expect(opened(page, tmp_path).locator("h1")).to_have_text("2 events")
    first, second = table(page, "#events")
    assert "Line.n3_n4" in first[2] and first[3:] == ["2,100|247", "1,300|231", "800|16"]
    assert "Line.s1_s2" in second[2] and second[3:] == ["1,700|350", "800|170", "900|180"]
    expect(page.locator("#out-at-end")).to_have_text("900 kW")
    expect(page.locator(".reasons")).to_contain_text(["800 kW (16 customers) in the f", "900 kW (180 customers) in"])
    expect(page.locator(".warning")).to_have_count(0)


def test_the_reasons_are_the_agents_own_at_the_repair_and_at_the_end(page, tmp_path):
    with Journal.open(tmp_path / "journal.sqlite") as journal:
        events, stuck = (rig.fault(), rig.event(600, "repair", rig.MIDDLE)), [rig.failure(rig.SW2, "stuck")]
        world = rig.make(*events, failures=stuck, journal=journal)
        world.at(500, lambda: world.ask(Stop))
        world.run(until_s=400)
        before = [part.text for part in world.status.out]
        assert world.run()
    assert opened(page, reported(world, tmp_path)).locator(".event .reasons li").all_inner_texts() == before
    assert f"700 kW (91 customers) that {rig.SW2} joins" in before[1] and "Priority: Load.clinic" in before[1]
    expect(page.locator("#end .reasons")).to_contain_text("the agent is stopped")
    assert "until the repair" not in page.locator("#end").inner_text()


def test_the_journal_of_an_earlier_release_gives_its_last_plans_reasons(gridmend, page, tmp_path):
    old = shutil.copytree(ROOT / "tests/releases/1040425", tmp_path / "old")
    assert gridmend("report", old / "run", "--case", old / "case.toml", "--out", tmp_path).code == 0
    expect(opened(page, tmp_path).locator(".event .reasons li")).to_contain_text(["800 kW in the faulted section."])


def test_a_fault_that_follows_a_repair_before_the_grid_is_back_to_normal_is_in_the_figures(page, tmp_path):
    village_run(tmp_path, rig.fault(), rig.event(600, "repair", rig.MIDDLE), rig.fault(rig.HEAD, 600))
    expect(opened(page, tmp_path).locator("h1")).to_have_text("Faults on Line.n3_n4, Line.n1_n2")
    expect(page.locator(".stayed-out")).to_have_text("600 kW")


@pytest.mark.parametrize("source", ["run", "journal"])
def test_a_reclose_that_holds_says_what_opened_and_its_flow_returns(village, page, tmp_path, source):
    village_run(tmp_path, rig.event(10, "fault", "Line.s3_s4", temporary=True), protection={"reclose_s": [2]})
    if source == "journal":
        write_report(journal_record(village, tmp_path / "journal.sqlite"), tmp_path)
    assert table(opened(page, tmp_path), "#recloses") == [["Line.south_breaker", "0:00:10", "2 s", "1,700|350"]]
    (out,), (_, south) = plotted(page.locator("#out .chart")), plotted(page.locator("#flows .chart"))
    assert (out[0], max(out), out[-1]) == pytest.approx((0, 1700, 0), abs=1)
    assert (south[0], min(south), south[-1]) == pytest.approx((1700, 0, 1700), rel=0.02, abs=1)


def test_a_plan_after_an_hour_gives_its_times_to_the_second(gridmend, page, tmp_path):
    assert gridmend("plan", CASE, "--fault=Line.n3_n4", "--outage-s=3600", "--report", tmp_path).code == 0
    times = [cells[1] for cells in table(opened(page, tmp_path), "#order") if cells[0]]
    assert times[:3] == ["1:00:00", "1:00:05", "1:00:10"]  # the village's commands are 5 s apart
    assert list(map(seconds, times)) == [float(row["at_s"]) for row in rows_of(tmp_path / "switching.csv")[2:]]
    assert table(page, ".timings")[2] == ["Isolation", "1:00:05", "1 h 0 min 5 s"]


def repaired_after_an_hour(folder, model, approving=None):
    """The report of the run is in `folder`, and that of its journal alone in `folder`/field."""
    seldom = {"telemetry": {"scan_s": 600}, "agent": {"stale_s": 2000, "heartbeat_s": 600}}
    events = rig.fault("Line.a"), rig.event(3610, "repair", "Line.a")
    with Journal.open(folder / "journal.sqlite") as journal:
        world = rig.make(*events, case=write_case(folder, model), journal=journal, **seldom)
        assert world.run()
        if approving:
            world.ask(Approve, plan=world.status.plan.id, past_limit=approving)
            assert world.run()
    write_report(journal_record(world.network, folder / "journal.sqlite"), folder / "field")
    return reported(world, folder)


@pytest.mark.parametrize("source", [".", "field"])
def test_a_step_past_a_limit_names_its_approver_and_the_line_that_is_overloaded(page, tmp_path, source):
    """Cold, 800 kW takes 76 A. The switch that meters it is rated 2,000 A."""
    folder = repaired_after_an_hour(tmp_path, section("a", "source", 800, amps=60), approving="Line.a") / source
    approved = "Step 1. An operator, pat, approved going past a limit while cold load lasts: Line.a at up to 130%"
    expect(opened(page, folder).locator("#excesses")).to_contain_text(approved)
    *_, repair, close = rows_of(folder / "switching.csv")
    assert (repair["action"], repair["device"], float(repair["at_s"])) == (
        "repair",
        "Line.a",
        pytest.approx(3610, abs=2),
    )
    assert (close["measured_most_loaded"], float(close["measured_max_loading"])) == (
        "Line.a",
        pytest.approx(76 / 60, rel=0.02),
    )


def test_the_warning_of_a_plan_after_the_repair_is_on_the_page(page, tmp_path):
    service = ["New Transformer.t buses=[a lv] kvs=[12.47 0.48] kvas=[100 100] xhl=2"]
    service += ["New Load.lv bus1=lv kv=0.48 kw=85 pf=0.95 vminpu=0.8"]
    opened(page, repaired_after_an_hour(tmp_path, [*section("a", "source", 100), *service]))
    expect(page.locator("#excesses")).to_contain_text("Step 1. The plan warned: Transformer.t reaches 1")


def test_repaired_load_that_stays_out_counts_until_the_series_ends(page, tmp_path):
    opened(page, repaired_after_an_hour(tmp_path, section("a", "source", 800, amps=60)))
    end_s = float(rows_of(tmp_path / "series.csv")[-1]["at_s"])
    expect(page.locator(".assumed")).to_contain_text(["800 kW is still out after its repair"])
    assert seconds(page.locator(".assumed").inner_text().split("until ")[1].split(",")[0]) == int(end_s)
    energy = page.locator("#totals div", has_text="Energy").locator("dd").first
    assert number(energy.inner_text()) == pytest.approx(800 * (end_s - 10) / 3600, abs=0.51)


def test_steps_that_a_later_plan_sent_are_not_called_unsent(village, page, tmp_path):
    """Nobody approves the restoration. The way back after the repair closes the breaker too."""
    with Journal.open(tmp_path / "journal.sqlite") as journal:
        world = rig.run(rig.fault(), rig.event(600, "repair", rig.MIDDLE), agent={"mode": "advisory"}, journal=journal)
        world.ask(Approve, plan=world.status.plan.id)
        assert world.run()
    write_report(journal_record(village, tmp_path / "journal.sqlite"), tmp_path)
    expect(opened(page, tmp_path).locator(".sent-later")).to_contain_text(f"close {rig.BREAKER}")
    assert rig.BREAKER not in page.locator(".unsent").inner_text()
    order = [f"trip {rig.BREAKER}", f"repair {rig.MIDDLE}", f"close {rig.BREAKER}"]
    assert [cells[2] for cells in table(page, "#order")] == order


def test_a_dead_switch_and_an_open_one_are_dashed_even_when_chosen(page, tmp_path):
    def dashes(selector):
        return page.locator(f"#following {selector}").evaluate_all(
            "all => all.map(one => getComputedStyle(one).strokeDasharray)"
        )

    opened(page, village_run(tmp_path, rig.fault()))
    page.locator("#order button", has_text="trip").click()
    assert len(dashes(".link.unfed")) == 2  # both switches of the north feeder
    assert "none" not in dashes(".link.unfed") + dashes(".chosen")
    page.locator("#order button", has_text=f"close {rig.TIE}").click()
    assert dashes(".chosen") == ["none"]


def test_a_relays_release_reads_as_going_back_to_group_1(page, tmp_path):
    steps = [{"at_s": 0, "action": "release", "device": "Relay.birch_recloser"}]
    (tmp_path / "executed.json").write_text(json.dumps({"steps": steps}))
    write_report(run_record(PowerFlow.load(DEMO).network, tmp_path), tmp_path)
    assert table(opened(page, tmp_path), "#order")[0][2] == "release Relay.birch_recloser back to group 1"
