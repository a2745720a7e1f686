"""`gridmend untag`: take a tag off."""

from typing import Annotated

import typer

from gridmend.cli import asking
from gridmend.cli.bus_options import DEFAULT_AREA, LOCAL_BROKER, AreaOption, BrokerOption
from gridmend.cli.commands.operator.tag import TagKind


def untag(
    device: asking.DeviceArgument,
    kind: Annotated[TagKind | None, typer.Option(case_sensitive=False, help="Remove only this kind of tag.")] = None,
    holder: Annotated[
        str | None, typer.Option(metavar="NAME", help="Lift this holder's tag, and not your own.", show_default=False)
    ] = None,
    note: Annotated[
        str | None, typer.Option(metavar="TEXT", help="Remove only the tag with this note.", show_default=False)
    ] = None,
    broker: BrokerOption = LOCAL_BROKER,
    area: AreaOption = DEFAULT_AREA,
    operator: asking.OperatorOption = None,
    wait_s: asking.WaitOption = asking.WAIT_S,
) -> None:
    """Remove your tags from a device, or those of its only holder."""
    from gridmend.bus.messages.operator import Untag

    with asking.operator_link(broker, area, wait_s, operator) as link:
        tag_id = None
        if note is not None:
            noted = [tag for tag in link.status.tags if tag.device.lower() == device.lower() and tag.note == note]
            if not noted:
                raise asking.refusal(f'{device} has no tag with the note "{note}".')
            theirs = (
                tag for tag in noted if tag.operator.casefold() == (holder or link.client.author.sender).casefold()
            )
            tag_id = next(theirs, noted[0]).id
        link.request(Untag, device=device, tag=kind.name.lower() if kind else None, holder=holder, tag_id=tag_id)
