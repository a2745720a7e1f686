"""One outstation: what to ask of it next, and what to make of its answers.

The library would keep a control in its own queue behind a stalled poll, and send it late. So it is given one request
at a time, and a session whose control is overdue is stopped. All but `join` runs under the master's lock.

The library tells of an answer's internal indications after its objects and its outcome. Those indications say what the
answer is worth, so the answer is held until they have come.
"""

import logging
import math
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from threading import RLock
from typing import Any

import opendnp3
from opendnp3 import IINBit, MasterTaskType, TaskCompletion

from gridmend.bus.dnp3.callbacks import Application, Objects
from gridmend.bus.dnp3.controls import control_object, result_of
from gridmend.bus.dnp3.indications import Indications
from gridmend.bus.dnp3.readings import Readings
from gridmend.bus.dnp3.upkeep import SET_THE_TIME, Upkeep
from gridmend.bus.messages.field import Quality
from gridmend.bus.rtu.exchange import (
    MAY_NOT_WRITE,
    TO_MOVE_S,
    TOO_LATE,
    Control,
    ControlResult,
    Loss,
    PolledRtu,
    Report,
    Tell,
)

_ANSWERED = (TaskCompletion.SUCCESS, TaskCompletion.FAILURE_BAD_RESPONSE)

log = logging.getLogger(__name__)


@dataclass(eq=False)
class _Order:
    control: Control
    send_by: float
    may_go: bool  # a direct operate waits until a poll has shown that the link is not stalled


@dataclass(frozen=True)
class _Poll:
    has_statics: bool
    asked_s: float | None = None
    clears: tuple[_Order, ...] = ()
    sent_at: float = -math.inf


