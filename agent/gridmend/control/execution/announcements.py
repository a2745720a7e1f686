"""What the agent tells the operators of each plan, when it is made and when it has run its course."""

import math
from collections.abc import Sequence
from dataclasses import replace

from gridmend.bus.messages.agent import LeftOut, PlanView
from gridmend.control.execution.switching_order import Goal
from gridmend.control.recorder import Recorder
from gridmend.control.safety.constraints import Survey
from gridmend.errors import some
from gridmend.grid.limits.operating import advice_on
from gridmend.grid.state import GridState
from gridmend.grid.steps import Step


class Announcements:
    def __init__(self, recorder: Recorder, survey: Survey) -> None:
        self._recorder, self._memory, self._estimate, self._sections = (
            recorder,
            survey.memory,
            survey.estimate,
            survey.sections,
        )

    def plan(self, plan: PlanView, follows_isolation: bool, is_renewal: bool) -> None:
        recorder, count = self._recorder, len(plan.steps)
        commands = f"{count} command{'s' * (count != 1)}{' after the isolation' * follows_isolation}"
        aim = {"normal": "to return to normal", "relieve": "to clear the overload"}.get(plan.goal)
        verified = "verified in AC" + " but for the limit that it exceeds" * bool(plan.past_limit)
        text = f"Planned {commands} {aim or f'to restore {_kw(plan)}{_customers(plan)}'}, {verified}."
        renewed = "The load has changed while the plan waited, so here is a new one. " * is_renewal
        recorder.notice("plan", f"{renewed}{text}{f' {plan.holds.text}' if plan.holds else ''}")
        for warning in plan.warnings:
            recorder.notice("plan", warning, level="warning")
        approve = f"gridmend approve {plan.id}"
        if past := plan.past_limit:
            approve += f" --past-limit {past.element}"
            text = f"Repaired load cannot come back within the limits: with cold load, that would put {past.text}."
            recorder.notice("approval", f'{text} To go past that limit, run "{approve}".', level="alarm")
        if plan.question:
            answers = f'If so, run "{approve}". If not, run "gridmend reject {plan.id}".'
            recorder.notice("approval", f"{plan.question} {answers}", level="alarm")

    def way_out(self, way: Sequence[Step], finishes: bool, is_sent: bool, half_done: str) -> None:
        steps, memory = ", ".join(map(str, way)), self._memory
        if is_sent and not memory.stopped and memory.mode != "shadow":
            verb = "Finishing" if finishes else "Rolling back"
            self._recorder.notice("plan", f"{verb} the transfer: {steps}.", level="warning")
            return
        held, until = ("Stopped", "a mode is set") if memory.stopped else ("Waiting", "an operator allows it")
        text = f"{held}{half_done}. Nothing is sent until {until}. The way out is to {steps}."
        self._recorder.notice("plan", text, level="alarm")

    def done(self, goal: Goal, barred: Sequence[LeftOut], again_in_s: float) -> None:
        """`barred` is the load that a limit has kept out."""
        state, astray = self._estimate.state, self.astray()
        if goal != "normal" or self._sections.has_fault:
            self._recorder.notice("done", f"{_kw(state)} is restored{_customers(state)}.")
            return
        again = f" The agent tries again in {again_in_s / 60:.0f} minutes." * bool(astray and again_in_s < math.inf)
        if barred:
            text = f"Repaired load stays out. {' '.join(part.text for part in barred)}{again}"
            self._recorder.notice("done", text, level="alarm")
        elif astray:
            self._recorder.notice("done", f"Not back to normal: {some(astray, 20)}.{self._why_not_back()}{again}")
        else:
            self._recorder.notice("done", "The grid is back to normal.")

    def astray(self) -> list[str]:
        """The devices that are not as in the model."""
        state = self._estimate.state
        moved = state.closed ^ self._estimate.normal.closed
        return sorted(moved.union(state.shed, state.started, state.held, state.forced, state.groups))

    def _why_not_back(self) -> str:
        """The limit that the normal positions would break just now, and that the present ones do not."""
        estimate, none = self._estimate, frozenset[str]()
        state = estimate.state.moved(False, closed=estimate.normal.closed, shed=none, started=none)
        state = replace(state, held={}, forced={}, groups={})
        now, flow = estimate.flow(), estimate.solve(state)
        if not (now.converged and flow.converged):
            return ""
        found = estimate.exceeded(estimate.limits.excusing(estimate.state, now, slight=False), state, flow)
        worst = max(found, key=lambda one: one.kind == "loading", default=None)
        return f" Going back would put {worst}.{advice_on(worst, estimate.network)}" if worst else ""


def _kw(whole: PlanView | GridState) -> str:
    return f"{whole.restored_kw:.0f} of {whole.outage_kw:.0f} kW"


def _customers(whole: PlanView | GridState) -> str:
    return f" ({whole.restored_customers} of {whole.outage_customers} customers)" * (whole.outage_customers is not None)
