"""What is remembered of the sections that are not simply live. Each goes by its name, which outlives the model."""

from typing import Literal, TypeAlias

from pydantic import BaseModel

from gridmend.control.memory import STORED

TRIAL_S = 60.0  # a suspect section that somebody else energizes must hold for this long

SectionState: TypeAlias = Literal[
    "live",
    "unproven",  # dead, and nothing shows whether it is faulted
    "awaited",  # sound if the flags that have been polled for are down
    "sound",
    "suspect",
    "on trial",  # it was suspect, and somebody else has just energized it
]
# Why the readings fit both a fault and a person:
Doubt: TypeAlias = Literal[
    "no sign of a fault",  # a lockout came with no new flag
    "no lockout",  # a switch opened on a fault and has stayed open, though it reports no lockout
    "moved unasked",  # a device moved with no command, or may have, and no later reading can tell why
]


class SectionRecord(BaseModel):
    model_config = STORED

    state: SectionState
    why: str = ""
    cause: str = "it was found dead"  # of its outage, with what shows that
    since_s: float  # on the field's clock, when it went dead or became suspect. A repair counts only if it is newer
    trip: int | None = None  # the trip whose flags may still change the state
    is_located: bool = False  # the flags put a fault here, and nowhere else
    faults: dict[str, float] = {}  # the branches that an outage system has named, each with its time
    tripped_by: set[str] = set()  # the devices that were closed onto it, and tripped
    trial_ends_s: float = 0.0  # on the agent's clock
    extent: str = ""  # a digest of its buses and branches. Evidence of soundness holds only while that is the same


class Hold(BaseModel):
    """Dead sections that stay so because of what a person did at one device, or may have done."""

    model_config = STORED

    sections: set[str]
    why: str
    doubt: Doubt | None = None  # None if it was surely a person, and so there is nothing to ask
    is_confirmed: bool = False  # there was a doubt, and an operator has answered no


class SectionRecords(BaseModel):
    model_config = STORED

    records: dict[str, SectionRecord] = {}
    lines: dict[str, float] = {}  # faulted, with a switch at each end. Each with when, on the field's clock
    holds: dict[str, Hold] = {}  # by device
