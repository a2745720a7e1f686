"""What the console's page shows and sends, in Chromium. `tests/control/rig.py` draws the village."""

import re
import tomllib

import pytest
from playwright.sync_api import expect

from gridmend.bus.messages.agent import PastLimit
from gridmend.bus.messages.operator import Approve, Inhibit, SetFeederMode, Stop, Tag
from tests.console.conftest import watched_page
from tests.console.desk import Desk, centre, figure, find, press
from tests.control.rig import BREAKER, MIDDLE, RESTORATION, SW2, TIE, done, event, failure, fault, make, notices
from tests.planning.networks import section, write_case
from tests.support import DEMO

ADVISORY = {"mode": "advisory"}


def demo_world(**options):
    scenario = tomllib.loads(DEMO.with_name("scenario.toml").read_text())
    return make(*scenario.pop("events"), case=DEMO, telemetry={"scan_s": 20}, **scenario, **options)


def follow_the_advice(page, words):
    """Opens the card that a piece of advice leads to, and presses the button that it names."""
    advice = page.locator("#reasons .advice button", has_text=words).first
    name = re.search("“(.*)”", advice.inner_text())[1]
    if advice.is_enabled():
        advice.click()
    page.locator("#details, header, #plan").get_by_role("button", name=name).click()


def test_the_demos_plan_runs_to_its_end_after_its_steps_were_previewed(page):
    desk = Desk(page, world := demo_world(agent=ADVISORY))
    desk.open()
    expect(page.locator("#relays summary")).to_have_text("Relays: 8 in group 1")
    for number in (3, 4, 5):
        page.locator("#steps button").nth(number - 1).click()
        expect(page.locator("#previewing")).to_contain_text(f"Preview after step {number}")
    page.keyboard.press("Escape")
    world.run(until_s=world.now_s + 100)
    expect(page.locator("#clock")).to_have_text(re.compile("00:01:[45]"))
    press(page, "Approve plan")
    expect(figure(page, "Restored")).to_have_text("4,910")
    assert (notices(world, "interlock"), [type(request) for request in desk.requests]) == ([], [Approve])

    expect(page.locator("#relays summary")).to_have_text("Relays: 1 in group 2, 7 in group 1")
    expect(page.locator(".diagram .label", has_text="group 2")).to_have_count(1)
    find(page, "Line.birch_recloser")
    expect(page.locator("#details")).to_contain_text("group 2 of 2")


def test_two_clicks_on_approve_step_400_ms_apart_approve_one_step(page):
    """The page's own clock is held, so the second click comes at 400 ms, when step 2 is already on offer."""
    page.clock.install()
    desk = Desk(page, make(fault(), agent=ADVISORY))
    button = desk.open().locator("#approve-step")
    expect(button).to_be_enabled()
    page.clock.pause_at(page.evaluate("Date.now()") / 1e3 + 60)
    for _ in range(2):
        page.mouse.click(*centre(button))
        expect(page.locator("#toast")).to_be_visible()
        page.evaluate("async () => showDecision((await server.request('view?after=0')).status)")  # the next poll
        page.clock.run_for(400)
    page.clock.resume()
    expect(button).to_have_text("Approve step 2")
    expect(button).to_be_enabled()
    assert (len(desk.requests), len(done(desk.world))) == (1, 1)


def test_two_notes_make_two_tags_and_no_note_moves_to_another_card(page):
    Desk(page, make()).open()
    find(page, TIE)
    for count, note in enumerate(("crew 1", "crew 2"), 1):
        page.locator("#note").fill(note)
        press(page, "Tag: hot line")
        expect(page.locator("#tags li")).to_have_count(count)
    press(page, "Remove tag: hot line, of pat, “crew 1”")
    press(page, "Confirm")
    expect(page.locator("#tags li")).to_have_text([f"Hot line: {TIE}, by pat. crew 2"])
    page.locator("#note").fill("never sent")
    page.locator("#details").focus()
    find(page, SW2)
    expect(page.locator("#note")).to_have_value("")


