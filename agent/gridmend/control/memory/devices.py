"""What is remembered of the devices: whose hand moved each last, and which have failed."""

from typing import Literal, TypeAlias

from pydantic import BaseModel

from gridmend.control.memory import STORED
from gridmend.control.memory.events import Event

DeviceState: TypeAlias = Literal[
    "free",  # the agent may use it
    "moved by the agent",
    "reclosing",  # in a dead time, or closed again too lately to count as holding
    "locked out",
    "partly open",  # it has locked out and still reads closed, as when one pole has opened
    "moved by somebody else",
    "undone",  # somebody has reversed the agent's command
    "perhaps undone",  # the agent's command shows no effect, and nobody watched the device meanwhile
    "reads open",  # its position went to zero by itself while it was dead, which an RTU with no supply does too
]


class Shot(BaseModel):
    """An opening after which the switch closed again."""

    model_config = STORED

    began: Event  # the first opening of its sequence
    opened: Event
    closed: Event


class ReclosingSequence(BaseModel):
    model_config = STORED

    state_before: DeviceState
    last_shot: Shot | None = None  # None in its first dead time


class DeviceRecords(BaseModel):
    model_config = STORED

    states: dict[str, DeviceState] = {}  # of those that are not free
    sequences: dict[str, ReclosingSequence] = {}  # of those that are reclosing
    failed: dict[str, str] = {}  # devices not to command again, and why
    doubted: set[str] = set()  # those of them whose reported position cannot be believed