class Session:
    def __init__(
        self,
        outstation: PolledRtu,
        lock: RLock,
        tell: Tell,
        on_unannounced: Callable[[], None],
        complaints: dict[str, str],
    ) -> None:
        self.rtu, self._options, self._lock = outstation.rtu, outstation.options, lock
        self._tell, self._on_unannounced, self._complaints = tell, on_unannounced, complaints
        self._readings, self._upkeep = Readings(outstation.inputs), Upkeep()
        self._indications = Indications(self._options)
        self._held: list[Callable[[Any], None]] = []  # what is to be done with an answer, given its indications
        self._answer_has_events = False
        self.is_wanted = self.is_connected = self.is_online = self.must_stop = False
        self.heard = -math.inf
        self._is_live = self._may_write = False  # live: no event has been missed since its points were last reported
        self._why_lost = ""
        self._request: _Poll | _Order | str | None = None  # with the library. Text stands for upkeep
        self._orders: deque[_Order] = deque()
        self._asked_s: float | None = None
        self._poll_at = self._statics_at = self._retry_at = self._requested_at = 0.0
        # The library keeps no Python object alive, and lets go of a callback without the interpreter's lock.
        self._objects, self._application = Objects(self, lock), Application(self, lock)
        self._callbacks: deque[object] = deque(maxlen=8)
        self.stack: Any = None

    def join(self, channel: Any) -> None:
        """While it is stopped, and without the lock."""
        self.stack = channel.AddMaster(str(self.rtu), self._objects, self._application, self._config())

    def allow(self, why_not_connect: str, may_write: bool) -> None:
        self.is_wanted, self._may_write = not why_not_connect, may_write
        if why_not_connect:
            self._stop(why_not_connect)
        elif isinstance(self._request, _Order) and not may_write:
            # Or the library would follow a select with its operate.
            self._stop("the agent has called off a control")
        self._advance()

    def refresh(self, asked_s: float) -> None:
        self._asked_s = asked_s
        self._advance()

    def read_statics_soon(self) -> None:
        self._statics_at = 0.0

    def operate(self, control: Control, send_by: float) -> None:
        self._orders.append(_Order(control, send_by, may_go=control.address.is_selected))
        self._advance()

    def tend(self, now: float, patience_s: float) -> None:
        if self.is_online and self._request and now > max(self.heard, self._requested_at) + patience_s:
            self._stop("a request to it has had no end")
        if isinstance(self._request, _Order) and now > self._request.send_by:
            self._stop("it did not answer a control in time")
        if self._orders or now >= min(self._poll_at, self._statics_at) or not self._is_live:
            self._advance()

    def lose(self, why: str, quality: Quality = "stale", has_lost_events: bool = False) -> None:
        self._is_live = False
        self._readings.forget()
        if why != self._why_lost:
            self._why_lost = why
            self._tell(Loss(self.rtu, why, quality, has_lost_events))

    def on_open(self) -> None:
        """The library would poll only on its first connection."""
        self.is_connected, self._upkeep = True, Upkeep()
        self._advance()

    def on_close(self) -> None:
        if not self.must_stop:
            self.lose("the connection was lost")
        self.is_connected = self.is_online = False
        self._request = None
        self._advance()

    def on_objects(self, header: Any, items: list[Any]) -> None:
        self._answer_has_events |= header.isEventVariation
        self._readings.add(header, items)

    def on_unsolicited(self) -> None:
        if not (isinstance(self._request, _Poll) and self._request.has_statics):
            self._held.append(lambda _: self._report(_Poll(has_statics=False)))

    def on_task(self, task: Any, result: Any) -> None:
        if result in _ANSWERED:
            self._held.append(lambda _: self._end_task(task, result))
        else:
            self._end_task(task, result)
            self._advance()

    def on_indications(self, field: Any) -> None:
        self.heard, indications = time.monotonic(), self._indications
        indications.hear(field)
        self._upkeep.hear(indications)
        if IINBit.NEED_TIME in indications.fallen:  # this master or another has set its clock
            self._readings.clock.reset()
        if IINBit.LOCAL_CONTROL in indications.risen:
            log.warning("%s indicates LOCAL_CONTROL, so it is sent no control", self.rtu)
        if why := indications.why_events_are_missing(self._answer_has_events):
            self.lose(why, has_lost_events=True)
        if why := indications.why_distrusted:
            self._retry_at = self.heard + self._options.poll_s
            self.lose(why, "bad")
        held, self._held, self._answer_has_events = self._held, [], False
        for take_answer in held:
            take_answer(field)
        self._advance()

    def _end_task(self, task: Any, result: Any) -> None:
        request = self._request if task == MasterTaskType.USER_TASK else None
        if task == MasterTaskType.STARTUP_INTEGRITY_POLL:
            request = _Poll(has_statics=True, sent_at=time.monotonic() - self._options.timeout_s)
        elif request is not None and not isinstance(request, _Order):  # which has a callback of its own
            self._request = None
        if result == TaskCompletion.FAILURE_RESPONSE_TIMEOUT:
            asking = f"outstation {self.rtu.unit} did not answer master {self._options.master}"
            self._stop(f"{asking} in {self._options.timeout_s:g} s")
        elif request == SET_THE_TIME and result == TaskCompletion.SUCCESS:
            self._readings.clock.reset()
        elif isinstance(request, _Poll) and result == TaskCompletion.SUCCESS and not self.must_stop:
            self.is_online = True
            self._report(request)
        elif isinstance(request, _Poll) and result != TaskCompletion.FAILURE_NO_COMMS and not self.must_stop:
            self.is_online, self._retry_at = False, time.monotonic() + self._options.poll_s
            self.lose(f"its answer to a poll could not be read: {self._complaints.get(str(self.rtu), result.name)}")

    def _report(self, poll: _Poll) -> None:
        """Until the present values have been read, the events stay in the readings."""
        for order in poll.clears:
            order.may_go = True
        if not (self._is_live or poll.has_statics) or self._indications.why_distrusted:
            return
        readings, was_unannounced = self._readings, self._readings.has_unannounced
        news, whole = readings.take(self._is_live, poll.has_statics)
        readings.clock.buffer_was_emptied(poll.sent_at)
        self._is_live, self._why_lost = True, ""
        samples = news if poll.asked_s is None else news + whole
        self._tell(Report(self.rtu, samples, poll.asked_s, self._indications.is_local))
        if readings.has_unannounced and not was_unannounced:
            self._on_unannounced()

    def _stop(self, why: str) -> None:
        """The channel then ends the session, and with it whatever the library still holds."""
        if not self.must_stop or not self.is_wanted:
            self.lose(why)
        self.must_stop, self.is_online = True, False

    def _advance(self) -> None:
        now = time.monotonic()
        for order in list(self._orders):
            if why := self._why_not(order, now):
                self._orders.remove(order)
                self._tell(ControlResult.unsent(order.control, why))
            elif self._indications.is_local:
                self._orders.remove(order)
                why = f"{order.control.address} was not operated: its outstation indicates LOCAL_CONTROL."
                self._tell(ControlResult(order.control, "refused", "local", why))
        if self._request or self.must_stop or not self.is_connected or now < self._retry_at:
            return
        self._requested_at = now
        needs_statics = self._asked_s is not None or self._readings.needs_statics or not self._is_live
        if self._orders and self._orders[0].may_go:
            self._send(self._orders.popleft())
        elif self._orders or needs_statics or now >= min(self._poll_at, self._statics_at):
            self._poll(now, needs_statics or now >= self._statics_at)
        elif chore := self._upkeep.take_chore(now, self._may_write):
            self._request = chore.name
            self.stack.PerformFunction(*chore)

    def _why_not(self, order: _Order, now: float) -> str:
        if not self._may_write:
            return MAY_NOT_WRITE
        if not (self.is_online and self._is_live):
            return self._why_lost or "there is no connection"
        return TOO_LATE if now > order.send_by else ""

    def _poll(self, now: float, has_statics: bool) -> None:
        options, has_statics = self._options, has_statics or self._readings.has_unannounced
        self._request, self._asked_s = _Poll(has_statics, self._asked_s, tuple(self._orders), now), None
        self._poll_at = now + options.poll_s
        self._statics_at = now + options.integrity_s if has_statics else self._statics_at
        self._readings.begin_poll()
        self.stack.ScanClasses(opendnp3.ClassField(has_statics, True, True, True), self._objects)

    def _send(self, order: _Order) -> None:
        def conclude(state: Any, status: str, indications: Any | None) -> None:
            self._tell(result_of(order.control, state, status, indications))
            self._request = None if self._request is order else self._request
            self._statics_at = time.monotonic() + TO_MOVE_S

        def on_answer(answer: Any) -> None:
            """The library's summary is a success even for a refusal, so it shows only that an answer came."""
            (point,) = answer.to_list()
            with self._lock:
                if answer.summary in _ANSWERED:
                    self._held.append(partial(conclude, point.state, point.status.name))
                else:
                    conclude(point.state, point.status.name, None)
                    self._advance()

        self._request, address = order, order.control.address
        self._callbacks.append(on_answer)
        send = self.stack.SelectAndOperate if address.is_selected else self.stack.DirectOperate
        send(control_object(order.control), address.number, on_answer)

    def _config(self) -> Any:
        """Left to itself, the library would write to the outstation even in shadow mode."""
        config, duration = opendnp3.MasterStackConfig(), opendnp3.TimeDuration
        config.link.LocalAddr, config.link.RemoteAddr = self._options.master, self.rtu.unit
        config.master.responseTimeout = duration.Milliseconds(round(1e3 * self._options.timeout_s))
        config.master.taskStartTimeout = duration.Minutes(5)
        config.master.timeSyncMode = opendnp3.TimeSyncMode.__members__["None"]
        config.master.ignoreRestartIIN, config.master.integrityOnEventOverflowIIN = True, False
        return config
