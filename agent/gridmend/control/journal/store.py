"""The journal: an SQLite file with every input, decision and command, and the agent's memory for a restart."""

import json
import shutil
import sqlite3
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from itertools import takewhile
from pathlib import Path
from tempfile import TemporaryDirectory
from types import TracebackType
from typing import Self

from gridmend.control.recorder import Entry
from gridmend.errors import InputError

__all__ = ["Entry", "Journal", "JournalError", "Retention", "read_journal"]

VERSION = 3  # all have the same tables, and each its own form of the memory. Version 1 was never pruned
DEFAULT_MB = 1000.0
PRUNE_AT_ONCE = 200  # entries, so that no write takes long
APPLICATION_ID = 0x47524D44  # "GRMD"
_COMPRESS_OVER = 4096  # bytes. A longer payload is stored as a zlib BLOB, and a shorter one as text.
_SIZES = ("page_count", "freelist_count", "page_size")
_TABLES = f"""
    BEGIN IMMEDIATE;
    CREATE TABLE entries (number INTEGER PRIMARY KEY, at_s REAL NOT NULL, kind TEXT NOT NULL, payload NOT NULL);
    CREATE TABLE memory (only INTEGER PRIMARY KEY CHECK (only = 1), json TEXT NOT NULL);
    PRAGMA application_id = {APPLICATION_ID};
    PRAGMA user_version = {VERSION};
    COMMIT;
"""


class JournalError(OSError):
    """The journal could not be written."""


@dataclass(frozen=True)
class Retention:
    """How much of the past to keep. The memory is a table of its own, and is never pruned."""

    days: float | None = None
    mb: float | None = None  # by default `DEFAULT_MB`, but no limit for a journal that began under version 1


class Journal:
    """Open for writing by one agent at a time. Others may read it meanwhile."""

    def __init__(
        self, path: Path, database: sqlite3.Connection, lock: sqlite3.Connection, retention: Retention
    ) -> None:
        self.path, self._database, self._lock, self._retention = path, database, lock, retention

    @classmethod
    def open(cls, path: Path, retention: Retention | None = None) -> Self:
        lock, retention = _lock(path), retention or Retention()
        database = None
        try:
            database = sqlite3.connect(path, timeout=1.0, isolation_level=None, check_same_thread=False)
            if not database.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]:
                database.executescript(_TABLES)
            if _version(database, path) > 1 and retention.mb is None:
                retention = replace(retention, mb=DEFAULT_MB)
            database.execute("PRAGMA cache_size = -256")  # kB. It only appends
            database.execute("PRAGMA journal_mode = WAL")
            return cls(path, database, lock, retention)
        except (sqlite3.Error, InputError) as error:
            for connection in (lock, database):
                if connection:
                    connection.close()
            raise error if isinstance(error, InputError) else _unusable(path, error) from None

    def memory(self) -> str | None:
        try:
            row = self._database.execute("SELECT json FROM memory").fetchone()
        except sqlite3.Error as error:
            raise _unusable(self.path, error) from None
        return None if row is None else str(row[0])

    def write(self, entries: Sequence[Entry], memory: str | None, durably: bool) -> None:
        """All or nothing. Any write outlives the process, and a durable one outlives a power cut too."""
        database = self._database
        rows = [(entry.at_s, entry.kind, _packed(entry)) for entry in entries]
        try:
            database.execute(f"PRAGMA synchronous = {'FULL' if durably else 'NORMAL'}")
            with database:
                database.execute("BEGIN IMMEDIATE")
                database.executemany("INSERT INTO entries (at_s, kind, payload) VALUES (?, ?, ?)", rows)
                if memory is not None:
                    database.execute("REPLACE INTO memory VALUES (1, ?)", (memory,))
                if entries and not durably:  # a command does not wait for this
                    self._prune(entries[-1].at_s)
        except sqlite3.Error as error:
            raise JournalError(f"{self.path}: {error}") from None

    def _prune(self, now_s: float) -> None:
        """The oldest entries go, but for the last start among them, which names the case."""
        database, days, mb = self._database, self._retention.days, self._retention.mb
        pages, free, page_bytes = (database.execute(f"PRAGMA {name}").fetchone()[0] for name in _SIZES)
        is_too_large = mb is not None and (pages - free) * page_bytes > mb * 1e6
        if not is_too_large and days is None:
            return
        before_s = now_s if is_too_large else now_s - (days or 0.0) * 86400
        oldest = database.execute("SELECT number, at_s, kind FROM entries ORDER BY number LIMIT ?", (PRUNE_AT_ONCE,))
        old = list(takewhile(lambda row: row[1] < before_s, oldest))
        kept = max((number for number, _, kind in old if kind == "start"), default=None)
        database.executemany("DELETE FROM entries WHERE number = ?", [row[:1] for row in old if row[0] != kept])

    def close(self) -> None:
        self._database.close()
        self._lock.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self.close()


