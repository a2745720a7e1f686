"""Following each trip: gathering its flags, polling for those that are missing, and locating it again on each one."""

import math
from collections.abc import Collection, Sequence
from functools import cache

from gridmend.control.location.flags import FLAG_WAIT_S, TRUSTED_S, FlagHistory, read_flag, suspects
from gridmend.control.location.moves import Move
from gridmend.control.location.signs import FaultSigns
from gridmend.control.location.surroundings import lines_at_fault
from gridmend.control.memory.trips import FlagReading, Trip
from gridmend.control.memory.whole import Memory
from gridmend.control.recorder import Recorder
from gridmend.control.states.sections import SectionStates
from gridmend.control.telemetry.link import RETRY_S, FieldLink
from gridmend.control.telemetry.points import Points
from gridmend.control.telemetry.sequence import SAME_TIME_S, SequenceOfEvents
from gridmend.grid.fuses import with_fused_laterals
from gridmend.grid.network import Network
from gridmend.grid.state import GridState
from gridmend.grid.topology import (
    Supply,
    dead_sections,
    first_zones,
    sections_at,
    sections_fed_by,
    switches_behind,
    trace,
)

SLOW_POLL_S = 10.0
_DOUBTS: dict[FlagReading | None, str] = {
    "unread": "has given no good reading since",
    "ambiguous": "was up before",
    "late": "has changed since it was read",
    "lost": "may have risen and dropped while its RTU kept no record",
}


