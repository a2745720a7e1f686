"""Other people's payloads: where in one a value stands, with its quality and its timestamp."""

import math
import re
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any

from pydantic_core import from_json

from gridmend.bus.codec import RefusedError, check_limits

MAX_PAYLOAD_BYTES = 2**20
ABSENT = object()  # a JSON payload does not hold the field
ROOT = "$"

_STEP = re.compile(r"\[([^\]]+)\]|([^.\[\]]+)")
_ID_KEYS = ("id", "name", "tag")
_LATEST_S = 1e11  # the year 5138. A larger count is of milliseconds, or less

Path = tuple[str, ...]


def parse_path(text: str) -> Path:
    """`values[id=Feeder.CB1].v` has three steps. A dot within brackets belongs to the name."""
    return tuple(key or bracketed.strip("'\" ") for bracketed, key in _STEP.findall(text))


class Content:
    """A payload, as JSON if it is that, or else as text. Its `value` is None if it is past the limits."""

    def __init__(self, payload: bytes | str) -> None:
        self.value = _parse(payload.encode(errors="replace") if isinstance(payload, str) else payload)
        self._indexes: dict[tuple[int, str], dict[str, list[Any]]] = {}

    def find(self, path: Path, start: Any = ABSENT) -> Iterator[tuple[Any, Any]]:
        """Each value at a path, with the object that holds it. An array may have several samples of one ID."""
        if path[:1] == (ROOT,) or start is ABSENT:
            path, start = path[1:] if path[:1] == (ROOT,) else path, self.value
        found: list[tuple[Any, Any]] = [(start, None)]
        for key in path:
            found = [(item, holder) for holder, _ in found for item in self._items(holder, key)]
        return iter(found)

    def first(self, path: Path, start: Any) -> Any:
        return next((value for value, _ in self.find(path, start)), ABSENT)

    def _items(self, holder: Any, key: str) -> list[Any]:
        if isinstance(holder, dict):
            if key in holder:
                return [holder[key]]
            return [value for name, value in holder.items() if name.lower() == key.lower()][:1]
        if not isinstance(holder, list):
            return []
        if key.isdecimal():
            return holder[int(key) : int(key) + 1]
        id_key, _, wanted = key.partition("=") if "=" in key else ("", "", key)
        return self._index(holder, id_key.strip().lower()).get(wanted.strip("'\" ").lower(), [])

    def _index(self, items: list[Any], id_key: str) -> dict[str, list[Any]]:
        """One payload may hold thousands of points, and each must not search it all."""
        if (id(items), id_key) not in self._indexes:
            index = self._indexes[id(items), id_key] = {}
            for item in (item for item in items if isinstance(item, dict)):
                names = (value for name, value in item.items() if name.lower() in ((id_key,) if id_key else _ID_KEYS))
                if (name := next(names, None)) is not None:
                    index.setdefault(str(name).lower(), []).append(item)
        return self._indexes[id(items), id_key]


def number(raw: Any) -> float | None:
    try:
        value = float(raw) if isinstance(raw, str | int | float) else math.nan
    except (ValueError, OverflowError):
        return None
    return value if math.isfinite(value) else None


def word(raw: Any) -> str | None:
    """One spelling for true, "True", 1, 1.0 and "1.000000"."""
    text = raw.strip().lower() if isinstance(raw, str) else None
    value = number({"true": 1, "false": 0}.get(text or "", raw))
    return text if value is None else repr(value + 0.0)


def timestamp_s(raw: Any) -> float | None:
    """From ISO 8601, or from a count of seconds, milliseconds or less. A time with no zone is taken as UTC."""
    if (count := None if isinstance(raw, bool) else number(raw)) is not None:
        for unit in (1.0, 1e3, 1e6, 1e9):
            if 0 <= count / unit < _LATEST_S:
                return count / unit
        return None
    try:
        moment = datetime.fromisoformat(raw.strip().upper())
        return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
    except (AttributeError, ValueError, OverflowError):
        return None


def _parse(data: bytes) -> Any:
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
