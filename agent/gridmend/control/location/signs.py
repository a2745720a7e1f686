"""The signs that an opening came from protection: a flag or a fault current that is new with it, and a lockout."""

import math
from collections.abc import Iterable

from gridmend.control.memory.events import Event
from gridmend.control.telemetry.link import FieldLink
from gridmend.control.telemetry.points import Points
from gridmend.control.telemetry.sequence import SAME_TIME_S, SequenceOfEvents
from gridmend.control.telemetry.state_estimate import StateEstimate
from gridmend.grid.topology import devices_before, switches_behind

SLOWEST_TRIP_S = 5.0  # from a fault's start, which raises the flags, to the first opening. Nobody switches so soon
LATE_POSITION_S = 30.0  # after its lockout
STRAY_S = 60.0  # a flag that rose this soon before a trip may belong to it, if the trip was reported late


class FaultSigns:
    def __init__(self, link: FieldLink, points: Points, events: SequenceOfEvents, estimate: StateEstimate) -> None:
        self._link, self._points, self._events, self._estimate = link, points, events, estimate

    def rises(self, device: str, began_s: float) -> list[Event]:
        """Those of its flag that may bear on a fault which began then, as no earlier fault explains them."""
        return [
            event
            for event in self._events.of(device, "fault_flag")
            if event.value and (event.at_s >= began_s - STRAY_S or (event.was_buffered and event.heard_s >= began_s))
            if event.explained_s is None or event.explained_s >= began_s - SAME_TIME_S
        ]

    def at(self, device: str, began_s: float) -> bool:
        """Whether fault current has passed through it since a fault began then."""
        return self._has_risen(device, began_s) or self.has_fault_current(device, began_s)

    def at_or_behind(self, device: str, began_s: float) -> bool:
        behind = switches_behind(self._estimate.network, self._estimate.state.supply, device)
        return any(self.at(name, began_s) for name in (device, *behind))

    def has_fault_current(self, device: str, began_s: float) -> bool:
        earliest_s = began_s - self._link.together_s
        return any(event.latest_s >= earliest_s for event in self._events.of(device, "fault_a"))

    def began_s(self, opening: Event) -> float:
        """When the fault began for which a device first opened. A slow curve, or a late position, puts it earlier."""
        device, at_s = opening.device, opening.at_s
        for last in self._events.switching(device, before=opening)[-1:]:
            if last.point == "lockout" and at_s <= last.at_s + LATE_POSITION_S:
                at_s = min(at_s, last.latest_s)
        if self.at_or_behind(device, at_s) or not (own := self.rises(device, at_s)):
            return at_s
        return own[-1].at_s if own[-1].at_s > at_s - SLOWEST_TRIP_S and not opening.in_a_gap else at_s

    def lockout(self, opening: Event) -> bool | None:
        """Whether a device has locked out with its last opening. None if its point cannot tell."""
        is_on, history = (
            self._points.status[opening.device].lockout,
            self._events.switching(opening.device, before=opening),
        )
        if not is_on or not history or history[-1].point != "position":
            return is_on
        closed = history[-1]
        is_new = any(
            event.value and event.heard_s >= closed.heard_s for event in self._events.of(closed.device, "lockout")
        )
        return True if is_new or self.is_at_once(opening) else None  # or else the close did not reset it

    def is_at_once(self, opening: Event) -> bool:
        """Whether it opened as soon as it had closed, which no person does."""
        closes = [
            event for event in self._events.switching(opening.device, before=opening) if event.point == "position"
        ]
        return bool(closes) and opening.seconds_since(closes[-1]) <= SAME_TIME_S

    def is_long_after_its_flag(self, opening: Event) -> bool:
        """Of an opening that was not seen as it happened. The device's own timestamps may still tell."""
        rises_s = [event.stamp_s for event in self._events.of(opening.device, "fault_flag") if event.value]
        if not (opening.in_a_gap and rises_s) or rises_s[-1] is None or opening.stamp_s is None:
            return False
        return opening.stamp_s - rises_s[-1] > SLOWEST_TRIP_S

    def explain(self, switches: Iterable[str], began_s: float, until_s: float = math.inf) -> None:
        """The flags of these switches that rose in that time did so for that fault, and for no later one."""
        for event in (event for name in switches for event in self._events.of(name, "fault_flag")):
            if event.value and began_s - self._link.together_s <= event.at_s <= until_s + self._link.together_s:
                event.explained_s = max(began_s, -math.inf if event.explained_s is None else event.explained_s)

    def on_the_way(self, device: str) -> list[str]:
        """The switches that the current of a fault behind this device may have passed."""
        network, supply = self._estimate.network, self._estimate.state.supply
        return [*devices_before(network, supply, device), device, *switches_behind(network, supply, device)]

    def _has_risen(self, device: str, began_s: float) -> bool:
        return any(event.at_s >= began_s - self._link.together_s for event in self.rises(device, began_s))
