"""What the agent tells whoever listens: its status, notices of what happens, and answers to operators."""

from typing import ClassVar, Literal, TypeAlias

from pydantic import ConfigDict, Field

from gridmend.bus.messages.base import Channel, Message, Name, Record, Text
from gridmend.bus.messages.points import BlindPoint

Mode: TypeAlias = Literal["shadow", "advisory", "auto"]
Phase: TypeAlias = Literal[
    "starting",  # waiting for a snapshot
    "standby",  # another agent holds the area, or may
    "watching",  # nothing to do
    "locating",  # protection has acted; waiting for lockout or for the flags
    "isolating",
    "planning",
    "approval",  # a plan or a step waits for an operator
    "executing",
    "waiting",  # for cold load to decay, before the next step
    "stopped",
    "blocked",  # it cannot act safely; the text says why
]
StepState: TypeAlias = Literal["pending", "approved", "sent", "done", "failed", "dropped"]
TagKind: TypeAlias = Literal["hot_line", "do_not_operate"]
FeederMode: TypeAlias = Literal["off", "help", "advisory", "auto"]
Level: TypeAlias = Literal["info", "warning", "alarm"]
Event: TypeAlias = Literal[
    "ready",
    "trip",
    "reclosed",
    "located",
    "supply",  # a substation lost or regained its supply
    "switching",  # somebody else moved a device
    "isolated",
    "plan",
    "approval",
    "command",
    "confirmed",
    "failure",
    "interlock",
    "overload",
    "estimate",
    "done",
    "repaired",
    "operator",
    "lease",
    "link",
    "journal",
]


class Predicted(Record):
    """The AC power flow just after a step."""

    served_kw: float
    restored_kw: float
    cold_kw: float
    v_min_pu: float
    v_max_pu: float
    max_loading: float
    most_loaded: Text
    feeder_kw: dict[Name, float]
    restored_customers: int | None = None


class PlannedStep(Record):
    at_s: float = Field(description="When it was sent, or else when it is now due.")
    action: Literal["open", "close", "start", "stop", "set", "release"]
    device: Name
    value: int | None = None
    purpose: Name = Field(description="isolate, prepare, transfer, restore, shed, normal or rollback")
    state: StepState = "pending"
    predicted: Predicted | None = Field(default=None, description="None for a step that needed no solver.")


class Remedy(Record):
    """Something that would let load come back, in a form that a page can turn into the name of its own button."""

    action: Name = Field(
        description="The kind of request to send: clear, untag, uninhibit, feeder_mode, mode or approve. "
        "Or `field`, for what only the field or the case file can change."
    )
    device: Name | None = Field(default=None, description="The section, device, feeder or plan to name in it.")
    holder: Name | None = Field(default=None, description="Whose tag, for `untag`.")
    text: Text = Field(description="The same for the command line, as words that follow 'To release it:'.")


class LeftOut(Record):
    """A dead part of the grid: its load, and why that is out."""

    kw: float
    sections: tuple[Name, ...]
    cause: Name
    limit: Text = ""
    element: Text = ""
    text: Text = Field(description="The load and the reason, as sentences.")
    customers: int | None = None
    priority_loads: tuple[Name, ...] = Field(default=(), description="Those with a weight over 1, heaviest first.")
    why: Text = Field(default="", description="The reason alone.")
    remedies: tuple[Remedy, ...] = Field(default=(), description="All of these are needed.")


class WaivedLimit(Record):
    kind: Literal["loading", "low voltage", "high voltage"]
    element: Name = Field(description="Where it is exceeded most.")
    sections: tuple[Name, ...] = Field(description="Where it may be exceeded, while cold load lasts.")
    bound: float = Field(description="How far: a share of the rating, or a voltage in per unit.")
    limit: float = Field(description="What holds otherwise.")


class PastLimit(Record):
    """The limit that a plan exceeds. Such a plan is carried out only on an approval that names the element."""

    limit: Name = Field(description="Its kind, such as `loading`.")
    element: Name = Field(description="If the plan must exceed several limits, their elements, joined by commas.")
    text: Text = Field(description="How far the plan exceeds it.")
    each: tuple[WaivedLimit, ...] = ()


class HoldsUntil(Record):
    """Until when a plan's final configuration keeps the limits, as the load changes."""

    until_s: float
    until: Text = Field(description="The same as a time of day, if that is known.")
    limit: Text = Field(description="The kind of limit that ends it. Empty if none does as far ahead as was looked.")
    element: Text
    text: Text


class PlanView(Record):
    id: Name
    goal: Literal["isolate", "restore", "relieve", "normal", "rollback"]
    made_s: float
    steps: tuple[PlannedStep, ...]
    outage_kw: float = 0.0
    restored_kw: float = Field(default=0.0, description="Once the last step is done.")
    blinked_kw: float = 0.0
    unserved: tuple[LeftOut, ...] = ()
    settled: Predicted | None = Field(default=None, description="Once all cold load has decayed.")
    holds: HoldsUntil | None = Field(default=None, description="None if nothing is known of the load ahead.")
    checked: tuple[Text, ...] = Field(default=(), description="The limits that the AC check covers.")
    unchecked: tuple[Text, ...] = Field(default=(), description="The limits that the AC check leaves out.")
    gap: float = Field(default=0.0, description="The share of the reachable weighted load that stays out.")
    timed_out: bool = False
    plan_s: float = Field(default=0.0, description="The wall time that planning took.")
    approved_by: Name | None = None
    outage_customers: int | None = None
    restored_customers: int | None = None
    blinked_customers: int | None = None
    warnings: tuple[Text, ...] = Field(default=(), description="What it overloads, though that breaks no rule.")
    past_limit: PastLimit | None = None
    question: Text = Field(
        default="", description="A doubt that only an operator can settle. To approve is to say yes."
    )


