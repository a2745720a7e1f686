"""Planning, handed out as a job so that a long solve blocks neither heartbeats nor a second fault."""

from dataclasses import asdict, dataclass
from typing import Any, Protocol

from gridmend.bus.messages.agent import HoldsUntil, LeftOut, PlannedStep, PlanView, Predicted
from gridmend.bus.messages.base import MAX_TEXT_CHARS
from gridmend.control.execution.switching_order import Goal
from gridmend.planning.plan import Plan, Situation, Unserved


def left_out(part: Unserved) -> LeftOut:
    """A dead part as a message holds it."""
    return LeftOut(**asdict(part) | {"text": part.text[:MAX_TEXT_CHARS], "why": part.why[:MAX_TEXT_CHARS]})


class Plans(Protocol):
    def plan(self, situation: Situation) -> Plan: ...


@dataclass(frozen=True)
class PlanningResult:
    """A verified plan, or why there is none."""

    id: str
    plan: PlanView | None
    error: str = ""

    def to_dict(self) -> dict[str, Any]:
        return {"id": self.id, "error": self.error, "plan": self.plan and self.plan.model_dump(mode="json")}


@dataclass(frozen=True, eq=False)
class Job:
    id: str
    goal: Goal
    made_s: float
    situation: Situation

    def run(self, planner: Plans) -> PlanningResult:
        """Safe in any thread, with a planner that has an engine of its own."""
        try:
            plan = planner.plan(self.situation)
            if plan.commands and not plan.verdict.ok:
                return PlanningResult(self.id, None, f"the best plan is unsafe: {plan.verdict.broken[0]}")
            return PlanningResult(self.id, self._view(plan))
        except Exception as error:  # the agent must outlive a failed solve, if only to isolate the next fault
            return PlanningResult(self.id, None, f"{type(error).__name__}: {error}")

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
            unserved=tuple(map(left_out, plan.unserved)),
            settled=Predicted(**asdict(plan.verdict.settled)),
            holds=HoldsUntil(**asdict(plan.holds)) if plan.holds else None,
            checked=plan.checked,
            unchecked=plan.unchecked,
            gap=plan.gap,
            timed_out=plan.timed_out,
            plan_s=plan.plan_s,
            outage_customers=plan.outage_customers,
            restored_customers=plan.restored_customers,
            blinked_customers=plan.blinked_customers,
            warnings=plan.warnings,
        )
