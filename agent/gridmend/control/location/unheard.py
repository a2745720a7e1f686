"""Trips that may have happened with no word of them. What seems live behind such a device may be dead, and faulted."""

import math
from collections.abc import Collection, Iterable

from gridmend.control.location.signs import STRAY_S
from gridmend.control.memory.events import Event
from gridmend.control.recorder import Recorder
from gridmend.control.states.devices import DeviceStates
from gridmend.control.telemetry.link import FieldLink
from gridmend.control.telemetry.points import Points
from gridmend.grid.state import GridState
from gridmend.grid.topology import devices_before, first_zones


class UnheardTrips:
    def __init__(self, recorder: Recorder, link: FieldLink, points: Points, devices: DeviceStates) -> None:
        self._recorder, self._link, self._points, self._devices = recorder, link, points, devices
        self._stray_s: dict[str, float] = {}  # the switches that lead to a flag which no trip explains, and since when
        self._to_ask: list[str] = []

    @property
    def stray_s(self) -> float:
        """When a flag last rose that no trip explains. −∞ if that is long ago."""
        return max(self._stray_s.values(), default=-math.inf)

    def may_be_open(self, state: GridState) -> frozenset[str]:
        """The switches that can trip and read closed, but whose position is bad, or belied by a flag or a lockout."""
        network, status = state.network, self._points.status
        doubted = (name for name in state.closed - network.fuses if not status[name].good or name in self._stray_s)
        return frozenset(filter(network.can_trip, doubted)) | self._devices.those("partly open")

    def note(self, events: Iterable[Event], state: GridState) -> None:
        """A flag that rises on a switch which seems live is stray, until a trip explains it."""
        network, now_s = state.network, self._recorder.now_s
        rises = (one for one in events if one.point == "fault_flag" and one.value and one.explained_s is None)
        for name in dict.fromkeys(one.device for one in rises if one.at_s > now_s - STRAY_S):
            if name in network.switches and first_zones(network, state.supply, name):
                path = [one for one in (name, *devices_before(network, state.supply, name)) if network.is_operable(one)]
                self._stray_s |= dict.fromkeys(path, now_s)
                self._to_ask += path

    def explain(self, switches: Collection[str]) -> None:
        self._stray_s = {name: at_s for name, at_s in self._stray_s.items() if name not in switches}

    def ask(self) -> None:
        """Poll those that should have tripped for the flags that are still stray."""
        path, self._to_ask = [name for name in dict.fromkeys(self._to_ask) if name in self._stray_s], []
        if path:
            self._recorder.record("flags", flags=[dict.fromkeys(path, "stray")])
            self._link.poll(path)
        self._stray_s = {
            name: at_s for name, at_s in self._stray_s.items() if not self._recorder.is_due(at_s + STRAY_S)
        }
