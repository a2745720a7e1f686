"""Each interlock against a planner that proposes just what it forbids."""

import pytest

from benchmarks.campaign.trial import without
from gridmend.bus.messages.agent import PlannedStep, PlanView
from gridmend.bus.messages.field import Command
from gridmend.bus.messages.operator import Tag
from gridmend.control.interlocks import INTERLOCKS
from gridmend.control.jobs import Outcome
from tests.control.rig import BREAKER, END, SW1, SW2, TIE, UNIT, done, event, failure, fault, make, variant
from tests.support import ROOT

SOUTH = "Line.south_sw1"
BREAKERS = '[protection]\ndevices = ["*breaker"]\n'
ONE_PHASE = "New Line.one_phase phases=1 bus1=n6.1 bus2=s4.1 switch=yes\nOpen Line.one_phase 1\n"

# The proposal, the last step of which is forbidden, and what it takes to forbid it. The middle section is faulted.
CASES = {
    "locked_device": ([f"close {TIE}"], {"rules": f'[switches]\nlocked = ["{TIE}"]\n'}),
    "do_not_operate_tag": ([f"close {TIE}"], {"tag": (TIE, "do_not_operate")}),
    "local_control": ([f"close {TIE}"], {"failures": [failure(TIE, "local")]}),
    "untrusted_device": ([f"close {TIE}"], {"failures": [failure(TIE, "mute")]}),
    "operators_switching": ([f"close {TIE}"], {"events": [event(5, "open", SW2)]}),
    "spacing": ([f"close {BREAKER}", f"close {TIE}"], {"gap_s": 1}),
    "faulted_section": ([f"close {TIE}", f"close {SW2}"], {}),
    "hot_line_tag": ([f"start {UNIT}"], {"tag": (END, "hot_line")}),
    "loop": ([f"start {UNIT}", f"close {TIE}"], {}),
    "unknown_position": ([f"start {UNIT}"], {"failures": [failure(TIE, "mute")]}),
    "missing_phase": (["close Line.one_phase"], {"model": ONE_PHASE}),
    "interruption": ([f"open {SOUTH}"], {}),
    "limits": ([f"start {UNIT}"], {"loads": {"scale": 1.4}}),
    "close_that_tripped": ([f"close {TIE}", f"open {TIE}"], {"events": [fault(END, 11)], "again": f"close {TIE}"}),
}


def propose(folder, steps, rules="", model="", tag=None, events=(), gap_s=5, again=None, **tables):
    """Returns the interlocks that refused, and the commands that were sent."""
    folder.mkdir()
    (folder / "model.dss").write_text(f'Redirect "{ROOT / "configs/village.dss"}"\n{model}CalcVoltageBases\n')
    unit = '[[generators]]\nname = "standby"\nbus = "n6"\nkw = 800\nkvar = 500\n'
    world = make(fault(), *events, case=variant(folder, BREAKERS + rules + unit, folder / "model.dss"), **tables)
    proposals = [steps, [again]] if again else [steps]

    def plan(job):
        words = [text.split() for text in (proposals.pop(0) if proposals else [])]
        planned = [
            PlannedStep(at_s=job.situation.ready_s + index * gap_s, action=action, device=device, purpose="restore")
            for index, (action, device) in enumerate(words)
        ]
        return Outcome(job.id, PlanView(id=job.id, goal=job.goal, made_s=job.made_s, steps=planned))

    world.plan = plan
    if tag:
        world.at(5, lambda: world.ask(Tag, device=tag[0], tag=tag[1]))
    assert world.run()
    refusals = [entry.payload["interlock"] for entry in world.seats[0].journal.entries if entry.kind == "refusal"]
    sent = {command.command_id: f"{command.action} {command.device}" for command in world.heard(Command)}
    return refusals, list(sent.values())


def test_every_interlock_has_a_case():
    assert CASES.keys() == {interlock.__name__ for interlock in INTERLOCKS}


@pytest.mark.parametrize("name", CASES)
def test_the_interlock_refuses_what_would_be_sent_without_it(tmp_path, name):
    steps, options = CASES[name]
    forbidden = options.get("again", steps[-1])
    refusals, sent = propose(tmp_path / "with", steps, **options)
    assert refusals == [name]
    assert sent.count(forbidden) == ("again" in options)
    with without(name):
        assert name not in propose(tmp_path / "without", steps, **options)[0]


def test_a_planner_that_never_learns_is_given_up_on():
    world = make(fault())

    def plan(job):
        step = PlannedStep(at_s=job.situation.ready_s, action="open", device=SOUTH, purpose="isolate")
        return Outcome(job.id, PlanView(id=job.id, goal=job.goal, made_s=job.made_s, steps=[step]))

    world.plan = plan
    assert world.run()
    assert (world.status.phase, done(world)) == ("blocked", [f"open {SW1}", f"open {SW2}"])
