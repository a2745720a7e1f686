"""A field on MQTT that knows nothing of Gridmend. mqtt_points.csv maps its topics.

It sends each switch's status as JSON and each breaker's power as a plain number of watts, once a second, on a change
and on request. A fault strikes some seconds after the agent first asks for the points. Ctrl-C ends it.
"""

import argparse
import contextlib
import json
import queue
import time

import paho.mqtt.client as mqtt
from village import BREAKERS, SECTION_LINES, SWITCHES, Village


def publish_points(client: mqtt.Client, village: Village) -> None:
    for switch in SWITCHES:
        status = {
            "52b": int(not village.closed[switch]),
            "86": village.lockout[switch],
            "fpi": village.fault_flag[switch],
        }
        client.publish(f"lab/{switch}/status", json.dumps(status), qos=1)
    for breaker in BREAKERS:
        client.publish(f"lab/{breaker}/watts", 1000 * village.kw(breaker), qos=1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--port", type=int, default=1883, help="of the broker on this machine")
    parser.add_argument("--fault", choices=SECTION_LINES, default="Line.n3_n4")
    parser.add_argument("--after", type=float, default=5, help="seconds from the agent's first request to the fault")
    options = parser.parse_args()

    village, started_s, fault_s = Village(), time.monotonic(), None
    inbox: queue.Queue[mqtt.MQTTMessage] = queue.Queue()
    client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
    client.on_connect = lambda client, *_: client.subscribe([("lab/+/control", 1), ("lab/refresh", 1)])
    client.on_message = lambda _client, _data, message: inbox.put(message)
    client.connect("127.0.0.1", options.port)
    client.loop_start()
    while True:
        message = None
        with contextlib.suppress(queue.Empty):
            message = inbox.get(timeout=1)
        now_s = time.monotonic() - started_s
        if message and message.topic == "lab/refresh":
            fault_s = fault_s or now_s + options.after
        elif message and not message.retain:
            order = json.loads(message.payload)
            if time.time() <= order["expires"]:  # one that was held up may no longer be safe
                village.operate(now_s, message.topic.split("/")[1], close=order["do"] == "CLOSE")
        if fault_s and now_s >= fault_s and village.faulted is None:
            village.fault(now_s, options.fault)
        publish_points(client, village)


if __name__ == "__main__":
    with contextlib.suppress(KeyboardInterrupt):
        main()
