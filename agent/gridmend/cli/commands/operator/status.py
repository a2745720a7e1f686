"""`gridmend status`: what a running agent knows and intends."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

import typer

from gridmend.cli import asking
from gridmend.cli.bus_options import DEFAULT_AREA, LOCAL_BROKER, AreaOption, BrokerOption
from gridmend.errors import load_in_words, printable
from gridmend.grid.steps import Step

if TYPE_CHECKING:
    from gridmend.bus.messages.agent import AgentStatus, PlanView


def status(
    as_json: Annotated[bool, typer.Option("--json", help="Print the status message as it is.")] = False,
    broker: BrokerOption = LOCAL_BROKER,
    area: AreaOption = DEFAULT_AREA,
    wait_s: asking.WaitOption = asking.WAIT_S,
) -> None:
    """Show the agent's mode, its plan, its tags, what it cannot see, and why a section stays dead."""
    import json

    with asking.operator_link(broker, area, wait_s) as link:
        latest = link.status
    lines = (printable(line.replace("\n", " ")) for line in describe(latest))
    print(json.dumps(latest.model_dump(mode="json")) if as_json else "\n".join(lines))


def describe(latest: "AgentStatus") -> Iterator[str]:
    yield f"Mode: {latest.mode}" + (", stopped" if latest.stopped else "")
    yield f"Phase: {latest.phase}. {latest.text}"
    if latest.outage_kw:
        customers = f" ({latest.restored_customers} of {latest.outage_customers} customers)"
        yield f"Restored: {latest.restored_kw:,.0f} of {latest.outage_kw:,.0f} kW" + customers * bool(
            latest.outage_customers
        )
    if latest.suspect:
        yield f"Faulted or suspect: {', '.join(latest.suspect)}"
    for part in latest.out:
        release = "; and ".join(remedy.text for remedy in part.remedies)
        if any(remedy.action != "approve" for remedy in part.remedies):
            yield f"Out: {part.text} To clear the way: {release}. A plan for it must still fit the limits."
        else:
            yield f"Out: {part.text}" + f" To bring it back: {release}." * bool(release)
    for dead in latest.dead:
        release = f" To release it: {dead.release}." if dead.release else ""
        load = f"{dead.kw:,.0f} kW" if dead.customers is None else load_in_words(dead.kw, dead.customers)
        yield f"Dead: {dead.section}, {load}: {dead.why}.{release}"
    yield from (f"Unhealthy: {problem}" for problem in latest.problems if problem != latest.text)
    yield from (f"Blind: {point}" for point in latest.blind)
    if more := latest.blind_count - len(latest.blind):
        yield f'Blind: {more:,} more, which "gridmend points" lists'
    for tag in latest.tags:
        yield f"Tag: {tag.device}, {tag.tag.replace('_', '-')}, by {tag.operator}" + (tag.note and f": {tag.note}")
    yield from (f"Block: {block.text}" for block in latest.blocks)
    if latest.outlook:
        yield f"Ahead: {latest.outlook}"
    for device, why in latest.unavailable.items():
        yield f"Unavailable: {device}: {why}"
    if latest.plan:
        yield from _describe_plan(latest.plan)
    if latest.plan and latest.mode == "shadow" and latest.plan.question:  # otherwise the phase has it, while it stands
        yield f"Question: {latest.plan.question}"
    if waiting := latest.awaiting:
        past = latest.plan and latest.plan.past_limit
        command = f"gridmend approve {waiting.plan}" + (f" --past-limit {past.element}" if past else "")
        yield f'Step {waiting.step + 1} waits. Run "{command}", or add --step {waiting.step + 1}.'


def _describe_plan(plan: "PlanView") -> Iterator[str]:
    finishes = plan.goal == "rollback" and all(step.purpose == "transfer" for step in plan.steps)
    yield f"Plan {plan.id} ({'finish a transfer' if finishes else plan.goal}), to {plan.restored_kw:,.0f} kW restored:"
    for number, step in enumerate(plan.steps, 1):
        order = str(Step(step.at_s, step.action, step.device, step.value))
        yield f"{number:4}  {step.at_s - plan.made_s:+7.0f} s  {order:<36} {step.purpose:<9} {step.state}"
    if any(step.state in ("pending", "approved", "sent") for step in plan.steps):  # after that, they may be out of date
        yield from (f"  It leaves out {part.text}" for part in plan.unserved)
    yield from (f"  Warning: {text}" for text in plan.warnings)
    if plan.holds:
        yield f"  {plan.holds.text}"
    yield from (f"  Checked: {text}" for text in plan.checked)
    yield from (f"  Not checked: {text}" for text in plan.unchecked)
