"""The console in Chromium, on a real broker, simulator and agent."""

import re
import signal

import pytest
from playwright.sync_api import expect

from gridmend import demo
from gridmend.console.server import serve
from tests.bus.lab import steps_of
from tests.console.desk import centre, figure, find, press
from tests.console.village import CASE, FORMULA, MARKUP, oddly_named_village, rows_of


@pytest.fixture
def cosim(lab, tmp_path):
    """Starts a run in advisory mode in which nothing happens by itself, and gives its process and address."""

    def start(case, scenario=""):
        (tmp_path / "quiet.toml").write_text(scenario)
        options = ["--console", "--mode=advisory", "--speed=10", "--out", tmp_path / "run"]
        run = lab.gridmend("cosim", case, tmp_path / "quiet.toml", *options)
        run.says("#token=")
        return run, re.search(r"http://\S+", run.output)[0]

    return start


def open_console(page, url):
    page.goto(url)
    expect(page.locator("#phase b")).to_have_text("Watching")
    expect(page.locator("#banner")).to_be_hidden()


def switch(page, name):
    return page.locator(f'.diagram .symbol[data-key="{name}"]')


def click_the_line_between(page, one, other):
    (x1, y1), (x2, y2) = centre(switch(page, one)), centre(switch(page, other))
    page.mouse.click((x1 + x2) / 2, (y1 + y2) / 2)


def test_a_fault_goes_from_a_click_through_approval_to_restoration_and_back_to_normal(cosim, page, tmp_path):
    run, url = cosim(CASE)
    open_console(page, url)
    assert "token" not in page.url
    click_the_line_between(page, "Line.north_sw1", "Line.north_sw2")
    expect(page.locator("#details h2")).to_have_text("Line.n3_n4")
    press(page, "Fault")
    expect(page.locator("#goal")).to_contain_text("restore 1,300 of 2,100 kW")
    expect(page.locator("#reasons")).to_contain_text("800 kW")
    expect(page.locator(".diagram .section.dead")).to_have_count(3)
    expect(page.locator(".diagram .section.faulted")).to_have_count(1)

    page.locator("#steps button").last.click()
    expect(page.locator("#previewing")).to_contain_text("1,300 kW (231 customers) restored")
    expect(page.locator(".diagram .section.dead")).to_have_count(1)
    expect(figure(page, "Out")).to_have_text("2,100")
    page.locator("#previewing button").click()
    expect(page.locator(".diagram .section.dead")).to_have_count(3)

    press(page, "Approve step 1")
    expect(page.locator("#approve-step")).to_have_text("Approve step 2")
    expect(page.locator("#steps .done")).to_have_count(1)
    press(page, "Approve plan")
    expect(figure(page, "Restored")).to_have_text("1,300")
    expect(figure(page, "Out")).to_have_text("800")
    expect(switch(page, "Line.tie")).to_have_class("symbol newly-closed")
    expect(page.locator(".diagram .label", has_text="on F2")).to_have_count(1)
    expect(page.locator("#events")).to_contain_text("close Line.tie")
    expect(page.locator("#loading .curve")).to_have_count(2)

    press(page, "Repair")
    expect(page.locator("#goal")).to_contain_text("return to normal")
    press(page, "Auto")
    press(page, "Confirm")
    expect(figure(page, "Out")).to_have_text("0")
    expect(page.locator(".diagram .symbol:is(.newly-open, .newly-closed)")).to_have_count(0)

    run.send_signal(signal.SIGINT)
    run.ends_with(0)
    expect(page.locator("#banner")).to_contain_text("frozen")
    expect(page.locator("body")).to_have_class(re.compile("field-stale"))
    done = [(step["action"], step["device"]) for step in steps_of(tmp_path / "run")]
    assert done[:2] == [("fault", "Line.n3_n4"), ("trip", "Line.north_breaker")]
    approvers = [row["approver"] for row in rows_of(tmp_path / "run/switching.csv") if row["step"]]
    assert "auto" not in approvers[:4] and all(approvers)


