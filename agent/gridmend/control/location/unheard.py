"""Trips that may have happened with no word of them. What seems live behind such a device may be dead, and faulted."""

import math
from collections.abc import Collection

from gridmend.control.location.trips import STRAY_S
from gridmend.control.memory.findings import Trip
from gridmend.control.memory.whole import Memory
from gridmend.control.recorder import Recorder
from gridmend.control.telemetry.changes import Changes
from gridmend.control.telemetry.link import FieldLink
from gridmend.control.telemetry.points import SAME_RISE_S, Points
from gridmend.grid.state import GridState


class UnheardTrips:
    def __init__(self, recorder: Recorder, memory: Memory, link: FieldLink, points: Points, changes: Changes) -> None:
        self._recorder, self._memory = recorder, memory
        self._link, self._points, self._changes = link, points, changes
        self._noticed_s: dict[str, float] = {}  # when each flag was last accounted for
        self._stray_s: dict[str, float] = {}  # the switches that lead to a flag which no trip explains, and since when

    @property
    def stray_s(self) -> float:
        """When a flag last rose that no trip explains. −∞ if that is long ago."""
        return max(self._stray_s.values(), default=-math.inf)

    @property
    def wake_s(self) -> float | None:
        return min((at_s + STRAY_S for at_s in self._stray_s.values()), default=None)

    def may_be_open(self, state: GridState) -> frozenset[str]:
        """The switches that can trip and read closed, but whose position is bad or belied by a flag."""
        status, switches = self._points.status, state.network.switches
        doubted = (
            name for name in state.closed - state.network.fuses if not status[name].good or name in self._stray_s
        )
        return frozenset(name for name in doubted if switches[name].protective)

    def explain(self, trip: Trip, before: GridState) -> None:
        """The fault current of a trip has raised the flags above its devices too."""
        for name in (*trip.flags, *_with_upstream(before, trip.devices)):
            self._noticed_s[name] = self._recorder.now_s
            self._stray_s.pop(name, None)

    def forget_the_old(self) -> None:
        self._stray_s = {name: at_s for name, at_s in self._stray_s.items() if self._recorder.now_s < at_s + STRAY_S}

    def look(self, state: GridState, touched: Collection[str]) -> None:
        """If a flag or a lockout has risen on a switch that seems live, ask after those that should have tripped."""
        status, now_s = self._points.status, self._recorder.now_s
        since_s = max(self._changes.reclosed_s, now_s - STRAY_S)
        spent_s = self._memory.findings.spent_s
        risen = {
            name
            for name in touched
            if status[name].flag.rose_s > max(since_s, self._noticed_s.get(name, since_s))
            and status[name].flag.rose_s > spent_s.get(name, since_s) + SAME_RISE_S
        }
        risen |= {name for name in touched if status[name].locked_s > self._noticed_s.get(name, since_s)}
        if risen and (path := _with_upstream(state, risen)):
            self._noticed_s |= dict.fromkeys(risen, now_s)
            self._stray_s |= dict.fromkeys(path, now_s)
            self._recorder.record("flags", flags=[dict.fromkeys(sorted(risen), "stray")])
            self._link.poll(path)


def _with_upstream(state: GridState, switches: Collection[str]) -> list[str]:
    """Those of these switches that carry supply, and all that are between them and their source."""
    zones = [zone for zone, (switch, _) in state.supply.parent.items() if switch in switches]
    path = dict.fromkeys(switch for zone in zones for switch, _ in state.supply.upstream(zone))
    return [name for name in path if name not in state.network.fuses]
