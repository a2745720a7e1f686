"""`gridmend reject`: drop a plan."""

from typing import Annotated

import typer

from gridmend.cli import asking
from gridmend.cli.bus_options import DEFAULT_AREA, LOCAL_BROKER, AreaOption, BrokerOption


def reject(
    plan: Annotated[str | None, typer.Argument(metavar="[PLAN]", help="Its ID. By default, the plan in hand.")] = None,
    note: asking.NoteOption = "",
    broker: BrokerOption = LOCAL_BROKER,
    area: AreaOption = DEFAULT_AREA,
    operator: asking.OperatorOption = None,
    wait_s: asking.WaitOption = asking.WAIT_S,
) -> None:
    """Reject a plan. The agent offers no other until the grid, a tag or the mode changes."""
    from gridmend.bus.messages.operator import Reject

    with asking.operator_link(broker, area, wait_s, operator) as link:
        if plan is None and link.status.plan:
            plan = link.status.plan.id
        if plan is None:
            raise asking.refusal("The agent has no plan.")
        link.request(Reject, seen=False, plan=plan, note=note)
