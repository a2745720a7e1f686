"""The processes of a run. Each ends when this one does, however that happens."""

import os
import subprocess
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO, Self

from gridmend.runtime.lifetime import SUPERVISED, RunError

STOP_S = 20.0
LAST_WORDS_BYTES = 8000


class Child:
    """One that `speaks` prints a line when it is ready. All else that it prints goes to its log."""

    def __init__(self, name: str, command: Sequence[str], log: Path | None = None, speaks: bool = False) -> None:
        self.name = name
        self._log: IO[bytes] = log.open("a+b") if log else tempfile.TemporaryFile("a+b")  # noqa: SIM115
        # The user's credentials and broker are for another broker than the private one of this run.
        environment = {key: value for key, value in os.environ.items() if not key.startswith(("GRIDMEND_", "HELICS_"))}
        self._process = subprocess.Popen(
            command,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE if speaks else self._log,
            stderr=self._log,
            # `python -m` would put the working folder on the path, where a user's dss.py would hide that package.
            env=environment | {SUPERVISED: "1", "PYTHONSAFEPATH": "1"},
            # Ctrl-C reaches only the parent, which stops the children in order. Each system has its own way.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()
        for stream in (self._process.stdout, self._log):
            if stream:
                stream.close()

    @property
    def exit_code(self) -> int | None:
        return self._process.poll()

    def read_line(self) -> str | None:
        """None if it ended instead."""
        line = self._process.stdout.readline() if self._process.stdout else b""
        if not line:
            self._process.wait()
        return line.decode(errors="replace").strip() or None

    def write_line(self, line: str) -> None:
        with suppress(OSError):  # a broken pipe, which on Windows is EINVAL. Its end will be noticed
            if self._process.stdin:
                self._process.stdin.write(f"{line}\n".encode())
                self._process.stdin.flush()

    def wait(self, timeout_s: float) -> None:
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(timeout_s)

    def stop(self) -> None:
        """Closing its input asks it to end in good order, on any system."""
        try:
            with suppress(OSError):
                if self._process.stdin:
                    self._process.stdin.close()
            self.wait(STOP_S)
        finally:
            self._process.kill()
            self._process.wait()

    def read_log(self) -> bytes:
        self._log.seek(0)
        return self._log.read()

    def last_words(self) -> str:
        """What it printed after its last line of structured log."""
        lines = self.read_log()[-LAST_WORDS_BYTES:].decode(errors="replace").splitlines()
        start = max((number + 1 for number, line in enumerate(lines) if line.startswith('{"time"')), default=0)
        return "\n".join(lines[start:]).strip()

    def failure(self) -> RunError:
        code = self.exit_code or 0
        how = f"was killed by signal {-code}" if code < 0 else f"ended with exit code {code}"
        return RunError(f"The {self.name} {how}. {self.last_words()}".strip())
