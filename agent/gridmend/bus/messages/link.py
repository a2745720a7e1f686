"""What the processes say about themselves: whether they are there, and what time it is."""

from typing import ClassVar, Literal, Self, TypeAlias

from pydantic import Field

from gridmend.bus.messages.base import Channel, Message, Name

Role: TypeAlias = Literal["agent", "field"]

PROBE_ID = "anyone-there"  # of the snapshot request that an agent repeats until it first hears a field


class Presence(Message):
    """A process has joined or left. The broker sends it as a last will, so its sequence and time are always 0."""

    channel: ClassVar[Channel] = Channel.PRESENCE

    kind: Literal["presence"] = "presence"
    role: Role
    online: bool

    @classmethod
    def of(cls, role: Role, session: str, online: bool = True) -> Self:
        return cls(sender=role, session=session, sequence=0, time_s=0, role=role, online=online)

    @property
    def subtopic(self) -> str:
        return f"{self.channel}/{self.role}"


class Tick(Message):
    """The simulator has sent all that it has for `time_s`. A repeat has the same sequence number."""

    channel: ClassVar[Channel] = Channel.CLOCK

    kind: Literal["tick"] = "tick"
    speed: float | None = Field(
        default=None, gt=0, le=1e6, description="Simulated seconds per second. Absent if time waits for the agent."
    )


class Tock(Message):
    """The agent has sent all that it has in answer to a tick."""

    channel: ClassVar[Channel] = Channel.CLOCK

    kind: Literal["tock"] = "tock"
    tick: int = Field(ge=0, description="The sequence number of that tick.")
    tick_session: Name = Field(description="And its session.")
    wake_s: float | None = Field(description="The simulator's time at which the agent next needs a tick.")
    idle: bool = Field(description="The agent has nothing left to do.")
