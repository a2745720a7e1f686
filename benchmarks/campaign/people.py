"""A planner and an operator who cannot be relied on."""

from dataclasses import replace
from random import Random

from benchmarks.campaign.world import World
from gridmend.bus.messages.agent import AgentStatus, PlannedStep, PlanView
from gridmend.bus.messages.base import Message
from gridmend.bus.messages.operator import Approve, Reject, SetMode
from gridmend.control.execution.jobs import Job, PlanningResult
from gridmend.planning.plan import Situation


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
    """Approves plans or steps after a while, sometimes too late, and now and then rejects one and thinks again."""

    def __init__(self, world: World, random: Random) -> None:
        self._world, self._random, self._answered = world, random, set[tuple[str, int]]()
        self._by_step = random.random() < 0.4
        world.watchers.append(self._watch)

    def _watch(self, message: Message) -> None:
        if isinstance(message, AgentStatus) and message.awaiting:
            plan, step = message.awaiting.plan, message.awaiting.step
            if (plan, step) not in self._answered:
                self._answered.add((plan, step))
                self._world.at(self._world.now_s + self._random.uniform(1, 25), lambda: self._answer(plan, step))

    def _answer(self, plan: str, step: int) -> None:
        world = self._world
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
