"""`gridmend mode`: how much the agent may do."""

from enum import StrEnum
from typing import Annotated

import typer

from gridmend.cli import asking
from gridmend.cli.bus_options import DEFAULT_AREA, LOCAL_BROKER, AreaOption, BrokerOption
from gridmend.errors import InputError


class AnyMode(StrEnum):
    SHADOW = "shadow"
    ADVISORY = "advisory"
    AUTO = "auto"
    HELP = "help"
    OFF = "off"


def mode(
    mode: Annotated[AnyMode, typer.Argument(case_sensitive=False, help="The new mode.", show_default=False)],
    feeder: asking.FeederOption = None,
    for_s: Annotated[
        float | None,
        typer.Option(
            min=0, metavar="SECONDS", help="Fall back from auto to advisory this long after a fault. inf lifts that."
        ),
    ] = None,
    broker: BrokerOption = LOCAL_BROKER,
    area: AreaOption = DEFAULT_AREA,
    operator: asking.OperatorOption = None,
    wait_s: asking.WaitOption = asking.WAIT_S,
) -> None:
    """Set the agent's mode: shadow sends nothing, advisory waits for approval, and auto acts.

    One feeder may also be off, or only give help to its neighbours.
    """
    from gridmend.bus.messages.operator import LimitAuto, SetFeederMode, SetMode

    if mode in ((AnyMode.SHADOW,) if feeder else (AnyMode.HELP, AnyMode.OFF)):
        raise InputError("shadow is a mode of the whole area. help and off are modes of one --feeder.")
    if for_s is not None and (feeder or mode is not AnyMode.AUTO):
        raise InputError("--for-s goes with auto, for the whole area.")
    with asking.operator_link(broker, area, wait_s, operator) as link:
        if for_s is not None:
            link.request(LimitAuto, for_s=None if for_s == float("inf") else for_s)
        if feeder:
            link.request(SetFeederMode, feeder=feeder, mode=mode.value)
        else:
            link.request(SetMode, mode=mode.value)
