"""For an operator: what load is out just now and why, and what would release each dead section."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from functools import reduce

import numpy as np

from gridmend.bus.messages.agent import DeadSection, LeftOut
from gridmend.bus.messages.base import MAX_TEXT_CHARS
from gridmend.control.execution.dispatch import Activity
from gridmend.control.execution.jobs import left_out
from gridmend.control.execution.strategy import REJECTED, Strategy
from gridmend.control.memory.whole import Memory
from gridmend.control.safety.constraints import Constraints, Survey
from gridmend.control.safety.reasons import bars_in_force
from gridmend.grid.network import Mask
from gridmend.grid.state import GridState
from gridmend.planning.load_out import BY_THE_SEARCH, Obstacles, why_out
from gridmend.planning.plan import Bars, Reason, Remedy

MOST_LISTED = 200


@dataclass(frozen=True)
class Outage:
    parts: tuple[LeftOut, ...] = ()
    sections: tuple[DeadSection, ...] = ()


def describe_outage(survey: Survey, constraints: Constraints, strategy: Strategy, activity: Activity) -> Outage:
    memory, estimate, state = survey.memory, survey.estimate, survey.estimate.state
    if not (estimate.dark_sections or survey.sections.suspect or state.shed):
        return Outage()
    bars = bars_in_force(survey, constraints, state)

    def by_the_plan(unhindered: Mask) -> Iterator[tuple[Mask, Reason]]:
        for loads, reason in _left_out_by_the_plan(state, strategy, unhindered):
            unhindered = unhindered & ~loads
            yield loads, reason
        waiting = _waiting_for(memory, strategy, activity)
        yield unhindered & state.blinking, _with_place("that a transfer has dropped", waiting)
        place = "that waits for an operator" if waiting.cause == "cold load" else "that may be restored"
        yield unhindered & ~state.blinking, _with_place(place, waiting)

    parts = why_out(state, estimate.normal, bars, by_the_plan)
    return Outage(tuple(map(left_out, parts[:MOST_LISTED])), _dead_sections(survey, bars))


def _left_out_by_the_plan(state: GridState, strategy: Strategy, loads: Mask) -> Iterator[tuple[Mask, Reason]]:
    """The limits that the planner met, while its plan still stands."""
    order, network = strategy.order, state.network
    parts = [part for part in order.plan.unserved if part.cause in BY_THE_SEARCH] if order else []
    if (
        not (order and parts)
        or (order.dropped and strategy.trouble != REJECTED)
        or (strategy.job and not order.is_open)
    ):
        return
    if order.plan.past_limit is None:
        loads = loads & ~reduce(GridState.after, (one.step for one in order.intents(state.at_s)), state).served
    for part in parts:
        remedies = tuple(Remedy(**dict(remedy)) for remedy in part.remedies)
        is_there = np.array([section.name in part.sections for section in network.sections])[network.load_section]
        yield loads & is_there, Reason(part.cause, part.why or part.text, remedies, part.limit, part.element)
        loads = loads & ~is_there


def _waiting_for(memory: Memory, strategy: Strategy, activity: Activity) -> Reason:
    set_a_mode = Remedy("mode", f'"gridmend mode {"advisory" if memory.mode == "shadow" else memory.mode}"')
    order = strategy.order
    if memory.stopped:
        return Reason("waiting", "the agent is stopped", (set_a_mode,))
    if memory.mode == "shadow":
        return Reason("waiting", "shadow mode sends no command", (set_a_mode,))
    if activity.phase == "approval" and order and (past := order.plan.past_limit):
        approve = Remedy("approve", f'"gridmend approve {order.plan.id} --past-limit {past.element}"', order.plan.id)
        why = f"with cold load, that would put {past.text}"
        return Reason("cold load", why, (approve,), past.limit, past.element)
    if activity.phase == "approval" and order:
        approve = Remedy("approve", f'"gridmend approve {order.plan.id}"', order.plan.id)
        return Reason("waiting", "the plan waits for approval", (approve,))
    if strategy.trouble == REJECTED and order and (past := order.plan.past_limit):
        why = f"with cold load, that would put {past.text}, and the plan for that was rejected"
        return Reason("cold load", why, (set_a_mode,), past.limit, past.element)
    if strategy.trouble:
        return Reason("waiting", strategy.trouble[:1].lower() + strategy.trouble[1:], (set_a_mode,))
    if activity.phase == "waiting":
        return Reason("waiting", "its step waits for cold load to decay")
    if activity.phase in ("starting", "standby", "blocked"):
        return Reason("waiting", activity.text[:1].lower() + activity.text[1:])
    if activity.phase == "watching":
        return Reason("search", "no plan has been found for it")
    return Reason("waiting", "the agent is at work on it")


def _with_place(place: str, reason: Reason) -> Reason:
    return Reason(reason.cause, f"{place}: {reason.why}", reason.remedies, reason.limit, reason.element)


def _dead_sections(survey: Survey, bars: Bars) -> tuple[DeadSection, ...]:
    estimate, states, held = survey.estimate, survey.sections, survey.sections.holds.sections()
    network, evidence, listed = estimate.network, states.evidence(), []
    joined = Obstacles(estimate.state, bars).joined
    customers = np.bincount(network.load_section, network.load_customers, len(network.sections))
    for number in sorted(estimate.dark_sections | states.suspect):
        section, reasons = network.sections[number], bars.sections.get(number, ())
        state = record.state if (record := states.record_of(number)) else "unproven"
        if not reasons and number in joined:
            remedies = joined[number].remedies or (Remedy("field", "the repair of that"),)
            reasons = (Reason("", "no switch that can be opened parts it from one that must stay dead", remedies),)
        if state == "awaited":
            answer = Remedy("field", "the field's answer to a poll")
            reasons += (Reason("", "its flags have not been read since the trip", (answer,)),)
        why = "; ".join(reason.why for reason in reasons) or f"it is sound, as {evidence.get(number, 'it is live')}"
        remedies = Remedy.once_each(remedy for reason in reasons for remedy in reason.remedies)
        fields = {
            "section": section.name,
            "state": "held" if number in held and state != "suspect" else state,
            "kw": round(section.load_kw, 3),
            "customers": int(customers[number]),
            "why": why[:MAX_TEXT_CHARS],
            "release": "; and ".join(remedy.text for remedy in remedies)[:MAX_TEXT_CHARS],
            "remedies": list(map(asdict, remedies)),
        }
        listed.append(DeadSection.model_validate(fields))
    return tuple(sorted(listed, key=lambda dead: not dead.release)[:MOST_LISTED])
