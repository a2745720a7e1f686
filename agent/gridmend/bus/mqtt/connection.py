"""One area of an MQTT broker."""

import logging
import secrets
import socket
import ssl
import threading
import time
from collections.abc import Collection, Iterable
from contextlib import suppress
from typing import Any, Self

from paho.mqtt.client import Client, MQTTMessage, MQTTMessageInfo
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode

from gridmend.bus import topics
from gridmend.bus.codec import MAX_BYTES, RefusedError, decode, encode
from gridmend.bus.inbox import Inbox, Packet, Traffic
from gridmend.bus.messages.base import Channel, Message
from gridmend.bus.messages.link import Presence
from gridmend.bus.mqtt.broker import Broker
from gridmend.bus.mqtt.echo import Echoes
from gridmend.errors import InputError

QOS = 1
KEEPALIVE_S = 20
JOIN_S = 15.0
BUSY = 100  # while messages come in such numbers, an echo may just be waiting behind them
MAX_UNACKNOWLEDGED = 20_000
_KEPT_BYTES = MAX_BYTES + 2**17  # of a packet: its topic, and enough of a payload to show that it is over the limit
_READ_BYTES = 2**20

log = logging.getLogger(__name__)


class Connection:
    """Sends messages, and receives those of some channels. It reconnects by itself. Any thread may send.

    `presence` is announced on each connection, and its opposite is left as the last will. `outside` names topics of
    other people's equipment, whose payloads come back unread from `receive_all`.

    With `echoed`, it also subscribes to those topics of its own, and watches that the broker passes on all it sends.
    With `inbox`, it delivers to the connection that has that inbox.
    """

    def __init__(
        self,
        broker: Broker,
        area: str,
        hears: Collection[Channel],
        presence: Presence | None = None,
        outside: Collection[str] = (),
        echoed: Collection[str] | None = None,
        inbox: Inbox | None = None,
    ) -> None:
        self.broker = broker
        self._inbox = inbox or Inbox(Traffic())
        self.traffic = self._inbox.traffic
        self.connections = 0
        self.prefix, self._presence, self._outside = topics.prefix(area), presence, frozenset(outside)
        self._hears = {channel.value: channel for channel in hears}
        self._answered = threading.Event()
        self._refusal: str | None = None
        self._subscribed = self._closing = False
        self._last: MQTTMessageInfo | None = None
        self._client = self._make_client()
        self._echoed, self.echoes = frozenset(echoed or ()), None if echoed is None else Echoes()

    def __enter__(self) -> Self:
        """Join the broker, or raise an `InputError` that says why not."""
        if refusal := self._join():
            self.close()
            raise InputError(f"Cannot join the MQTT broker at {self.broker.url}: {refusal.rstrip('.')}.")
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def connected(self) -> bool:
        return self._subscribed

    def problem(self) -> str | None:
        return None if self.connected else f"the broker at {self.broker.url} is away"

    @property
    def gaps(self) -> int:
        """Grows each time that something may have been missed."""
        return self.connections + self._inbox.lost_points + (self.echoes.losses if self.echoes else 0)

    def send(self, message: Message) -> bool:
        """False if the broker is away. Nothing is kept for its return, since by then it would be stale."""
        return self.publish(Packet(self.prefix + message.subtopic, encode(message)))

    def send_all(self, messages: Iterable[Message]) -> None:
        for message in messages:
            self.send(message)

    def publish(self, packet: Packet) -> bool:
        if not self._subscribed:
            return False
        if self.echoes and (packet.topic in self._echoed or self._channel(packet.topic)):
            self.echoes.sent(packet, time.monotonic())
        self._last = self._client.publish(packet.topic, packet.payload, QOS, packet.retained)
        self.traffic.sent += 1
        return not self._last.rc

    def receive(self, timeout_s: float) -> list[Message]:
        """The messages that have arrived. If none has, wait up to this long for one."""
        return [item for item in self.receive_all(timeout_s) if isinstance(item, Message)]

    def receive_all(self, timeout_s: float) -> list[Message | Packet]:
        arrived: list[Message | Packet] = []
        for packet in self._inbox.take(timeout_s):
            self.traffic.received_bytes += len(packet.payload)
            try:
                arrived.append(packet if packet.topic in self._outside else self._read(packet))
            except RefusedError as refusal:
                self.traffic.drop(packet.topic, refusal)
        self.traffic.received += len(arrived)
        if self.echoes and len(arrived) < BUSY:
            self.echoes.review(time.monotonic())
        return arrived

    def wake(self) -> None:
        """End a `receive` early, from another thread."""
        self._inbox.wake()

    def close(self) -> None:
        self._closing = True
        if self._presence:
            self.send(self._presence.model_copy(update={"online": False}))
        if self._last and self._subscribed:
            with suppress(RuntimeError, ValueError):
                self._last.wait_for_publish(2.0)
        self._client.disconnect()
        self._client.loop_stop()

    def _channel(self, topic: str) -> Channel | None:
        return (
            self._hears.get(topic.removeprefix(self.prefix).partition("/")[0])
            if topic.startswith(self.prefix)
            else None
        )

    def _read(self, packet: Packet) -> Message:
        message = decode(packet.payload)
        if packet.topic != self.prefix + message.subtopic:  # or else an ACL on topics would guard nothing
            raise RefusedError("topic", f"a {message.kind} belongs on {message.subtopic}")
        return message

    def _join(self) -> str | None:
        """None once it has subscribed, or else the cause."""
        try:
            self._client.connect(self.broker.host, self.broker.port, KEEPALIVE_S)
        except ssl.SSLCertVerificationError as error:
            return f"its certificate is not trusted: {error.verify_message}"
        except (OSError, UnicodeError) as error:
            return getattr(error, "strerror", None) or str(error) or type(error).__name__
        self._client.loop_start()
        if self._answered.wait(JOIN_S) and self._subscribed:
            return None
        return self._refusal or f"no answer in {JOIN_S:.0f} s"

    def _make_client(self) -> Client:
        client = _BoundedClient()
        client.max_inflight_messages_set(0)
        client.max_queued_messages_set(MAX_UNACKNOWLEDGED)
        client.reconnect_delay_set(1, 4)
        if self.broker.username:
            client.username_pw_set(self.broker.username, self.broker.password)
        if self.broker.tls:
            client.tls_set_context(self.broker.tls)
        if self._presence:
            will = self._presence.model_copy(update={"online": False})
            client.will_set(self.prefix + will.subtopic, encode(will), QOS)
        client.on_connect, client.on_subscribe = self._on_connect, self._on_subscribe
        client.on_disconnect, client.on_message = self._on_disconnect, self._on_message
        return client

    def _on_connect(self, client: Client, _data: Any, _flags: Any, reason: ReasonCode, _properties: Any) -> None:
        if reason.is_failure:
            self._refuse(f"it refused the login ({reason})")
            return
        if isinstance(link := client.socket(), socket.socket):  # Nagle's algorithm would add 40 ms to each exchange
            link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        filters = [f"{self.prefix}{channel}/+" for channel in sorted(self._hears)] + sorted(
            self._outside | self._echoed
        )
        client.subscribe([(topic, QOS) for topic in filters])

    def _on_subscribe(self, _client: Client, _data: Any, _id: int, reasons: list[ReasonCode], _properties: Any) -> None:
        if any(reason.is_failure for reason in reasons):
            self._refuse("it refused a subscription")
            return
        self._after_subscribing()

    def _after_subscribing(self) -> None:
        log.info("joined the broker", extra={"broker": self.broker.url})
        self._be_joined()

    def _be_joined(self) -> None:
        if self.echoes:
            self.echoes.forget()
        self._subscribed, self._refusal = True, None
        self.connections += 1
        if self._presence:
            self.send(self._presence)
        self._answered.set()
        self.wake()

    def _on_disconnect(self, _client: Client, _data: Any, _flags: Any, reason: ReasonCode, _properties: Any) -> None:
        if self._subscribed and not self._closing:
            log.warning("lost the broker", extra={"broker": self.broker.url, "cause": str(reason)})
        self._subscribed = False
        if not self._answered.is_set():
            wants = "a client certificate" if self.broker.tls else "TLS (mqtts://)"
            self._refuse(f"it closed the connection; it may want {wants}")

    def _refuse(self, cause: str) -> None:
        if self._answered.is_set() and self.connections:
            log.error("cannot rejoin the broker", extra={"broker": self.broker.url, "cause": cause})
        self._refusal = self._refusal or cause
        self._answered.set()

    def _on_message(self, _client: Client, _data: Any, delivery: MQTTMessage) -> None:
        self._deliver(Packet(delivery.topic, bytes(delivery.payload), delivery.retain))

    def _deliver(self, packet: Packet) -> None:
        if self.echoes:
            self.echoes.heard(packet)
        if packet.topic in self._outside:
            self._inbox.put(None, packet)
        elif packet.topic in self._echoed:
            return
        elif packet.retained:  # of unknown age: state comes from a snapshot
            self.traffic.drop(packet.topic, RefusedError("retained"))
        elif channel := self._channel(packet.topic):
            self._inbox.put(channel, packet)
        else:
            self.traffic.drop(packet.topic, RefusedError("topic", "not subscribed"))


class _BoundedClient(Client):
    """Two things that paho has no setting for. The tests fail if a new version renames these methods."""

    def __init__(self) -> None:
        super().__init__(CallbackAPIVersion.VERSION2, client_id=f"gridmend{secrets.token_hex(7)}")

    def _sock_recv(self, bufsize: int) -> bytes:
        """A broker may send 256 MB in one packet, and paho would hold it all before anyone could object.

        The rest is read and thrown away. To hang up would not help, since a retained packet comes on each connection.
        """
        del self._in_packet["packet"][_KEPT_BYTES:]
        return super()._sock_recv(min(bufsize, _READ_BYTES))

    def _messages_reconnect_reset_out(self) -> None:
        """paho would send unacknowledged messages again after any outage, and plain payloads have no expiry."""
        with self._out_message_mutex:
            self._out_messages.clear()
            self._inflight_messages = 0
