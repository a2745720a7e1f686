"""The output folder of a run. An earlier run's files are replaced, and nobody else's are lost."""

import hashlib
import json
import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from itertools import count
from pathlib import Path

from gridmend.errors import InputError

JOURNAL = "journal.sqlite"
POINT_LIST, POINT_MAP = "point_list.csv", "point_map.csv"
MANIFEST = ".gridmend-run.json"
LOCK = ".gridmend-run.lock"
RUN_FILES = (
    *("executed.json", "summary.json", "measured.json", "report.html", "switching.csv", "series.csv", "events.csv"),
    *("agent.log", "simulator.log", POINT_LIST, POINT_MAP, JOURNAL, f"{JOURNAL}-wal", f"{JOURNAL}-shm"),
)


def check_writable(folder: Path) -> None:
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir():
        raise InputError(f"--out: {nearest} is a file, not a folder.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"--out: {nearest} cannot be written to.")


@contextmanager
def claim(folder: Path) -> Iterator[Path | None]:
    """Hold the folder, clear of a run's files. Any that Gridmend did not leave just so are moved to the given path."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = sqlite3.connect(folder / LOCK, timeout=0)  # a lock that works on any system and dies with its holder
    except (OSError, sqlite3.Error) as error:
        raise InputError(f"--out: cannot write to {folder}: {getattr(error, 'strerror', error)}.") from None
    with closing(lock):
        try:
            lock.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE")
        except sqlite3.Error:
            raise InputError(f"--out: another run is writing to {folder}.") from None
        moved_to = _clear(folder)
        try:
            yield moved_to
        finally:
            with suppress(OSError):
                (folder / MANIFEST).write_text(json.dumps({"version": 1, "sha256": _digests(folder)}), encoding="utf-8")
    with suppress(OSError):
        (folder / LOCK).unlink()


def _clear(folder: Path) -> Path | None:
    try:
        ours = dict(json.loads((folder / MANIFEST).read_bytes())["sha256"])
    except (OSError, ValueError, KeyError, TypeError):
        ours = {}
    present, digests = [name for name in RUN_FILES if os.path.lexists(folder / name)], _digests(folder)
    if all(name in digests and digests[name] == ours.get(name) for name in present):
        for name in present:
            (folder / name).unlink()
        return None
    aside = next(path for number in count(1) if not os.path.lexists(path := folder / f"earlier-{number}"))
    aside.mkdir()
    for name in present:  # all together, since they belong together
        (folder / name).rename(aside / name)
    return aside


def _digests(folder: Path) -> dict[str, str]:
    digests = {}
    for name in RUN_FILES:
        with suppress(OSError), (folder / name).open("rb") as file:
            digests[name] = hashlib.file_digest(file, "sha256").hexdigest()
    return digests
