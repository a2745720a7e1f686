"""One row of a point map, and how its value is read from a payload or written into one."""

import json
import math
import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from pydantic_core import from_json

from gridmend.bus.codec import RefusedError, check_limits

STATUSES = ("closed", "lockout", "fault_flag", "reclosing", "moving", "local", "held", "good")
ANALOGS = ("kw", "kvar", "amps", "v_pu", "far_v_pu")
REPORTS = ("fault", "repair")
INPUTS = (*STATUSES, *ANALOGS, "tap", *REPORTS, "heartbeat")
OUTPUTS = ("command", "open_command", "close_command", "tap_command", "release_command", "refresh")

ON_WORDS, OFF_WORDS = ("1", "on", "yes"), ("0", "off", "no")
OWN_WORDS = {"closed": ("closed", "open"), "good": ("good", "bad"), "local": ("local", "remote")}
PLACEHOLDER = re.compile(r"\{(\w+)\}")
PLACEHOLDERS = ("value", "device", "action", "id", "expires_s")
MAX_PAYLOAD_BYTES = 2**20
LARGEST_VALUE = 1e8
ABSENT = object()  # a JSON payload that does not hold the point's field


@dataclass(frozen=True, eq=False)
class Point:
    line: int  # of the file
    device: str  # empty for a point of the whole field
    quantity: str
    address: str  # an MQTT topic or a HELICS key; empty if the value is assumed
    phase: int = 0  # 1 to 3, or 0 for the whole device
    field: tuple[str, ...] = ()  # the path to the value in a JSON payload
    scale: float = 1.0  # with its sign
    offset: float = 0.0
    invert: bool = False
    on: tuple[str, ...] = ()
    off: tuple[str, ...] = ()
    payload: str = ""
    assume: bool | None = None
    retained: bool = False  # whether a retained message may be believed
    max_age_s: float | None = None

    @property
    def is_output(self) -> bool:
        return self.quantity in OUTPUTS

    @cached_property
    def _meanings(self) -> dict[str | None, bool]:
        on, off = self.on, self.off
        if not on and not off:
            own = OWN_WORDS.get(self.quantity, ())
            on, off = (*ON_WORDS, *own[:1]), (*OFF_WORDS, *own[1:])
        return dict.fromkeys(map(_word, on), True) | dict.fromkeys(map(_word, off), False)

    def pick(self, content: Any) -> Any:
        """This point's part of a parsed payload, or ABSENT."""
        for key in self.field or (("value",) if isinstance(content, dict) else ()):
            if isinstance(content, list) and key.isdecimal() and int(key) < len(content):
                content = content[int(key)]
            elif isinstance(content, dict) and key in content:
                content = content[key]
            else:
                return ABSENT
        return content

    def read(self, raw: Any) -> bool | float | None:
        """The value in Gridmend's terms, or None if it cannot be understood."""
        if self.quantity in STATUSES:
            is_on = self._meanings.get(_word(raw))
            return None if is_on is None else is_on != self.invert
        number = None if isinstance(raw, bool) else _number(raw)
        if number is None or abs(value := number * self.scale + self.offset) > LARGEST_VALUE:
            return None
        return value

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


def parse_payload(payload: bytes | str) -> Any:
    """JSON if it is that, or else text. None if it is past the limits."""
    data = payload.encode(errors="replace") if isinstance(payload, str) else payload
    if len(data) > MAX_PAYLOAD_BYTES:
        return None
    data = data.removeprefix(b"\xef\xbb\xbf").strip(b" \t\r\n\0")
    try:
        check_limits(data)
        return from_json(data)
    except RefusedError:
        return None
    except ValueError:
        return None if data.startswith((b"{", b"[")) else data.decode(errors="replace")


def _number(raw: Any) -> float | None:
    try:
        number = float(raw) if isinstance(raw, str | int | float) else math.nan
    except (ValueError, OverflowError):
        return None
    return number if math.isfinite(number) else None


def _word(raw: Any) -> str | None:
    """One spelling for true, "True", 1, 1.0 and "1.000000"."""
    text = raw.strip().lower() if isinstance(raw, str) else None
    number = _number({"true": 1, "false": 0}.get(text or "", raw))
    return text if number is None else repr(number + 0.0)
