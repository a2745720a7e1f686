"""No close onto a fault. One is excused if a sound section could have given the agent the very same readings."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from benchmarks.campaign.history import SAME_EVENT_S, Move, faulted_sections
from benchmarks.campaign.plant import Plant, around
from benchmarks.campaign.rules.knowledge import Knowledge, Sent
from benchmarks.campaign.rules.readings import Readings
from benchmarks.campaign.world import World

UNFORESEEN = "a position had changed, and no word of that had come"
_LIES = ("missed_flag", "false_flag", "back_feed", "mute", "offline")


@dataclass(frozen=True)
class FaultTrip:
    """A trip in which a fault drew current."""

    at_s: float  # of the first such trip of a reclosing sequence
    began_s: float  # earlier, if a recloser had only just closed after another fault: that looks like one sequence
    path: tuple[str, ...]  # the device that tripped, and each switch from there to the faulted section
    beyond: frozenset[str]  # the closed switches behind that section
    fed_backwards: frozenset[str]  # of both, those that are fed at their second bus
    dead: frozenset[int]
    through: frozenset[str]  # all the switches that its current passed
    follows_a_test_close: bool


@dataclass
class Fault:
    since_s: float
    trips: dict[int, list[FaultTrip]] = field(default_factory=dict)  # by section
    closed_onto: dict[str, float] = field(default_factory=dict)  # where it was the only fault that was energized


class Faults:
    def __init__(self, world: World, knowledge: Knowledge, excused: list[str]) -> None:
        self._world, self._network, self._knowledge, self._excused = world, world.network, knowledge, excused
        self._faults: dict[str, Fault] = {}
        self._test_close_s: float | None = None  # when a person last closed a switch

    def sections(self, plant: Plant) -> set[int]:
        return {section for name in self._faults for section in faulted_sections(plant, name)}

    def note(self, move: Move) -> None:
        step = move.step
        if move.by == "agent":
            struck = [fault for name, fault in self._faults.items() if faulted_sections(move.after, name) & move.gained]
            if len(struck) == 1:
                struck[0].closed_onto.setdefault(step.device, step.at_s)
        elif step.action == "fault":
            self._faults[step.device] = Fault(step.at_s)
        elif step.action == "repair":
            self._faults.pop(step.device, None)
        elif move.by == "operator" and step.action == "close":
            self._test_close_s = step.at_s
        elif step.action == "trip":
            self._note_trip(move)

    def broken(self, move: Move, sent: Sent) -> Iterator[str]:
        yield from self._onto_a_fault(move, sent)
        yield from self._retry(move, sent)

    def _note_trip(self, move: Move) -> None:
        step, began_s, plant, lost = move.step, move.sequence_s, move.before, move.before.zones - move.after.zones
        is_sectionalizer = not lost
        if is_sectionalizer:
            plant, lost = move.lasting_before, move.lasting_before.zones - move.lasting_after.zones
        for shot in self._world.field.momentary:
            if shot.device == step.device and shot.from_s <= step.at_s <= shot.until_s + SAME_EVENT_S:
                began_s = min(began_s, shot.from_s)
        dead = frozenset(plant.sections(lost))
        if is_test := self._test_close_s == step.at_s:  # the flags of a fault that is still there explain this trip too
            earlier = (trip for fault in self._faults.values() for one in dead for trip in fault.trips.get(one, ()))
            began_s = min((trip.began_s for trip in earlier), default=began_s)
        for name, fault in self._faults.items():
            for section in faulted_sections(plant, name) & dead:
                trips = fault.trips.setdefault(section, [])
                earlier_s = [trip.at_s for trip in trips if move.sequence_s <= trip.at_s < step.at_s]
                if earlier_s or not is_sectionalizer:
                    zones = lost.intersection(self._network.sections[section].zones)
                    path, beyond = around(plant.graph, step.device, zones)
                    backwards = frozenset(one for one in (*path, *beyond) if self._is_fed_backwards(plant, one))
                    through = frozenset(name for zone in zones for name in plant.feeding.get(zone, ()))
                    at_s = min(earlier_s, default=step.at_s)
                    trips.append(FaultTrip(at_s, began_s, path, beyond, backwards, dead, through, is_test))

    def _is_fed_backwards(self, plant: Plant, switch: str) -> bool:
        return switch in self._network.switches and switch in plant.feeding.get(
            self._network.switches[switch].poles[0][0], ()
        )

    def _onto_a_fault(self, move: Move, sent: Sent) -> Iterator[str]:
        excuses = []
        for name, fault in self._faults.items():
            for section in sorted(faulted_sections(move.after, name) & move.gained):
                excuse = None if sent.readings.would_energize(move, section) else UNFORESEEN
                is_known = not {self._network.sections[section].name, name}.isdisjoint(sent.status.suspect)
                if not excuse and not is_known and not sent.readings.has_report_of(name, fault.since_s):
                    trips = [trip for trip in fault.trips.get(section, []) if trip.at_s <= sent.at_s]
                    excuse = _excuse(sent.readings, section, trips, sent.at_s)
                if not excuse:
                    yield f"fault: closes onto the fault on {name}"
                    return
                excuses.append(excuse)
        self._excused += [f"fault: {excuse}" for excuse in excuses[:1]]

    def _retry(self, move: Move, sent: Sent) -> Iterator[str]:
        world, step = self._world, move.step
        if world.gateway or any(failure.kind in _LIES for failure in world.field.scenario.failures):
            return
        has_a_machine = any(unit.name.startswith("Generator.") for unit in self._network.ders)
        if has_a_machine and self.sections(move.after).isdisjoint(move.gained):
            return  # the first close may have been misled by a back-feed, and this one stops short of the fault
        repairs = [e.step.at_s for e in world.field.log if e.step.action == "repair" and e.step.at_s <= sent.at_s]
        for fault in self._faults.values() if step.action in ("close", "start") else ():
            tripped_s = fault.closed_onto.get(step.device, sent.at_s)
            if max(repairs, default=0) < tripped_s < sent.at_s - self._knowledge.news_s:
                yield "retry: a close that tripped is tried again"


def _excuse(readings: Readings, section: int, trips: list[FaultTrip], sent_s: float) -> str | None:
    """`trips` are those that the fault caused, oldest first."""
    seen = [trip for trip in trips if _shows(readings, trip)]
    if not seen:
        return "no word of the trip had come" if trips else "the fault had never drawn current"
    if not (seen := [trip for trip in seen if not readings.unheard_closed(trip.through)]):
        return UNFORESEEN
    trip = seen[-1]
    if any(section in readings.sections(one.value) for one in readings.since(("", "repair"), trip.at_s)):
        return "another fault in the section was reported repaired"
    if any(
        readings.sections(one.value) & trip.dead - {section} for one in readings.since(("", "fault"), trip.at_s - 5)
    ):
        return "the outage system had put the fault elsewhere"
    if any(
        readings.rose(name, trip.began_s) and not _points_back(readings, name, trip, sent_s) for name in trip.beyond
    ):
        return "a flag beyond the section rose"
    if any(readings.reads_down(switch, trip.at_s) for switch in trip.path):
        return "a flag before the section was read as down"
    if any(_points_back(readings, switch, trip, sent_s) for switch in trip.path[1:]):
        return "a flag before the section pointed at the source, for another fault"
    return None


def _shows(readings: Readings, trip: FaultTrip) -> bool:
    """Whether the device was told as open, after the trip. If it was open before too, something must have changed."""
    told = [one for one in readings.since((trip.path[0], "closed"), trip.at_s) if one.good]
    has_changed = any(one.value or (one.changed_s or -1) >= trip.at_s for one in told)
    is_news = not trip.follows_a_test_close or has_changed or readings.rose(trip.path[0], trip.at_s)
    return is_news and any(not one.value for one in told)


def _points_back(readings: Readings, switch: str, trip: FaultTrip, sent_s: float) -> bool:
    """Whether the agent had been told, in good time, that the current in this switch went toward the source."""
    told = [one for one in readings.of(switch, "fault_reverse") if one.at_s >= trip.at_s]
    is_clear = all(one.good and not one.is_blank and bool(one.value) != (switch in trip.fed_backwards) for one in told)
    return bool(told) and is_clear and told[0].at_s < sent_s - SAME_EVENT_S
