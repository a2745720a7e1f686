"""`gridmend approve`: let the agent carry out a plan."""

from typing import Annotated

import typer

from gridmend.cli import asking
from gridmend.cli.bus_options import DEFAULT_AREA, LOCAL_BROKER, AreaOption, BrokerOption


def approve(
    plan: Annotated[str, typer.Argument(metavar="PLAN", help='Its ID, as "gridmend status" shows it.')],
    step: Annotated[int | None, typer.Option(min=1, help="Approve only the step with this number.")] = None,
    past_limit: Annotated[
        str | None,
        typer.Option(metavar="ELEMENT", help="Needed for a plan that exceeds a limit: the element that it names."),
    ] = None,
    broker: BrokerOption = LOCAL_BROKER,
    area: AreaOption = DEFAULT_AREA,
    operator: asking.OperatorOption = None,
    wait_s: asking.WaitOption = asking.WAIT_S,
) -> None:
    """Approve the plan that waits, or one step of it. The approval lapses if the grid changes."""
    from gridmend.bus.messages.operator import Approve

    with asking.operator_link(broker, area, wait_s, operator) as link:
        link.request(Approve, plan=plan, step=None if step is None else step - 1, past_limit=past_limit)
