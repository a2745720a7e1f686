"""What is remembered of each trip, and of the outage system's reports."""

from typing import Literal, TypeAlias

from pydantic import BaseModel

from gridmend.bus.messages.field import OutageReport
from gridmend.control.memory import STORED

FlagReading: TypeAlias = Literal[
    "up",  # it rose during the event
    "reversed",  # it rose for current towards the source, which a generator fed to a fault before it
    "down",  # it was read after the event, and has not risen
    "late",  # it was read as down, and rose afterwards
    "awaited",  # it was last down, and the answer to a poll is expected
    "unread",  # it has given no good reading since the event
    "ambiguous",  # it was up before the event, or rose just before, so it can say nothing of this one
    "lost",  # its RTU has lost events or gone blank, so it may have risen and dropped unheard
]


class Trip(BaseModel):
    """A trip or a loss of supply. It is kept, and located again, while its flags decide the state of any section."""

    model_config = STORED

    number: int
    devices: list[str]  # that opened together
    lockouts: list[str]  # of those, all but the substations that may just have lost their supply
    # The grid just before:
    closed: frozenset[str]
    started: frozenset[str]
    lost: frozenset[str]
    # Times on the agent's clock:
    began_s: float  # the fault, at the earliest
    reclosed_s: float  # when a recloser last closed again, or −∞ if it opened only once
    last_shot_s: float  # the last opening, at the earliest
    seen_s: float  # when the agent heard of that
    located_s: float
    field_s: float  # when it happened, on the field's clock
    in_a_gap: bool = False  # of the telemetry, so that it may be much later than `last_shot_s`
    shares_a_gap: bool = False  # with the shots for another fault

    flags: dict[str, FlagReading] = {}  # of the switches that it left dead
    watched: set[str] = set()  # those that have carried no supply since, so that a new reading is about this trip
    back_fed: bool = False  # current may have come the other way too, so a flag that is up shows no direction
    closed_onto: str | None = None  # the agent's close that it followed
    energized: set[str] = set()  # the sections which that close made live
    may_be_closed_again: bool = False  # that close was misled by a back-fed flag, so it may be made once more

    @property
    def is_flagged(self) -> bool:
        return not {"up", "late", "reversed"}.isdisjoint(self.flags.values())


class TripRecords(BaseModel):
    model_config = STORED

    trips: list[Trip] = []
    count: int = 0  # of all that there have been
    event_s: float | None = None  # when the first trip of the latest event was


class ReportRecords(BaseModel):
    model_config = STORED

    latest: dict[str, OutageReport] = {}  # the outage system's last word on each branch
    waiting: list[OutageReport] = []  # heard while the states were not yet up to the events
