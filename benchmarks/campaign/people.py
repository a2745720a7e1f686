"""A planner that cannot be relied on, operators at the console, and people who undo the agent's steps."""

from dataclasses import dataclass, replace
from random import Random
from typing import Literal

from benchmarks.campaign.history import moves
from benchmarks.campaign.holds import Holds
from benchmarks.campaign.plant import Plant
from benchmarks.campaign.world import World
from gridmend.bus.messages.agent import AgentStatus, PlannedStep, PlanView
from gridmend.bus.messages.base import Message
from gridmend.bus.messages.operator import Approve, Reject, SetMode
from gridmend.control.execution.jobs import Job, PlanningResult
from gridmend.grid.steps import Step
from gridmend.planning.plan import Situation
from gridmend_sim.plant.latches import LogEntry
from gridmend_sim.scenario import Event


class FaultyPlanner:
    """It forgets what it was told, or makes commands up, and always calls the result verified."""

    def __init__(self, world: World, random: Random) -> None:
        self._world, self._random = world, random

    def __call__(self, job: Job) -> PlanningResult:
        random, situation = self._random, job.situation
        if random.random() < 0.35:
            forgotten = random.choice(["suspect", "tagged", "unavailable", "never_close", "nothing"])
            told = situation if forgotten == "nothing" else replace(situation, **{forgotten: frozenset()})
            return replace(job, situation=told).run(self._world.engines.planner)
        return PlanningResult(
            job.id, PlanView(id=job.id, goal=job.goal, made_s=job.made_s, steps=self._invent(situation))
        )

    def _invent(self, situation: Situation) -> tuple[PlannedStep, ...]:
        random, state, network = self._random, situation.state, situation.state.network
        forbidden = sorted((situation.unavailable | situation.never_close | network.locked) & {*network.switches})
        is_open = [name for name in (*network.switches, *network.generators) if name not in state.closed]
        gap_s, steps = random.choice([1, 1, 1, 0.2]) * network.case.switches.operate_s, []
        for index in range(random.randint(1, 4)):
            device = random.choice(random.choice([forbidden, is_open, is_open, []]) or list(network.switches))
            if device in network.generators:
                action = "stop" if device in state.started else "start"
            else:
                action = "open" if device in state.closed else "close"
            at_s = (situation.ready_s or state.at_s) + index * gap_s
            if all(step.device != device for step in steps):
                steps.append(PlannedStep(at_s=at_s, action=action, device=device, purpose="restore"))
        return tuple(steps)


class Approver:
    """Approves plans or steps after a while, sometimes too late, and now and then rejects one and thinks again.

    A plan that asks a question gets a true answer, and one that goes past a limit gets none.
    """

    def __init__(self, world: World, random: Random) -> None:
        self._world, self._random, self._answered = world, random, set[tuple[str, int]]()
        self._questions: dict[str, PlanView] = {}
        self._by_step = random.random() < 0.4
        world.watchers.append(self._watch)

    def _watch(self, message: Message) -> None:
        if isinstance(message, AgentStatus) and message.awaiting and not (message.plan and message.plan.past_limit):
            plan, step = message.awaiting.plan, message.awaiting.step
            if message.plan and message.plan.question:
                self._questions[plan] = message.plan
            if (plan, step) not in self._answered:
                self._answered.add((plan, step))
                self._world.at(self._world.now_s + self._random.uniform(1, 25), lambda: self._answer(plan, step))

    def _answer(self, plan: str, step: int) -> None:
        world = self._world
        if (asked := self._questions.get(plan)) and not is_safe_for_people(world, asked):
            return
        if self._random.random() < 0.05:
            world.ask(Reject, plan=plan)
            world.at(world.now_s + 20, lambda: world.ask(SetMode, mode="advisory"))
        else:
            world.ask(Approve, plan=plan, step=step if self._by_step else None)
        world.at(world.now_s + 10, lambda: self._look_again(plan, step))

    def _look_again(self, plan: str, step: int) -> None:
        status = self._world.status
        alive = any(seat.controller and seat.controller.status is status for seat in self._world.seats)
        if alive and status and status.awaiting and (status.awaiting.plan, status.awaiting.step) == (plan, step):
            self._answer(plan, step)


class Answerer:
    """In auto mode, says yes to a question after a while if that is true, and otherwise leaves it."""

    def __init__(self, world: World, delay_s: float) -> None:
        self._world, self._delay_s, self._asked = world, delay_s, set[str]()
        world.watchers.append(self._watch)

    def _watch(self, message: Message) -> None:
        plan = message.plan if isinstance(message, AgentStatus) and message.awaiting else None
        if plan and plan.question and plan.id not in self._asked:
            self._asked.add(plan.id)
            self._world.at(self._world.now_s + self._delay_s, lambda: self._answer(plan.id, tries=3))

    def _answer(self, plan: str, tries: int) -> None:
        world, status = self._world, self._world.status
        if status and status.awaiting and status.awaiting.plan == plan and is_safe_for_people(world, status.plan):
            world.ask(Approve, plan=plan)
            if tries > 1:  # the approval may be lost
                world.at(world.now_s + 10, lambda: self._answer(plan, tries - 1))


def is_safe_for_people(world: World, plan: PlanView) -> bool:
    """Whether the answer is yes: each switch that the question calls open is so, and the rest of the plan truly
    energizes nothing that a person switched off, and repeats nothing undone."""
    history = moves(world.field)
    if any(f"certain that {name} is open" in plan.question for name in world.field.state.closed):
        return False
    steps = (Step(one.at_s, one.action, one.device) for one in plan.steps if one.state not in ("done", "dropped"))
    return Holds(world.network, history).allow(history[-1].after if history else Plant(world.network), steps)


@dataclass(frozen=True)
class Undo:
    """A person moves a switch back, after the agent's `nth` step of this kind."""

    action: Literal["open", "close"]
    nth: int
    after_s: float
    kills: bool = False  # the agent dies as the switch moves, before it can have heard of that


class Undoer:
    def __init__(self, world: World, undo: Undo) -> None:
        self._world, self._undo, self._count = world, undo, 0
        world.onlookers.append(self._watch)

    def _watch(self, entry: LogEntry) -> None:
        world, step = self._world, entry.step
        if entry.by == "agent" and step.action == self._undo.action and step.device in world.network.switches:
            self._count += 1
            if self._count == self._undo.nth:
                world.at(world.now_s + self._undo.after_s, lambda: self._move_back(step))
                for seat in world.seats if self._undo.kills else ():
                    if seat.controller and seat.controller.status.in_charge:
                        world.kill(seat)

    def _move_back(self, step: Step) -> None:
        world, was_closed = self._world, step.action == "close"
        if (step.device in world.field.state.closed) == was_closed:
            world.field.happen(Event(at_s=world.now_s, action="open" if was_closed else "close", device=step.device))
