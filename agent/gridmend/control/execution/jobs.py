"""Planning, handed out as a job so that a long solve blocks neither heartbeats nor a second fault."""

from dataclasses import asdict, dataclass
from typing import Protocol

from gridmend.bus.messages.agent import LeftOut, PlannedStep, PlanView, Predicted
from gridmend.control.execution.switching_order import Goal
from gridmend.planning.plan import Plan, Situation


class Plans(Protocol):
    def plan(self, situation: Situation) -> Plan: ...


@dataclass(frozen=True)
class Outcome:
    """A verified plan, or why there is none."""

    id: str
    plan: PlanView | None
    error: str = ""


@dataclass(frozen=True, eq=False)
class Job:
    id: str
    goal: Goal
    made_s: float
    situation: Situation

    def run(self, planner: Plans) -> Outcome:
        """Safe in any thread, with a planner that has an engine of its own."""
        try:
            plan = planner.plan(self.situation)
            if plan.commands and not plan.verdict.ok:
                return Outcome(self.id, None, f"the best plan is unsafe: {plan.verdict.broken[0]}")
            return Outcome(self.id, self._view(plan))
        except Exception as error:  # the agent must outlive a failed solve, if only to isolate the next fault
            return Outcome(self.id, None, f"{type(error).__name__}: {error}")

    def _view(self, plan: Plan) -> PlanView:
        steps = zip(plan.steps, plan.purposes, plan.verdict.predictions, strict=True)
        return PlanView(
            id=self.id,
            goal=self.goal,
            made_s=self.made_s,
            steps=tuple(
                PlannedStep(**step.to_dict(), purpose=purpose, predicted=Predicted(**asdict(flow)))
                for step, purpose, flow in steps
                if step.is_command
            ),
            outage_kw=plan.outage_kw,
            restored_kw=plan.restored_kw,
            blinked_kw=plan.blinked_kw,
            unserved=tuple(LeftOut(**asdict(part)) for part in plan.unserved),
            settled=Predicted(**asdict(plan.verdict.settled)),
            gap=plan.gap,
            timed_out=plan.timed_out,
            plan_s=plan.plan_s,
        )
