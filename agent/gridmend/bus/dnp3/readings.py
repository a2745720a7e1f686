"""From an outstation's objects to samples: their flags as quality, and their timestamps as age."""

import math
from typing import Any, NamedTuple

import opendnp3

from gridmend.bus.dnp3.outstation_clock import OutstationClock
from gridmend.bus.rtu.address import BIT_TABLES, Address
from gridmend.bus.rtu.exchange import Changes, Sample

_TABLES = {
    opendnp3.IndexedBinary: "bi",
    opendnp3.IndexedDoubleBitBinary: "dbi",
    opendnp3.IndexedAnalog: "ai",
    opendnp3.IndexedBinaryOutputStatus: "bo",
    opendnp3.IndexedAnalogOutputStatus: "ao",
}
_ONLINE = 0x01
_OF_ALL = {0x02: "restart", 0x04: "communication lost", 0x08: "remote forced", 0x10: "local forced"}
_OF_BITS = _OF_ALL | {0x20: "chatter"}
_OF_ANALOGS = _OF_ALL | {0x20: "over range", 0x40: "reference error"}
_MOST_KEPT = 200_000  # events, of an outstation that sends them while its integrity poll keeps failing
_LACKING = "the outstation has no such point in its class 0 data"


class _Object(NamedTuple):
    address: Address
    value: float
    flags: int
    is_event: bool
    stamp_s: float | None


class Readings:
    """Objects collect here in their order of arrival, until an answer is whole."""

    def __init__(self, inputs: tuple[Address, ...]) -> None:
        self._inputs, self._objects = inputs, list[_Object]()
        self._mapped: dict[str, dict[int, Address]] = {table: {} for table in _TABLES.values()}
        for address in inputs:
            self._mapped[address.table][address.number] = address
        self.clock, self._changes = OutstationClock(), Changes()
        self._doubted: set[Address] = set()  # whose last event may be a replay, so that its static value must tell
        self.has_unannounced = False  # a status has changed without an event

    @property
    def needs_statics(self) -> bool:
        return bool(self._doubted)

    def add(self, header: Any, items: list[Any]) -> None:
        if not items or not (mapped := self._mapped.get(_TABLES.get(type(items[0]), ""))):
            return
        is_event = header.isEventVariation
        is_stamped = is_event and header.tsquality != opendnp3.TimestampQuality.INVALID
        for item in items:
            if address := mapped.get(item.index):
                measured = item.value
                value = measured.value.value if address.table == "dbi" else measured.value
                stamp_s = measured.time.value / 1e3 if is_stamped else None
                self._objects.append(_Object(address, float(value), measured.flags.value, is_event, stamp_s))

    def begin_poll(self) -> None:
        """Events that have not been taken are kept, since the outstation will not send confirmed ones again."""
        self._objects = [one for one in self._objects if one.is_event][-_MOST_KEPT:]

    def forget(self) -> None:
        """Every point is to be told again."""
        self._changes = Changes()

    def take(self, is_live: bool, has_statics: bool) -> tuple[list[Sample], list[Sample]]:
        """Every event and change in its order, and each point's present value. `is_live` if no event was missed."""
        objects, self._objects = self._objects, []
        news, present = list[Sample](), dict[Address, Sample]()
        ages_s = [self._age_s(one, is_live) for one in reversed(objects)]  # the newest event measures the clock best
        for one, age_s in zip(objects, reversed(ages_s), strict=True):
            trouble, is_past = _trouble(one), one.is_event and not is_live
            value, is_dated = None if trouble else one.value, age_s is not None
            sample = Sample(one.address, value, trouble, age_s or 0.0, is_past, one.stamp_s, is_dated)
            present[one.address] = sample
            if is_live and not one.is_event:
                self.has_unannounced |= self._is_unannounced(sample)
            is_a_change = is_live and bool(self._changes.among([sample]))
            if is_a_change or one.is_event:
                news.append(sample)
        if not has_statics:
            return news, []
        self._doubted.clear()
        whole = [present.get(address) or Sample(address, None, _LACKING) for address in self._inputs]
        whole = [sample._replace(is_past=False) if sample.is_past else sample for sample in whole]
        return news + self._changes.among(whole), whole

    def _age_s(self, one: _Object, is_live: bool) -> float | None:
        if one.stamp_s is None:
            return None
        if not is_live:
            return self.clock.age_of_past_event(one.stamp_s)
        age_s = self.clock.age_of_live_event(one.stamp_s)
        if age_s is None or (self.clock.is_behind and one.address.table in BIT_TABLES):
            self._doubted.add(one.address)
        return age_s

    def _is_unannounced(self, sample: Sample) -> bool:
        if sample.address.table not in BIT_TABLES or sample.address in self._doubted or sample.value is None:
            return False
        return self._changes.told.get(sample.address, (None,))[0] not in (None, sample.value)


def _trouble(one: _Object) -> str:
    meanings = _OF_BITS if one.address.table in BIT_TABLES else _OF_ANALOGS
    if one.flags & _ONLINE and not one.flags & sum(meanings):
        return "" if math.isfinite(one.value) else "it is not a number"
    words = [word for bit, word in meanings.items() if one.flags & bit] or ["offline"]
    return f"the outstation flags it as {' and '.join(words)}"
