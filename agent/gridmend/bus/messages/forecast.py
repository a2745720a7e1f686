"""The utility's own forecast of the load."""

from itertools import pairwise
from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, model_validator

from gridmend.bus.messages.base import Channel, Message, Name
from gridmend.bus.messages.field import Seconds

MOST_POINTS = 700  # a week, in quarters of an hour


class LoadForecast(Message):
    """One feeder's load in its normal configuration, before any PV is taken off. It replaces the last one."""

    channel: ClassVar[Channel] = Channel.FORECAST
    kind: Literal["forecast"] = "forecast"

    feeder: Name = Field(description="The switch at its head.")
    at_s: tuple[Seconds, ...] = Field(max_length=MOST_POINTS, description="On the field's clock. Empty to withdraw it.")
    kw: tuple[Annotated[float, Field(ge=0, le=1e9)], ...] = Field(description="One for each time.")

    @model_validator(mode="after")
    def _is_a_curve(self) -> Self:
        if len(self.at_s) != len(self.kw) or any(earlier >= later for earlier, later in pairwise(self.at_s)):
            raise ValueError("at_s must rise, and kw must be as long")
        return self
