"""Why load is out, as a running agent tells it. The village's north feeder has 600, 800 and 700 kW."""

import pytest

from gridmend.bus.messages.operator import Inhibit, Reject, SetFeederMode, Stop, Tag
from gridmend.cli.commands.operator.status import describe
from tests.control.rig import BREAKER, END, HEAD, MIDDLE, SW2, TIE, event, failure, fault, make, notices, run, variant

BREAKERS_TRIP = '[protection]\ndevices = ["Line.*_breaker"]\n'
FAULTED = (800, 16, "faulted")


def parts(world):
    """They must add up to what the simulator has out, and a plan that has run its course must say the same."""
    state, status = world.field.state, world.status
    assert sum(part.kw for part in status.out) == pytest.approx(world.network.load_kw[~state.served].sum())
    if status.phase == "watching" and status.plan and status.mode == "auto":
        assert [part.text for part in status.plan.unserved] == [part.text for part in status.out]
    return [(part.kw, part.customers, part.cause) for part in status.out]


def after_asking(kind, *events, case=None, **fields):
    world = make(*events, **({"case": case} if case else {}))
    world.at(1, lambda: world.ask(kind, **fields))
    assert world.run()
    return world


@pytest.fixture
def no_generator(tmp_path):
    return variant(tmp_path, BREAKERS_TRIP + "[loads]\npriority = { clinic = 10 }\n")


def test_only_the_faulted_section_waits_for_the_repair():
    world = run(fault())
    assert parts(world) == [FAULTED]
    assert world.status.out[0].text == f"800 kW (16 customers) in the faulted section of {MIDDLE}, until the repair."


def test_load_that_a_stuck_isolator_joins_to_the_fault_names_that_switch():
    world = run(fault(), failures=[failure(SW2, "stuck")])
    assert parts(world) == [FAULTED, (700, 91, "not isolated")]
    joined = world.status.out[1]
    assert (joined.element, joined.priority_loads) == (SW2, ("Load.clinic",))
    assert "stuck" in joined.text
    assert "until the repair" not in joined.text
    assert [(remedy.action, remedy.device) for remedy in joined.remedies] == [("clear", SW2)]


def test_load_that_a_locked_switch_joins_to_the_fault_names_the_lock(tmp_path):
    world = run(fault(), case=variant(tmp_path, f'{BREAKERS_TRIP}[switches]\nlocked = ["{SW2}"]\n'))
    assert parts(world) == [FAULTED, (700, 91, "not isolated")]
    assert "locked" in world.status.out[1].text


@pytest.mark.parametrize(
    ("kind", "fields", "words", "action"),
    [(Inhibit, {}, "inhibited", "uninhibit"), (SetFeederMode, {"mode": "off"}, "is off", "feeder_mode")],
)
def test_load_under_a_block_names_the_block(kind, fields, words, action):
    world = after_asking(kind, fault(), feeder=BREAKER, **fields)
    assert sorted(parts(world)) == [(600, 140, "blocked"), (700, 91, "blocked"), FAULTED]
    for part in world.status.out[1:]:
        assert words in part.text
        assert [(remedy.action, remedy.device) for remedy in part.remedies] == [(action, BREAKER)]


def test_load_behind_a_tagged_tie_names_the_tag(no_generator):
    world = after_asking(Tag, fault(), case=no_generator, device=TIE, tag="do_not_operate")
    assert parts(world) == [FAULTED, (700, 91, "tagged")]
    assert f"behind {TIE}: pat has a do-not-operate tag" in world.status.out[1].text


def test_load_behind_a_tagged_section_names_the_tag(no_generator):
    world = after_asking(Tag, fault(HEAD), case=no_generator, device=END, tag="hot_line")
    assert sorted(parts(world)) == [(600, 140, "faulted"), (700, 91, "tagged"), (800, 16, "tagged")]
    assert any(f"behind the section of {END}: pat has a hot-line tag" in part.text for part in world.status.out)


def test_load_under_an_inhibit_also_names_the_switch_that_was_opened_by_hand_on_its_way(no_generator):
    world = after_asking(Inhibit, event(5, "open", "Line.south_sw1"), fault(), case=no_generator)
    (part,) = (part for part in world.status.out if part.sections == (END,))
    assert "somebody else opened Line.south_sw1" in part.text
    assert part.text.count("inhibited") == 1
    assert {"uninhibit", "clear"} == {remedy.action for remedy in part.remedies}


def test_tagged_load_also_names_the_stuck_switch_that_joins_it_to_the_fault():
    world = make(fault(), failures=[failure(SW2, "stuck")])
    assert world.run()
    world.ask(Tag, device=END, tag="hot_line")
    assert world.run()
    assert [(one.action, one.device) for one in world.status.out[1].remedies] == [("untag", END), ("clear", SW2)]


def test_a_section_with_two_bars_is_named_once_and_no_remedy_promises_the_load():
    world = after_asking(Inhibit, fault())
    assert (world.status.out[0].text.count(MIDDLE), "inhibited" in world.status.out[0].text) == (1, True)
    lines = [line for line in describe(world.status) if line.startswith("Out:")]
    assert [line.endswith("A plan for it must still fit the limits.") for line in lines] == [True] * 3


def test_repaired_load_is_no_longer_said_to_be_faulted():
    world = make(fault(), event(100, "repair", MIDDLE))
    world.at(60, lambda: world.ask(Stop))
    assert world.run()
    assert parts(world) == [(800, 16, "waiting")]
    assert "the agent is stopped" in world.status.out[0].text
    assert "until the repair" not in "\n".join(describe(world.status))


def test_load_that_a_plan_would_restore_says_what_it_waits_for():
    world = run(fault(), agent={"mode": "advisory"})
    assert parts(world) == [FAULTED, (1300, 231, "waiting")]
    assert [(one.action, one.device) for one in world.status.out[1].remedies] == [("approve", world.status.plan.id)]
    world.ask(Reject, plan=world.status.plan.id)
    assert world.run()
    assert world.status.gave_up
    assert "rejected" in world.status.out[1].text
    assert [one.action for one in world.status.out[1].remedies] == ["mode"]


def test_a_stop_in_a_transfer_says_what_is_dark_and_does_not_claim_to_finish():
    world = make(fault(), event(100, "repair", MIDDLE))
    world.watchers.append(
        lambda message: getattr(message, "text", "") == f"Confirmed: open {TIE}." and world.ask(Stop, seen=None)
    )
    assert world.run()
    assert (700, 91, "waiting") in parts(world)
    assert "in the middle of a transfer, with 700 kW (91 customers) dark" in world.status.text
    assert "Nothing is sent until a mode is set" in notices(world, "plan")[-1]
    assert any("(finish a transfer)" in line for line in describe(world.status))
    assert not any("Finishing" in text for text in notices(world, "plan"))
