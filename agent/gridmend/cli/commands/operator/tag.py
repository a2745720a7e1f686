"""`gridmend tag`: protect a crew or a device."""

from enum import StrEnum
from typing import Annotated

import typer

from gridmend.cli import asking
from gridmend.cli.bus_options import DEFAULT_AREA, LOCAL_BROKER, AreaOption, BrokerOption


class TagKind(StrEnum):
    HOT_LINE = "hot-line"
    DO_NOT_OPERATE = "do-not-operate"


def tag(
    device: asking.DeviceArgument,
    kind: Annotated[TagKind, typer.Option(case_sensitive=False, help="The kind of tag.")] = TagKind.HOT_LINE,
    note: asking.NoteOption = "",
    broker: BrokerOption = LOCAL_BROKER,
    area: AreaOption = DEFAULT_AREA,
    operator: asking.OperatorOption = None,
    wait_s: asking.WaitOption = asking.WAIT_S,
) -> None:
    """Tag a device. hot-line bars energizing its sections, and do-not-operate bars commands to it."""
    from gridmend.bus.messages.operator import Tag

    with asking.operator_link(broker, area, wait_s, operator) as link:
        link.request(Tag, seen=False, device=device, tag=kind.name.lower(), note=note)
