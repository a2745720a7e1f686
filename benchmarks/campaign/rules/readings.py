"""What had been delivered to the agents when a command left. This shares no code with the agent's location."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from benchmarks.campaign.gateway import FLAG, Key, Raw
from benchmarks.campaign.history import SAME_EVENT_S, Move
from benchmarks.campaign.world import World
from gridmend.bus.messages.field import Command, OutageReport, Telemetry
from gridmend.bus.messages.operator import Clear

TO_WRITE_DOWN_S = 0.3  # a move that an agent hears of this shortly before it is killed is lost with it


@dataclass(frozen=True)
class Heard:
    at_s: float
    by: str  # the agent
    value: Any
    good: bool
    read_s: float  # as far as the message lets on
    changed_s: float | None = None  # when a flag last rose or a position last changed, where the message says so
    is_blank: bool = False
    has_lost_events: bool = False


class Readings:
    """One agent hands over to the other, so they count as one. So do the poles of a bank."""

    def __init__(self, world: World, command_id: str, until_s: float) -> None:
        self._network, self._habits = world.network, world.gateway.habits if world.gateway else None
        self._heard: dict[Key, list[Heard]] = defaultdict(list)
        self._until_s, self._kills_s, self._world = until_s, world.upsets_s, world
        for at_s, seat, item in world.delivered[: world.known_at[command_id]]:
            is_lost = any(0 <= kill_s - at_s <= TO_WRITE_DOWN_S for kill_s in self._kills_s)
            if not (is_lost and isinstance(item, Raw) and item.key and item.key[1] == "closed"):
                self._hear(at_s, seat.name, item)

    @property
    def holds_values(self) -> bool:
        """Whether a value counts as read for as long as no other comes."""
        return not self._habits or self._habits.reporting == "by exception" or self._habits.usual_rtu is not None

    def of(self, device: str, quantity: str) -> list[Heard]:
        return self._heard[device, quantity]

    def since(self, key: Key, at_s: float) -> list[Heard]:
        return [one for one in self._heard[key] if one.read_s >= at_s - 1e-3]

    def position(self, device: str) -> bool | None:
        """As last told. None if it is not known, or if it went from closed to zero by itself as an RTU rebooted."""
        heard = self._heard[device, "closed"]
        latest = max(reversed(heard), key=lambda one: one.read_s, default=None)
        if latest and latest.is_blank:
            true = [one for one in heard if one.good and not one.is_blank][-1:]
            if any(one.value and not self._was_told_to_open(device, one.at_s) for one in true):
                return None
        return bool(latest.value) if latest and latest.good else None

    def would_energize(self, move: Move, section: int) -> bool:
        """Whether the positions that the agent had been given show that this move energizes the section."""
        network, plant, device = self._network, move.before, move.step.device
        told = {name: self.position(name) for name in (*network.switches, *network.generators, *network.sources)}
        on = {name for name, closed in told.items() if closed or (closed is None and name in plant.on)}
        return section in plant.sections(plant.with_on(on | {device}).zones - plant.with_on(on - {device}).zones)

    def unheard_closed(self, switches: Iterable[str]) -> set[str]:
        """Those of these closed switches that are ties, and that have never been told as closed."""
        ties = self._network.switches.keys() - self._network.normally_closed
        return {
            name
            for name in ties.intersection(switches)
            if not any(one.good and one.value for one in self.of(name, "closed"))
        }

    def has_report_of(self, branch: str, since_s: float) -> bool:
        """Whether the outage system has named this fault, in a way that yesterday's word could not have."""
        reports = self._heard["", "fault"]
        reports = [one for one in reports if one.at_s not in self._kills_s]  # it died before it could write that down
        is_first = self._habits is not None and len({one.value for one in reports}) < 2
        return not is_first and any(
            one.value == branch and since_s <= one.read_s < self._until_s - 3 for one in reports
        )

    def rose(self, switch: str, since_s: float) -> bool:
        was_up: bool | None = None
        for one in (one for one in self._heard[switch, FLAG] if one.good):
            is_an_edge = one.value and was_up is False
            rose_s = one.changed_s if one.changed_s is not None else one.read_s if is_an_edge else None
            if rose_s is not None and rose_s >= since_s - SAME_EVENT_S:
                return True
            was_up = was_up if one.is_blank else bool(one.value)
        return False

    def reads_down(self, switch: str, trip_s: float) -> bool:
        """Good and down after the trip, and never up since just before it. After lost events, down proves nothing."""
        heard, habits = self._heard[switch, FLAG], self._habits
        before = [one for one in heard if one.at_s < trip_s and one.good and not one.is_blank][-1:]
        after = [one for one in heard if one.at_s >= trip_s and one.good and not one.is_blank]
        if any(one.value and one.at_s < self._until_s - SAME_EVENT_S for one in after) or not heard:
            return False
        if habits and habits.usual_rtu:
            gap_s = next((one.at_s for one in heard if one.at_s >= trip_s and one.has_lost_events), self._until_s + 1)
            is_unbroken = heard[-1].at_s < trip_s and heard[-1] in before
            return any(not one.value and one.at_s < gap_s for one in (*before * is_unbroken, *after))
        if habits and habits.reporting == "by exception":
            return any(not one.value for one in (*before, *after))
        tells_reads = habits is not None and habits.is_stamped and habits.stamps == "read"
        return any(not one.value and (one.read_s >= trip_s - 1e-3 or not tells_reads) for one in after)

    def sections(self, branch: str) -> frozenset[int]:
        return self._network.sections_of(branch) if branch in self._network.branches else frozenset()

    def _was_told_to_open(self, device: str, since_s: float) -> bool:
        """Between then and the first zero, which would pass for its answer."""
        zero_s = next(one.at_s for one in self._heard[device, "closed"] if one.is_blank and one.at_s >= since_s)
        said = (message for at_s, message in self._world.said if since_s <= at_s <= zero_s)
        return any(isinstance(one, Command) and (one.action, one.device) == ("open", device) for one in said)

    def _hear(self, at_s: float, by: str, item: object) -> None:
        heard, whole = self._heard, self._network.whole
        match item:
            case Raw(key=key) if key and not item.is_old:
                read_s = at_s if item.stamp_s is None else item.stamp_s
                one = Heard(at_s, by, item.value, item.good, read_s, None, item.is_blank, item.has_lost_events)
                heard[whole(key[0]), key[1]].append(one)
            case OutageReport():
                heard["", item.action].append(Heard(at_s, by, item.device, True, item.happened_s))
            case Clear():
                heard["", "repair"].append(Heard(at_s, by, item.device, True, at_s))
            case Telemetry():
                for device, status in item.status.items():
                    is_good, is_flag_good = status.quality == "good", status.flag_quality == "good"
                    position = Heard(at_s, by, status.closed, is_good, item.time_s, status.changed_at_s)
                    heard[whole(device), "closed"].append(position)
                    for quantity, value, good, changed_s in (
                        (FLAG, status.fault_flag, is_flag_good, status.flag_rose_s),
                        ("fault_reverse", status.fault_reverse, is_flag_good, None),
                        ("lockout", status.lockout, is_good, None),
                    ):
                        if value is not None:
                            heard[whole(device), quantity].append(Heard(at_s, by, value, good, item.time_s, changed_s))