class Trips:
    def __init__(
        self,
        recorder: Recorder,
        memory: Memory,
        network: Network,
        link: FieldLink,
        points: Points,
        events: SequenceOfEvents,
        signs: FaultSigns,
        sections: SectionStates,
    ) -> None:
        self._recorder, self._memory, self._network, self._link = recorder, memory, network, link
        self._points, self._events, self._signs, self._sections = points, events, signs, sections
        self._polled_s = -math.inf
        normal = trace(network, network.normally_closed)
        self.normally_fed = cache(lambda device: sections_fed_by(network, normal, device))

    @property
    def standing(self) -> list[Trip]:
        return self._memory.trips.trips

    def begin_event(self, at_s: float) -> None:
        self._memory.trips.event_s = at_s

    def begin(self, moves: Sequence[Move], began_s: float, before: GridState, reused: Collection[str]) -> Trip:
        """The devices of these moves have opened together. The `reused` flags count as up, if they still are."""
        network, records = self._network, self._memory.trips
        devices, events = [move.device for move in moves], [move.event for move in moves]
        units = [name for name in devices if name not in network.sources]
        behind = [*units, *(switch for name in devices for switch in switches_behind(network, before.supply, name))]
        still_up = [name for name in reused if name in behind and self._points.status[name].flag]
        last_shots = [move.upstream_shot.opened if move.upstream_shot else move.event for move in moves]
        seen_s, records.count = max(event.heard_s for event in events), records.count + 1
        trip = Trip(
            number=records.count,
            devices=devices,
            lockouts=[move.device for move in moves if move.lockout or move.device in units],
            closed=before.closed,
            started=before.started,
            lost=before.lost,
            began_s=began_s,
            reclosed_s=max((move.shot_before.closed.at_s for move in moves if move.shot_before), default=-math.inf),
            last_shot_s=max(began_s, min(event.at_s for event in last_shots)),
            seen_s=seen_s,
            located_s=self._recorder.now_s,
            field_s=max(seen_s + self._link.offset_s if one.field_s is None else one.field_s for one in events),
            in_a_gap=any(move.event.in_a_gap and not move.is_within(move.upstream_shot) for move in moves),
            shares_a_gap=any(move.shares_a_gap for move in moves),
            flags={name: "up" if name in still_up else "unread" for name in behind},
            watched=set(behind),
        )
        for earlier in self.standing:
            earlier.watched -= trip.watched
        self.standing.append(trip)
        self._read(trip)
        self._polled_s = -math.inf
        return trip

    def supply_before(self, trip: Trip) -> Supply:
        return trace(self._network, trip.closed, trip.started, trip.lost)

    def cut_off_by(self, device: str, state: GridState) -> frozenset[int]:
        """The dead sections that a person may mean to keep dead by opening it.

        Those are the ones that it normally feeds, and that it fed just before any trip. A tie may guard either side.
        """
        network = self._network
        supplies = [self.supply_before(trip) for trip in self.standing if device in trip.flags]
        fed = frozenset[int]().union(*(sections_fed_by(network, supply, device) for supply in supplies))
        if not fed and device in network.switches and device not in network.normally_closed:
            fed = sections_at(network, device)
        return (fed | self.normally_fed(device)) & dead_sections(network, state.supply)

    def is_shown_by_its_signs(self, trip: Trip, device: str) -> bool:
        """Whether a flag or a fault current, at this device or behind it, is new with the trip."""
        names = (device, *switches_behind(self._network, self.supply_before(trip), device))
        was_slow = (
            trip.last_shot_s > trip.reclosed_s + SAME_TIME_S
        )  # so an earlier shot's current does not vouch for it
        since_s = max(trip.began_s, trip.reclosed_s + self._link.together_s) if was_slow else trip.began_s
        return any(
            trip.flags.get(name) in ("up", "late", "reversed") or self._signs.has_fault_current(name, since_s)
            for name in names
        )

    def stop_watching(self, state: GridState) -> None:
        """A flag that carries supply again says no more of an earlier trip."""
        carrying = {switch for switch, _ in state.supply.parent.values()} | state.started
        for trip in self.standing:
            trip.watched -= carrying

    def distrust(self, switch: str, since_s: float) -> None:
        """Its RTU may have read zero on every point since then."""
        for trip in self.standing:
            reading = trip.flags.get(switch) if switch in trip.watched else None
            if reading in ("awaited", "unread") or (reading == "down" and trip.located_s >= since_s):
                trip.flags[switch] = "lost"
                self.locate(trip, self._sections.of_trip(trip.number))

    def follow(self, state: GridState) -> bool:
        """Take in the latest readings. True if any of them says something new."""
        records = self._memory.trips
        records.trips = [trip for trip in records.trips if self._sections.of_trip(trip.number)]
        changed = [trip for trip in self.standing if self._read(trip) | self._look_for_back_feed(trip, state)]
        for trip in changed:
            self.locate(trip, self._sections.of_trip(trip.number))
        self._poll()
        return bool(changed)

    def locate(self, trip: Trip, sections: Collection[int]) -> None:
        """Give these sections the states that the trip's flags leave them in."""
        network, states, supply = self._network, self._sections, self.supply_before(trip)
        suspect, unproven, awaited = (part.intersection(sections) for part in self._by_the_flags(trip, supply))
        for section in suspect | unproven:
            why = self._why_not_sound(trip, section, is_certain=trip.is_flagged and suspect == {section})
            states.change(
                {section}, "it is suspected" if section in suspect else "its evidence is lost", why, trip=trip.number
            )
        states.note_located(suspect, trip.is_flagged and len(suspect) == 1)
        rest = set(sections) - suspect - unproven
        states.change(rest & awaited, "its flags are awaited", trip=trip.number)
        states.change(rest - awaited, "it is shown to be sound", _why_sound(trip), trip=trip.number)
        energized = {network.section_numbers[name] for name in trip.energized}
        for section, line in lines_at_fault(network, supply, trip, suspect - energized).items():
            states.change({section}, "it is shown to be sound", f"the fault is on {line}")
            states.blame_line(line, trip.field_s)
        first = network.zone_section[first_zones(network, supply, trip.closed_onto or "")].tolist()
        if trip.closed_onto and not (trip.may_be_closed_again and suspect.isdisjoint(first)):
            states.blame_close(trip.closed_onto, energized & suspect)

    def _by_the_flags(self, trip: Trip, supply: Supply) -> tuple[set[int], set[int], set[int]]:
        """The sections that are suspect, unproven, and sound only if the awaited flags are down."""
        network = self._network
        # A substation that goes dark while a flag rises has cleared a fault, whether or not it reports a lockout.
        faulted = trip.lockouts or (trip.devices if trip.is_flagged else [])
        if not supply.loops.isdisjoint(trip.flags):  # flags have no direction, so in a mesh they do not tell
            every = set(range(len(network.sections)))
            return (every, set(), set()) if faulted else (set(), every, set())
        dark = [name for name in trip.devices if name not in faulted]
        stations = {int(network.zone_section[zone]) for name in dark for zone in first_zones(network, supply, name)}
        likely = suspects(network, supply, trip, trip.devices, hopeful=True)
        is_awaiting = "awaited" in trip.flags.values()
        possible = suspects(network, supply, trip, trip.devices, hopeful=False) if is_awaiting else likely
        suspect = suspects(network, supply, trip, faulted, hopeful=True) if dark else likely
        return suspect, likely - suspect - stations, possible - likely

    def _why_not_sound(self, trip: Trip, section: int, is_certain: bool) -> str:
        how = "went dark" if not trip.lockouts else "tripped" if trip.is_flagged else "locked out"
        event = f"{', '.join(trip.devices[:3])} {how}"
        readings = ((name, trip.flags.get(name)) for name in self._network.sections[section].switches)
        doubts = [f"the flag of {name} {_DOUBTS[reading]}" for name, reading in readings if reading in _DOUBTS]
        finding = "put the fault here" if is_certain else "do not rule out a fault here"
        return f"{event}, and {' and '.join(doubts[:3]) or f'the flags {finding}'}"

    def _read(self, trip: Trip) -> bool:
        before, earliest_s = dict(trip.flags), trip.began_s - self._link.together_s
        trip.flags |= {name: "unread" for name in trip.flags.keys() - trip.watched if trip.flags[name] == "awaited"}
        for name in trip.watched:
            reading = read_flag(self._history(name, trip), trip.flags[name], trip, earliest_s, self._recorder.now_s)
            if reading in ("up", "reversed") and self._points.status[name].fault_reverse is not None:
                reading = self._with_its_direction(name, trip, earliest_s)
                if {reading, trip.flags[name]} == {"up", "reversed"} and self._recorder.now_s > trip.located_s:
                    reading = "late"  # it may have turned for another fault
            if reading in ("up", "late", "reversed"):
                self._signs.explain([name], trip.began_s)
            trip.flags[name] = reading
        return trip.flags != before

    def _history(self, switch: str, trip: Trip) -> FlagHistory:
        falls = (event.latest_s for event in self._events.of(switch, "fault_flag") if not event.value)
        losses = (event.heard_s for event in self._events.of(switch, "lost_events"))
        rises = self._signs.rises(switch, trip.began_s)
        return FlagHistory(
            self._points.status[switch], rises, max(falls, default=-math.inf), max(losses, default=-math.inf)
        )

    def _with_its_direction(self, switch: str, trip: Trip, earliest_s: float) -> FlagReading:
        """Of a flag that is up. The direction may have reset with the flag, so the events count too."""
        if switch not in self._network.switches:
            return "up"
        changes = [event for event in self._events.of(switch, "fault_reverse") if event.latest_s >= earliest_s]
        if changes and not changes[0].value and changes[0].at_s <= trip.began_s + self._link.together_s:
            del changes[0]  # an earlier fault had left it on, and this one has put it off
        has_turned = changes and not changes[-1].value and (len(changes) == 1 or changes[-1].at_s <= trip.seen_s)
        if has_turned and self._history(switch, trip).fell_s < earliest_s:  # under a flag that has stayed up
            return "ambiguous"
        parent = self.supply_before(trip).parent
        is_fed_forward = any(parent.get(far) == (switch, near) for near, far in self._network.switches[switch].poles)
        return "up" if is_fed_forward != bool(changes or self._points.status[switch].fault_reverse) else "reversed"

    def _look_for_back_feed(self, trip: Trip, state: GridState) -> bool:
        """The flags lead to a tie that may be closed, and its other side is dead too. True if that is news."""
        network = self._network
        if trip.back_fed or self._recorder.now_s > trip.last_shot_s + TRUSTED_S:
            return False
        area = with_fused_laterals(network, self._sections.of_trip(trip.number, "suspect"), trip.closed)
        for name in {name for section in area for name in network.sections[section].switches} - trip.closed:
            may_be_closed = not self._points.status[name].good or self._signs.at(name, trip.began_s)
            is_dead = not state.supply.live[list(network.switches[name].poles[0])].any()
            is_unseen = name not in state.closed and name not in self._sections.never_close
            trip.back_fed |= may_be_closed and is_dead and is_unseen
        return trip.back_fed

    def _poll(self) -> None:
        """Only for flags that were last down. One that rises, or that is mended, is sent without asking."""
        recorder, status, again_s = self._recorder, self._points.status, RETRY_S + self._link.round_trip_s
        wanted: list[str] = []
        due_s = math.inf
        for trip in self.standing:
            missing = [name for name, reading in trip.flags.items() if reading in ("awaited", "unread")]
            missing = [name for name in missing if name in trip.watched and status[name].flag is False]
            missing = [name for name in missing if status[name].flag_quality != "bad"]
            if missing and recorder.now_s < trip.last_shot_s + TRUSTED_S:
                wanted += missing
                is_awaited = recorder.now_s < trip.located_s + FLAG_WAIT_S
                due_s = min(due_s, self._polled_s + (again_s if is_awaited else SLOW_POLL_S))
            if "awaited" in trip.flags.values():
                recorder.wake_at(trip.located_s + FLAG_WAIT_S)
        if wanted and recorder.is_due(due_s):
            self._link.poll(wanted)
            self._polled_s = recorder.now_s
            recorder.wake_at(recorder.now_s + again_s)


def _why_sound(trip: Trip) -> str:
    devices = ", ".join(trip.devices[:3])
    up = [name for name, reading in trip.flags.items() if reading == "up"]
    down = sum(reading == "down" for reading in trip.flags.values())
    flags = f"up at {', '.join(up[-3:]) or 'no switch'}, and {down} read as down"
    return f"the flags since {devices} opened put no fault here ({flags})"