def read_journal(path: Path) -> Iterator[Entry]:
    """Every entry, oldest first, with one of the kind `pruned` where some are gone. An agent may be writing."""
    if not path.is_file():
        raise InputError(f"{path}: there is no such file.")
    try:
        with ExitStack() as stack:
            database, expected = _reader(path, stack), 1
            _version(database, path)
            for number, at_s, kind, payload in database.execute("SELECT * FROM entries ORDER BY number"):
                if number != expected:
                    yield Entry(at_s, "pruned", {"entries": number - expected})
                expected = number + 1
                yield Entry(at_s, kind, json.loads(zlib.decompress(payload) if isinstance(payload, bytes) else payload))
    except (sqlite3.Error, OSError, zlib.error, json.JSONDecodeError) as error:
        raise _unusable(path, error) from None


def _reader(path: Path, stack: ExitStack) -> sqlite3.Connection:
    """SQLite reads a journal through side files that it must be able to make. Where it cannot, nobody is writing."""

    def connect(file: Path, options: str) -> sqlite3.Connection:
        database = stack.enter_context(closing(sqlite3.connect(f"{file.resolve().as_uri()}?{options}", uri=True)))
        database.execute("SELECT count(*) FROM sqlite_master")
        return database

    try:
        return connect(path, "mode=ro")
    except sqlite3.OperationalError:
        log = path.with_name(f"{path.name}-wal")
        if not log.is_file() or not log.stat().st_size:
            return connect(path, "immutable=1")
    folder = Path(stack.enter_context(TemporaryDirectory()))  # the newest entries are in the log alone
    for file in (path, log):
        shutil.copyfile(file, folder / file.name)
    return connect(folder / path.name, "mode=ro")


def _lock(path: Path) -> sqlite3.Connection:
    """SQLite's own lock on a second file works on every system, and ends with the process however that dies."""
    lock = None
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        lock = sqlite3.connect(f"{path.resolve()}-lock", timeout=1.0, isolation_level=None, check_same_thread=False)
        lock.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE;")
        return lock
    except (sqlite3.Error, OSError) as error:
        if lock:
            lock.close()
        if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_BUSY:
            raise InputError(f"{path}: another agent is using this journal.") from None
        raise _unusable(path, error) from None


def _version(database: sqlite3.Connection, path: Path) -> int:
    if database.execute("PRAGMA application_id").fetchone()[0] != APPLICATION_ID:
        raise InputError(f"{path}: this is not a Gridmend journal.")
    if not 1 <= (version := int(database.execute("PRAGMA user_version").fetchone()[0])) <= VERSION:
        raise InputError(f"{path}: the journal has version {version}, and this Gridmend reads up to {VERSION}.")
    return version


def _packed(entry: Entry) -> str | bytes:
    text = json.dumps(entry.payload, separators=(",", ":"))
    return zlib.compress(text.encode(), 1) if len(text) > _COMPRESS_OVER else text


def _unusable(path: Path, error: Exception) -> InputError:
    return InputError(f"{path}: cannot use this as a journal: {error}.")
