"""The plan in hand: how far it has come, when its next step is due, and who has approved what."""

from collections.abc import Iterator
from typing import Literal, TypeAlias

from gridmend.bus.messages.agent import PlannedStep, PlanView, StepState
from gridmend.control.execution.questions import Asked
from gridmend.control.safety.interlocking import Intent
from gridmend.grid.steps import Step

Goal: TypeAlias = Literal["isolate", "restore", "relieve", "normal", "rollback"]


class SwitchingOrder:
    def __init__(self, plan: PlanView, asks: Asked | None = None) -> None:
        self.plan = plan  # with the times as planned
        self.asks = asks or {}  # what its question is about, until that is answered
        self.index = 0  # of the step that is in flight or next
        self.late_s = 0.0  # every later step slips by this, so that no gap is shorter than planned
        self.dropped = False
        self._steps = list(plan.steps)  # with what has become of each
        self._approvers: dict[int, str] = {}
        self._former: tuple[str, int] | None = None  # its ID and length while it held only the isolation
        self._view: PlanView | None = None

    @property
    def is_open(self) -> bool:
        return not self.dropped and self.index < len(self._steps)

    @property
    def next(self) -> PlannedStep:
        return self.plan.steps[self.index]

    @property
    def due_s(self) -> float:
        return self.next.at_s + self.late_s

    @property
    def approver(self) -> str | None:
        """Of the next step, or of the last one."""
        return self._approvers.get(min(self.index, len(self._steps) - 1))

    @property
    def first_unapproved(self) -> int:
        return max(self.index, max(self._approvers, default=-1) + 1)

    def intents(self, first_s: float, start: int | None = None) -> Iterator[Intent]:
        """The remaining steps, if the next one goes at this time."""
        steps = self.plan.steps[self.index if start is None else start :]
        for step in steps:
            at_s = first_s + (step.at_s - steps[0].at_s)
            for_good = step.purpose == "isolate" or (step.purpose == "shed" and self.plan.goal == "relieve")
            yield Intent(Step(at_s, step.action, step.device, step.value), for_good)

    def length_under(self, plan_id: str) -> int:
        """How many steps somebody saw who names this ID."""
        if self._former and self._former[0] == plan_id:
            return self._former[1]
        return len(self._steps) if plan_id == self.plan.id else 0

    def approve(self, operator: str, end: int) -> None:
        self._approvers |= {index: operator for index in range(self.index, end) if index not in self._approvers}
        self._view = None

    def extend(self, restoration: PlanView) -> None:
        """Follow the isolation with what the planner found. The whole takes a new ID, so no approval carries over."""
        self._former = (self.plan.id, len(self._steps))
        self.plan = restoration.model_copy(update={"steps": self.plan.steps + restoration.steps})
        self._steps += restoration.steps
        self._view = None

    def renew(self, isolation: tuple[PlannedStep, ...], restoration: PlanView) -> bool:
        """Replace the steps that are left. True if the commands are the same, and then so is the plan's ID."""

        def commands(steps: tuple[PlannedStep, ...]) -> list[object]:
            return [(step.action, step.device, step.value) for step in steps]

        done, left = self.plan.steps[: self.index], (*isolation, *restoration.steps)
        is_same = commands(left) == commands(self.plan.steps[self.index :])
        is_same &= (restoration.past_limit, restoration.question) == (self.plan.past_limit, self.plan.question)
        self.plan = restoration.model_copy(update={"steps": done + left, **({"id": self.plan.id} if is_same else {})})
        self._steps[self.index :], self.late_s, self._view = left, 0.0, None
        self._former = self._former if is_same else None
        return is_same

    def mark(self, state: StepState, at_s: float) -> None:
        self._steps[self.index] = self.next.model_copy(update={"state": state, "at_s": at_s})
        if state == "done":
            self.late_s = max(self.late_s, at_s - self.next.at_s)
            self.index += 1
        self._view = None

    def postpone(self, until_s: float) -> None:
        self.late_s, self._view = max(self.late_s, until_s - self.next.at_s), None

    def drop(self) -> None:
        self.dropped, self._view = True, None

    def view(self) -> PlanView:
        if self._view is None:
            steps = tuple(self._shown(index, step) for index, step in enumerate(self._steps))
            approver = self._approvers.get(len(steps) - 1)
            self._view = self.plan.model_copy(update={"steps": steps, "approved_by": approver})
        return self._view

    def _shown(self, index: int, step: PlannedStep) -> PlannedStep:
        if step.state != "pending":
            return step
        state = "dropped" if self.dropped else "approved" if index in self._approvers else "pending"
        if state == "pending" and not self.late_s:
            return step
        return step.model_copy(update={"state": state, "at_s": self.plan.steps[index].at_s + self.late_s})
