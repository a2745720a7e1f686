"""The console's place on the bus: it listens in a thread, asks when it hears too little, and sends requests."""

import secrets
import threading
import time
from typing import Any, Self

from gridmend.bus.messages.agent import Answer, StatusRequest
from gridmend.bus.messages.base import Message
from gridmend.bus.messages.field import Injection, InjectionResult, SnapshotRequest
from gridmend.bus.mqtt.client import OperatorClient
from gridmend.bus.mqtt.connection import Connection
from gridmend.console.actions import Action, message_for
from gridmend.console.watch import Watch
from gridmend.grid.network import Network

ASK_S = 3.0  # of silence before asking, and between two askings
ANSWER_S = 5.0


class OperatorSession:
    def __init__(self, network: Network, client: OperatorClient, reports: Connection) -> None:
        """`reports` hears the outage system, which tells of repairs."""
        self.network, self._client, self._reports, self._watch = network, client, reports, Watch(network)
        self.session = client.author.session
        self._changed = threading.Condition()  # guards the watch and the answers
        self._answers: dict[str, Answer | InjectionResult | None] = {}
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._listen, name="console bus", daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closing.set()
        self._client.wake()
        self._thread.join()

    @property
    def connected(self) -> bool:
        return self._client.connected and self._thread.is_alive()

    def view(self, after: int) -> dict[str, Any]:
        with self._changed:
            return self._watch.view(time.monotonic(), after) | {"session": self.session, "broker": self.connected}

    def preview(self, index: int) -> dict[str, Any] | None:
        with self._changed:
            return self._watch.preview(index)

    def details(self, name: str) -> dict[str, Any]:
        with self._changed:
            return self._watch.details(name)

    def act(self, action: Action) -> tuple[bool, str]:
        """Send a request once, and wait for its answer: whether it was accepted, and the reason."""
        request_id = secrets.token_hex(8)
        message = message_for(action, self.network, self._client.header(), request_id)
        with self._changed:
            if isinstance(message, Injection) and not (self._watch.telemetry and self._watch.telemetry.simulated):
                return False, "Only a simulator takes faults and repairs."
            if not self._client.send(message):
                return False, "Not sent: the broker is away."
            self._answers[request_id] = None
            self._changed.wait_for(lambda: self._answers[request_id], ANSWER_S)
            answer = self._answers.pop(request_id)
            if answer is None:
                accepted, text = False, f"No answer to “{action.kind}” in {ANSWER_S:.0f} s. It may still take effect."
            elif answer.accepted and isinstance(message, Injection):
                accepted, text = True, f"Simulator: {message.action} on {message.device}."
                self._watch.mark_fault(message.action, message.device, answer.time_s)
                self._watch.log("info", text, message.device)
            else:
                accepted, text = answer.accepted, answer.text
            if not accepted:
                self._watch.log("warning", text)
            return accepted, text

    def _listen(self) -> None:
        asked_s, connections = -ASK_S, 0
        while not self._closing.is_set():
            messages = self._client.receive(0.5 if connections else 0) + self._reports.receive(0)
            with self._changed:
                now_s = time.monotonic()
                for message in messages:
                    self._hear(message, now_s)
                if connections != self._client.connections:
                    asked_s, connections, self._watch.needs_snapshot = -ASK_S, self._client.connections, True
                if now_s >= asked_s + ASK_S and (requests := self._requests(now_s)):
                    asked_s = now_s
                    self._client.send_all(requests)

    def _hear(self, message: Message, now_s: float) -> None:
        self._watch.hear(message, now_s)
        if isinstance(message, Answer | InjectionResult):
            request_id = message.request if isinstance(message, Answer) else message.injection_id
            if request_id in self._answers:
                self._answers[request_id] = message
                self._changed.notify_all()

    def _requests(self, now_s: float) -> list[Message]:
        """A quiet field is polled for one device, which tells a slow scan from a dead link."""
        watch, requests = self._watch, list[Message]()
        quiet = {role for role in ("field", "agent") if now_s - watch.heard_s.get(role, -ASK_S) >= ASK_S}
        if watch.needs_snapshot or "field" in quiet:
            devices = () if watch.needs_snapshot else tuple(self.network.switches)[:1]
            requests.append(SnapshotRequest(**self._client.header(), request_id=secrets.token_hex(8), devices=devices))
        if "agent" in quiet:
            requests.append(StatusRequest(**self._client.header()))
        return requests
