"""What the plant remembers: its switching log, its reclosing sequences, its lockouts and its flags."""

from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

from gridmend.grid.steps import Step

Origin: TypeAlias = Literal["event", "protection", "operator", "agent"]


@dataclass(frozen=True)
class LogEntry:
    """A line of the switching log."""

    step: Step
    by: Origin
    command_id: str | None = None

    def to_dict(self) -> dict[str, Any]:
        return self.step.to_dict() | {"by": self.by} | ({"command_id": self.command_id} if self.command_id else {})


@dataclass(frozen=True)
class Reclosing:
    """A recloser's sequence, from its first trip until it holds or locks out."""

    device: str
    from_s: float
    until_s: float  # where each shot is played, the end of this dead time or shot
    holds: bool
    shots: int = 0  # the closes so far
    is_closed: bool = False  # onto the fault, until it trips again


@dataclass(frozen=True)
class RecloserMove:
    at_s: float
    device: str
    closed: bool
    steps: int  # the length of the log before it


@dataclass
class Latches:
    """All that the equipment remembers. Replaying `log` gives the state of the grid."""

    log: list[LogEntry] = field(default_factory=list)
    momentary: list[Reclosing] = field(default_factory=list)  # those that held, and so are not in the log
    reclosing: dict[str, Reclosing] = field(default_factory=dict)
    lockouts: set[str] = field(default_factory=set)
    flags: dict[str, str] = field(default_factory=dict)  # each flag that is up, and the fault that raised it
    flag_rose_s: dict[str, float] = field(default_factory=dict)
    damaged: set[str] = field(default_factory=set)  # faulted switches, whose own flags mean nothing
    local: set[str] = field(default_factory=set)
    hot_lines: dict[str, bool] = field(default_factory=dict)
    inhibits: dict[str, bool] = field(default_factory=dict)
    changed_at_s: dict[str, float] = field(default_factory=dict)
    reversed_flags: set[str] = field(default_factory=set)  # last raised by current from the second bus to the first
    recloser_moves: list[RecloserMove] = field(default_factory=list)
    temporary: dict[str, int] = field(default_factory=dict)  # faults, with the interruptions that each still needs
    counts: dict[str, int] = field(default_factory=dict)  # of sectionalizers
    sectionalizing: dict[str, float] = field(default_factory=dict)  # those that have counted out, and when each opens
