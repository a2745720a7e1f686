"""One row of a point map, and how its value is read from a payload or written into one."""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

from gridmend.bus.pointmap.payload import ABSENT, Content, Path, number, timestamp_s, word
from gridmend.bus.rtu.address import Address, Rtu
from gridmend.bus.rtu.exchange import Sample

BLOCKS = ("hot_line", "inhibit")
STATUSES = ("closed", "lockout", "fault_flag", "fault_reverse", "reclosing", "moving", "local", "held", "good", *BLOCKS)
SETTINGS = ("tap", "group")
ANALOGS = ("kw", "kvar", "amps", "v_pu", "far_v_pu", "fault_a")
REPORTS = ("fault", "repair")
INPUTS = (*STATUSES, *ANALOGS, *SETTINGS, *REPORTS, "heartbeat")
OUTPUTS = ("command", "open_command", "close_command", "tap_command", "group_command", "release_command", "refresh")

ON_WORDS, OFF_WORDS = ("1", "on", "yes"), ("0", "off", "no")
OWN_WORDS = {"closed": ("closed", "open"), "good": ("good", "bad"), "local": ("local", "remote")}
PLACEHOLDER = re.compile(r"\{(\w+)\}")
PLACEHOLDERS = ("value", "device", "action", "id", "expires_s")
LARGEST_VALUE = 1e8
LARGEST_TAP = 128
GOOD_CODES = ("good", "true", "192")
_DOUBLE_BITS = ("intermediate", "off", "on", "indeterminate")
_PLAINLY_BAD = ("bad", "uncertain", "invalid", "questionable", "stale")


@dataclass(frozen=True)
class PointValue:
    """What one payload says of one point."""

    value: bool | float | str | None  # in Gridmend's terms
    stamp_s: float | None = None  # the field's own time
    trouble: str = ""  # why there is no value
    sample: Sample | None = None  # as an RTU gave it. `stamp_s` is then on the agent's clock


