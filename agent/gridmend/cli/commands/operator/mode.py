"""`gridmend mode`: how much the agent may do."""

from typing import Annotated

import typer

from gridmend.cli import asking
from gridmend.cli.bus_options import DEFAULT_AREA, LOCAL_BROKER, AreaOption, BrokerOption, Mode


def mode(
    mode: Annotated[Mode, typer.Argument(case_sensitive=False, help="The new mode.", show_default=False)],
    broker: BrokerOption = LOCAL_BROKER,
    area: AreaOption = DEFAULT_AREA,
    operator: asking.OperatorOption = None,
    wait_s: asking.WaitOption = asking.WAIT_S,
) -> None:
    """Set the agent's mode: shadow sends nothing, advisory waits for approval, and auto acts."""
    from gridmend.bus.messages.operator import SetMode

    with asking.operator_link(broker, area, wait_s, operator) as link:
        link.request(SetMode, mode=mode.value)
