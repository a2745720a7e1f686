"""The one message that a broker keeps: the last stop, until an agent sees it lifted.

So an agent that was away, or whose queue at the broker is full of junk, still finds it.
"""

from typing import Any

from paho.mqtt.client import Client

from gridmend.bus import topics
from gridmend.bus.codec import RefusedError, decode
from gridmend.bus.inbox import Packet
from gridmend.bus.messages.operator import Stop
from gridmend.bus.mqtt.broker import Broker
from gridmend.bus.mqtt.connection import Connection


def stop_topic(area: str) -> str:
    return f"{topics.prefix(area)}{Stop.channel}/stop"


class RetainedFirstConnection(Connection):
    """It counts as joined only when it has what the broker retains for its topics."""

    def _after_subscribing(self) -> None:
        """MQTT marks no end of the retained messages, but the answer to a later request comes after them."""
        self._client.on_unsubscribe = self._on_unsubscribe
        self._client.unsubscribe(f"{self.prefix}{Stop.channel}/none")

    def _on_unsubscribe(self, _client: Client, *_: Any) -> None:
        self._be_joined()


def kept_stop(broker: Broker, area: str) -> Stop | None:
    """Asks on a new connection, which has no queue. Raises `InputError` if the broker cannot be joined."""
    with RetainedFirstConnection(broker, area, (), outside=[stop_topic(area)]) as connection:
        arrived = connection.receive_all(0)
    payload = next((packet.payload for packet in arrived if isinstance(packet, Packet) and packet.retained), b"")
    try:
        message = decode(payload)
    except RefusedError:
        return None
    return message if isinstance(message, Stop) else None