def test_a_stop_in_a_transfer_says_what_is_dark_and_why(page):
    desk = Desk(page, world := make(fault(), event(100, "repair", MIDDLE)))
    world.watchers.append(lambda said: getattr(said, "text", "") == f"Confirmed: open {TIE}." and world.ask(Stop))
    desk.open()
    expect(page.locator("#phase")).to_contain_text("700 kW (91 customers) dark")
    reason = page.locator("#reasons li", has_text="700 kW (91 customers)")
    expect(reason).to_contain_text("the agent is stopped. Priority: Load.clinic.Press “Advisory” or “Auto”.")
    expect(page.locator("#goal")).to_have_text("finish a transfer")
    assert "Finishing" not in page.locator("main").inner_text()


def test_after_a_rejection_a_button_asks_for_another_plan(page):
    desk = Desk(page, make(fault(), agent=ADVISORY))
    press(desk.open(), "Reject")
    expect(page.locator("#reasons")).to_contain_text("rejected")
    follow_the_advice(page, "Plan again")
    expect(page.locator("#plan-again")).to_be_hidden()
    follow_the_advice(page, "Approve plan")
    expect(figure(page, "Out")).to_have_text("800")
    expect(page.locator("#figures")).to_contain_text("16 customers")
    assert set(done(desk.world)) == RESTORATION


@pytest.mark.parametrize(
    ("kind", "fields", "shown", "button"),
    [
        (Inhibit, {}, ["inhibited", "inhibited"], "Inhibited"),
        (Inhibit, {"feeder": BREAKER}, ["inhibited", ""], "Lift the feeder's inhibit"),
        (SetFeederMode, {"feeder": BREAKER, "mode": "off"}, ["mode: off", ""], "Feeder: as the area"),
        (Tag, {"device": BREAKER, "tag": "do_not_operate"}, ["", ""], "Remove tag"),
    ],
)
def test_a_feeders_row_shows_its_blocks_and_the_advice_names_a_button_that_lifts_them(
    page, kind, fields, shown, button
):
    desk = Desk(page, world := make(fault()))
    world.at(1, lambda: world.ask(kind, **fields))
    expect(desk.open().locator("#feeders .blocks")).to_have_text(shown)
    assert "gridmend " not in page.locator("#side").inner_text()
    follow_the_advice(page, button)
    press(page, "Confirm")
    expect(page.locator("#reasons li")).to_have_text([re.compile(r"800 kW \(16 customers\) in the faulted section")])


def test_load_behind_a_stuck_isolator_is_advised_the_button_on_that_switch(page):
    desk = Desk(page, make(fault(), failures=[failure(SW2, "stuck")]))
    follow_the_advice(desk.open(), "Declare working")
    press(page, "Confirm")
    expect(page.locator("#toast")).to_be_visible()
    assert [(request.kind, request.device) for request in desk.requests] == [("clear", SW2)]


def test_a_feeders_label_and_its_row_open_its_controls(page):
    Desk(page, make()).open()
    page.mouse.click(*centre(page.locator(".diagram .label", has_text="F2")))
    expect(page.locator("#details h2")).to_have_text("Line.south_breaker")
    page.locator("#feeders button", has_text="north_breaker").press("Enter")
    expect(page.locator("#details h2")).to_have_text(BREAKER)
    expect(page.get_by_role("button", name="Inhibit the feeder")).to_be_visible()


def test_a_plan_past_a_limit_shows_it_and_asks_again(page, tmp_path):
    case, seldom = write_case(tmp_path, section("a", "source", 800, amps=60)), {"stale_s": 2000, "heartbeat_s": 600}
    world = make(fault("Line.a"), event(3610, "repair", "Line.a"), case=case, telemetry={"scan_s": 600}, agent=seldom)
    desk = Desk(page, world)
    expect(desk.open().locator("#cautions")).to_contain_text("Line.a at up to 130% of its rating")
    assert "gridmend " not in page.locator("main").inner_text()
    follow_the_advice(page, "Approve past the limit")
    expect(page.locator("#confirm")).to_contain_text("130%")
    press(page, "Cancel")
    press(page, "Approve past the limit")
    press(page, "Confirm")
    expect(figure(page, "Out")).to_have_text("0")
    assert [request.past_limit for request in desk.requests] == ["Line.a"]


