"""Following each trip: gathering its flags, polling for those that are missing, and locating it again on each one."""

import math
from collections.abc import Sequence

from gridmend.control.location.flags import FLAG_WAIT_S, TRUSTED_S, read_flag, suspects
from gridmend.control.memory.findings import Trip
from gridmend.control.memory.whole import Memory
from gridmend.control.recorder import Recorder
from gridmend.control.telemetry.changes import Changes
from gridmend.control.telemetry.link import RETRY_S, FieldLink
from gridmend.control.telemetry.points import Points
from gridmend.grid.fuses import with_fused_laterals
from gridmend.grid.network import Network
from gridmend.grid.state import GridState
from gridmend.grid.topology import first_zones, newly_live, switches_behind, trace

STRAY_S = 60.0  # a flag that rose this soon before a trip may belong to it, if the trip was reported late
SLOW_POLL_S = 10.0


class Trips:
    """It writes the readings and the location of each trip in the findings."""

    def __init__(
        self, recorder: Recorder, memory: Memory, network: Network, link: FieldLink, points: Points, changes: Changes
    ) -> None:
        self._recorder, self._memory, self._network = recorder, memory, network
        self._link, self._points, self._changes = link, points, changes
        self.wake_s: float | None = None
        self._polled_s = -math.inf

    def begin(self, devices: Sequence[str], before: GridState, after: GridState, closed_s: float) -> Trip:
        """`closed_s` is when the agent last sent one of these devices a close, which ended any earlier opening."""
        network, changes = self._network, self._changes
        points = [self._points.status[name] for name in devices]
        began_s = max(min(point.opened_s for point in points), closed_s)
        stamps = [point.changed_at_s for point in points if point.changed_at_s is not None]
        reclosed_s = changes.reclosed_s if changes.reclosed_s <= began_s else -math.inf
        units = [name for name in devices if name not in network.sources]
        behind = [*units, *(switch for name in devices for switch in switches_behind(network, before.supply, name))]
        trip = Trip(
            devices=list(devices),
            lockouts=[name for name, point in zip(devices, points, strict=True) if point.lockout or name in units],
            closed=before.closed,
            started=before.started,
            lost=before.lost,
            began_s=began_s,
            last_shot_s=max(began_s, min(point.last_shot_s for point in points)),
            seen_s=changes.since_s,
            located_s=self._recorder.now_s,
            quiet_s=max(began_s - STRAY_S, reclosed_s),
            field_s=max(stamps, default=changes.since_s + self._link.offset_s),
            in_a_gap=began_s > closed_s and any(point.opened_unseen for point in points),
            flags=dict.fromkeys(behind, "unread"),
            watched=set(behind),
            sections=set(newly_live(network, after.supply, before.supply)),
        )
        for earlier in self._memory.findings.trips:
            earlier.watched -= trip.watched
        self._read(trip)
        self._locate(trip)
        self._polled_s = -math.inf
        return trip

    def follow(self, state: GridState) -> bool:
        """Take in the latest readings. True if any of them says something new."""
        changed = [
            trip for trip in self._memory.findings.trips if self._read(trip) | self._look_for_back_feed(trip, state)
        ]
        for trip in changed:
            self._locate(trip)
        self._poll()
        return bool(changed)

    def _read(self, trip: Trip) -> bool:
        before, spent_s = dict(trip.flags), self._memory.findings.spent_s
        earliest_s = self._changes.earliest_flag_s(trip.began_s)
        trip.flags |= {name: "unread" for name in trip.flags.keys() - trip.watched if trip.flags[name] == "awaited"}
        for name in trip.watched:
            flag = self._points.status[name].flag
            spent = spent_s.get(name, -math.inf)
            trip.flags[name] = read_flag(flag, trip.flags[name], trip, earliest_s, spent, self._recorder.now_s)
            if trip.flags[name] in ("up", "late"):
                spent_s[name] = max(spent, flag.rose_s)
        return trip.flags != before

    def _look_for_back_feed(self, trip: Trip, state: GridState) -> bool:
        """The flags lead to a tie that may be closed, and its other side is dead too. True if that is news."""
        network, now_s = self._network, self._recorder.now_s
        if trip.back_fed or now_s > trip.began_s + TRUSTED_S:
            return False
        area = with_fused_laterals(network, trip.suspect, trip.closed)
        ties = {name for section in area for name in network.sections[section].switches} - trip.closed
        for name in ties:
            point = self._points.status[name]
            may_be_closed = not point.good or point.flag.rose_s >= self._changes.earliest_flag_s(trip.began_s)
            is_dead = not state.supply.live[list(network.switches[name].poles[0])].any()
            is_unseen = name not in state.closed and name not in self._memory.findings.never_close
            trip.back_fed |= may_be_closed and is_dead and is_unseen
        return trip.back_fed

    def _locate(self, trip: Trip) -> None:
        network = self._network
        supply = trace(network, trip.closed, trip.started, trip.lost)
        # A substation that goes dark while a flag rises has cleared a fault, whether or not it reports a lockout.
        is_flagged = not {"up", "late"}.isdisjoint(trip.flags.values())
        faulted = trip.lockouts or (trip.devices if is_flagged else [])
        if not supply.loops.isdisjoint(trip.flags):  # flags have no direction, so in a mesh they do not tell
            trip.suspect, trip.unproven = (set(trip.sections), set()) if faulted else (set(), set(trip.sections))
            return
        stations = {
            int(network.zone_section[zone])
            for name in trip.devices
            if name not in faulted
            for zone in first_zones(network, supply, name)
        }
        likely = suspects(network, supply, trip, trip.devices, hopeful=True)
        is_awaiting = "awaited" in trip.flags.values()
        possible = suspects(network, supply, trip, trip.devices, hopeful=False) if is_awaiting else likely
        is_plain = len(faulted) == len(trip.devices)
        trip.suspect = trip.sections & (likely if is_plain else suspects(network, supply, trip, faulted, hopeful=True))
        trip.unproven = trip.sections & likely - trip.suspect - stations
        trip.awaited = trip.sections & possible - likely

    def _poll(self) -> None:
        """Only for flags that were last down. One that rises, or that is mended, is sent without asking."""
        now_s, status = self._recorder.now_s, self._points.status
        wanted: list[str] = []
        times = []
        for trip in self._memory.findings.trips:
            missing = [name for name, reading in trip.flags.items() if reading in ("awaited", "unread")]
            missing = [name for name in missing if name in trip.watched and status[name].flag.up is False]
            missing = [name for name in missing if status[name].flag.quality != "bad"]
            if missing and now_s < trip.began_s + TRUSTED_S:
                wanted += missing
                is_awaited = now_s < trip.located_s + FLAG_WAIT_S
                times.append(self._polled_s + (RETRY_S + self._link.round_trip_s if is_awaited else SLOW_POLL_S))
        if times and now_s >= min(times):
            self._link.poll(wanted)
            self._polled_s, times = now_s, [now_s + RETRY_S + self._link.round_trip_s]
        trips = self._memory.findings.trips
        times += [trip.located_s + FLAG_WAIT_S for trip in trips if "awaited" in trip.flags.values()]
        self.wake_s = min(times, default=None)
