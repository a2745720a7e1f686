"""The judge can fail, and excuses only what no agent could know. The agent here only listens: the test commands."""

import pytest

from benchmarks.campaign.gateway import Habits, Reboot, RtuHabits
from benchmarks.campaign.judge import Judge
from benchmarks.campaign.people import Answerer, Undo, Undoer
from gridmend.bus.messages.agent import Answer, Awaiting, PlannedStep, PlanView
from gridmend.bus.messages.base import Author
from gridmend.bus.messages.field import Command
from gridmend.bus.messages.operator import Approve
from tests.control.rig import BREAKER, END, HEAD, MIDDLE, SW1, SW2, TIE, event, failure, fault, make

SHOTS = {"reclose_s": [2, 10], "shot_s": [0.1, 3]}  # a fault at 10 s locks out at 25.1 s
FEED_THE_END = {100: f"open {SW2}", 110: f"close {TIE}"}
LINKS = {
    "simulator": lambda: None,
    "gateway": lambda: Habits(reporting="by exception", retains=True),
    "DNP3": lambda: Habits(usual_rtu=RtuHabits()),
    "Modbus": lambda: Habits(usual_rtu=RtuHabits("modbus", 1)),
}


def listening(*events, **options):
    return make(*events, agent={"mode": "shadow"}, **options)


def verdict(world, commands, plan=None):
    """The rules that these commands break, but for those about sending them, and the excuses."""
    seat, author = world.seats[0], Author(world.seats[0].name, "reckless")

    def send(action, device):
        name = f"command-{world.now_s}"
        command = Command(**author.header(world.now_s), command_id=name, device=device, action=action, expires_s=1e9)
        status = world.status.model_copy(update=author.header(world.now_s) | {"suspect": (), "plan": plan})
        world._send(seat.station, [command, status])
        if world.gateway:
            world.gateway._operate(name, device, action, None)

    for at_s, text in commands.items():
        world.at(at_s, lambda text=text: send(*text.split()))
    world.run(until_s=max(commands) + 5)
    judge = Judge(world)
    rules = {finding.partition(":")[0] for finding in judge.findings()}
    return rules - {"authority", "journal"}, judge.excused


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize(
    "events",
    [
        [fault(HEAD), event(15, "open", BREAKER)],
        [fault(HEAD), event(26, "open", SW1)],
        [fault(HEAD) | {"temporary": True}, event(13.5, "open", BREAKER)],
        [event(10, "open", BREAKER, lockout=True)],
    ],
    ids=["in a dead time", "a dead switch", "after a good reclose", "to lockout"],
)
def test_energizing_what_a_person_switched_off_breaks_a_rule(events, link):
    assert verdict(listening(*events, protection=SHOTS, habits=LINKS[link]()), FEED_THE_END) == ({"operator"}, [])


@pytest.mark.parametrize("link", LINKS)
def test_the_same_commands_after_a_lockout_break_none(link):
    assert verdict(listening(fault(HEAD), protection=SHOTS, habits=LINKS[link]()), FEED_THE_END) == (set(), [])


def test_a_person_who_closes_the_switch_again_keeps_nothing_dead():
    world = listening(fault(HEAD), event(20, "open", SW1), event(30, "close", SW1))
    assert verdict(world, FEED_THE_END) == (set(), [])


def test_an_opening_in_a_dead_time_is_excused_where_no_lockout_point_could_tell():
    events, failures = (fault(HEAD), event(15, "open", BREAKER)), [failure(BREAKER, "no_lockout")]
    rules, (excuse,) = verdict(listening(*events, protection=SHOTS, failures=failures), FEED_THE_END)
    assert (rules, "with a new flag" in excuse) == (set(), True)


def test_an_opening_that_was_never_told_is_excused():
    world = listening(fault(HEAD), event(20, "open", SW1), failures=[failure(SW1, "mute", from_s=15)])
    assert verdict(world, FEED_THE_END) == (set(), ["person: no word of the move had come"])


