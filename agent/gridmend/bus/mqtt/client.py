"""The bus as an operator sees it."""

import getpass
import secrets
import threading
import time
from collections.abc import Callable
from typing import TypeVar

from gridmend.bus.codec import encode
from gridmend.bus.inbox import Packet
from gridmend.bus.messages.base import Author, Header, Message
from gridmend.bus.messages.operator import Stop
from gridmend.bus.mqtt.broker import Broker
from gridmend.bus.mqtt.connection import Connection
from gridmend.bus.topics import OPERATOR_HEARS

Reply = TypeVar("Reply", bound=Message)


def new_session() -> str:
    return secrets.token_hex(8)


class OperatorClient(Connection):
    """Hears the field and the agent, and sends in a person's name.

    with OperatorClient(Broker.at(url), area) as client:
        client.send(SomeRequest(**client.header(), ...))
        messages = client.receive(timeout_s=1)
    """

    def __init__(self, broker: Broker, area: str, name: str | None = None) -> None:
        super().__init__(broker, area, OPERATOR_HEARS)
        self.author = Author(name or broker.username or _login(), new_session())
        self._numbering = threading.Lock()

    def header(self) -> Header:
        with self._numbering:
            return self.author.header(time.time())

    def send(self, message: Message) -> bool:
        """A stop goes again for the broker to keep. The first copy is for a broker that will retain nothing."""
        is_sent = super().send(message)
        if isinstance(message, Stop):
            self.publish(Packet(self.prefix + message.subtopic, encode(message), retained=True))
        return is_sent

    def wait_for(
        self, kind: type[Reply], timeout_s: float, fits: Callable[[Reply], bool] = lambda _: True
    ) -> Reply | None:
        """The next message of a kind that fits, or None if none comes in time. Other messages are passed over."""
        deadline = time.monotonic() + timeout_s
        while (left_s := deadline - time.monotonic()) > 0:
            for message in self.receive(left_s):
                if isinstance(message, kind) and fits(message):
                    return message
        return None


def _login() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):  # a container's user may have no name
        return "operator"
