"""What to do next: finish or undo a transfer, isolate, and have the rest planned. Any news starts that afresh."""

import math
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gridmend.bus.messages.agent import PlannedStep, PlanView
from gridmend.control.execution.announcements import Announcements
from gridmend.control.execution.executor import Result
from gridmend.control.execution.jobs import Job, PlanningResult
from gridmend.control.execution.outlook import LEAST_HOLD_S
from gridmend.control.execution.questions import Questions
from gridmend.control.execution.recovery import ways_out
from gridmend.control.execution.switching_order import Goal, SwitchingOrder
from gridmend.control.memory.whole import Sent
from gridmend.control.recorder import Recorder
from gridmend.control.safety.constraints import Constraints, Survey
from gridmend.control.safety.interlocking import Intent, Interlocking, colder
from gridmend.control.safety.interlocks import Refusal
from gridmend.control.safety.reasons import bars_in_force
from gridmend.control.settings import Settings
from gridmend.control.telemetry.link import RETRY_S
from gridmend.control.telemetry.state_estimate import after, is_unfinished
from gridmend.errors import load_in_words
from gridmend.grid.steps import Step
from gridmend.planning.isolation import isolating_switches
from gridmend.planning.load_out import BY_THE_SEARCH
from gridmend.planning.plan import Situation

PLANNING_FAILED = "Planning failed"
REJECTED = "The plan was rejected."
MOST_RELIEFS = 3  # after that, shed load is not picked up again by itself, so that no switch hunts
TRY_AGAIN_S = 1800.0  # for load that a limit keeps out, as the load changes with the time of day
APPROVAL_S = 180.0  # a plan that needs approval allows for the cold load of this much more outage
RENEW_S = 120.0  # after this much of that, it is planned again
MOST_REFUSALS = 8  # since the last change, so that a planner at odds with the interlocks cannot go round for ever


@dataclass(frozen=True)
class Preconditions:
    """All that a plan and its approval rest on."""

    constraints: Constraints
    uncommanded: int
    authority: Hashable


