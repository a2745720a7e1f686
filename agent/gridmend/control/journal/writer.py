"""Keeping the journal up to date, and knowing when it is not."""

from collections import deque
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

from pydantic import ValidationError

from gridmend.bus.messages.base import Message
from gridmend.control.journal.store import VERSION, JournalError
from gridmend.control.memory.new_model import for_new_model
from gridmend.control.memory.upgrade import read_memory
from gridmend.control.memory.whole import Memory, fingerprint
from gridmend.control.recorder import Entry, Recorder
from gridmend.control.settings import Settings
from gridmend.errors import InputError
from gridmend.grid.network import Network

RETRY_S = 1.0
MOST_UNWRITTEN = 2000  # entries held while the journal fails
_BULK = {"telemetry": {"loads"}, "status": {"plan", "counters"}}
SAVE_S = 30.0  # the longest that the load estimate and the time go unsaved


class Store(Protocol):
    def memory(self) -> str | None: ...

    def write(self, entries: Sequence[Entry], memory: str | None, durably: bool) -> None: ...


def recall(store: Store | None, network: Network, settings: Settings) -> tuple[Memory, str]:
    """The memory to start with, and a notice if not all of it could be kept."""
    stored, notice = store.memory() if store else None, ""
    if stored is None:
        modes = {"configured_mode": settings.mode, "mode": settings.mode}
        return Memory.model_validate({"model": fingerprint(network), "meters": settings.meters} | modes), notice
    try:
        memory = read_memory(stored, network)
    except ValueError as error:
        cause = error.errors()[0]["msg"] if isinstance(error, ValidationError) else error
        raise InputError(f"{getattr(store, 'path', 'the journal')}: the agent's memory is damaged: {cause}.") from None
    if memory.model != fingerprint(network):
        memory, notice = for_new_model(memory, network)
    if memory.meters != settings.meters:  # what was learnt may be the error of a point map that has since been mended
        memory.meters, memory.scales, memory.cold_peak = settings.meters, None, None
    if memory.configured_mode != settings.mode:
        memory.configured_mode = memory.mode = settings.mode
        memory.restrictions.lift({request for request, what in memory.restrictions.orders.items() if what != "stop"})
    return memory, notice


class JournalWriter:
    """`gather` brings the memory up to date with what the other parts hold."""

    def __init__(
        self,
        store: Store | None,
        recorder: Recorder,
        settings: Settings,
        memory: Memory,
        network: Network,
        gather: Callable[[], None],
    ) -> None:
        self._store, self._recorder, self._memory, self._gather = store, recorder, memory, gather
        self.error = ""
        self.in_charge = False  # only then is a decision the area's
        self._unwritten = deque[Entry](maxlen=MOST_UNWRITTEN)
        self._saved_s = -SAVE_S
        self._start: dict[str, Any] | None = {
            "version": VERSION,
            "case": str(network.case.path.resolve()),
            "session": recorder.author.session,
            "sender": recorder.author.sender,
            "settings": settings.model_dump(),
            "memory": memory.model_dump_json(),
        }

    def record_inputs(self, messages: Sequence[Message], outcomes: Sequence[Mapping[str, Any]]) -> None:
        """All that a replay needs to take this step again."""
        if self._store is None:
            return
        if self._start:
            self._recorder.record("start", **self._start)
            self._start = None
        self._recorder.record(
            "input",
            sequence=self._recorder.author.sequence,
            messages=[_essentials(message) for message in messages],
            outcomes=list(outcomes),
        )

    def write(self, durably: bool, has_news: bool = False) -> bool:
        """Write what has been recorded, and the memory if any of that was a decision or news. False if that failed."""
        recorder, memory = self._recorder, self._memory
        entries, recorder.entries = recorder.entries, []
        has_decided = has_news or any(entry.kind not in ("input", "start") for entry in entries)
        memory.revision += has_decided and self.in_charge
        entries, saved = [*self._unwritten, *entries], None
        is_due = bool(entries) and recorder.now_s >= self._saved_s + SAVE_S
        if is_due or has_news or any(entry.kind != "input" for entry in entries):
            memory.at_s = self._saved_s = recorder.now_s
            self._gather()
            saved = memory.model_dump_json() if self._store else None
        if self._store is None or not entries:
            return True
        try:
            self._store.write(entries, saved, durably)
        except JournalError as error:
            self._hold(entries, str(error))
            return False
        self._unwritten.clear()
        if self.error:
            self.error = ""
            recorder.notice("journal", "The journal can be written again.")
        return True

    def _hold(self, entries: list[Entry], error: str) -> None:
        """A command that could not be written is never sent, so it must not appear later."""
        self._unwritten.clear()
        self._unwritten.extend(entry for entry in entries if entry.kind != "command")
        self._unwritten.append(Entry(self._recorder.now_s, "gap", {"why": error}))
        if not self.error:
            self._recorder.notice("journal", f"Nothing is sent, because the journal fails: {error}.", level="alarm")
        self.error = error


def _essentials(message: Message) -> dict[str, Any]:
    """A message without the bulk that no decision rests on."""
    fields = message.model_dump(mode="json", exclude=_BULK.get(message.kind), exclude_defaults=True)
    return fields | {"kind": message.kind, "version": message.version}
