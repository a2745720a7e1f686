"""Whether a close onto a fault is excused: a sound section could have given the agent the very same readings.

This reads what was delivered to the agent, and what truly happened. It shares no code with the agent's location.
"""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

from benchmarks.campaign.gateway import FLAG, Key, Raw
from benchmarks.campaign.world import World
from gridmend.bus.messages.field import OutageReport, Telemetry
from gridmend.bus.messages.operator import Clear

SAME_EVENT_S = 2.5  # the points of one event may come this far apart


@dataclass(frozen=True)
class Heard:
    at_s: float
    value: Any
    good: bool
    read_s: float  # as far as the message lets on
    rose_s: float | None = None  # where the message says so


@dataclass(frozen=True)
class FaultTrip:
    """A trip in which a fault drew current."""

    at_s: float
    began_s: float  # earlier, if a recloser had only just closed after another fault: that looks like one sequence
    path: tuple[str, ...]  # the device that tripped, and each switch from there to the faulted section
    beyond: frozenset[str]  # the closed switches behind that section
    dead: frozenset[int]


class Readings:
    """All that the agents had been given when a command left. One hands over to the other, so they count as one."""

    def __init__(self, world: World, command_id: str, until_s: float) -> None:
        self._network, self._habits = world.network, world.gateway.habits if world.gateway else None
        self._heard: dict[Key, list[Heard]] = defaultdict(list)
        self._until_s, self._kills_s = until_s, world.upsets_s
        for at_s, _, item in world.delivered[: world.known_at[command_id]]:
            self._hear(at_s, item)

    def position(self, device: str) -> bool | None:
        """As last told. None if it is not known."""
        heard = self._heard[device, "closed"]
        latest = max(reversed(heard), key=lambda one: one.read_s, default=None)
        return latest.value if latest and latest.good else None

    def has_report_of(self, branch: str, since_s: float) -> bool:
        """Whether the outage system has named this fault, in a way that yesterday's word could not have."""
        reports = self._heard["", "fault"]
        reports = [one for one in reports if one.at_s not in self._kills_s]  # it died before it could write that down
        is_first = self._habits is not None and len({one.value for one in reports}) < 2
        return not is_first and any(
            one.value == branch and since_s <= one.read_s < self._until_s - 3 for one in reports
        )

    def excuse(self, section: int, trips: list[FaultTrip]) -> str | None:
        """`trips` are those that the fault caused, oldest first."""
        seen = [trip for trip in trips if self._shows(trip)]
        if not seen:
            return "no word of the trip had come" if trips else "the fault had never drawn current"
        trip = seen[-1]
        if any(section in self._sections(one.value) for one in self._since(("", "repair"), trip.at_s)):
            return "another fault in the section was reported repaired"
        if any(self._sections(one.value) & trip.dead - {section} for one in self._since(("", "fault"), trip.at_s - 5)):
            return "the outage system had put the fault elsewhere"
        if any(self._rose(switch, trip.began_s) for switch in trip.beyond):
            return "a flag beyond the section rose"
        if any(self._reads_down(switch, trip.at_s) for switch in trip.path):
            return "a flag before the section was read as down"
        return None

    def _shows(self, trip: FaultTrip) -> bool:
        """Whether the device was told as open, after the trip."""
        told = self._since((trip.path[0], "closed"), trip.at_s)
        return any(one.good and not one.value for one in told)

    def _since(self, key: Key, at_s: float) -> list[Heard]:
        return [one for one in self._heard[key] if one.read_s >= at_s - 1e-3]

    def _rose(self, switch: str, trip_s: float) -> bool:
        was_up: bool | None = None
        for one in (one for one in self._heard[switch, FLAG] if one.good):
            rose_s = one.rose_s if one.rose_s is not None else one.read_s if one.value and was_up is False else None
            if rose_s is not None and rose_s >= trip_s - SAME_EVENT_S:
                return True
            was_up = bool(one.value)
        return False

    def _reads_down(self, switch: str, trip_s: float) -> bool:
        """Good and down after the trip, and never up since just before it."""
        heard, habits = self._heard[switch, FLAG], self._habits
        before = [one for one in heard if one.at_s < trip_s and one.good][-1:]
        after = [one for one in heard if one.at_s >= trip_s and one.good]
        if any(one.value and one.at_s < self._until_s - SAME_EVENT_S for one in after) or not heard:
            return False
        if habits and habits.reporting == "by exception":
            return any(not one.value for one in (*before, *after))
        tells_reads = habits is not None and habits.is_stamped and habits.stamps == "read"
        return any(not one.value and (one.read_s >= trip_s - 1e-3 or not tells_reads) for one in after)

    def _sections(self, branch: str) -> frozenset[int]:
        return self._network.sections_of(branch) if branch in self._network.branches else frozenset()

    def _hear(self, at_s: float, item: object) -> None:
        match item:
            case Raw(key=key) if key and not item.is_old:
                self._heard[key].append(
                    Heard(at_s, item.value, item.good, at_s if item.stamp_s is None else item.stamp_s)
                )
            case OutageReport():
                self._heard["", item.action].append(Heard(at_s, item.device, True, item.happened_s))
            case Clear():
                self._heard["", "repair"].append(Heard(at_s, item.device, True, at_s))
            case Telemetry():
                for device, status in item.status.items():
                    self._heard[device, "closed"].append(
                        Heard(at_s, status.closed, status.quality == "good", item.time_s)
                    )
                    if status.fault_flag is not None:
                        is_good = status.flag_quality == "good"
                        self._heard[device, FLAG].append(
                            Heard(at_s, status.fault_flag, is_good, item.time_s, status.flag_rose_s)
                        )
