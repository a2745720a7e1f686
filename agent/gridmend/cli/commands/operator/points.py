"""`gridmend points`: the commissioning view of a point map."""

import json
from typing import TYPE_CHECKING, Annotated

import typer

from gridmend.cli import asking
from gridmend.cli.bus_options import DEFAULT_AREA, LOCAL_BROKER, AreaOption, BrokerOption
from gridmend.errors import printable

if TYPE_CHECKING:
    from gridmend.bus.messages.points import PointList, PointView

PAYLOAD_CHARS = 60


def points(
    doubtful: Annotated[bool, typer.Option("--doubtful", help="List only the points that have a remark.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    broker: BrokerOption = LOCAL_BROKER,
    area: AreaOption = DEFAULT_AREA,
    wait_s: asking.WaitOption = asking.WAIT_S,
) -> None:
    """List each mapped point as the agent has it: payload, value, quality, age, and any likely mistake."""
    views: list[PointView] = []
    with asking.operator_link(broker, area, wait_s) as link:
        session, total = link.status.session, 1
        while len(views) < total:
            page = _page(link, session, len(views))
            views, total = [*views, *page.points], page.total
    if not views:
        raise asking.refusal("The agent has no point map. Start it with --points FILE.")
    remarked = [view for view in views if view.remark]
    shown = remarked if doubtful else views
    if as_json:
        print(json.dumps({"version": 1, "points": [view.model_dump(mode="json") for view in shown]}))
        return
    print(*map(printable, _table(shown)), sep="\n")
    print(f"{len(views):,} points, {len(remarked):,} with a remark.")


def _page(link: asking.OperatorLink, session: str, first: int) -> "PointList":
    from gridmend.bus.messages.points import PointList, PointsRequest

    request = PointsRequest(**link.client.header(), first=first)
    return link.exchange(request, PointList, "agent", lambda page: (page.session, page.first) == (session, first))


def _table(views: "list[PointView]") -> list[str]:
    rows = [("Device", "Quantity", "Address", "Value", "Quality", "Age, s", "Last payload"), *map(_cells, views)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for cells, remark in zip(rows, ("", *(view.remark for view in views)), strict=True):
        lines.append("  ".join(cell.ljust(width) for cell, width in zip(cells, widths, strict=True)).rstrip())
        lines += [f"    ^ {remark}"] if remark else []
    return lines


def _cells(view: "PointView") -> tuple[str, ...]:
    value = f"{view.value:.6g}" if isinstance(view.value, float) else ""
    if isinstance(view.value, bool):
        value = "on" if view.value else "off"
    age = "never" if view.age_s is None else f"{view.age_s:.1f}"
    payload = " ".join((view.payload or "").split())[:PAYLOAD_CHARS]
    return view.device or "-", view.quantity, view.address, value or str(view.value or "-"), view.quality, age, payload
