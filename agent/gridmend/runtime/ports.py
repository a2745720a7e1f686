"""Loopback ports for a server that cannot be asked to find its own."""

import os
import random
import socket
from contextlib import suppress

HOST = "127.0.0.1"
RUN = 12  # a HELICS broker's two, and two for each federate's core
_FIRST_PORTS = range(10_000, 23_000, RUN)  # below HELICS's defaults and those of outgoing connections
_claims: list[socket.socket] = []


def free_ports() -> int:
    """The first of a run of free TCP ports. While this process lives, no other caller is given the same run."""
    for first in random.SystemRandom().sample(_FIRST_PORTS, 100):
        claim = socket.socket(type=socket.SOCK_DGRAM)  # UDP has the same numbers, so this is in no server's way
        with suppress(OSError):
            claim.bind((HOST, first))
            for port in range(first, first + RUN):
                _try_to_bind(port)
            _claims.append(claim)
            return first
        claim.close()
    raise OSError("no run of loopback ports is free")


def _try_to_bind(port: int) -> None:
    """A child that another thread is starting holds a copy of this socket for a moment, so it must bar nobody."""
    with socket.socket() as trial:
        if os.name == "posix":  # on Windows, this would bind a port that is in use
            trial.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        trial.bind((HOST, port))
