"""A HELICS federate that carries Gridmend's messages, and that no other's death can hang."""

import json
import logging
import time
from collections.abc import Callable, Collection, Iterable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from typing import Any, Self, TypeVar

import helics

from gridmend.bus import topics
from gridmend.bus.codec import RefusedError, decode, encode
from gridmend.bus.helics.config import describe_broker, federate_config
from gridmend.bus.helics.watchdog import BROKER, SUSPECT_S, Watchdog
from gridmend.bus.inbox import Inbox, Packet, Traffic
from gridmend.bus.messages.base import Channel, Message
from gridmend.bus.messages.link import Role
from gridmend.errors import InputError
from gridmend.runtime.launch import Joining
from gridmend.runtime.lifetime import RunError, Shutdown
from gridmend.runtime.metrics import Monitor

# A message arrives this long after it was sent. One that arrived at the same time might or might not be there yet,
# depending on the machine. Times are rounded to the millisecond, so an exchange of many hops still takes no time.
HOP_S = 1e-6
POLL_S = 0.1
PARTING_S = 2.0
ERROR_CODE = 1
END_OF_TIME_S = 9e9  # HELICS_TIME_MAXTIME, a little less

Result = TypeVar("Result")

log = logging.getLogger(__name__)


class StoppedError(Exception):
    """The process was asked to stop while it waited for the federation."""


class PeerLeftError(RunError):
    """Those whom this federate talks to have left in good order."""


