"""How a process ends: on a signal, with its parent, or on an error."""

import os
import signal
import sys
import threading
import time
from typing import NoReturn

from gridmend.errors import printable

SUPERVISED = "GRIDMEND_SUPERVISED"  # set for a child whose standard input closes when its parent ends
ORPHAN_GRACE_S = 5.0
EXIT_FAILED = 1


class RunError(Exception):
    """A run cannot go on. The message says who or what failed."""


class Shutdown:
    """SIGTERM, Ctrl-C and the end of a supervising parent each set `requested`, which the main loop polls."""

    def __init__(self) -> None:
        self.requested, self.is_supervised = False, bool(os.environ.get(SUPERVISED))
        for number in (signal.SIGINT, signal.SIGTERM, getattr(signal, "SIGBREAK", signal.SIGTERM)):
            signal.signal(number, self._request)
        if self.is_supervised:
            threading.Thread(target=self._follow_the_parent, name="lifeline", daemon=True).start()

    def _request(self, *_: object) -> None:
        self.requested = True

    def _follow_the_parent(self) -> None:
        """The system closes the pipe however the parent ends, even by `kill -9`."""
        while _is_open(sys.stdin.fileno()):
            pass
        self.requested = True
        time.sleep(ORPHAN_GRACE_S)
        os._exit(EXIT_FAILED)


def _is_open(pipe: int) -> bool:
    """Waits a while for a pipe to close. On Windows a read that blocks would deadlock the import of numpy."""
    if sys.platform == "win32":
        import _winapi
        import msvcrt

        time.sleep(0.1)
        try:
            _winapi.PeekNamedPipe(msvcrt.get_osfhandle(pipe), 0)
        except OSError:
            return False
        return True
    return bool(os.read(pipe, 1024))


def leave(code: int = 0, why: str = "") -> NoReturn:
    """Exit at once. The usual way would wait for, or crash under, a thread that is inside a solver or HELICS."""
    try:
        if why:
            print(printable(why), file=sys.stderr)
        sys.stdout.flush()
        sys.stderr.flush()
    finally:
        os._exit(code)
