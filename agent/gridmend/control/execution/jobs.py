"""Planning, handed out as a job so that a long solve blocks neither heartbeats nor a second fault."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any, Protocol

from gridmend.bus.messages.agent import HoldsUntil, LeftOut, PastLimit, PlannedStep, PlanView, Predicted, WaivedLimit
from gridmend.bus.messages.base import MAX_NAME_CHARS, MAX_TEXT_CHARS
from gridmend.control.execution.switching_order import Goal
from gridmend.grid.limits.waiver import Waiver
from gridmend.planning.past_a_limit import way_back
from gridmend.planning.plan import Plan, Situation, Unserved


def left_out(part: Unserved) -> LeftOut:
    """A dead part as a message holds it."""
    return LeftOut(**asdict(part) | {"text": part.text[:MAX_TEXT_CHARS], "why": part.why[:MAX_TEXT_CHARS]})


def waivers_of(plan: PlanView) -> tuple[Waiver, ...]:
    return tuple(Waiver(**dict(one)) for one in plan.past_limit.each) if plan.past_limit else ()


def _past_limit(waivers: Sequence[Waiver]) -> PastLimit:
    return PastLimit(
        limit=waivers[0].kind,
        element=",".join(dict.fromkeys(waiver.element for waiver in waivers))[:MAX_NAME_CHARS],
        text=", and ".join(map(str, waivers)),
        each=tuple(WaivedLimit(**asdict(waiver)) for waiver in waivers),
    )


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
            plan = way_back(planner.plan, self.situation) if self.goal == "normal" else planner.plan(self.situation)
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
            past_limit=_past_limit(plan.exceeds) if plan.exceeds and self.goal == "normal" else None,
        )
