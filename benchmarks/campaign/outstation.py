"""One device's RTU, and a master's session with it, on simulated time.

A session hands on what the agent's DNP3 and Modbus clients do: each event in its order, then the present values.
"""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from benchmarks.campaign.gateway import ANALOGS, Key, Raw, RtuHabits
from gridmend.bus.rtu.address import Address, Rtu
from gridmend.bus.rtu.exchange import Loss, News, Report, Sample

TO_REPORT_S = 1.0  # a master allows an event to be this much older than its last poll


class Reading(NamedTuple):
    key: Key
    value: Any
    good: bool
    is_blank: bool = False
    stamp_s: float = 0.0  # of an event, on the RTU's clock


@dataclass(frozen=True)
class RtuNews:
    """What a client hands on. The points are what it says, for the judge."""

    news: News
    points: tuple[Raw, ...] = ()


class Outstation:
    def __init__(self, rtu: Rtu, habits: RtuHabits, addresses: dict[Key, Address]) -> None:
        self.rtu, self.habits, self.addresses = rtu, habits, addresses
        self.events: list[Reading] = []
        self.why_events_are_lost = ""
        self.away: list[tuple[float, float]] = [(at_s, at_s + down_s) for at_s, down_s in habits.outages]
        self.blank: list[tuple[float, float]] = []  # from each reboot until it has true values
        self._inputs: dict[Key, Reading] = {}
        self._served: dict[Key, Reading] = {}

    def is_away(self, now_s: float) -> bool:
        return any(from_s <= now_s < until_s for from_s, until_s in self.away)

    def clock_s(self, now_s: float) -> float:
        return now_s + self.habits.clock_s + sum(by_s for at_s, by_s in self.habits.clock_steps if at_s <= now_s)

    def present(self) -> list[Reading]:
        return [self._served.get(key) or Reading(key, 0, False) for key in self.addresses]

    def wire(self, now_s: float, reading: Reading) -> None:
        """One of its inputs has changed."""
        self._inputs[reading.key] = reading
        if not self._is_blank(now_s):
            self._serve(now_s, reading)

    def reboot(self, now_s: float, down_s: float, blank_s: float) -> None:
        self.away.append((now_s, now_s + down_s))
        self.blank.append((now_s, now_s + down_s + blank_s))
        self.events, self.why_events_are_lost = [], "it has restarted"
        is_zero = self.habits.blank == "zero"
        self._served = {key: Reading(key, 0, is_zero, is_blank=True) for key in self.addresses}

    def read_inputs(self, now_s: float) -> None:
        for reading in self._inputs.values() if not self._is_blank(now_s) else ():
            self._serve(now_s, reading)

    def _is_blank(self, now_s: float) -> bool:
        return any(now_s < until_s for _, until_s in self.blank)

    def _serve(self, now_s: float, reading: Reading) -> None:
        before, self._served[reading.key] = self._served.get(reading.key), reading
        is_a_change = before is not None and before[1:3] != reading[1:3]
        if is_a_change and self.habits.protocol == "dnp3" and reading.key[1] not in ANALOGS:
            self.events.append(reading._replace(stamp_s=self.clock_s(now_s)))
            if len(self.events) > self.habits.buffer:
                del self.events[0]
                self.why_events_are_lost = "its event buffer has overflowed"


@dataclass
class Session:
    outstation: Outstation
    asked_s: float | None = None
    is_live: bool = False  # it has missed no event since the present values were read
    why_lost: str = ""
    _told: dict[Key, tuple[Any, bool]] = field(default_factory=dict)
    _offset_s: float = 0.0  # of the RTU's clock, as its last live event showed
    _polled_s: float = -math.inf

    def lose(self, why: str, has_lost_events: bool = False) -> list[RtuNews]:
        station, is_news = self.outstation, why != self.why_lost
        self.is_live, self.why_lost, self._told = False, why, {}
        loss = Loss(station.rtu, why, "stale" if station.habits.protocol == "dnp3" else "bad", has_lost_events)
        points = (
            Raw(str(station.rtu), "", key, None, False, has_lost_events=has_lost_events) for key in station.addresses
        )
        return [RtuNews(loss, tuple(points))] if is_news else []

    def poll(self, now_s: float) -> list[RtuNews]:
        station = self.outstation
        why = station.why_events_are_lost if station.habits.protocol == "dnp3" else ""
        news = self.lose(why, has_lost_events=True) if why else []
        told = [(event, self._age_s(now_s, event), not self.is_live) for event in station.events]
        if self.is_live:
            self._told |= {event.key: event[1:3] for event in station.events}
        present = station.present()
        changed = [reading for reading in present if self._told.get(reading.key) != reading[1:3]]
        if self.asked_s is not None:
            changed = present if station.habits.protocol == "modbus" else changed + present
        told += [(reading, 0.0, False) for reading in changed]
        self._told = {reading.key: reading[1:3] for reading in present}
        report = Report(station.rtu, [self._sample(*one) for one in told], self.asked_s)
        self.is_live, self.why_lost, self.asked_s, self._polled_s = True, "", None, now_s
        points = (Raw(str(station.rtu), "", one.key, one.value, one.good, is_blank=one.is_blank) for one, _, _ in told)
        return [*news, RtuNews(report, tuple(points))]

    def _age_s(self, now_s: float, event: Reading) -> float | None:
        """As a master can tell it: by the clock's last known offset, and no older than the last poll."""
        age_s, longest_s = now_s + self._offset_s - event.stamp_s, now_s - self._polled_s + TO_REPORT_S
        if not self.is_live:
            return max(age_s, 0.0) if -TO_REPORT_S <= age_s <= longest_s else None
        if 0 <= age_s <= longest_s:
            return age_s
        self._offset_s = event.stamp_s - now_s
        return 0.0

    def _sample(self, reading: Reading, age_s: float | None, is_past: bool) -> Sample:
        value, trouble = (float(reading.value), "") if reading.good else (None, "the RTU flags it as not good")
        address, stamp_s = self.outstation.addresses[reading.key], reading.stamp_s or None
        return Sample(address, value, trouble, age_s or 0.0, is_past, stamp_s, is_dated=age_s is not None)
