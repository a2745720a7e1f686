"""What the field says, and what it is told.

A field must report switch positions, lockouts, fault flags and the flow at each feeder head. All else is optional.
"""

from collections.abc import Iterable
from typing import Annotated, ClassVar, Literal, Self, TypeAlias, get_args

from pydantic import Field, model_validator

from gridmend.bus.messages.base import Channel, Message, Name, Record, Text

Quality: TypeAlias = Literal["good", "stale", "bad"]
CommandAction: TypeAlias = Literal["open", "close", "start", "stop", "set", "release"]
Outcome: TypeAlias = Literal["accepted", "done", "failed", "refused"]
Refusal: TypeAlias = Literal["expired", "fenced", "restarted", "local", "locked", "busy", "invalid"]

Seconds = Annotated[float, Field(ge=-1e12, le=1e12)]
Analog = Annotated[float, Field(ge=-1e9, le=1e9)]
ByPhase = Annotated[tuple[Analog, ...], Field(max_length=3)]
Fence = Annotated[int, Field(ge=0, lt=2**53)]
Tap = Annotated[int, Field(ge=-128, le=128)]
MOST_POLLED = 1000


def worst_of(qualities: Iterable[Quality]) -> Quality:
    return max(qualities, key=get_args(Quality).index, default="bad")


class Status(Record):
    """A device's status points. One that is left out has not changed, or is not telemetered."""

    closed: bool | None = Field(
        default=None,
        description="A switch, load switch or capacitor is closed, a generator forms an island, a source has supply.",
    )
    moving: bool | None = Field(default=None, description="On its way to the other position.")
    lockout: bool | None = Field(default=None, description="Protection opened it for good. Closing it resets this.")
    reclosing: bool | None = Field(default=None, description="Protection opened it and will close it again.")
    fault_flag: bool | None = Field(default=None, description="Fault current passed through it.")
    fault_reverse: bool | None = Field(
        default=None, description="The current that raised `fault_flag` went from its second bus to its first."
    )
    local: bool | None = Field(default=None, description="Its selector is on local, so it obeys no command.")
    tap: Tap | None = Field(default=None, description="A regulator's position.")
    held: bool | None = Field(default=None, description="A command overrides a regulator's or capacitor's control.")
    group: Tap | None = Field(default=None, description="A relay's active setting group, from 1.")
    hot_line: bool | None = Field(default=None, description="A switch's own hot-line tag is on.")
    inhibit: bool | None = Field(default=None, description="Restoration is inhibited behind this switch or source.")
    stamp_s: Seconds | None = Field(default=None, description="The device's own timestamp of `closed`, as it gave it.")
    flag_stamp_s: Seconds | None = Field(default=None, description="The same for `fault_flag`.")
    keeps_events: bool | None = Field(
        default=None, description="Changes of `closed` wait in a buffer while nobody listens, and come as `events`."
    )
    quality: Quality = Field(
        default="good", description="Of `closed`, `tap` and `group`, which are otherwise the last known."
    )
    flag_quality: Quality = Field(default="good", description="Of `fault_flag`.")
    changed_at_s: Seconds | None = Field(default=None, description="When `closed` last changed.")
    flag_rose_s: Seconds | None = Field(
        default=None, description="When `fault_flag` last rose, even if it is down now."
    )
    flag_read_s: Seconds | None = Field(default=None, description="When `fault_flag` was read, if before this message.")


class Measurement(Record):
    """The analog points of a switch, source or generator. One that is left out has not changed, or is not measured."""

    kw: Analog | None = Field(default=None, description="Into a switch at its first bus, or out of a source.")
    kvar: Analog | None = None
    amps: ByPhase | None = None
    v_pu: ByPhase | None = Field(default=None, description="At a switch's first bus, or at a source's bus.")
    far_v_pu: ByPhase | None = Field(default=None, description="At a switch's second bus.")
    fault_a: Analog | None = Field(default=None, description="The current of the last fault that its relay saw.")
    quality: Quality = "good"


class PointEvent(Record):
    """One change of a status point, for a field that sends several changes in one message."""

    device: Name
    point: Literal["closed", "lockout", "reclosing", "fault_flag", "fault_reverse", "lost_events"] = Field(
        description="`lost_events` is a gap: the device has restarted, or its buffer has overflowed."
    )
    value: bool = True
    at_s: Seconds | None = Field(default=None, description="When it happened, on the clock of `time_s`, if known.")
    stamp_s: Seconds | None = Field(default=None, description="The device's own timestamp, however wrong its clock.")
    was_buffered: bool = Field(default=False, description="It waited unheard, so `at_s` rests on that clock alone.")


class LoadReadings(Record):
    """Load meters, in columns because there are thousands. A column is empty or has one value for each name."""

    names: tuple[Name, ...] = ()
    kw: tuple[Analog, ...] = ()
    kvar: tuple[Analog, ...] = ()
    amps: tuple[Analog, ...] = Field(default=(), description="In the most loaded phase.")
    v_pu: tuple[Analog, ...] = Field(default=(), description="Of the lowest phase.")

    @model_validator(mode="after")
    def _columns_line_up(self) -> Self:
        if any(column and len(column) != len(self.names) for column in (self.kw, self.kvar, self.amps, self.v_pu)):
            raise ValueError("each column must be empty or as long as names")
        return self


