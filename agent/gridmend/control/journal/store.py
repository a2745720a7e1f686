"""The journal: an SQLite file with every input, decision and command, and the agent's memory for a restart."""

import json
import sqlite3
import zlib
from collections.abc import Iterator, Sequence
from contextlib import closing
from pathlib import Path
from types import TracebackType
from typing import Self

from gridmend.control.recorder import Entry
from gridmend.errors import InputError

__all__ = ["Entry", "Journal", "JournalError", "read_journal"]

VERSION = 1
APPLICATION_ID = 0x47524D44  # "GRMD"
_COMPRESS_OVER = 4096  # bytes. A longer payload is stored as a zlib BLOB, and a shorter one as text.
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


class Journal:
    """Open for writing by one agent at a time. Others may read it meanwhile."""

    def __init__(self, path: Path, database: sqlite3.Connection, lock: sqlite3.Connection) -> None:
        self.path, self._database, self._lock = path, database, lock

    @classmethod
    def open(cls, path: Path) -> Self:
        lock = _lock(path)
        database = None
        try:
            database = sqlite3.connect(path, timeout=1.0, isolation_level=None, check_same_thread=False)
            if database.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]:
                _check_version(database, path)
            else:
                database.executescript(_TABLES)
            database.execute("PRAGMA journal_mode = WAL")
            return cls(path, database, lock)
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
        except sqlite3.Error as error:
            raise JournalError(f"{self.path}: {error}") from None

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
    """Every entry, oldest first. An agent may be writing meanwhile."""
    if not path.is_file():
        raise InputError(f"{path}: there is no such file.")
    try:
        with closing(sqlite3.connect(f"{path.resolve().as_uri()}?mode=ro", uri=True)) as database:
            _check_version(database, path)
            for at_s, kind, payload in database.execute("SELECT at_s, kind, payload FROM entries ORDER BY number"):
                yield Entry(at_s, kind, json.loads(zlib.decompress(payload) if isinstance(payload, bytes) else payload))
    except (sqlite3.Error, zlib.error, json.JSONDecodeError) as error:
        raise _unusable(path, error) from None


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


def _check_version(database: sqlite3.Connection, path: Path) -> None:
    if database.execute("PRAGMA application_id").fetchone()[0] != APPLICATION_ID:
        raise InputError(f"{path}: this is not a Gridmend journal.")
    if (version := database.execute("PRAGMA user_version").fetchone()[0]) != VERSION:
        raise InputError(f"{path}: the journal has version {version}, and this Gridmend reads version {VERSION}.")


def _packed(entry: Entry) -> str | bytes:
    text = json.dumps(entry.payload, separators=(",", ":"))
    return zlib.compress(text.encode(), 1) if len(text) > _COMPRESS_OVER else text


def _unusable(path: Path, error: Exception) -> InputError:
    return InputError(f"{path}: cannot use this as a journal: {error}.")
