"""All that happens in one storm, as data. The same script on the same feeder gives the same run."""

from copy import deepcopy
from dataclasses import dataclass, field
from functools import partial
from random import Random
from typing import Any, Literal

from benchmarks.campaign.gateway import Habits
from benchmarks.campaign.people import Answerer, Approver, FaultyPlanner, Undo, Undoer
from benchmarks.campaign.world import Engines, Notebook, Seat, Weather, World
from gridmend.bus.messages import operator
from gridmend.control.settings import Settings
from gridmend_sim.scenario import Scenario


@dataclass(frozen=True)
class Upset:
    """A failure of a process. A kill "before" or "after" comes with the journal's write of the next command."""

    at_s: float
    kind: Literal["kill now", "kill before", "kill after", "journal fails", "journal works", "broker", "simulator"]
    down_s: float = 0.0  # of the broker


@dataclass(frozen=True)
class Request:
    at_s: float
    kind: str  # the class of an operator's message
    fields: dict[str, Any] = field(default_factory=dict)


@dataclass
class Script:
    seed: int  # for the dice of the network, the gateway, the faulty planner and the operator
    scenario: dict[str, Any]
    settings: dict[str, Any] = field(default_factory=dict)
    weather: Weather | None = None
    habits: Habits | None = None  # None if the agent hears the simulator itself
    skews_s: list[float] = field(default_factory=lambda: [0.0])  # of each agent's clock
    plan_s: float = 0.0
    has_faulty_planner: bool = False
    victim: int = 0  # the agent that the upsets strike
    restart_s: float | None = 5.0
    upsets: list[Upset] = field(default_factory=list)
    requests: list[Request] = field(default_factory=list)
    start_s: float = 0.0  # of the agents
    undos: list[Undo] = field(default_factory=list)
    answer_s: float | None = None  # how long an operator takes to answer a question in auto mode, if one does

    def build(self, engines: Engines) -> World:
        world = World(engines, Scenario.model_validate(self.scenario), self.weather, self.seed)
        if self.habits:
            world.add_gateway(deepcopy(self.habits))
        settings = Settings(**self.settings)
        for skew_s in self.skews_s:
            world.add_agent(settings, Notebook(), skew_s, self.start_s)
        world.plan_s = self.plan_s
        if self.has_faulty_planner:
            world.plan = FaultyPlanner(world, Random(self.seed))
        victim = world.seats[self.victim]
        victim.restart_s = self.restart_s
        for upset in self.upsets:
            world.at(upset.at_s, partial(_strike, world, victim, upset))
        if settings.mode == "advisory":
            Approver(world, Random(self.seed))
        elif self.answer_s is not None:
            Answerer(world, self.answer_s)
        for undo in self.undos:
            Undoer(world, undo)
        for request in self.requests:
            world.at(request.at_s, partial(world.ask, getattr(operator, request.kind), **request.fields))
        return world


def _strike(world: World, seat: Seat, upset: Upset) -> None:
    match upset.kind:
        case "kill now":
            world.kill(seat)
        case "kill before" | "kill after":
            seat.journal.kill = upset.kind.removeprefix("kill ")
        case "journal fails" | "journal works":
            seat.journal.broken = upset.kind == "journal fails"
        case "broker":
            world.restart_broker(upset.down_s)
        case "simulator":
            world.restart_field()