def test_a_long_wait_is_shown_before_the_approval_and_in_its_dialog(page):
    desk = Desk(page, make(fault(), agent=ADVISORY))
    expect(desk.open().locator("#waits")).to_be_hidden()
    status, now_s = desk.watch.status, desk.watch.view(0, 0)["time_s"]
    times_s = (now_s + 600, now_s + 605, now_s + 725, now_s + 730)
    steps = [step.model_copy(update={"at_s": at_s}) for step, at_s in zip(status.plan.steps, times_s, strict=True)]
    past_limit = PastLimit(limit="loading", element=TIE, text="the tie at 120%")
    plan = status.plan.model_copy(update={"steps": tuple(steps), "past_limit": past_limit})
    desk.watch.status = status.model_copy(update={"plan": plan})
    waits = "Once approved, step 1 waits 10 min, step 3 waits 2 min."
    expect(page.locator("#waits")).to_have_text(waits)
    expect(page.locator("#steps li", has_text="after a wait of")).to_contain_text(["10 min", "2 min"])
    press(page, "Approve past the limit")
    expect(page.locator("#confirm")).to_contain_text(waits)


def test_a_card_that_is_opened_just_after_an_action_takes_the_next_one(page):
    page.clock.install()
    desk = Desk(page, make())
    desk.open()
    page.clock.pause_at(page.evaluate("Date.now()") / 1e3 + 60)
    for device in (TIE, SW2):
        find(page, device)
        with page.expect_response("**/api/actions"):
            page.get_by_role("button", name="Tag: hot line", exact=True).press("Enter")
        expect(page.locator("#toast")).to_contain_text(device)
    assert [request.device for request in desk.requests] == [TIE, SW2]


def test_three_dead_parts_and_their_remedies_are_in_view_on_a_laptop_and_the_toast_hides_no_legend(browser):
    with watched_page(browser, viewport={"width": 1366, "height": 768}) as page:
        desk = Desk(page, world := make(fault(), agent=ADVISORY))
        world.at(1, lambda: world.ask(Tag, device=BREAKER, tag="do_not_operate"))
        expect(desk.open().locator("#reasons li")).to_have_count(3)
        for part in (*page.locator("#reasons .advice button").all(), page.locator("#approve")):
            expect(part).to_be_in_viewport(ratio=0.99)
        page.evaluate("toast('It is done.', true)")
        toast, legend = (page.locator(part).bounding_box() for part in ("#toast", "#legend"))
        assert toast["y"] + toast["height"] <= legend["y"]


def test_a_plans_question_and_warnings_are_beside_the_buttons_as_text(page):
    desk = Desk(page, make(fault(), agent=ADVISORY))
    desk.open()
    status = desk.watch.status
    plan = status.plan.model_copy(update={"question": "Is <b>the tie</b> open?", "warnings": ("It is overloaded.",)})
    desk.watch.status = status.model_copy(update={"plan": plan})
    expected = ["▲ Is <b>the tie</b> open? To approve is to say yes.", "▲ It is overloaded."]
    expect(page.locator("#decision #cautions li")).to_have_text(expected)


def test_the_reasons_are_in_view_on_a_laptop_and_stop_is_on_an_upright_tablet(browser):
    with watched_page(browser, viewport={"width": 1366, "height": 768}) as page:
        Desk(page, demo_world(agent=ADVISORY)).open()
        expect(page.locator("#reasons li")).to_have_count(2)
        for part in (*page.locator("#reasons li").all(), page.locator("#approve"), page.locator("#steps li").first):
            expect(part).to_be_in_viewport(ratio=0.99)
        for width, height in ((768, 1024), (390, 800)):
            page.set_viewport_size({"width": width, "height": height})
            page.locator("#events").scroll_into_view_if_needed()
            assert (page.evaluate("scrollY") > 0, page.evaluate("document.documentElement.scrollWidth")) == (
                True,
                width,
            )
            expect(page.locator("#stop")).to_be_in_viewport(ratio=1)
