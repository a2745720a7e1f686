"""The agent's connections to its broker. Operators have one to themselves, since a broker queues for each client."""

import threading
from collections.abc import Collection
from contextlib import suppress
from typing import Self

from gridmend.bus.codec import RefusedError, encode
from gridmend.bus.inbox import Inbox, Packet
from gridmend.bus.messages.agent import AgentStatus, Answer
from gridmend.bus.messages.base import Channel, Message
from gridmend.bus.messages.link import Presence
from gridmend.bus.messages.operator import Stop
from gridmend.bus.mqtt.broker import Broker
from gridmend.bus.mqtt.connection import Connection
from gridmend.bus.mqtt.kept_stop import RetainedFirstConnection, kept_stop, stop_topic
from gridmend.errors import InputError

LOOK_S = 0.5  # between two looks for the kept stop, while a flood lasts


class AgentConnection(Connection):
    """It also hears operators, and has the broker forget a stop once that has been lifted."""

    def __init__(
        self,
        broker: Broker,
        area: str,
        hears: Collection[Channel],
        presence: Presence | None = None,
        outside: Collection[str] = (),
        echoed: Collection[str] = (),
    ) -> None:
        super().__init__(broker, area, {*hears} - {Channel.OPERATOR}, presence, outside, echoed)
        self._operators = _OperatorsConnection(broker, area, self._inbox)
        self._stop_topic = stop_topic(area)
        self._stop_id: str | None = None  # of the last stop, which the broker may be keeping
        self._has_taken_stop = False

    def __enter__(self) -> Self:
        self._operators.__enter__()
        return super().__enter__()

    @property
    def connected(self) -> bool:
        return super().connected and self._operators.connected

    @property
    def gaps(self) -> int:
        return super().gaps + max(0, self._operators.connections - 1)

    def publish(self, packet: Packet) -> bool:
        """No command leaves while a stop could not be heard."""
        return (self._operators.connected or packet.topic not in self._echoed) and super().publish(packet)

    def receive_all(self, timeout_s: float) -> list[Message | Packet]:
        arrived = super().receive_all(timeout_s)
        if stops := [message for message in arrived if isinstance(message, Stop)]:
            self._stop_id, self._has_taken_stop = stops[-1].id, False
        return arrived

    def send(self, message: Message) -> bool:
        """The agent's own answers and statuses show when it has taken the stop, and when that is lifted."""
        if isinstance(message, Answer):
            self._has_taken_stop |= message.request == self._stop_id
        elif isinstance(message, AgentStatus) and self._stop_id:
            self._has_taken_stop |= message.stopped
            if self._has_taken_stop and not message.stopped and self.publish(Packet(self._stop_topic, b"", True)):
                self._stop_id = None
        return super().send(message)

    def close(self) -> None:
        super().close()
        self._operators.close()


class _OperatorsConnection(RetainedFirstConnection):
    """It reads each request as it arrives, so that junk uses up none of the operators' allowance."""

    def __init__(self, broker: Broker, area: str, inbox: Inbox) -> None:
        super().__init__(broker, area, {Channel.OPERATOR}, inbox=inbox)
        self._area, self._has_refused, self._closed = area, threading.Event(), threading.Event()

    def __enter__(self) -> Self:
        super().__enter__()
        threading.Thread(target=self._look_past_floods, name="kept-stop", daemon=True).start()
        return self

    def close(self) -> None:
        self._closed.set()
        super().close()

    def _deliver(self, packet: Packet) -> None:
        is_on_the_stop_topic = packet.topic == stop_topic(self._area)
        if is_on_the_stop_topic and not packet.payload:  # an agent has had the broker forget its stop
            return
        try:
            if packet.retained and not is_on_the_stop_topic:
                raise RefusedError("retained")
            self._read(packet)
        except RefusedError as refusal:
            self.traffic.drop(packet.topic, refusal)
            self._has_refused.set()
            return
        if not self._inbox.put("stop" if is_on_the_stop_topic else Channel.OPERATOR, packet):
            self._has_refused.set()

    def _look_past_floods(self) -> None:
        """In a flood the broker may drop a stop, or queue it behind the junk."""
        found: Stop | None = None
        while not self._closed.wait(LOOK_S):
            if self._has_refused.is_set():
                self._has_refused.clear()
                with suppress(InputError):  # the broker is away, and will give its stop on the return
                    if (stop := kept_stop(self.broker, self._area)) and stop != found:
                        found = stop
                        self._inbox.put("kept stop", Packet(stop_topic(self._area), encode(stop)))
