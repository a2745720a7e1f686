"""The study's page in Chromium, against its own CSV. `tests/control/rig.py` draws the village's sections."""

import pytest
from playwright.sync_api import expect

from gridmend.grid.opendss.power_flow import PowerFlow
from gridmend.planning.plan import Unserved
from gridmend.planning.planner import Planner
from gridmend.study.results import write_results
from gridmend.study.trials import Trial, TrialResult, list_trials, run_trial
from tests.console.reading import smallest_text_px, swipe_up, table
from tests.console.village import CASE, rows_of
from tests.support import DEMO


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder, planner = tmp_path_factory.mktemp("study"), Planner(PowerFlow.load(CASE))
    trials = list_trials(planner.network, [0.5, 1.4], [1800.0], pairs=None)
    return write_results(folder, planner.network, [run_trial(planner, trial) for trial in trials])


def faults(page, selector="#singles"):
    return [cells[1] for cells in table(page, selector)]


def test_every_fault_is_listed_with_the_figures_of_the_csv(study, page):
    page.goto(study.as_uri())
    rows = rows_of(study.parent / page.get_by_role("link").get_attribute("href"))
    for label, load in (("Load 50%", "0.5"), ("Load 140%", "1.4")):
        page.get_by_label(label).check()
        shown = {cells[1]: (cells[2:5], cells[6]) for cells in table(page, ".faults")}
        assert len(shown) == 6 + 15
        for row in (row for row in rows if row["load"] == load):
            figures, why = shown[" and ".join(filter(None, (row["fault"], row["second_fault"])))]
            kinds = ("lost", "restored", "out")
            assert figures == [f"{float(row[f'{kind}_kw']):,.0f}|{row[f'{kind}_customers']}" for kind in kinds]
            assert row["note"] in why.replace("|", " ")


def test_the_figures_match_the_level_after_back_and_a_pair_has_its_own(study, page, tmp_path):
    page.goto(study.as_uri())
    page.get_by_role("button", name="Line.n3_n4", exact=True).last.click()
    expect(page.locator("#picked")).to_contain_text("1,050 kW (247 customers) lost")
    page.get_by_label("Load 140%").check()
    expect(page.locator("#picked")).to_contain_text("2,940 kW (247 customers) lost")

    (tmp_path / "elsewhere.html").write_text("<p>Elsewhere")
    page.goto((tmp_path / "elsewhere.html").as_uri())
    page.go_back()
    expect(page.get_by_label("Load 140%")).to_be_checked()
    expect(page.locator(".figures:visible")).to_contain_text(f"{1.4 * (3 * 2100 + 2 * 1700):,.0f} kW")
    expect(page.locator("#picked")).to_contain_text("2,940 kW")

    page.locator("#pairs").get_by_role("button", name="Line.n3_n4 and Line.s3_s4").click()
    expect(page.locator("#picked")).to_contain_text(
        "Faults on Line.n3_n4 and Line.s3_s4: 5,320 kW (597 customers) lost"
    )
    expect(page.locator("#map .symbol.fault")).to_have_count(2)


def test_the_keyboard_sorts_and_filters(study, page):
    page.goto(study.as_uri())
    page.locator("#singles").get_by_role("button", name="Stays out, kW").press("Enter")
    assert faults(page)[:2] == ["Transformer.sub", "Line.s1_s2"]  # all the village, and then 900 kW
    page.keyboard.press("Enter")
    assert faults(page)[0] == "Line.n1_n2"  # 600 kW
    page.get_by_label("Find").press_sequentially("LINE.S")
    assert faults(page) == ["Line.s3_s4", "Line.s1_s2"]
    page.get_by_label("Find").clear()
    page.get_by_label("Cause").select_option("cannot clear")
    assert (faults(page), len(faults(page, "#pairs"))) == (["Transformer.sub"], 5)


def test_every_limit_that_is_named_is_marked_whatever_it_binds_on(page, tmp_path):
    network = PowerFlow.load(DEMO).network
    elements = [*list(network.relays)[:6], *network.generators, "Line.birch_2", "Line.birch_2", "alder_20.2"]
    outcomes = [
        TrialResult(
            Trial((number,) if number < 9 else (1, 2)),  # only a pair names the last
            "planned",
            unserved=(Unserved(100.0 - number, (), "limit", f"kind {number}", element, "Held back."),),
        )
        for number, element in enumerate(elements)
    ]
    page.goto(write_results(tmp_path, network, outcomes).as_uri())
    codes = [f"L{rank}" for rank in range(1, 11)]
    assert [(cells[0], cells[2]) for cells in table(page, "#limits")] == list(zip(codes, elements, strict=True))
    assert set(" ".join(page.locator("#map .label.quiet").all_text_contents()).split()) == set(codes)


def test_on_a_phone_the_labels_can_be_read_and_a_swipe_scrolls_the_page(study, phone):
    phone.goto(study.as_uri())
    assert smallest_text_px(phone) >= 10
    assert phone.evaluate("document.documentElement.scrollWidth") == 390
    before = phone.locator(".diagram > g").first.get_attribute("transform")
    swipe_up(phone, phone.locator(".diagram"))
    assert phone.locator(".diagram > g").first.get_attribute("transform") == before


def test_on_a_phone_no_figure_or_reason_is_off_the_screen(study, phone):
    phone.goto(f"{study.as_uri()}#level=1")
    expect(phone.locator("#singles td", has_text="until the repair").first).to_be_visible()
    rights = phone.locator(".wide :is(td, th)").evaluate_all(
        "all => all.map(cell => cell.getBoundingClientRect().right)"
    )
    assert max(rights) <= 390
