"""A broker on a free loopback port, for `cosim` and `demo`. It prints its address, and runs until it is stopped.

python -m gridmend.bus.embedded mqtt|helics [PORT]
"""

import asyncio
import logging
import random
import socket
import sys
from contextlib import ExitStack

from gridmend.runtime.lifetime import EXIT_FAILED, Shutdown, leave

HOST = "127.0.0.1"
POLL_S = 0.1
HELICS_PORTS = 12  # the broker's two, and two for each federate's core
_QUIET_PORTS = range(10_000, 23_000, HELICS_PORTS)  # below HELICS's defaults and those of outgoing connections


async def serve_mqtt(port: int, shutdown: Shutdown) -> None:
    from amqtt.broker import Broker

    logging.getLogger("amqtt").setLevel(logging.ERROR)
    listeners = {"default": {"type": "tcp", "bind": f"{HOST}:{port}"}}
    plugins = {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}}
    broker = Broker({"listeners": listeners, "plugins": plugins})
    await broker.start()
    # amqtt has no public way to ask which port the system gave it.
    print(f"{HOST}:{broker._servers['default'].instance.sockets[0].getsockname()[1]}", flush=True)
    while not shutdown.requested:
        await asyncio.sleep(POLL_S)
    leave()


def serve_helics(port: int, shutdown: Shutdown) -> None:
    import helics

    port = port or free_ports()
    # One coordinator for all federates grants time several times faster than their talking it out.
    settings = f"--federates=2 --globaltime --port={port} --portstart={port + 2} --loglevel=error"
    broker = helics.helicsCreateBroker("zmq", "", settings)
    if not helics.helicsBrokerIsConnected(broker):
        leave(EXIT_FAILED, f"The HELICS broker cannot listen on {HOST}:{port}.")
    print(f"{HOST}:{port}", flush=True)
    while not shutdown.requested and not helics.helicsBrokerWaitForDisconnect(broker, int(1e3 * POLL_S)):
        pass
    leave()


def free_ports() -> int:
    """The first of a run of free ports. A HELICS broker hands those after its own to the federates."""
    for first in random.sample(_QUIET_PORTS, 100):
        with ExitStack() as held:
            try:
                for port in range(first, first + HELICS_PORTS):
                    held.enter_context(socket.socket()).bind((HOST, port))
            except OSError:
                continue
        return first
    raise OSError("no run of loopback ports is free")


if __name__ == "__main__":
    asked = int(sys.argv[2]) if len(sys.argv) > 2 else 0
    if sys.argv[1] == "helics":
        serve_helics(asked, Shutdown())
    asyncio.run(serve_mqtt(asked, Shutdown()))
