"""What an operator asks of the agent. Each request gets an `Answer`, and a repeat changes nothing.

A request that holds the agent back (stop, tag, reject, a mode that does less) is always obeyed. One that lets it do
more must name the status that the operator saw, so that a late or retained copy cannot undo a newer decision.
"""

from typing import ClassVar, Literal, Self, TypeAlias

from pydantic import Field

from gridmend.bus.messages.agent import AgentStatus, FeederMode, Mode, TagKind
from gridmend.bus.messages.base import Channel, Message, Name, Record, Text


class Seen(Record):
    """The status on which a request rests. It is on the agent's clock, so the operator's own does not matter."""

    session: Name
    sequence: int = Field(ge=0, lt=2**53)
    expires_s: float = Field(description="The agent refuses the request after this time.")

    @classmethod
    def of(cls, status: AgentStatus, valid_s: float = 120.0) -> Self:
        return cls(session=status.session, sequence=status.sequence, expires_s=status.time_s + valid_s)


class Signed(Record):
    id: Name = Field(description="Unique to this request.")
    operator: Name = Field(description="Who asks. The journal records it.")
    seen: Seen | None = None


class SetMode(Signed, Message):
    """Set the mode. This also lifts a stop."""

    kind: Literal["mode"] = "mode"
    channel: ClassVar[Channel] = Channel.OPERATOR

    mode: Mode


class Stop(Signed, Message):
    """Send nothing more until an operator sets a mode."""

    kind: Literal["stop"] = "stop"
    channel: ClassVar[Channel] = Channel.OPERATOR


class Approve(Signed, Message):
    kind: Literal["approve"] = "approve"
    channel: ClassVar[Channel] = Channel.OPERATOR

    plan: Name
    step: int | None = Field(default=None, ge=0, description="An index from 0. Without it, the whole plan.")
    past_limit: Name | None = Field(default=None, description="The element whose limit the plan exceeds, if it does.")


class Reject(Signed, Message):
    """Drop a plan. The agent offers no other until the grid, a tag or the mode changes."""

    kind: Literal["reject"] = "reject"
    channel: ClassVar[Channel] = Channel.OPERATOR

    plan: Name
    note: Text = ""


class Tag(Signed, Message):
    """`do_not_operate` bars commands to a device. `hot_line` bars energizing the sections that a device touches."""

    kind: Literal["tag"] = "tag"
    channel: ClassVar[Channel] = Channel.OPERATOR

    device: Name
    tag: TagKind
    note: Text = ""


class Untag(Signed, Message):
    kind: Literal["untag"] = "untag"
    channel: ClassVar[Channel] = Channel.OPERATOR

    device: Name
    tag: TagKind | None = Field(default=None, description="Without it, both kinds.")
    holder: Name | None = Field(
        default=None, description="Whose tag. By default the operator's own, or that of the device's only holder."
    )
    tag_id: Name | None = Field(default=None, description="Only this one of the holder's tags.")


class Clear(Signed, Message):
    """Say that a line's section is repaired or was found sound, or that a switch or other device works again."""

    kind: Literal["clear"] = "clear"
    channel: ClassVar[Channel] = Channel.OPERATOR

    device: Name


class Inhibit(Signed, Message):
    """Switch nothing on a feeder, and put no load on it. What trips there with no fault flag is taken to be shed."""

    kind: Literal["inhibit"] = "inhibit"
    channel: ClassVar[Channel] = Channel.OPERATOR

    feeder: Name | None = Field(default=None, description="Its head, or a source. Without it, the whole area.")
    note: Text = ""


class Uninhibit(Signed, Message):
    """Lift the operators' inhibits of a feeder, or those of the area. Load that was shed stays off."""

    kind: Literal["uninhibit"] = "uninhibit"
    channel: ClassVar[Channel] = Channel.OPERATOR

    feeder: Name | None = None


class SetFeederMode(Signed, Message):
    """Let the agent do less on one feeder than the area's mode allows. `auto` lifts that."""

    kind: Literal["feeder_mode"] = "feeder_mode"
    channel: ClassVar[Channel] = Channel.OPERATOR

    feeder: Name = Field(description="Its head, or a source.")
    mode: FeederMode


class LimitAuto(Signed, Message):
    """Have `auto` fall back to `advisory` this long after a fault."""

    kind: Literal["auto_limit"] = "auto_limit"
    channel: ClassVar[Channel] = Channel.OPERATOR

    for_s: float | None = Field(default=None, ge=0, le=1e9, description="Without it, only the agent's own limit holds.")


BlockRequest: TypeAlias = Inhibit | Uninhibit | SetFeederMode | LimitAuto
OperatorRequest: TypeAlias = SetMode | Stop | Approve | Reject | Tag | Untag | Clear | BlockRequest
