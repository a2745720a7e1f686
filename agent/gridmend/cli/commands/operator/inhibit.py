"""`gridmend inhibit`: keep the agent out while load is being shed."""

from typing import Annotated

import typer

from gridmend.cli import asking
from gridmend.cli.bus_options import DEFAULT_AREA, LOCAL_BROKER, AreaOption, BrokerOption


def inhibit(
    feeder: asking.FeederOption = None,
    lift: Annotated[bool, typer.Option("--lift", help="Lift it. Load that was shed stays off.")] = False,
    note: asking.NoteOption = "",
    broker: BrokerOption = LOCAL_BROKER,
    area: AreaOption = DEFAULT_AREA,
    operator: asking.OperatorOption = None,
    wait_s: asking.WaitOption = asking.WAIT_S,
) -> None:
    """Inhibit restoration in the area or on one feeder. What trips there with no fault flag counts as shed."""
    from gridmend.bus.messages.operator import Inhibit, Uninhibit

    with asking.operator_link(broker, area, wait_s, operator) as link:
        if lift:
            link.request(Uninhibit, feeder=feeder)
        else:
            link.request(Inhibit, seen=False, feeder=feeder, note=note)
