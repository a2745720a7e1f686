"""The real controller and simulator on the shipped village, or on any other case.

north_breaker -- 600 kW -- north_sw1 -- 800 kW -- north_sw2 -- 700 kW and a generator
                                                                  | tie
south_breaker -- 900 kW -- south_sw1 -- 800 kW -------------------+
"""

from functools import cache

from benchmarks.campaign.world import Engines, Notebook, World
from gridmend.bus.messages.agent import Answer, Notice
from gridmend.control.settings import Settings
from gridmend_sim.scenario import Scenario
from tests.support import ROOT

VILLAGE = ROOT / "configs/case.toml"
HEAD, MIDDLE, END = "Line.n1_n2", "Line.n3_n4", "Line.n5_n6"  # a line in each section of the north feeder
BREAKER, SW1, SW2, TIE = "Line.north_breaker", "Line.north_sw1", "Line.north_sw2", "Line.tie"
UNIT = "Generator.standby"
RESTORATION = {f"open {SW1}", f"open {SW2}", f"close {TIE}", f"close {BREAKER}"}  # for a fault in the middle

engines = cache(Engines)


def variant(folder, text, model=ROOT / "configs/village.dss"):
    path = folder / "variant.toml"
    path.write_text(f'[feeder]\nmodel = "{model.as_posix()}"\n{text}')
    return path


def event(at_s, action, device, **more):
    return {"at_s": at_s, "action": action, "device": device, **more}


def failure(device, kind, **more):
    return {"device": device, "kind": kind, **more}


def fault(line=MIDDLE, at_s=10):
    return event(at_s, "fault", line)


def make(*events, case=VILLAGE, failures=(), agent=None, journal=None, weather=None, seed=0, habits=None, **tables):
    scenario = Scenario.model_validate({"events": events, "failures": failures, **tables})
    world = World(engines(case), scenario, weather, seed)
    if habits:
        world.add_gateway(habits)
    world.add_agent(Settings(**{"mode": "auto", "lease_s": 0} | (agent or {})), journal or Notebook())
    return world


def run(*events, **options):
    world = make(*events, **options)
    assert world.run()
    return world


def done(world, after_s=0):
    """The agent's commands that the field carried out."""
    return [str(entry.step) for entry in world.field.log if entry.by == "agent" and entry.step.at_s >= after_s]


def time_of(world, text, after_s=0):
    return next(step.at_s for step in world.field.executed if str(step) == text and step.at_s >= after_s)


def trips(world):
    return [step.device for step in world.field.executed if step.action == "trip"]


def restored_kw(world):
    return round(world.field.state.restored_kw, 1)


def notices(world, kind):
    return [notice.text for notice in world.heard(Notice) if notice.event == kind]


def answer_to(world, request):
    world.run(until_s=world.now_s)
    return [answer for answer in world.heard(Answer) if answer.request == request.id][-1]