class Federate:
    """Its endpoint is `gridmend/<area>/<role>`. Register values, call `start`, and then `advance` through time."""

    def __init__(
        self, joining: Joining, role: Role, hears: Collection[Channel], shutdown: Shutdown, monitor: Monitor
    ) -> None:
        self.prefix, self.traffic = topics.prefix(joining.area), Traffic()
        self.granted_s = 0.0
        self.peers: list[str] = []
        self._joining, self._role, self._hears, self._shutdown, self._monitor = joining, role, hears, shutdown, monitor
        self._config = federate_config(joining, f"gridmend-{joining.area}-{role}")
        self._inbox = Inbox(self.traffic)
        self._calls = ThreadPoolExecutor(max_workers=1, thread_name_prefix="helics")
        self._queries = ThreadPoolExecutor(max_workers=1, thread_name_prefix="helics-query")
        self._endpoints: Collection[str] = ()
        self._watchdog: Watchdog | None = None
        self.is_waiting = False
        monitor.readings.append(self.traffic.readings)

    def __enter__(self) -> Self:
        broker, join_s = describe_broker(self._config), self._joining.join_s
        create = helics.helicsCreateCombinationFederateFromConfig
        try:
            self._handle = self._call(lambda: create(json.dumps(self._config)), lambda: f"no answer in {join_s:g} s")
        except RunError as error:
            where = f"{self._joining.helics_config}: " if self._joining.helics_config else ""
            raise InputError(f"{where}Cannot join the {broker}: {error}") from None
        self._core, self.name = helics.helicsFederateGetCore(self._handle), helics.helicsFederateGetName(self._handle)
        self._watchdog = Watchdog(self._core, self.name)
        self._endpoint = self._own_endpoint()
        log.info("joined the federation", extra={"federate": self.name})
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _traceback: object) -> bool:
        """Leave in good order, or else end the federation with the cause, so that nobody waits."""
        if self._watchdog:
            self._watchdog.stop()
        stopped = isinstance(error, StoppedError)
        parting = ThreadPoolExecutor(max_workers=1)
        if error and not stopped:
            call = parting.submit(helics.helicsFederateGlobalError, self._handle, ERROR_CODE, f"{self.name}: {error}")
            wait([call], PARTING_S)
            time.sleep(POLL_S)  # the error travels on the core's own thread
        elif self.is_waiting:
            wait([parting.submit(helics.helicsCoreDisconnect, self._core)], PARTING_S)
        else:
            wait([parting.submit(self._disconnect)], self._joining.timeout_s)
        return stopped

    def publication(self, key: str, kind: str = "double", unit: str = "") -> Any:
        """The one that the configuration file declares, or else a new one."""
        with suppress(helics.HelicsException):
            return helics.helicsFederateGetPublication(self._handle, key)
        return helics.helicsFederateRegisterGlobalTypePublication(self._handle, key, kind, unit)

    def subscription(self, key: str, unit: str = "", interrupts: bool = True) -> Any:
        handle = helics.helicsFederateRegisterSubscription(self._handle, key, unit)
        helics.helicsInputSetOption(handle, helics.HELICS_HANDLE_OPTION_CONNECTION_OPTIONAL, 1)
        helics.helicsInputSetOption(handle, helics.HELICS_HANDLE_OPTION_IGNORE_INTERRUPTS, int(not interrupts))
        return handle

    def start(self, peer: str, keys: Collection[str]) -> None:
        """Enter the federation's time. `peer` says in words who is to own one of these endpoints or publications."""
        self._call(lambda: helics.helicsFederateEnterExecutingMode(self._handle), lambda: self._missing(peer, keys))
        self._endpoints = self._call(lambda: self._ask(BROKER, "endpoints"))
        if not (peers := self._call(lambda: self._owners(keys))):
            raise RunError(f"The federation began, but {self._never_joined(peer, keys)}.")
        self.peers = peers

    def unpublished(self, keys: Iterable[str]) -> list[str]:
        """Those of these keys that no federate publishes."""
        published = set(self._call(lambda: self._ask(BROKER, "publications")))
        return [key for key in keys if key not in published]

    def is_alone(self) -> bool:
        return self._call(lambda: self._others_are_done("requested_time"))

    def _others_are_done(self, time_key: str) -> bool:
        """Whether all the others have asked for the end of time, which they are granted only once this one leaves.

        With "exec" as the key, whether nothing is on its way to wake any of them either.
        """
        if (watchdog := self._watchdog) is None:
            return False
        others = [name for name, state in watchdog.states.items() if state != "disconnected"]
        answers = (watchdog.ask(name, "current_time") for name in others)
        return bool(others) and all(isinstance(one, dict) and one.get(time_key, 0) >= END_OF_TIME_S for one in answers)

    @property
    def now_s(self) -> float:
        return round(self.granted_s, 3)

    def advance(self, until_s: float) -> None:
        """To that time, or to an earlier one at which something arrives."""
        until_s = max(until_s, self.granted_s + HOP_S)
        self.granted_s = float(
            self._call(lambda: helics.helicsFederateRequestTime(self._handle, until_s), is_timed=True)
        )
        if self.granted_s >= helics.HELICS_TIME_MAXTIME - 1:
            raise RunError(self._trouble(patient=False) or "The HELICS federation was halted.")

    def send(self, messages: Iterable[Message], to: str) -> None:
        """To a role's endpoint, if the federation has it."""
        for message in messages if self.prefix + to in self._endpoints else ():
            helics.helicsEndpointSendBytesToAt(
                self._endpoint, encode(message), self.prefix + to, self.granted_s + HOP_S
            )
            self.traffic.sent += 1

    def receive(self) -> list[Message]:
        while helics.helicsEndpointHasMessage(self._endpoint):
            delivery = helics.helicsEndpointGetMessage(self._endpoint)
            source, payload = helics.helicsMessageGetOriginalSource(delivery), helics.helicsMessageGetBytes(delivery)
            self._inbox.put(Channel.TELEMETRY, Packet(source, payload))
        messages = []
        for packet in self._inbox.take(0):
            try:
                if (message := decode(packet.payload)).channel not in self._hears:
                    raise RefusedError("topic", f"a {message.kind} is not for the {self._role}")
                messages.append(message)
            except RefusedError as refusal:
                self.traffic.drop(packet.topic, refusal)
        self.traffic.received += len(messages)
        return messages

    def check(self) -> None:
        """Raise if the process is to stop or the federation cannot go on. Call it often during any long wait."""
        self._monitor.beat()
        if self._shutdown.requested:
            raise StoppedError
        if trouble := self._trouble(patient=True):
            raise RunError(trouble)
        # HELICS does not always grant a request that was open while the other side left.
        if self.peers and self._watchdog and all(map(self._watchdog.has_left, self.peers)):
            raise PeerLeftError(f"The federate {self.peers[0]} left before the run was over.")

    def _call(
        self, blocking: Callable[[], Result], overdue: Callable[[], str] | None = None, is_timed: bool = False
    ) -> Result:
        """HELICS blocks on another thread, so that this one can give up. With `overdue`, it does so in time."""
        self.check()
        deadline, self.is_waiting = time.monotonic() + self._joining.join_s, True
        call, stuck_at = self._calls.submit(blocking), time.monotonic() + PARTING_S
        look: Future[bool] | None = None
        while not wait([call], POLL_S).done:
            if self._shutdown.requested and wait([call], PARTING_S).done:
                break  # only between calls can it take its leave in good order
            self.check()
            if is_timed and time.monotonic() > stuck_at:
                # HELICS may never grant the instant at which another federate asked for the end of time.
                if look and look.done() and look.result():
                    wait([self._queries.submit(helics.helicsFederateDisconnect, self._handle), call], PARTING_S)
                    self.is_waiting = not call.done()
                    raise PeerLeftError("The other federates have asked for the end of time.")
                if look is None or look.done():  # a query to a federate that has died would block this thread
                    look = self._queries.submit(self._others_are_done, "exec")
                stuck_at = time.monotonic() + PARTING_S
            if overdue and time.monotonic() > deadline:
                raise RunError(f"{overdue()}.")
        self.is_waiting = False
        try:
            return call.result()
        except helics.HelicsException as error:
            cause = str(error).partition("] ")[2].rstrip(".")
            ended = f"The HELICS federation ended: {cause}." if self._watchdog else f"{cause}."
            raise RunError(self._trouble(patient=False) or ended) from None

    def _trouble(self, patient: bool) -> str | None:
        if not self._watchdog:
            return None
        if silent := self._watchdog.dead(self._joining.timeout_s if patient else SUSPECT_S):
            who = f"The {describe_broker(self._config)}" if BROKER in silent else f"The federate {', '.join(silent)}"
            return f"{who} has died, or cannot be reached."
        failed = [name for name, state in self._watchdog.states.items() if state == "error"]
        return f"The federate {', '.join(failed)} has failed." if failed and patient else None

    def _missing(self, peer: str, keys: Collection[str]) -> str:
        present = ", ".join(sorted([self.name, *(self._watchdog.states if self._watchdog else ())]))
        there = any(key in keys for kind in ("endpoints", "publications") for key in self._ask(BROKER, kind))
        who = "a federate that the broker waits for never joined" if there else self._never_joined(peer, keys)
        return f"The federation did not begin within {self._joining.join_s:g} s: {who}. Present: {present}"

    def _never_joined(self, peer: str, keys: Collection[str]) -> str:
        return f'{peer} never joined (no federate has "{next(iter(keys))}")'

    def _owners(self, keys: Collection[str]) -> list[str]:
        others = [name for name in self._ask(BROKER, "federates") if name != self.name]
        kinds = ("endpoints", "publications")
        return [name for name in others if any(key in keys for kind in kinds for key in self._ask(name, kind))]

    def _ask(self, target: str, question: str) -> list[str]:
        answer = self._watchdog.ask(target, question) if self._watchdog else None
        return answer if isinstance(answer, list) else []

    def _own_endpoint(self) -> Any:
        name = self.prefix + self._role
        with suppress(helics.HelicsException):
            return helics.helicsFederateGetEndpoint(self._handle, name)
        return helics.helicsFederateRegisterGlobalEndpoint(self._handle, name, "json")

    def _disconnect(self) -> None:
        helics.helicsFederateDisconnect(self._handle)
        helics.helicsCoreWaitForDisconnect(self._core, int(1e3 * PARTING_S))
