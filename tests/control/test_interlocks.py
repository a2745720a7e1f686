"""Each interlock against a planner that proposes just what it forbids."""

import pytest

from benchmarks.campaign.gateway import Habits, Reboot, RtuHabits
from gridmend.bus.messages.agent import PlannedStep, PlanView
from gridmend.bus.messages.field import Command
from gridmend.bus.messages.operator import Clear, Tag
from gridmend.control.execution.jobs import PlanningResult
from gridmend.control.safety.interlocks import INTERLOCKS
from tests.control.rig import BREAKER, END, MIDDLE, SW1, SW2, TIE, UNIT, done, event, failure, fault, make, variant
from tests.support import ROOT

SOUTH = "Line.south_sw1"
BREAKERS = '[protection]\ndevices = ["*breaker"]\n'
RELAY = '[[protection.relays]]\ndevice = "Line.south_breaker"\nphase_a = 120\n'
BUS_TIE = "New Line.bus_tie bus1=n2 bus2=s2 switch=yes\nOpen Line.bus_tie 1\n"
NO_VOLTAGES = {"telemetry": {"points": "minimal"}}
WEAK_BATTERY = Habits(
    usual_rtu=RtuHabits(), rtus={SW1: RtuHabits("modbus", weak_battery=Reboot(0, 0, 90), blank="zero")}
)
FROZEN_TIE = Habits(frozen={(TIE, "closed"): 5}, more={(TIE, "v_pu")})
ONE_PHASE = "New Line.one_phase phases=1 bus1=n6.1 bus2=s4.1 switch=yes\nOpen Line.one_phase 1\n"

# The proposal, the last step of which is forbidden, and what it takes to forbid it. The middle section is faulted.
CASES = {
    "locked_device": ([f"close {TIE}"], {"rules": f'[switches]\nlocked = ["{TIE}"]\n'}),
    "do_not_operate_tag": ([f"close {TIE}"], {"tag": (TIE, "do_not_operate")}),
    "local_control": ([f"close {TIE}"], {"failures": [failure(TIE, "local")]}),
    "untrusted_device": ([f"stop {UNIT}"], {"failures": [failure(UNIT, "mute")]}),
    "operators_switching": ([f"close {TIE}"], {"events": [event(5, "open", SW2)]}),
    "spacing": ([f"close {BREAKER}", f"close {TIE}"], {"gap_s": 1}),
    "faulted_section": ([f"close {TIE}", f"close {SW2}"], {}),
    "no_evidence": ([f"close {TIE}"], {"events": [event(3, "open", SW2)], "clears": SW2}),
    "hot_line_tag": ([f"start {UNIT}"], {"tag": (END, "hot_line")}),
    "loop": ([f"close {BREAKER}", "close Line.bus_tie"], {"model": BUS_TIE}),
    "unknown_position": (
        [f"start {UNIT}"],
        {"failures": [failure(TIE, "mute")], "events": [event(16, "close", TIE)], **NO_VOLTAGES},
    ),
    "unproven_boundary": ([f"close {BREAKER}"], {"line": END, "tag": (MIDDLE, "hot_line"), "habits": WEAK_BATTERY}),
    "voltages": ([f"start {UNIT}"], {"habits": FROZEN_TIE, "events": [event(19, "close", TIE)], "from_s": 25}),
    "missing_phase": (["close Line.one_phase"], {"model": ONE_PHASE}),
    "interruption": ([f"open {SOUTH}"], {}),
    "limits": ([f"start {UNIT}"], {"rules": "[cold_load]\nfull_after_s = 0\n"}),
    "protection": ([f"close {TIE}"], {"rules": RELAY}),
    "utility_block": ([f"close {TIE}"], {"events": [event(5, "inhibit", "Line.south_breaker")]}),
    "close_that_tripped": ([f"close {TIE}", f"open {TIE}"], {"events": [fault(END, 11)], "again": f"close {TIE}"}),
}


def proposal(
    folder,
    steps,
    rules="",
    model="",
    tag=None,
    events=(),
    gap_s=5,
    again=None,
    clears=None,
    line=MIDDLE,
    from_s=10,
    **tables,
):
    folder.mkdir()
    (folder / "model.dss").write_text(f'Redirect "{ROOT / "configs/village.dss"}"\n{model}CalcVoltageBases\n')
    unit = '[[generators]]\nname = "standby"\nbus = "n6"\nkw = 800\nkvar = 500\n'
    world = make(fault(line), *events, case=variant(folder, BREAKERS + rules + unit, folder / "model.dss"), **tables)
    proposals = [steps, [again]] if again else [steps]

    def plan(job):
        words = [text.split() for text in (proposals.pop(0) if proposals and world.now_s >= from_s else [])]
        planned = [
            PlannedStep(at_s=job.situation.ready_s + index * gap_s, action=action, device=device, purpose="restore")
            for index, (action, device) in enumerate(words)
        ]
        return PlanningResult(job.id, PlanView(id=job.id, goal=job.goal, made_s=job.made_s, steps=planned))

    world.plan = plan
    if tag:
        world.at(5, lambda: world.ask(Tag, device=tag[0], tag=tag[1]))
    if clears:  # the switch, and not the section that it left dead
        world.at(9, lambda: world.ask(Clear, device=clears))
    assert world.run()
    return world


def test_every_interlock_has_a_case():
    assert CASES.keys() == {interlock.__name__ for interlock in INTERLOCKS}


@pytest.mark.parametrize("name", CASES)
def test_the_interlock_refuses_what_it_forbids(tmp_path, name):
    steps, options = CASES[name]
    forbidden = options.get("again", steps[-1])
    world = proposal(tmp_path / "with", steps, **options)
    refusals = [entry.payload["interlock"] for entry in world.seats[0].journal.entries if entry.kind == "refusal"]
    sent = {command.command_id: f"{command.action} {command.device}" for command in world.heard(Command)}
    assert refusals == [name]
    assert list(sent.values()).count(forbidden) == ("again" in options)


def test_a_planner_that_never_learns_is_given_up_on():
    world = make(fault())

    def plan(job):
        step = PlannedStep(at_s=job.situation.ready_s, action="open", device=SOUTH, purpose="isolate")
        return PlanningResult(job.id, PlanView(id=job.id, goal=job.goal, made_s=job.made_s, steps=[step]))

    world.plan = plan
    assert world.run()
    assert (world.status.phase, done(world)) == ("blocked", [f"open {SW1}", f"open {SW2}"])
