"""What one step of the controller says and records, and when it wants the next."""

import math
from collections import Counter
from dataclasses import dataclass
from typing import Any

from gridmend.bus.messages.agent import Event, Level, Notice
from gridmend.bus.messages.base import MAX_TEXT_CHARS, Author, Header, Message


@dataclass(frozen=True)
class Entry:
    """A line of the journal."""

    at_s: float
    kind: str
    payload: dict[str, Any]


class Recorder:
    """Every part of the controller reads the time here, and leaves its messages, journal entries and deadlines here."""

    def __init__(self, author: Author) -> None:
        self.author = author
        self.now_s = 0.0
        self.outbox: list[Message] = []
        self.entries: list[Entry] = []
        self.deadlines_s: list[float] = [-math.inf]
        self.counters = Counter[str]()
        self.timings_s: dict[str, float] = {}
        self._serials = Counter[str]()

    def header(self) -> Header:
        return self.author.header(self.now_s)

    def new_id(self, kind: str) -> str:
        """Unique over all sessions, so that the field never takes a new command for a repeat."""
        self._serials[kind] += 1
        return f"{self.author.session[:150]}-{kind}{self._serials[kind]}"

    def wake_at(self, at_s: float) -> None:
        """Ask for a step at this time. The queue is emptied before each step, so a part asks again while it waits."""
        self.deadlines_s.append(at_s)

    def is_due(self, at_s: float) -> bool:
        """Whether this time has come. If it has not, there will be a step then."""
        if self.now_s < at_s:
            self.wake_at(at_s)
        return self.now_s >= at_s

    def record(self, kind: str, **payload: Any) -> None:
        self.entries.append(Entry(self.now_s, kind, payload))

    def notice(self, event: Event, text: str, device: str | None = None, level: Level = "info") -> None:
        text = text[:MAX_TEXT_CHARS]
        self.counters[event] += 1
        self.record("notice", level=level, event=event, text=text, device=device)
        self.outbox.append(Notice(**self.header(), level=level, event=event, text=text, device=device))
