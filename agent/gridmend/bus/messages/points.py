"""The points of a point map: those that the agent cannot see, and all of them for commissioning."""

from typing import ClassVar, Literal

from pydantic import Field

from gridmend.bus.messages.base import Channel, Message, Name, Record, Text
from gridmend.bus.messages.field import Quality

MOST_NAMED = 100


class BlindPoint(Record):
    """A mapped point that has no good value."""

    device: Text = Field(description="Empty for a point of the whole field.")
    quantity: Name
    address: Text
    cause: Text

    def __str__(self) -> str:
        return f"{self.device or 'the field'} {self.quantity} at {self.address}: {self.cause}"


class BlindPoints(Message):
    """From the point map to the controller, whenever the list changes. It is in the journal, and not on the bus."""

    channel: ClassVar[Channel] = Channel.TELEMETRY
    kind: Literal["blind_points"] = "blind_points"

    count: int
    points: tuple[BlindPoint, ...] = Field(description=f"The first {MOST_NAMED}, with positions first.")


class PointView(Record):
    device: Text
    quantity: Name
    address: Text
    payload: Text | None = Field(description="The start of the last one.")
    value: bool | float | Text | None = Field(description="In Gridmend's terms: after scale, sign and inversion.")
    quality: Quality
    age_s: float | None = Field(description="Since it last arrived.")
    remark: Text = Field(default="", description="Why it is not good, or a likely mistake in its row of the map.")


class PointsRequest(Message):
    channel: ClassVar[Channel] = Channel.REQUEST
    kind: Literal["points_request"] = "points_request"

    first: int = Field(default=0, ge=0, description="The index of the first point that is wanted.")


class PointList(Message):
    """A page of the map's inputs, in answer to a `points_request`."""

    channel: ClassVar[Channel] = Channel.AGENT
    kind: Literal["point_list"] = "point_list"

    first: int
    total: int = Field(description="0 if the agent has no point map.")
    points: tuple[PointView, ...]