class Strategy:
    def __init__(self, recorder: Recorder, settings: Settings, survey: Survey, interlocking: Interlocking) -> None:
        self._recorder, self._settings, self._survey, self._memory = recorder, settings, survey, survey.memory
        self._estimate, self._interlocking, self._network = survey.estimate, interlocking, survey.estimate.network
        self.announcements, self.questions = Announcements(recorder, survey), Questions(survey)
        self.order: SwitchingOrder | None = None
        self.job: Job | None = None  # wanted or being run
        self.trouble = ""  # why it has given up
        self.overloaded = False
        self._constraints = Constraints()
        self.preconditions: Preconditions | None = None
        self._isolation: SwitchingOrder | None = None  # what the job's plan will follow
        self._refusals = Counter[str]()
        self._allowance_s = 0.0
        self._reliefs = 0
        self._owes_way_back = False
        self._is_spent = False  # the plan in hand was only a means to the next
        self._renewal: tuple[PlannedStep, ...] | None = None  # the isolation that a renewed plan will follow
        self._fresh_s = 0.0  # how late the plan in hand may be carried out
        self._again_s = math.inf  # when the load that the last plan left out may fit
        self._is_asking = False  # the job takes every open question as answered with yes

    @property
    def ready_s(self) -> float:
        last_s, now_s = self._memory.last_moved_s, self._recorder.now_s
        return now_s if last_s is None else max(now_s, last_s + self._network.case.switches.operate_s)

    @property
    def waits_for_cold_load(self) -> bool:
        """Repaired load is out, and may fit at the next try, once other load is warm."""
        order = self.order
        is_barred = order and order.plan.goal == "normal" and any(p.cause in BY_THE_SEARCH for p in order.plan.unserved)
        return bool(is_barred) and self._again_s < math.inf and self._estimate.state.has_cold_load

    @property
    def is_renewing(self) -> bool:
        """The job is to replace a plan that waits for approval, and that may still be approved meanwhile."""
        return self.job is not None and self._renewal is not None

    def keep_fresh(self) -> None:
        """Call this while the plan waits for approval."""
        order = self.order
        is_solved = order and not self.job and order.plan.goal not in ("isolate", "rollback")
        if order and is_solved and self._recorder.is_due(order.next.at_s + self._fresh_s):
            self._plan(order.plan.goal, is_renewal=True, is_asking=bool(order.asks))

    def take_yes(self, operator: str) -> None:
        """The plan in hand is approved, and with it the answer on which it rests."""
        order, former = self.order, self.preconditions
        if order and order.asks and former:
            is_current = former.constraints == self._survey.constraints()
            handed_back = self._survey.devices.handed_back
            self.questions.say_yes(order.asks, operator)
            order.asks = {}
            if is_current:
                self._constraints = self._survey.constraints()
                uncommanded = former.uncommanded + self._survey.devices.handed_back - handed_back
                self.preconditions = replace(former, constraints=self._constraints, uncommanded=uncommanded)

    def stop_renewing(self) -> None:
        self.job = None if self.is_renewing else self.job

    def half_done(self) -> str:
        """Words for a transfer that has begun and not ended, to follow a clause. Empty if there is none."""
        state = self._estimate.state
        if not is_unfinished(state, self._memory.transfer):
            return ""
        dark = load_in_words(self._network.load_kw[state.blinking].sum(), self._network.customers_of(state.blinking))
        return f" in the middle of a transfer, with {f'{dark} dark' if state.blinking.any() else 'a loop closed'}"

    def stands_on(self, preconditions: Preconditions) -> bool:
        return preconditions == self.preconditions and self.order is not None and self.order.is_open

    def review(self, preconditions: Preconditions, overloaded: bool) -> None:
        """Start afresh if the plan in hand was made for another grid or under another mode, or has run its course."""
        former, self.preconditions, self._constraints = self.preconditions, preconditions, preconditions.constraints
        self.overloaded |= overloaded
        self._reliefs = (
            self._reliefs * (former is not None and former.uncommanded == preconditions.uncommanded) + overloaded
        )
        if preconditions != former:
            self._allowance_s = 0.0
            self._refusals.clear()
        if preconditions != former or overloaded or self._is_spent or self._recorder.is_due(self._again_s):
            self._rethink(
                may_finish=True, keep_approval=former is not None and former.authority == preconditions.authority
            )
        elif self._owes_way_back:
            self._recover([], None)
        self._owes_way_back = False

    def stand_by(self) -> None:
        self.job, self.preconditions, self._again_s = None, None, math.inf
        if self.order and self.order.is_open:
            self.order.drop()

    def adopt(self, outcome: PlanningResult) -> None:
        if self.job is None or outcome.id != self.job.id:
            self._recorder.counters["plans_discarded"] += 1
            return
        self.job, plan, is_unchanged = None, outcome.plan, False
        if plan is None:
            if self.order and self._renewal is not None:
                self.order.drop()
            self._give_up(f"{PLANNING_FAILED}: {outcome.error}.")
            return
        steps = [Step(step.at_s, step.action, step.device, step.value) for step in plan.steps]
        asks = self.questions.raised_by(steps) if self._is_asking else {}
        plan = plan.model_copy(update={"question": self.questions.in_words(asks)})
        if self._is_asking and not asks:  # no answer would bring any load back
            if self.order and self._renewal is not None:
                self.order.drop()
            return
        if self.order and self._renewal is not None:
            is_unchanged, self.order.asks = self.order.renew(self._renewal, plan), asks
        elif self._isolation:
            self._isolation.extend(plan)
        elif plan.steps or plan.goal != "restore" or plan.unserved:
            self.order = SwitchingOrder(plan, asks)
        else:
            self._finished(plan.goal, quietly=True)
            return
        assert self.order is not None
        self._recorder.timings_s["plan"] = plan.plan_s
        self._recorder.record("plan", plan=self.order.plan.model_dump(mode="json"))
        if not is_unchanged:
            self.announcements.plan(plan, bool(self._isolation or self._renewal), self._renewal is not None)
        if not self.order.is_open:
            self._finished(plan.goal, quietly=False)
        if self._is_spent:
            self._rethink(may_finish=False, keep_approval=False)

    def conclude(self, sent: Sent, result: Result) -> None:
        """Take note of what became of a command. One from before a restart belongs to no plan in hand."""
        order = self.order
        if order is None or not order.length_under(sent.plan):
            return
        purpose = order.next.purpose
        if result != "done":
            order.mark("failed" if result == "failed" else "pending", sent.command.time_s)
            order.postpone(self._recorder.now_s + RETRY_S)
            return
        order.mark("done", sent.moved_s or sent.command.time_s)
        if order.dropped:
            return
        if purpose == "isolate" and not (order.is_open and order.next.purpose == "isolate"):
            self._recorder.notice("isolated", "The fault is isolated.")
        if not order.is_open and self.job is None:
            self._finished(order.plan.goal, quietly=bool(self.trouble))

    def refused(self, refusal: Refusal) -> None:
        """Plan again. A device that is refused twice is left out of the plans that follow."""
        assert self.order is not None
        step = refusal.step
        self._recorder.record("refusal", interlock=refusal.interlock, step=step.to_dict())
        self._recorder.notice("interlock", f"Refused to {step}: {refusal.why}.", step.device, "warning")
        self._refusals[step.device] += 1
        late_s = self._recorder.now_s - self.order.next.at_s
        if refusal.interlock in ("limits", "protection") and late_s > 1:  # cold load has grown while the plan waited
            self._allowance_s = 2 * (self._allowance_s + late_s)
        self._rethink(may_finish=False, keep_approval=True)

    def reject(self) -> None:
        """An operator wants none of this plan. Only the way back from a transfer is offered."""
        self.job, self.trouble = None, "" if self.order and self.order.asks else REJECTED
        if self.order:
            self.questions.say_no(self.order.asks)
            self._owes_way_back = self.order.plan.goal != "rollback"
            self.order.drop()

    def _rethink(self, may_finish: bool, keep_approval: bool) -> None:
        old, self.job, self.trouble, self._is_spent = self.order, None, "", False
        self._again_s = math.inf
        rest: Sequence[Intent] = []
        approver = old.approver if old and keep_approval else None
        if old and old.is_open:
            rest = list(old.intents(self.ready_s)) if may_finish and self._memory.transfer else []
            if old.approver:
                self._recorder.notice("approval", "The state has changed, so the approval has lapsed.", level="warning")
            old.drop()
        if self._recover(rest, approver):
            return
        if self._refusals.total() >= MOST_REFUSALS:
            self._give_up("The interlocks have refused every plan.")
        elif goal := self._goal():
            self._plan(goal)

    def _recover(self, rest: Sequence[Intent], approver: str | None) -> bool:
        """Whoever approved a transfer has approved the way out of it."""
        memory, state = self._memory, self._estimate.state
        if is_unfinished(state, memory.transfer) and self._refusals.total() < 2 * MOST_REFUSALS:
            for way in ways_out(state, memory.transfer, rest, self.ready_s):
                finishes = [step.device for step in way] == [intent.step.device for intent in rest[: len(way)]]
                intents = [Intent(step, for_good=False) for step in way]
                if self._interlocking.check(intents, self._constraints, relieving=False).refusal is None:
                    self._begin("rollback", way, "transfer" if finishes else "rollback")
                    if self.order and approver:
                        self.order.approve(approver, len(way))
                    is_sent = memory.mode == "auto" or bool(approver)
                    self.announcements.way_out(way, finishes, is_sent, self.half_done())
                    return True
        if state.blinking.any():
            kw = self._network.load_kw[state.blinking].sum()
            self._recorder.notice("failure", f"A transfer cannot be undone, and {kw:.0f} kW stays out.", level="alarm")
            self._estimate.abandon_transfer()
        memory.transfer = []
        return False

    def _goal(self) -> Goal | None:
        state, memory, constraints = self._estimate.state, self._memory, self._constraints
        if self.overloaded:
            return "relieve"
        if memory.repaired and self._settings.normal and not constraints.on_trial:
            return "normal"
        held = self._survey.sections.holds.sections(but_for=self.questions.open) | constraints.without_supply
        out = state.outaged & ~state.served & ~np.isin(self._network.load_section, list(held))
        for name in constraints.left_alone & state.shed:
            out[list(self._network.load_switches[name])] = False
        has_own_loop = bool(state.new_loops) and state.new_loops.isdisjoint(constraints.left_alone)
        return "restore" if self._survey.sections.has_fault or out.any() or has_own_loop else None

    def _plan(self, goal: Goal, is_renewal: bool = False, is_asking: bool = False) -> None:
        """The isolation starts at once. The planner is given the grid as that will leave it."""
        estimate, case, self._is_asking = self._estimate, self._network.case, is_asking
        constraints = self._survey.constraints(answered=self.questions.open) if is_asking else self._constraints
        refused = {name for name, count in self._refusals.items() if count > 1}
        state, ready_s, steps = replace(estimate.state, faults=constraints.faulted_lines), self.ready_s, []
        # A switch that only reads open is no isolation.
        at_worst = (
            state.moved(False, closed=state.closed | constraints.may_be_closed) if constraints.may_be_closed else state
        )
        isolating = isolating_switches(at_worst, constraints.suspect, constraints.unavailable_to_isolate | refused)
        for name in isolating if is_renewal or not is_asking else ():
            steps.append(Step(ready_s, "open", name))
            state, ready_s = after(state, steps[-1], for_good=True), ready_s + self._network.kinds[name].operate_s(case)
        self._renewal = (
            tuple(PlannedStep(**step.to_dict(), purpose="isolate") for step in steps) if is_renewal else None
        )
        self._isolation = self._begin("isolate", steps, "isolate") if steps and not is_renewal else None
        may_wait = is_renewal or is_asking or self._memory.mode == "advisory"
        is_growing = (~state.served & (state.at_s - state.changed_at_s < case.cold_load.full_after_s)).any()
        self._fresh_s = RENEW_S * may_wait if is_growing else TRY_AGAIN_S
        waits_s = self._allowance_s + self._settings.lag_s + APPROVAL_S * may_wait
        margin = self._settings.margin
        situation = Situation(
            colder(state, waits_s),
            ready_s,
            suspect=constraints.suspect,
            tagged=constraints.barred(state),
            unavailable=constraints.unavailable | refused,
            never_close=constraints.not_to_close,
            load_scale=estimate.loads.load_scale,
            cold_load=estimate.loads.curve,
            options=None if margin is None else case.planning.model_copy(update={"margin": margin}),
            relieve=goal == "relieve",
            to_normal=goal == "normal",
            least_hold_s=LEAST_HOLD_S,
            reasons=bars_in_force(self._survey, constraints, state),
            waivers=self._memory.waivers if goal == "relieve" else (),
        )
        self.job = Job(self._recorder.new_id("p"), goal, self._recorder.now_s, situation)

    def _begin(self, goal: Goal, steps: Sequence[Step], purpose: str) -> SwitchingOrder:
        state = self._estimate.state
        plan = PlanView(
            id=self._recorder.new_id("p"),
            goal=goal,
            made_s=self._recorder.now_s,
            steps=tuple(PlannedStep(**step.to_dict(), purpose=purpose) for step in steps),
            outage_kw=state.outage_kw,
            restored_kw=state.restored_kw,
            outage_customers=state.outage_customers,
            restored_customers=state.restored_customers,
        )
        self._recorder.record("plan", plan=plan.model_dump(mode="json"))
        self.order = SwitchingOrder(plan)
        return self.order

    def _finished(self, goal: Goal, quietly: bool) -> None:
        state, memory, unserved = self._estimate.state, self._memory, self.order.plan.unserved if self.order else ()
        if self._estimate.forecast and any(part.cause in ("limit", "cold load", "forecast") for part in unserved):
            self._try_again_later()
        if goal in ("rollback", "relieve"):
            self.overloaded &= goal != "relieve"
            self._is_spent = not self.trouble and (goal == "rollback" or self._reliefs < MOST_RELIEFS)
            return
        barred = [part for part in unserved if part.cause in BY_THE_SEARCH]
        if goal == "normal":
            is_astray = bool(self.announcements.astray())
            memory.repaired = (
                is_astray and not self._survey.sections.has_fault
            )  # what holds them back may yet be lifted
            if barred and self.order and self.order.plan.steps and not self.trouble:
                memory.repaired = self._is_spent = True  # the next plan says what is left, or asks to go past its limit
                return
            if is_astray and state.has_cold_load:
                self._try_again_later()
        elif (back := state.outaged & state.served).any():
            self._recorder.timings_s["restore"] = float(state.out_s[back].max())
        if not quietly:
            self.announcements.done(goal, barred, self._again_s - self._recorder.now_s)
        if self.questions.open and not self.trouble:  # all is done that the doubts do not touch
            self._plan(goal, is_asking=True)

    def _try_again_later(self) -> None:
        self._again_s = self._recorder.now_s + TRY_AGAIN_S
        self._recorder.wake_at(self._again_s)

    def _give_up(self, why: str) -> None:
        self.trouble, self.overloaded = why, False
        self._recorder.notice("failure", why, level="alarm")
