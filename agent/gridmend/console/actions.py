"""What the page may ask for, and the message that each request becomes."""

from typing import Annotated, Literal, TypeAlias

from pydantic import BaseModel, ConfigDict, Field

from gridmend.bus.messages import operator
from gridmend.bus.messages.agent import FeederMode, Mode, TagKind
from gridmend.bus.messages.base import Header, Message, Name, Text
from gridmend.bus.messages.field import Injection
from gridmend.grid.network import Network


class _Action(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    seen: operator.Seen | None = None  # the status that was on the screen, which may be older than the console's


class _Stop(_Action):
    kind: Literal["stop"]


class _SetMode(_Action):
    kind: Literal["mode"]
    mode: Mode


class _Approve(_Action):
    kind: Literal["approve"]
    plan: Name
    step: int | None = Field(default=None, ge=0)
    past_limit: Name | None = None


class _Reject(_Action):
    kind: Literal["reject"]
    plan: Name


class _Tag(_Action):
    kind: Literal["tag"]
    device: Name
    tag: TagKind
    note: Text = ""


class _Untag(_Action):
    kind: Literal["untag"]
    device: Name
    tag: TagKind
    holder: Name | None = None
    tag_id: Name | None = None


class _Clear(_Action):
    kind: Literal["clear"]
    device: Name


class _Inhibit(_Action):
    kind: Literal["inhibit", "uninhibit"]
    feeder: Name | None = None


class _SetFeederMode(_Action):
    kind: Literal["feeder_mode"]
    feeder: Name
    mode: FeederMode


class _Inject(_Action):
    kind: Literal["fault", "repair"]
    device: Name


Action: TypeAlias = Annotated[
    _Stop | _SetMode | _Approve | _Reject | _Tag | _Untag | _Clear | _Inhibit | _SetFeederMode | _Inject,
    Field(discriminator="kind"),
]
_REQUESTS: dict[str, type[Message]] = {
    "stop": operator.Stop,
    "mode": operator.SetMode,
    "approve": operator.Approve,
    "reject": operator.Reject,
    "tag": operator.Tag,
    "untag": operator.Untag,
    "clear": operator.Clear,
    "inhibit": operator.Inhibit,
    "uninhibit": operator.Uninhibit,
    "feeder_mode": operator.SetFeederMode,
}


def message_for(action: Action, network: Network, header: Header, request_id: str) -> Message:
    """Raises `InputError` for a device that the network does not have."""
    fields = action.model_dump()
    is_section = isinstance(action, _Clear) and any(section.name == action.device for section in network.sections)
    if "device" in fields and not is_section:
        fields["device"] = network.device(fields["device"], "Refused")
    if isinstance(action, _Inject):
        return Injection(**header, injection_id=request_id, action=action.kind, device=fields["device"])
    return _REQUESTS[action.kind].model_validate({**fields, **header, "id": request_id, "operator": header["sender"]})
