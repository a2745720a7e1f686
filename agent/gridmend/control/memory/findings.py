"""What is known of the dead sections: the readings of each trip, the faults, and the evidence of soundness."""

from typing import Literal, TypeAlias

from pydantic import BaseModel

from gridmend.bus.messages.field import OutageReport
from gridmend.control.memory import STORED

FlagReading: TypeAlias = Literal[
    "up",  # it rose during the event
    "down",  # it was read after the event, and has not risen
    "late",  # it was read as down, and rose afterwards
    "awaited",  # it was last down, and the answer to a poll is expected
    "unread",  # it has given no good reading since the event
    "spoilt",  # it was up before the event, or rose just before, so it can say nothing of this one
]


class Trip(BaseModel):
    """A trip or a loss of supply. It is kept, and located again, until all that it left dead is live or released."""

    model_config = STORED

    devices: list[str]  # that opened together
    lockouts: list[str]  # of those, all but the substations that may just have lost their supply
    # The grid just before:
    closed: frozenset[str]
    started: frozenset[str]
    lost: frozenset[str]
    # Times on the agent's clock:
    began_s: float  # the first opening, at the earliest
    last_shot_s: float  # the last opening, which is later if a recloser tried again
    seen_s: float  # when the agent heard of it
    located_s: float
    quiet_s: float  # a flag that rose before this has nothing to do with it
    field_s: float  # when it happened, on the field's clock
    in_a_gap: bool = False  # of the telemetry, so that it may be much later than `began_s`

    flags: dict[str, FlagReading] = {}  # of the switches that it left dead
    watched: set[str] = set()  # those that have carried no supply since, so that a new reading is about this trip
    sections: set[int]
    suspect: set[int] = set()
    unproven: set[int] = set()  # not suspect, and not shown to be sound either
    awaited: set[int] = set()  # sound if the awaited flags are down
    back_fed: bool = False  # current may have come the other way too, so a flag that is up shows no direction
    closed_onto: str | None = None  # the agent's close that it followed
    energized: set[int] = set()  # by that close


class Fault(BaseModel):
    """Sections that are suspect for another reason than a trip's flags."""

    model_config = STORED

    sections: set[int]
    why: str
    field_s: float  # when it happened, on the field's clock
    branch: str | None = None  # known only if an outage system has located it


class Findings(BaseModel):
    """A dead section stays dead unless it is in `sound`, or one of `trips` shows it to be sound."""

    model_config = STORED

    trips: list[Trip] = []
    faults: list[Fault] = []
    lines: dict[str, float] = {}  # faulted, with a switch at each end. Each with when it happened, on the field's clock
    sound: dict[int, str] = {}  # each with its evidence, in words
    dead_since_s: dict[int, float] = {}  # on the field's clock. A repair counts only if it is newer
    on_trial_s: dict[int, float] = {}  # suspect until somebody else energized it, and when that was
    never_close: dict[str, set[int]] = {}  # each device that was closed onto a fault, and where that may be
    spent_s: dict[str, float] = {}  # the last rise of each flag that a trip has explained
    reports: dict[str, OutageReport] = {}  # the outage system's last word on each branch
    waiting: list[OutageReport] = []  # heard while the state was not yet up to the points

    @property
    def suspect(self) -> frozenset[int]:
        located = (trip.suspect for trip in self.trips)
        return frozenset[int]().union(*located, *(fault.sections for fault in self.faults))

    @property
    def has_fault(self) -> bool:
        return bool(self.suspect or self.lines)

    @property
    def awaited(self) -> frozenset[int]:
        return frozenset[int]().union(*(trip.awaited for trip in self.trips))

    @property
    def placed(self) -> frozenset[int]:
        """The sections of the faults whose branch is known."""
        return frozenset(section for fault in self.faults if fault.branch for section in fault.sections)

    def evidence(self) -> dict[int, str]:
        """For each dead section that may be energized, why it is taken to be sound."""
        found, doubted = dict(self.sound), set(self.suspect | self.awaited)
        for trip in self.trips:
            doubted |= trip.unproven
            found |= dict.fromkeys(trip.sections, _in_words(trip))
        return {section: why for section, why in found.items() if section not in doubted}


def _in_words(trip: Trip) -> str:
    devices = ", ".join(trip.devices[:3])
    up = [name for name, reading in trip.flags.items() if reading == "up"]
    down = sum(reading == "down" for reading in trip.flags.values())
    flags = f"up at {', '.join(up[-3:]) or 'no switch'}, and {down} read as down"
    return f"the flags since {devices} opened put no fault here ({flags})"