class Telemetry(Message):
    """Points as they stood at `time_s`. With none, it only says that the field is alive and nothing has changed."""

    channel: ClassVar[Channel] = Channel.TELEMETRY
    kind: Literal["telemetry"] = "telemetry"

    scope: Literal["changes", "snapshot", "poll"] = Field(
        default="changes", description="A snapshot has every device, and a poll those that were asked for."
    )
    request_id: Name | None = Field(default=None, description="Of the request that this answers.")
    events: tuple[PointEvent, ...] = Field(default=(), description="The changes that led to `status`, in order.")
    status: dict[Name, Status] = Field(default={}, description="By device.")
    measurements: dict[Name, Measurement] = Field(default={}, description="By device.")
    loads: LoadReadings | None = None
    fence: Fence | None = Field(default=None, description="The highest token seen. Left out if the field checks none.")
    holder: Name | None = Field(default=None, description="The session of the agent that the field obeys.")
    simulated: bool = Field(default=False, description="The field takes injections.")
    time_of_day: Name | None = Field(
        default=None, description="At a `time_s` of 0, such as 17:30, if that is not Unix time."
    )


class SnapshotRequest(Message):
    """Asks for every point, or polls some devices."""

    channel: ClassVar[Channel] = Channel.REQUEST
    kind: Literal["snapshot_request"] = "snapshot_request"

    request_id: Name
    devices: tuple[Name, ...] = Field(default=(), max_length=MOST_POLLED, description="Empty for a full snapshot.")
    loads: bool = Field(default=True, description="Whether a full snapshot should hold the load meters.")


class Claim(Message):
    """Asks the field to obey this agent alone. The next telemetry names the holder.

    The field grants a token above the highest that it has seen, so of two agents with one token the first wins.
    """

    channel: ClassVar[Channel] = Channel.COMMAND
    kind: Literal["claim"] = "claim"

    fence: Fence


class Command(Message):
    """One operation of one device."""

    channel: ClassVar[Channel] = Channel.COMMAND
    kind: Literal["command"] = "command"

    command_id: Name = Field(description="The field acts on an ID once, and answers a repeat with the last result.")
    device: Name
    action: CommandAction
    value: Tap | None = Field(default=None, description="The tap or the setting group, for `set`.")
    expires_s: Seconds = Field(description="On the field's clock. The field refuses a command that arrives later.")
    fence: Fence = Field(default=0, description="Above 0, it is a claim too. Refused if another agent holds the field.")
    field_session: Name | None = Field(default=None, description="If given, a field in another session refuses it.")

    @model_validator(mode="after")
    def _only_set_has_a_value(self) -> Self:
        if (self.action == "set") != (self.value is not None):
            raise ValueError("set needs a value, and no other action takes one")
        return self


class CommandResult(Message):
    """What became of a command. Only telemetry proves a position."""

    channel: ClassVar[Channel] = Channel.TELEMETRY
    kind: Literal["command_result"] = "command_result"

    command_id: Name
    device: Name
    outcome: Outcome = Field(description="`accepted` means under way. The others are final.")
    refusal: Refusal | None = None
    text: Text = ""
    relayed: Literal["plainly", "with its expiry"] | None = Field(
        default=None, description="It was accepted by passing it on to a device that will not say whether it moved."
    )
    repeat: bool = Field(default=False, description="The command had been received before, and nothing moved now.")


class Injection(Message):
    """Makes something happen in a running simulator, as an event of a scenario does."""

    channel: ClassVar[Channel] = Channel.INJECT
    kind: Literal["injection"] = "injection"

    injection_id: Name = Field(description="The simulator acts on an ID once.")
    action: Literal["fault", "repair", "trip", "open", "close", "local", "remote"]
    device: Name


class InjectionResult(Message):
    """The simulator's answer. It does not name the device, because the agent hears it too."""

    channel: ClassVar[Channel] = Channel.TELEMETRY
    kind: Literal["injection_result"] = "injection_result"

    injection_id: Name
    accepted: bool
    text: Text = Field(default="", description="Why not.")


class OutageReport(Message):
    """An outage system or a crew has located a fault, or has repaired it and stands clear."""

    channel: ClassVar[Channel] = Channel.OUTAGE
    kind: Literal["outage_report"] = "outage_report"

    report_id: Name = Field(description="The same for each repeat of one report.")
    action: Literal["fault", "repair"]
    device: Name = Field(description="The line or transformer.")
    at_s: Seconds | None = Field(default=None, description="When it was found or repaired, on the field's clock.")
    is_old: bool = Field(default=False, description="A fault that may be history, and so switches off nothing live.")

    @property
    def happened_s(self) -> float:
        return self.time_s if self.at_s is None else self.at_s