@dataclass(frozen=True, eq=False)
class Point:
    line: int  # of the file
    device: str  # empty for a point of the whole field
    quantity: str
    address: str  # an MQTT topic, a HELICS key or a point of an RTU; empty if the value is assumed
    phase: int = 0  # 1 to 3, or 0 for the whole device
    field: Path = ()  # the path to the value in a JSON payload
    scale: float = 1.0  # with its sign
    offset: float = 0.0
    invert: bool = False
    on: tuple[str, ...] = ()
    off: tuple[str, ...] = ()
    payload: str = ""
    assume: bool | None = None
    retained: bool = False  # whether a retained message may be believed
    max_age_s: float | None = None
    quality_field: Path | None = None  # from the object that holds the value. None for the usual, () for none
    good_quality: tuple[str, ...] = ()
    timestamp_field: Path | None = None
    timestamp_of: Literal["read", "change"] | None = None  # None if it is to be learned
    by_exception: bool = False  # the field vouches that the last value holds while it is heard
    rtu_address: Address | None = None
    rtu_options: tuple[tuple[str, Any], ...] = ()  # that this row gives for its whole RTU

    @property
    def rtu(self) -> Rtu | None:
        return self.rtu_address.rtu if self.rtu_address else None

    @property
    def is_analog(self) -> bool:
        return self.quantity in ANALOGS

    @property
    def is_output(self) -> bool:
        return self.quantity in OUTPUTS

    @cached_property
    def _meanings(self) -> dict[str | None, bool]:
        on, off = self.on, self.off
        if not on and not off:
            own = OWN_WORDS.get(self.quantity, ())
            on, off = (*ON_WORDS, *own[:1]), (*OFF_WORDS, *own[1:])
        return dict.fromkeys(map(word, on), True) | dict.fromkeys(map(word, off), False)

    def values_in(self, content: Content) -> Iterator[PointValue]:
        """Nothing if the payload is about other points of the same address."""
        is_json = isinstance(content.value, dict | list)
        if content.value is None:
            yield PointValue(None, trouble="the payload is null, broken JSON, or past the limits")
        elif self.field and not is_json:
            yield PointValue(None, trouble="the payload is not JSON, and the map gives a field")
        else:
            for raw, holder in content.find(self.field or (("value",) if isinstance(content.value, dict) else ())):
                yield self._value(content, raw, holder)

    def value_of(self, sample: Sample, now_s: float) -> PointValue:
        if sample.value is None:
            return PointValue(None, trouble=sample.trouble)
        if (value := self._convert(sample.value)) is not None:
            return PointValue(value, now_s - sample.age_s, sample=sample)
        if sample.address.table == "dbi":
            return PointValue(None, trouble=f"its two bits say {_DOUBLE_BITS[int(sample.value)]}")
        return PointValue(None, trouble=f"{sample.value:g} is not {self._expected}")

    def _value(self, content: Content, raw: Any, holder: Any) -> PointValue:
        stamp_s = None
        if holder is not None:
            if trouble := self._bad_quality(content, holder):
                return PointValue(None, trouble=trouble)
            path = self._usual("timestamp", "t") if self.timestamp_field is None else self.timestamp_field
            stamp = content.first(path, holder) if path else ABSENT
            stamp_s = None if stamp is ABSENT else timestamp_s(stamp)
            if stamp_s is None and self.timestamp_field:
                return PointValue(None, trouble=f'it has no time that can be read in "{".".join(path)}"')
        value = self._convert(raw)
        return PointValue(value, stamp_s or None, "" if value is not None else f"{_shown(raw)} is not {self._expected}")

    def _bad_quality(self, content: Content, holder: Any) -> str:
        path = self._usual("quality", "q") if self.quality_field is None else self.quality_field
        code = content.first(path, holder) if path and self.quantity != "good" else ABSENT
        if code is ABSENT:
            return f'it has no quality in "{".".join(path)}"' if self.quality_field else ""
        is_usual_form = not self.field or self.field[-1].lower() in ("value", "v")
        if self.good_quality or self.quality_field or is_usual_form:
            # A plain 1 is not "true": it is good in some systems and bad in others.
            spelt = str(code).strip().lower()
            is_good = (
                word(code) in map(word, self.good_quality)
                if self.good_quality
                else spelt.removesuffix(".0") in GOOD_CODES
            )
        else:  # beside a field of the user's own, its codes are not known
            is_good = code is not False and not str(code).strip().lower().startswith(_PLAINLY_BAD)
        return "" if is_good else f"its quality is {_shown(code)}"

    def _usual(self, name: str, kepwares: str) -> Path:
        return (kepwares,) if self.field[-1:] == ("v",) else (name,)

    def _convert(self, raw: Any) -> bool | float | str | None:
        if self.quantity in REPORTS:
            return raw.strip() if isinstance(raw, str) else None
        if self.quantity in STATUSES:
            is_on = self._meanings.get(word(raw))
            return None if is_on is None else is_on != self.invert
        given = None if isinstance(raw, bool) else number(raw)
        largest = LARGEST_TAP if self.quantity in SETTINGS else LARGEST_VALUE
        if given is None or abs(value := given * self.scale + self.offset) > largest:
            return None
        return round(value) if self.quantity in SETTINGS else value

    @property
    def _expected(self) -> str:
        if self.quantity in STATUSES:
            return "a word for on or off"
        return "a name" if self.quantity in REPORTS else "a number in range"

    def write(self, value: bool | int, **details: str) -> str:
        """The payload for an output. `details` fill the other placeholders."""
        if isinstance(value, bool):
            text = (self.on or ("1",))[0] if value != self.invert else (self.off or ("0",))[0]
        else:
            text = f"{(value - self.offset) / self.scale + 0.0:.10g}"
        if not self.payload:
            return text
        known = details | {"value": text}
        if self.payload.startswith(('{"', "{ ", "[")):  # no name may break out of its JSON string
            known = {key: json.dumps(given)[1:-1] for key, given in known.items()}
        return PLACEHOLDER.sub(lambda found: known.get(found[1], ""), self.payload)

    def signal(self, value: bool | int) -> float | None:
        """What an output of an RTU is sent. None if its type cannot hold that."""
        if not (address := self.rtu_address):
            return None
        if address.table == "bo" and address.options.control == "trip_close" and self.quantity == "open_command":
            value = False
        signal = number(self.write(value))
        return signal if signal is not None and address.pack(signal) is not None else None


def _shown(raw: Any) -> str:
    return json.dumps(raw, ensure_ascii=False)[:40]
