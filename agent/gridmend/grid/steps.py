"""A step of a plan or a switching log."""

from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

Action: TypeAlias = Literal["fault", "repair", "trip", "open", "close", "start", "stop", "set", "release"]
EVENTS = frozenset({"fault", "repair", "trip"})


@dataclass(frozen=True)
class Step:
    """An event or a command. `value` is the tap or the setting group of a `set`."""

    at_s: float
    action: Action
    device: str
    value: int | None = None

    @property
    def is_command(self) -> bool:
        return self.action not in EVENTS

    def to_dict(self) -> dict[str, Any]:
        fields = {"at_s": self.at_s, "action": self.action, "device": self.device}
        return fields if self.value is None else fields | {"value": self.value}

    def __str__(self) -> str:
        setting = "group" if self.device.lower().startswith("relay.") else "tap"
        return f"{self.action} {self.device}" + ("" if self.value is None else f" to {setting} {self.value}")
