"""Whether the agent's view of the field is whole and current.

The field numbers its messages. After a gap, a new session or a silence nothing is trusted until a snapshot comes
that answers a request of this agent's own, so a retained or late one cannot pass for the present.
"""

import math
from collections import deque
from collections.abc import Collection

from gridmend.bus.messages.base import Message
from gridmend.bus.messages.field import MOST_POLLED, SnapshotRequest, Telemetry
from gridmend.control.memory.whole import Memory
from gridmend.control.recorder import Recorder
from gridmend.control.settings import Settings
from gridmend.control.telemetry.sequence import SequenceOfEvents

RETRY_S = 2.0
CURRENT_S = 0.5  # a command rests on telemetry no older than this
DEFAULT_SETTLE_S = 2.0
CLOCK_JITTER_S = 1.0  # a clock that goes back by more has been set
_REMEMBERED = 64


class FieldLink:
    def __init__(self, recorder: Recorder, settings: Settings, memory: Memory, events: SequenceOfEvents) -> None:
        self._recorder, self._settings, self._memory, self._events = recorder, settings, memory, events
        self.in_sync = False
        self.session: str | None = None
        self.simulated = False
        self.offset_s = 0.0  # the field's clock is at least this far ahead of the agent's
        self.round_trip_s = 0.0
        self.answered_s = -math.inf  # when the last request to be answered was sent
        self.answers = 0
        self.heard_s = -math.inf  # its view is whole up to this time
        self._sequence, self._sent_s = 0, -math.inf  # of the newest message
        self._requests: dict[str, float] = {}
        self._asked_s = -math.inf
        self._strangers: dict[str, float] = {}  # other sessions, and when each was first heard
        self._retired: deque[str] = deque(maxlen=_REMEMBERED)

    @property
    def is_current(self) -> bool:
        return self.in_sync and self._recorder.now_s - self.heard_s <= CURRENT_S

    @property
    def has_just_answered(self) -> bool:
        """A field that reports by exception may have lost a change without knowing it. A poll brings that out."""
        return self.simulated or self._recorder.now_s - self.answered_s <= self.round_trip_s + CURRENT_S

    @property
    def retry_s(self) -> float:
        """When the last request counts as lost."""
        return self._asked_s + RETRY_S + self.round_trip_s

    @property
    def settle_s(self) -> float:
        """How long the points of one event are waited for."""
        if self._settings.settle_s is None:
            return 0.0 if self.simulated else DEFAULT_SETTLE_S
        return self._settings.settle_s

    @property
    def together_s(self) -> float:
        """Points that change no further apart than this may belong to one event."""
        return max(self.settle_s, DEFAULT_SETTLE_S)

    def accept(self, message: Message) -> bool:
        """Take note of a message from the field. True if it is the newest, so that what it says may be taken."""
        asked_s = self._requests.pop(message.request_id or "", None) if isinstance(message, Telemetry) else None
        is_our_snapshot = asked_s is not None and isinstance(message, Telemetry) and message.scope == "snapshot"
        if message.session != self.session:
            if asked_s is None or not is_our_snapshot or asked_s < self.answered_s:
                return self._stranger(message.session)
            self._adopt(message.session)
        if message.sequence <= self._sequence:
            self._recorder.counters["repeated_or_late"] += 1
            if is_our_snapshot and not self.in_sync:  # it was overtaken, so another is asked for at once
                self._asked_s = -math.inf
            return False
        if is_our_snapshot:
            self.offset_s, self.in_sync = message.time_s - self._recorder.now_s, True
        elif message.sequence != self._sequence + 1:
            self.lose("a message from the field is missing")
        elif message.time_s < self._sent_s - CLOCK_JITTER_S:
            self.lose("the field's clock has been set back")
        self._sequence, self._sent_s = message.sequence, message.time_s
        self.offset_s = max(self.offset_s, message.time_s - self._recorder.now_s)
        if self.in_sync and isinstance(message, Telemetry):
            self.simulated = message.simulated
            self._note_time(message, asked_s)
        return True

    def lose(self, why: str) -> None:
        if self.in_sync:
            self._recorder.notice("link", f"Taking a new snapshot: {why}.", level="warning")
            self._events.note_gap(why, self.heard_s)
            self.in_sync, self._asked_s = False, -math.inf

    def tend(self) -> None:
        stale_s = self._settings.stale_s
        if self.in_sync and self._recorder.is_due(self.heard_s + stale_s):
            self.lose(f"no telemetry for {stale_s:g} s")
        if not self.in_sync:
            if self._recorder.now_s >= self.retry_s:
                self.poll(())
            self._recorder.wake_at(self.retry_s)

    def poll(self, devices: Collection[str]) -> None:
        """Ask for some devices, or with none for a snapshot. Any answer also tells of the command in flight."""
        recorder, sent = self._recorder, self._memory.sent
        if sent and devices:
            devices = (sent.command.device, *devices)
        request_id = recorder.new_id("r")
        self._requests[request_id] = self._asked_s = recorder.now_s
        if len(self._requests) > _REMEMBERED:
            del self._requests[next(iter(self._requests))]
        names = tuple(dict.fromkeys(devices))[:MOST_POLLED]
        recorder.counters["polls" if names else "snapshots"] += 1
        recorder.outbox.append(SnapshotRequest(**recorder.header(), request_id=request_id, devices=names, loads=False))

    def refresh(self, device: str) -> None:
        """Poll a device, unless an answer is still expected."""
        if self.answered_s >= self._asked_s or self._recorder.now_s >= self.retry_s:
            self.poll([device])

    def _note_time(self, telemetry: Telemetry, asked_s: float | None) -> None:
        now_s = self._recorder.now_s
        self.heard_s = max(self.heard_s, telemetry.time_s - self.offset_s)
        if asked_s is None:
            return
        self.answers += 1
        if now_s - asked_s <= self.round_trip_s + RETRY_S:
            self.heard_s = now_s
        self.round_trip_s, self.answered_s = now_s - asked_s, max(self.answered_s, asked_s)
        # Whoever spoke before this request and did not answer it is not the field.
        for session in [name for name, heard_s in self._strangers.items() if heard_s <= asked_s]:
            self._retired.append(session)
            del self._strangers[session]

    def _stranger(self, session: str) -> bool:
        if session in self._retired:
            self._recorder.counters["repeated_or_late"] += 1
        else:
            if len(self._strangers) < _REMEMBERED:
                self._strangers.setdefault(session, self._recorder.now_s)
            self.lose("the field may have restarted")
        return False

    def _adopt(self, session: str) -> None:
        if self.session is not None:
            self._retired.append(self.session)
        self._strangers.pop(session, None)
        self.session, self._sequence = session, -1
