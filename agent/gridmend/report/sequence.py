"""The sequence of events: each change of a point that the agent heard of, and each command that it sent."""

from dataclasses import dataclass
from typing import Any

_WHEN_ON_AND_OFF = {
    "lockout": ("Locked out", "Lockout reset"),
    "reclosing": ("Reclosing begins", "Reclosing ends"),
    "fault_flag": ("Fault flag up", "Fault flag down"),
    "fault_reverse": ("Fault current in reverse", "Reverse flag down"),
    "local": ("In local control", "In remote control"),
    "hot_line": ("Hot-line tag on", "Hot-line tag off"),
    "inhibit": ("Inhibit on", "Inhibit off"),
    "lost_events": ("Events may have been lost", ""),
}
_WITH_A_VALUE = {
    "position": "Position: {}",
    "fault_a": "Fault current: {:,.0f} A",
    "quality": "Quality of the position: {}",
    "flag_quality": "Quality of the flag: {}",
    "gap": "The field was not heard: {}",
    "command": "Command sent: {}",
}
_POSITIONS = {"open": "Opened", "close": "Closed"}


@dataclass(frozen=True)
class PointChange:
    device: str  # empty for a gap of the whole field
    point: str
    value: bool | float | str
    heard_s: float
    at_s: float | None  # at the earliest. None if it may be from before the agent first listened
    in_a_gap: bool = False  # it happened at some time from `at_s` to `heard_s`
    stamp_s: float | None = None  # on the device's own clock

    @property
    def order_s(self) -> float:
        return self.heard_s if self.in_a_gap or self.at_s is None else self.at_s

    @property
    def text(self) -> str:
        if self.point in _WHEN_ON_AND_OFF:
            return _WHEN_ON_AND_OFF[self.point][not self.value]
        if self.point == "position" and self.value in _POSITIONS:
            return _POSITIONS[str(self.value)]
        return _WITH_A_VALUE[self.point].format(self.value)


class SequenceReader:
    def __init__(self) -> None:
        self._changes: list[PointChange] = []

    def read(self, at_s: float, kind: str, payload: dict[str, Any]) -> None:
        if kind == "events":
            self._changes += (PointChange(heard_s=at_s, **event) for event in payload["events"])
        elif kind == "command":
            command = payload["command"]
            order = command["action"] if command.get("value") is None else f"{command['action']} {command['value']}"
            self._changes.append(PointChange(command["device"], "command", order, at_s, at_s))

    @property
    def changes(self) -> tuple[PointChange, ...]:
        """By time, but one device's as they came."""
        latest_s: dict[str, float] = {}
        times_s = []
        for change in self._changes:
            latest_s[change.device] = max(change.order_s, latest_s.get(change.device, change.order_s))
            times_s.append(latest_s[change.device])
        return tuple(self._changes[number] for number in sorted(range(len(times_s)), key=times_s.__getitem__))
