"""A broker on a free loopback port, for `cosim` and `demo`. It prints its address, and runs until it is stopped.

python -m gridmend.bus.embedded mqtt|helics [PORT]
"""

import asyncio
import logging
import sys

from gridmend.runtime.lifetime import EXIT_FAILED, Shutdown, leave
from gridmend.runtime.ports import HOST, free_ports

POLL_S = 0.1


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


if __name__ == "__main__":
    asked = int(sys.argv[2]) if len(sys.argv) > 2 else 0
    if sys.argv[1] == "helics":
        serve_helics(asked, Shutdown())
    asyncio.run(serve_mqtt(asked, Shutdown()))