class Awaiting(Record):
    """The step that cannot go until an operator approves it, or its whole plan."""

    plan: Name
    step: int = Field(description="An index into the plan's steps, from 0.")


class TagView(Record):
    device: Name
    tag: TagKind
    operator: Name
    since_s: float
    note: Text = ""
    sections: tuple[Name, ...] = Field(default=(), description="Those that it bars from being energized.")
    id: Name | None = Field(default=None, description="Of the request that placed it.")


class Block(Record):
    """Something that holds the agent back on a feeder or in the whole area, beside an operator's tags and stops."""

    kind: Literal["inhibit", "hot_line", "mode", "auto_limit"]
    device: Name | None = Field(default=None, description="It covers what this feeds. Without one, the whole area.")
    mode: FeederMode | None = None
    for_s: float | None = Field(default=None, description="How long after a fault `auto` lasts.")
    operator: Name = Field(description="Who asked, or `the field` for a point.")
    note: Text = ""
    id: Name | None = Field(default=None, description="Of the request that placed it.")
    sections: tuple[Name, ...] = Field(default=(), description="For a hot-line tag, those that it bars.")
    text: Text = Field(default="", description="All of this, as a sentence.")


class DeadSection(Record):
    """A section that is dead, or is to be switched off."""

    section: Name
    kw: float = Field(description="Its normal load.")
    why: Text = Field(description="What keeps it dead, or else the evidence that it is sound.")
    release: Text = Field(description="What would let the agent energize it. Empty if it may already.")
    customers: int | None = None
    remedies: tuple[Remedy, ...] = Field(default=(), description="The same as `release`, one by one.")
    state: Name | None = Field(default=None, description="sound, awaited, unproven, suspect, on trial or held.")


class AgentStatus(Message):
    """All that the agent knows and intends. Sent on each change, on request and as a heartbeat."""

    model_config = ConfigDict(title="Status")
    kind: Literal["status"] = "status"
    channel: ClassVar[Channel] = Channel.AGENT

    mode: Mode
    stopped: bool = False
    phase: Phase
    text: Text = Field(default="", description="The phase, as a sentence.")
    in_charge: bool = Field(default=False, description="Whether this agent holds the area's lease.")
    suspect: tuple[Name, ...] = Field(default=(), description="Sections, and `both_ends` lines, that may be faulted.")
    dead: tuple[DeadSection, ...] = Field(default=(), description="Up to 200, those that are held dead first.")
    out: tuple[LeftOut, ...] = Field(default=(), description="All load that is out just now, by why. Up to 200 parts.")
    blown_fuses: tuple[Name, ...] = Field(default=(), description="The lines whose fuses it takes to be open.")
    tags: tuple[TagView, ...] = ()
    blocks: tuple[Block, ...] = Field(default=(), description="Inhibits, the field's tags, and limits on the mode.")
    outlook: Text = Field(default="", description="A limit that the present configuration will exceed within an hour.")
    problems: tuple[Text, ...] = Field(default=(), description="Why it could not act on a fault. Empty if it could.")
    blind: tuple[BlindPoint, ...] = Field(default=(), description="Up to 100 of the points that have no good value.")
    blind_count: int = 0
    revision: int | None = Field(default=None, description="Of its memory. It grows with each decision in the area.")
    unavailable: dict[Name, Text] = Field(default={}, description="Devices that it will not command, and why.")
    manual: tuple[Name, ...] = Field(default=(), description="Of those, the ones that somebody else has switched.")
    never_close: tuple[Name, ...] = Field(default=(), description="Of those, the ones that were closed onto a fault.")
    commanding: Name | None = Field(default=None, description="The device whose command is in flight.")
    plan: PlanView | None = Field(default=None, description="The plan in hand, or the last one.")
    awaiting: Awaiting | None = None
    outage_kw: float = Field(default=0.0, description="The normal kW of all load that this event has interrupted.")
    restored_kw: float = 0.0
    served_kw: float = 0.0
    outage_customers: int | None = None
    restored_customers: int | None = None
    served_customers: int | None = None
    gave_up: bool = Field(
        default=False, description="A plan was rejected or has failed. To set the same mode again asks for another."
    )
    cold_kw: dict[Name, float] = Field(default={}, description="Estimated cold load, by feeder head or generator.")
    counters: dict[Name, int] = Field(default={}, description="Since this session began.")
    timings_s: dict[Name, float] = Field(default={}, description="The latest of each: plan, confirm, restore.")


class Notice(Message):
    """One line of the event log."""

    kind: Literal["notice"] = "notice"
    channel: ClassVar[Channel] = Channel.AGENT

    level: Level = "info"
    event: Event
    text: Text
    device: Name | None = None


class Answer(Message):
    """What became of an operator's request."""

    kind: Literal["answer"] = "answer"
    channel: ClassVar[Channel] = Channel.AGENT

    request: Name = Field(description="The request's id.")
    accepted: bool
    text: Text


class Handover(Message):
    """What an agent remembers, for the one that may take over from it. It is sent only while there are two."""

    kind: Literal["handover"] = "handover"
    channel: ClassVar[Channel] = Channel.AGENT

    memory: str = Field(description="As the journal stores it. It has a version of its own.")
    field_session: Name | None
    field_offset_s: float = Field(description="How far the field's clock is ahead of the sender's.")


class StatusRequest(Message):
    kind: Literal["status_request"] = "status_request"
    channel: ClassVar[Channel] = Channel.REQUEST