def test_the_keyboard_tags_rejects_and_stops_and_odd_names_stay_text(cosim, page, tmp_path):
    _, url = cosim(oddly_named_village(tmp_path))
    address, token = url.split("#token=")
    open_console(page, address)
    press(page, "■ Stop")
    page.get_by_label("Token", exact=True).fill(token)
    page.keyboard.press("Enter")
    expect(page.locator("#unlock")).to_be_hidden()
    expect(page.locator("#phase b")).to_have_text("Watching")  # the stop without a token did nothing

    for name in (MARKUP, FORMULA, f"Line.{MARKUP}"):
        find(page, name)
        expect(page.locator("#details h2")).to_have_text(name)
    expect(page.locator(".diagram .label", has_text=FORMULA)).to_have_count(1)
    page.locator("#note").fill(MARKUP)
    page.get_by_role("button", name="Tag: do not operate").press("Enter")
    expect(page.locator("#tags")).to_have_text(re.compile(re.escape(f"Line.{MARKUP}") + ".*" + re.escape(MARKUP)))
    expect(page.locator(".diagram .symbol.tag")).to_have_count(1)
    expect(page.locator("#events")).to_contain_text(MARKUP)
    press(page, "Remove tag: do not operate")
    press(page, "Confirm")
    expect(page.locator(".diagram .symbol.tag")).to_have_count(0)
    assert page.locator("img").count() == 1  # the logo

    page.keyboard.press("Escape")
    page.keyboard.press("d")
    before = centre(switch(page, "Line.north_sw2"))
    page.keyboard.press("ArrowLeft")
    assert centre(switch(page, "Line.north_sw2")) == pytest.approx((before[0] + 60, before[1]), abs=1)

    find(page, "n3_n4")
    page.get_by_role("button", name="Fault").press("Enter")
    expect(page.locator("#reasons")).to_contain_text("800 kW")
    page.get_by_role("button", name="Reject").click()
    expect(page.locator("#decision")).to_be_hidden()
    page.keyboard.press("s")
    page.keyboard.press("Enter")
    expect(page.locator("#phase b")).to_have_text("Stopped")
    expect(figure(page, "Out")).to_have_text("2,100")


def test_a_silent_field_a_missing_agent_and_a_lost_broker_are_each_announced(lab, page):
    broker = lab.broker()
    console = lab.gridmend("console", CASE, broker.option, "--port=0")
    console.says("#token=")
    page.goto(re.search(r"http://\S+", console.output)[0])
    banner = page.locator("#banner")
    expect(banner).to_contain_text("Waiting for the field")
    simulator = lab.gridmend("sim", CASE, broker.option, "--speed=1")
    expect(banner).to_contain_text("No agent")
    expect(figure(page, "Served")).to_have_text("3,800")
    simulator.suspend()
    expect(banner).to_contain_text("Field data is stale")
    expect(page.locator("body")).to_have_class(re.compile("field-stale"))
    simulator.resume()
    expect(banner).to_contain_text("No agent")
    broker.kill()
    expect(banner).to_contain_text("lost the broker")
    press(page, "■ Stop")
    expect(page.locator("#toast")).to_contain_text("Not sent")
    console.terminate()
    console.ends_with(0)


def test_a_sound_line_is_not_repaired_and_a_repair_from_elsewhere_takes_the_bolt_away(lab, gridmend, page):
    broker = lab.broker()
    lab.gridmend("sim", CASE, broker.option, "--speed=1")
    with serve(CASE, broker.address, "default") as url:
        page.goto(url)
        expect(figure(page, "Served")).to_have_text("3,800")
        find(page, "Line.n3_n4")
        press(page, "Fault")
        expect(page.locator(".diagram .symbol.fault")).to_have_count(1)
        find(page, "Line.n4_n7")  # in the same section
        press(page, "Repair")
        expect(page.locator("#toast")).to_contain_text("✕ No fault on this line")
        expect(page.locator(".diagram .symbol.fault")).to_have_count(1)
        assert gridmend("inject", "repair", "Line.n3_n4", broker.option).code == 0
        expect(page.locator(".diagram .symbol.fault")).to_have_count(0)


def test_the_page_says_why_a_section_stays_dead_and_releases_just_that_one(cosim, page):
    scenario = 'events = [{at_s = 60, action = "fault", device = "Line.n5_n6"}]\n'
    _, url = cosim(CASE, scenario + 'failures = [{device = "Line.north_sw2", kind = "no_flag"}]\n')
    page.goto(url)
    expect(page.locator("#held li")).to_have_count(2)
    expect(page.locator("#held li").first).to_contain_text("the flag of Line.north_sw2 has given no good reading")
    find(page, "Line.n3_n4")
    expect(page.locator("#held li").first).to_contain_text("press “Declare sound”")
    press(page, "Declare sound")
    press(page, "Confirm")
    expect(page.locator("#held li")).to_have_text([re.compile("Line.n5_n6")])


def test_blocks_are_placed_and_lifted_and_the_plan_says_what_was_checked(cosim, page):
    _, url = cosim(demo.CASE, 'at = "15:00"\nevents = [{at_s = 0, action = "tag", device = "Line.maple_recloser"}]\n')
    open_console(page, url)
    expect(page.locator("#blocks li")).to_have_text([re.compile("Line.maple_recloser has a hot-line tag")])
    press(page, "Inhibit")
    expect(page.locator("#blocks")).to_contain_text("inhibited in the area")
    find(page, "Line.cedar_breaker")
    press(page, "Feeder: only gives help")
    expect(page.locator("#blocks li")).to_have_count(3)
    press(page, "Inhibited")
    press(page, "Confirm")
    expect(page.locator("#blocks li")).to_have_count(2)

    find(page, "Line.alder_10")
    press(page, "Fault")
    expect(page.locator("#checked")).to_contain_text("pickups of 8 relays")
    expect(page.locator("#unchecked")).to_contain_text("Time-current coordination")
    expect(page.locator("#ahead")).to_contain_text("It holds")