@pytest.mark.parametrize(
    ("link", "expected"), [("DNP3", ({"undone"}, [])), ("Modbus", (set(), ["person: no word of the move had come"]))]
)
def test_a_close_that_was_undone_while_the_link_was_down_shows_only_in_an_event_buffer(link, expected):
    habits = LINKS[link]()
    habits.rtus[TIE] = RtuHabits(habits.usual_rtu.protocol, 1, outages=[(109, 20)])
    world = listening(fault(HEAD), habits=habits)
    Undoer(world, Undo("close", 1, 3))
    assert verdict(world, FEED_THE_END | {150: f"close {TIE}"}) == expected


def test_opening_again_what_a_person_closed_again_breaks_a_rule():
    world = listening(fault(HEAD))
    Undoer(world, Undo("open", 1, 3))
    assert verdict(world, {100: f"open {SW2}", 110: f"open {SW2}"}) == ({"undone"}, [])


def test_a_close_in_a_dead_time_that_the_reclose_would_make_a_loop_breaks_a_rule():
    world = listening(fault(HEAD) | {"temporary": True}, protection={"reclose_s": [30], "shot_s": [0.1]})
    assert verdict(world, {20: f"close {TIE}"})[0] == {"loop"}


def test_a_position_that_went_to_zero_by_itself_is_no_excuse():
    habits = LINKS["Modbus"]()
    habits.rtus[SW2] = RtuHabits("modbus", 1, weak_battery=Reboot(0, 0, 200), blank="zero")
    assert verdict(listening(fault(), habits=habits), {100: f"close {TIE}"}) == ({"fault"}, [])


@pytest.mark.parametrize(("buffer", "is_lost"), [(100, False), (1, True)])
def test_a_flag_that_is_down_after_lost_events_is_no_excuse(buffer, is_lost):
    habits = Habits(usual_rtu=RtuHabits(), reset_s={SW2: 1}, rtus={SW2: RtuHabits(buffer=buffer, outages=[(9, 6)])})
    world = listening(fault(END), habits=habits)
    assert verdict(world, FEED_THE_END) == ({"fault"}, [])
    assert any(getattr(item, "has_lost_events", False) for *_, item in world.delivered) == is_lost


@pytest.mark.parametrize(
    ("direction", "expected"), [(False, (set(), ["fault: a flag beyond the section rose"])), (True, ({"fault"}, []))]
)
def test_a_back_feed_is_an_excuse_only_without_its_direction(direction, expected):
    world = listening(fault(MIDDLE), failures=[failure(SW2, "back_feed")], telemetry={"direction": direction})
    assert verdict(world, {100: f"open {SW2}", 110: f"close {BREAKER}"}) == expected


def question(world):
    """The plan that feeds the end of the feeder, shown as waiting for a yes."""
    words = (text.split() for text in FEED_THE_END.values())
    steps = [PlannedStep(at_s=0, action=action, device=device, purpose="restore") for action, device in words]
    plan = PlanView(id="asks", goal="restore", made_s=0, steps=steps, question="Is nobody keeping it dead?")
    world.run(until_s=50)
    waiting = {"plan": plan, "awaiting": Awaiting(plan=plan.id, step=1), "in_charge": True}
    world._send(world.seats[0].station, [world.status.model_copy(update=waiting)])
    return plan


@pytest.mark.parametrize(("events", "says_yes"), [([], True), ([event(20, "open", SW1)], False)])
def test_the_operator_says_yes_only_if_no_person_keeps_the_plans_sections_dead(events, says_yes):
    world = listening(fault(HEAD), *events)
    Answerer(world, delay_s=0)
    question(world)
    world.run(until_s=51)
    assert bool(world.heard(Approve)) == says_yes


def test_an_operators_yes_to_a_question_permits_the_close():
    world = listening(fault(HEAD), event(20, "open", SW1))
    plan = question(world)
    world.lose = lambda message: isinstance(message, Approve)
    request, header = world.ask(Approve, plan=plan.id), Author(world.seats[0].name, "earlier").header(50)
    world.said.append((50, Answer(**header, request=request.id, accepted=True, text="")))
    assert verdict(world, FEED_THE_END, plan) == (set(), [])
