"""What the agent planned, sent and said, from its journal."""

from bisect import bisect_right
from collections import defaultdict
from dataclasses import dataclass, field, replace
from typing import Any

from gridmend.bus.messages.agent import LeftOut, PlanView
from gridmend.bus.messages.field import Command
from gridmend.grid.steps import Step
from gridmend.report.record import BY_OTHERS, GridFigures, OrderLine, Planned, WhyOut

CLOCKS_DIFFER_S = 0.5  # the agent's may be ahead of the simulator's


@dataclass
class SentCommand:
    """A command, with the time at which it was sent."""

    entry: OrderLine
    outcome: str = ""


@dataclass
class Decisions:
    """The agent's plans and commands, which give each step of a log its purpose and its prediction."""

    plans: dict[str, PlanView] = field(default_factory=dict)
    sent: dict[str, SentCommand] = field(default_factory=dict)
    extensions: dict[str, str] = field(default_factory=dict)  # an isolation begins at once, and a plan then extends it
    reached: set[tuple[str, int]] = field(default_factory=set)  # the plan and step of each command
    answers: list[WhyOut] = field(default_factory=list)

    def read(self, at_s: float, kind: str, payload: dict[str, Any]) -> None:
        if kind == "plan":
            plan = PlanView.model_validate(payload["plan"])
            isolation = next(reversed(self.plans.values()), None)
            if isolation and isolation.goal == "isolate" and plan.steps[: len(isolation.steps)] == isolation.steps:
                self.extensions[isolation.id] = plan.id
            self.plans[plan.id] = plan
        elif kind == "command":
            command, place = Command.model_validate(payload["command"]), (payload["plan"], payload["step"])
            step = Step(at_s, command.action, command.device, command.value)
            entry = OrderLine(step, payload["purpose"], self._prediction(*place), payload.get("approver") or "")
            if view := self.plans.get(payload["plan"]):
                entry = replace(
                    entry, past_limit=view.past_limit.text if view.past_limit else "", warnings=view.warnings
                )
            self.reached.add(place)
            self.sent.setdefault(command.command_id, SentCommand(entry))
        elif kind == "out":
            self.answers.append(WhyOut(at_s, tuple(map(LeftOut.model_validate, payload["parts"]))))
        elif kind == "result" and (sent := self.sent.get(payload["id"])):
            sent.outcome = payload["state"]
            if sent.outcome == "done":
                sent.entry = replace(sent.entry, confirm_s=at_s - sent.entry.step.at_s)

    def explain(self, steps: list[Step]) -> tuple[tuple[OrderLine, ...], tuple[OrderLine, ...]]:
        """An entry for each step, and one for each command that failed and that no step answers."""
        waiting, entries = defaultdict[Step, list[SentCommand]](list), []
        for sent in self.sent.values():
            waiting[replace(sent.entry.step, at_s=0)].append(sent)
        for step in steps:
            alike = waiting[replace(step, at_s=0)]
            if earlier := bisect_right(alike, step.at_s + CLOCKS_DIFFER_S, key=lambda sent: sent.entry.step.at_s):
                entries.append(replace(alike.pop(earlier - 1).entry, step=step))
            else:
                entries.append(OrderLine(step, BY_OTHERS if step.is_command else "event"))
        unanswered = (sent for alike in waiting.values() for sent in alike)
        return tuple(entries), tuple(sent.entry for sent in unanswered if sent.outcome == "failed")

    @property
    def planned(self) -> tuple[Planned, ...]:
        solved = (plan for plan in self.plans.values() if plan.goal not in ("isolate", "rollback"))
        return tuple(Planned.of(plan.made_s, plan, self._unsent(plan)) for plan in solved)

    def _unsent(self, plan: PlanView) -> tuple[Step, ...]:
        reached = {index for plan_id, index in self.reached if plan.id in (plan_id, self.extensions.get(plan_id))}
        steps = (step for index, step in enumerate(plan.steps) if index not in reached)
        return tuple(Step(step.at_s, step.action, step.device, step.value) for step in steps if step.state != "done")

    def _prediction(self, plan: str, index: int) -> GridFigures | None:
        steps = self.plans[plan].steps[index : index + 1] if plan in self.plans else ()
        return GridFigures.of(steps[0].predicted) if steps and steps[0].predicted else None
