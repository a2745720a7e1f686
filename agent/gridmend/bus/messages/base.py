"""What every message has in common."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Annotated, ClassVar, Literal, TypedDict

from pydantic import BaseModel, ConfigDict, Field, StringConstraints

MAX_NAME_CHARS = 200
MAX_TEXT_CHARS = 2000

Name = Annotated[str, StringConstraints(min_length=1, max_length=MAX_NAME_CHARS)]
Text = Annotated[str, StringConstraints(max_length=MAX_TEXT_CHARS)]


class Channel(StrEnum):
    """A part of an area's topics. Each has one kind of publisher, so that a broker can say who may write to it."""

    TELEMETRY = "telemetry"  # from the field: positions, measurements, answers to commands
    COMMAND = "command"  # from the agent to the field
    AGENT = "agent"  # from the agent to whoever listens: status, plans, events
    OPERATOR = "operator"  # from an operator to the agent: mode, approval, tags
    OUTAGE = "outage"  # from an outage system to the agent: located faults
    FORECAST = "forecast"  # from the utility's forecaster to the agent: the load ahead
    REQUEST = "request"  # from anyone, and harmless: send a snapshot or a status
    INJECT = "inject"  # from a tester to the simulator: faults and repairs
    CLOCK = "clock"  # between the simulator's process and the agent's
    PRESENCE = "presence"  # from each process about itself, or from the broker as its last will


class Record(BaseModel):
    """A message or a part of one. Unknown fields are ignored, so that a newer sender can talk to an older reader."""

    model_config = ConfigDict(frozen=True, extra="ignore", allow_inf_nan=False)


class Message(Record):
    """A subclass gives `kind` a literal value of its own and names its `channel`."""

    channel: ClassVar[Channel]

    kind: str
    version: Literal[1] = Field(default=1, description="Changes only if the meaning of a field does.")
    sender: Name = Field(description="Who sent it.")
    session: Name = Field(description="Changes each time that the sender starts.")
    sequence: int = Field(ge=0, lt=2**53, description="Counts the sender's messages within a session.")
    time_s: float = Field(ge=-1e12, le=1e12, description="The sender's clock, in seconds.")

    @property
    def subtopic(self) -> str:
        """Where it travels, below its area."""
        return f"{self.channel}/{self.kind}"


class Header(TypedDict):
    """The fields that an `Author` fills in."""

    sender: str
    session: str
    sequence: int
    time_s: float


@dataclass
class Author:
    """Numbers one sender's messages: `Command(**author.header(now_s), ...)`."""

    sender: str
    session: str
    sequence: int = 0

    def header(self, now_s: float) -> Header:
        self.sequence += 1
        return Header(sender=self.sender, session=self.session, sequence=self.sequence, time_s=now_s)
