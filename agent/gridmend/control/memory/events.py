"""The recent part of the sequence of events, and the last value of each point."""

from typing import Literal, TypeAlias

from pydantic import BaseModel

from gridmend.control.memory import STORED
from gridmend.grid.device_kinds import Position

EventPoint: TypeAlias = Literal[
    "position",
    "lockout",
    "reclosing",
    "fault_flag",
    "fault_reverse",
    "fault_a",
    "local",
    "hot_line",
    "inhibit",
    "quality",  # of the position
    "flag_quality",
    "lost_events",  # a gap in one device's own record
    "gap",  # in all that the field has said
]


class Event(BaseModel):
    """One change of one point. Its times are on the agent's clock, but for the two that say otherwise."""

    model_config = STORED

    device: str  # empty for a gap of the whole field
    point: EventPoint
    value: Position | float | str
    at_s: float  # when it happened, at the earliest
    heard_s: float
    in_a_gap: bool = False  # it happened at some time from `at_s` to `heard_s`
    field_s: float | None = None  # its time on the field's clock, if the field gave one
    stamp_s: float | None = None  # on the device's own clock
    was_buffered: bool = False  # it waited in an RTU, whose clock alone vouches for its time
    is_read: bool = False  # the states of the devices and sections follow it
    explained_s: float | None = None  # for the rise of a flag: when the trip that raised it began

    @property
    def latest_s(self) -> float:
        return self.heard_s if self.in_a_gap else self.at_s

    def seconds_since(self, earlier: "Event") -> float:
        """At most. Of two events of one device that waited in its buffer, its own clock tells."""
        if (self.in_a_gap or earlier.in_a_gap) and self.stamp_s is not None and earlier.stamp_s is not None:
            return abs(self.stamp_s - earlier.stamp_s)
        return self.latest_s - earlier.at_s


class EventLog(BaseModel):
    model_config = STORED

    heard_s: float | None = None  # up to when the agent had heard the field. None before its first snapshot
    events: dict[str, list[Event]] = {}  # by device, in order
    positions: dict[str, Position] = {}  # of the devices that are not as in the model
    values: dict[str, dict[str, bool | float | str]] = {}  # of the other points, by point and then device
    stamps: dict[str, dict[str, float]] = {}  # the field's last time for each, in the same form
    session: str | None = None  # of the field that gave those times
