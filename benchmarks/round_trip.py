"""A command's round trip beside a bare echo on the same bus: `python -m benchmarks.round_trip [--count 500]`.

The command is built, sent to the simulator's process, carried out, and answered with the new position and a result,
and both are decoded. The echo is a process with no Gridmend code that returns the same bytes. The two take turns, so
that both meet the same machine. The simulator runs in real time, and solves the power flow after it answers.
"""

import argparse
import json
import queue
import socket
import statistics
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from gridmend.bus.codec import encode
from gridmend.bus.helics.federate import HOP_S, Federate
from gridmend.bus.messages.base import Author, Channel, Message
from gridmend.bus.messages.field import Command, CommandResult
from gridmend.bus.mqtt.connection import Connection
from gridmend.demo import CASE
from gridmend.grid.opendss.power_flow import PowerFlow
from gridmend.runtime.launch import Joining
from gridmend.runtime.lifetime import Shutdown
from gridmend.runtime.metrics import Monitor
from tests.bus.lab import Lab

BUSES = ("embedded", "mosquitto", "helics")
WARM_UP = 20
REST_S = 0.025
AUTHOR = Author("benchmark", "benchmark")

Trip = Callable[[], None]


def next_command(device: str) -> Command:
    header = AUTHOR.header(0.0)
    action = "open" if header["sequence"] % 2 else "close"
    return Command(**header, command_id=str(header["sequence"]), device=device, action=action, expires_s=1e9)


def is_done(messages: list[Message]) -> bool:
    results = [message for message in messages if isinstance(message, CommandResult)]
    assert all(result.outcome == "done" for result in results), results
    return bool(results)


def bare_client(port: int, topic: str) -> Client:
    client = Client(CallbackAPIVersion.VERSION2)
    client.connect("127.0.0.1", port)
    client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # type: ignore[union-attr]
    client.subscribe(topic, 1)
    return client


def echo_mqtt(port: int) -> None:
    client = bare_client(port, "ping")
    client.on_subscribe = lambda *_: print("running", flush=True)
    client.on_message = lambda _client, _data, message: client.publish("pong", message.payload, 1)
    client.loop_forever()


def bare_federate(name: str, port: int) -> tuple[object, object]:
    import helics

    config = {"name": name, "core_type": "zmq", "broker_address": "127.0.0.1", "broker_port": port}
    federate = helics.helicsCreateMessageFederateFromConfig(json.dumps(config))
    endpoint = helics.helicsFederateRegisterGlobalEndpoint(federate, name, "")
    helics.helicsFederateEnterExecutingMode(federate)
    return federate, endpoint


def echo_helics(port: int) -> None:
    import helics

    (federate, endpoint), now_s = bare_federate("echo", port), 0.0
    while True:
        now_s = helics.helicsFederateRequestTime(federate, now_s + 60)
        while helics.helicsEndpointHasMessage(endpoint):
            payload = helics.helicsMessageGetBytes(helics.helicsEndpointGetMessage(endpoint))
            helics.helicsEndpointSendBytesToAt(endpoint, payload, "caller", now_s + HOP_S)


@contextmanager
def on_mqtt(lab: Lab, kind: str, case: Path, device: str, payload: bytes) -> Iterator[tuple[Trip, Trip]]:
    broker = lab.broker(kind)
    lab.start(sys.executable, __file__, "--echo", "mqtt", broker.port, env={"PYTHONPATH": Path.cwd()}).says("running")
    lab.gridmend("sim", case, broker.option, "--speed=1").says("running")
    pongs: queue.Queue[bytes] = queue.Queue()
    client = bare_client(broker.port, "pong")
    client.on_message = lambda _client, _data, message: pongs.put(message.payload)
    client.loop_start()

    def echo() -> None:
        client.publish("ping", payload, 1)
        pongs.get(timeout=30)

    def command() -> None:
        connection.send(next_command(device))
        while not is_done(connection.receive(30)):
            pass

    with Connection(broker.address, "default", {Channel.TELEMETRY}) as connection:
        yield echo, command
    client.disconnect()
    client.loop_stop()


@contextmanager
def on_helics(lab: Lab, case: Path, device: str, payload: bytes) -> Iterator[tuple[Trip, Trip]]:
    import helics

    port = lab.helics_broker(2, "--globaltime").port
    lab.start(sys.executable, __file__, "--echo", "helics", port, env={"PYTHONPATH": Path.cwd()})
    caller, endpoint = bare_federate("caller", port)
    broker = lab.helics_broker(2, "--globaltime")
    lab.gridmend("sim", case, *broker.options, "--speed=1")

    def echo() -> None:
        now_s = helics.helicsFederateGetCurrentTime(caller)
        helics.helicsEndpointSendBytesToAt(endpoint, payload, "echo", now_s + HOP_S)
        while not helics.helicsEndpointHasMessage(endpoint):
            helics.helicsFederateRequestTime(caller, now_s + 60)
        helics.helicsMessageGetBytes(helics.helicsEndpointGetMessage(endpoint))

    def command() -> None:
        federate.send([next_command(device)], to="field")
        while not is_done(federate.receive()):
            federate.advance(federate.granted_s + 60)

    joining = Joining(bus="helics", helics_broker=f"127.0.0.1:{broker.port}")
    with Federate(joining, "agent", {Channel.TELEMETRY}, Shutdown(), Monitor()) as federate:
        federate.start("the simulator", ["gridmend/default/field"])
        yield echo, command
    helics.helicsFederateDisconnect(caller)


def measure(trips: tuple[Trip, Trip], count: int) -> list[list[float]]:
    times_ms: list[list[float]] = [[], []]
    for _ in range(WARM_UP + count):
        for trip, times in zip(trips, times_ms, strict=True):
            time.sleep(REST_S)
            began = time.perf_counter()
            trip()
            times.append(1e3 * (time.perf_counter() - began))
    return [times[WARM_UP:] for times in times_ms]


def last_switch(case: Path) -> str:
    """A closed switch with one section behind it, so that opening and closing it is harmless."""
    network = PowerFlow.load(case).network
    closed = {name for name, switch in network.switches.items() if switch.normally_closed}
    ends = [section for section in network.sections if section.load_kw and len(closed & set(section.switches)) == 1]
    return next(name for name in min(ends, key=lambda section: section.load_kw).switches if name in closed)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=500)
    parser.add_argument("--case", type=Path, default=CASE)
    parser.add_argument("--bus", nargs="+", choices=BUSES, default=BUSES)
    parser.add_argument("--echo", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.echo:
        (echo_mqtt if options.echo[0] == "mqtt" else echo_helics)(int(options.echo[1]))
        return
    case = options.case.resolve()
    device = last_switch(case)
    payload = encode(next_command(device))
    print("| Bus | Echo, median | Command, median | Ratio | Echo, 99th | Command, 99th | Ratio |")
    print("| --- " * 7 + "|")
    for bus in options.bus:
        with tempfile.TemporaryDirectory() as folder, Lab(Path(folder)) as lab:
            setup = (
                on_helics(lab, case, device, payload) if bus == "helics" else on_mqtt(lab, bus, case, device, payload)
            )
            with setup as trips:
                echoes, commands = (statistics.quantiles(times, n=100) for times in measure(trips, options.count))
        cells = (f"{echoes[at]:.2f} ms | {commands[at]:.2f} ms | {commands[at] / echoes[at]:.1f}" for at in (49, 98))
        print(f"| {bus} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
