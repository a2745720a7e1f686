"""How soon the agent acts on the 1069-bus system: `python -m benchmarks.reaction [--runs 3] [--broker mosquitto]`.

The agent, with its journal on disk, and the simulator run in real time as processes. A third client of the broker
notes when it hears the telemetry of the trip, the first isolation command and the verified plan. Each run starts the
agent anew, so nothing is cached. The baseline is the way of one message from this client back to itself.
"""

import argparse
import statistics
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from benchmarks.baseline import SCENARIOS
from benchmarks.public_feeders import public_feeder
from benchmarks.round_trip import bare_client
from benchmarks.simulation import events
from gridmend.bus.codec import decode
from gridmend.bus.messages.agent import Notice
from gridmend.bus.messages.base import Message
from gridmend.bus.messages.field import Command, Telemetry
from tests.bus.lab import Lab, until

FAULT_S = 1.5


def is_trip(message: Message) -> bool:
    return isinstance(message, Telemetry) and any(status.lockout for status in message.status.values())


def react(lab: Lab, kind: str, faults: tuple[str, ...]) -> tuple[float, float, float]:
    """In seconds: one hop through the broker, from the trip to the first command, and from the trip to the plan."""
    case, broker = public_feeder("four_feeder_1069/study.toml"), lab.broker(kind)
    (lab.folder / "scenario.toml").write_text(events(*((FAULT_S, "fault", fault) for fault in faults)))
    heard: list[tuple[float, bytes]] = []
    client = bare_client(broker.port, "gridmend/#")
    client.on_message = lambda _client, _data, message: heard.append((time.perf_counter(), message.payload))
    client.loop_start()
    agent = lab.gridmend("agent", case, broker.option, "--mode=auto", "--lease-s=0")
    agent.says("joined the broker")
    lab.gridmend("sim", case, "scenario.toml", broker.option, "--speed=1")
    agent.says('"event": "plan"')
    sent = time.perf_counter()
    client.publish("gridmend/hop", b"hop", 1)
    hop_s = until(lambda: next((at for at, payload in heard if payload == b"hop"), None)) - sent
    client.disconnect()
    client.loop_stop()
    messages = [(at, decode(payload)) for at, payload in heard if payload != b"hop"]

    def first(fits: Callable[[Message], bool]) -> float:
        return next(at for at, message in messages if fits(message))

    command = first(lambda message: isinstance(message, Command))
    plan = first(lambda message: isinstance(message, Notice) and message.event == "plan")
    return hop_s, command - first(is_trip), plan - first(is_trip)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--broker", choices=("mosquitto", "embedded"), default="mosquitto")
    options = parser.parse_args()
    print("| Scenario | One hop | First command, median | Worst | Verified plan, median |")
    print("| --- " * 5 + "|")
    for number, faults in SCENARIOS.items():
        runs = []
        for _ in range(options.runs):
            with tempfile.TemporaryDirectory() as folder, Lab(Path(folder)) as lab:
                runs.append(react(lab, options.broker, faults))
        hop_s, command_s, plan_s = map(statistics.median, zip(*runs, strict=True))
        worst_s = max(run[1] for run in runs)
        cells = " | ".join(f"{1e3 * time_s:.1f} ms" for time_s in (hop_s, command_s, worst_s))
        print(f"| {number} | {cells} | {plan_s:.2f} s |", flush=True)


if __name__ == "__main__":
    main()
