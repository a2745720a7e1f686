"""`gridmend inject`: make something happen in a running simulator."""

import secrets
from enum import StrEnum
from typing import Annotated

import typer

from gridmend.cli import asking
from gridmend.cli.bus_options import DEFAULT_AREA, LOCAL_BROKER, AreaOption, BrokerOption
from gridmend.errors import InputError, printable


class Action(StrEnum):
    FAULT = "fault"
    REPAIR = "repair"
    TRIP = "trip"
    OPEN = "open"
    CLOSE = "close"
    LOCAL = "local"
    REMOTE = "remote"


def inject(
    action: Annotated[Action, typer.Argument(case_sensitive=False, help="What happens.", show_default=False)],
    device: asking.DeviceArgument,
    broker: BrokerOption = LOCAL_BROKER,
    area: AreaOption = DEFAULT_AREA,
    wait_s: asking.WaitOption = asking.WAIT_S,
) -> None:
    """Fault or repair a line in a running simulator, or operate one of its devices by hand."""
    from gridmend.bus.messages.field import Injection, InjectionResult

    identity = secrets.token_hex(8)
    with asking.operator_link(broker, area, wait_s) as link:
        injection = link.compose(Injection, injection_id=identity, action=action.value, device=device)
        result = link.exchange(injection, InjectionResult, "simulator", lambda each: each.injection_id == identity)
    if not result.accepted:
        raise InputError(result.text)
    print(printable(f"Injected: {action} {device}."))
