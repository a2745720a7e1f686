"""One unit of a Modbus server: reading its points, and writing a control."""

import logging
import math
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress

from gridmend.bus.messages.field import Outcome, Refusal
from gridmend.bus.modbus.batches import Batch, batches_of
from gridmend.bus.modbus.link import ILLEGAL_ADDRESS, ILLEGAL_VALUE, ExceptionAnswer, Link, NoAnswerError
from gridmend.bus.rtu.address import Address
from gridmend.bus.rtu.exchange import Changes, Control, ControlResult, Loss, PolledRtu, Report, Sample, Tell

log = logging.getLogger(__name__)
_OUTCOMES: dict[int, tuple[Outcome, Refusal | None]] = {  # by exception code
    1: ("refused", "invalid"),
    2: ("refused", "invalid"),
    3: ("refused", "invalid"),
    5: ("accepted", None),
    6: ("refused", "busy"),
}


class Unit:
    def __init__(self, unit: PolledRtu, link: Link, tell: Tell) -> None:
        self._rtu, self.poll_s, self._link, self._tell = unit.rtu, unit.options.poll_s, link, tell
        self._batches, self._changes = batches_of(unit.inputs), Changes()
        self._pulses: dict[Address, float] = {}  # coils that may be on, and when each is to go off
        self.why_lost = ""

    @property
    def pulse_ends_at(self) -> float:
        return min(self._pulses.values(), default=math.inf)

    def poll(self, asked_s: float | None) -> None:
        try:
            self._end_pulses(time.monotonic())
            samples = self._read_all()
        except NoAnswerError as error:
            self.lose(str(error))
        else:
            self.why_lost, changed = "", self._changes.among(samples)
            self._tell(Report(self._rtu, changed if asked_s is None else samples, asked_s))

    def cut_pulses_short(self) -> None:
        """Before the agent lets go of the server. A coil that stayed on would be a standing trip or close."""
        try:
            self._end_pulses(math.inf)
        except NoAnswerError as error:
            log.error("a pulse could not be ended, so %s may still be on: %s", ", ".join(map(str, self._pulses)), error)

    def lose(self, why: str) -> None:
        if why != self.why_lost:
            self.why_lost, self._changes = why, Changes()
            self._tell(Loss(self._rtu, why, "bad"))

    def operate(self, control: Control, why_not: Callable[[], str]) -> ControlResult:
        """A write cannot be called back, so a read first shows that the link is not stalled."""
        address, is_written = control.address, False
        is_pulse = address.table == "coil" and address.options.control == "pulse"
        try:
            if self._is_on(address) and is_pulse:
                self._link.write(address, 0)
            if why := why_not():
                return ControlResult.unsent(control, why)
            if is_pulse:
                self._pulses[address] = time.monotonic() + address.options.pulse_ms / 1e3
            is_written = True
            self._link.write(address, control.value)
        except ExceptionAnswer as answer:
            outcome, refusal = _OUTCOMES.get(answer.code, ("failed", None))
            return ControlResult(control, outcome, refusal, f"{address} answers {answer}.")
        except NoAnswerError as error:
            self.lose(str(error))
            if not is_written:
                return ControlResult.unsent(control, str(error))
            return ControlResult(control, None, text=f"{address} has not confirmed the write. Its position will tell.")
        return ControlResult(control, "accepted")

    def _read_all(self) -> list[Sample]:
        """A batch that takes in an address which the server lacks is halved, and stays so."""
        samples, waiting, read = list[Sample](), deque(self._batches), list[Batch]()
        while waiting:
            batch = waiting.popleft()
            try:
                samples += batch.samples(self._link.read(batch))
            except ExceptionAnswer as answer:
                if answer.code in (ILLEGAL_ADDRESS, ILLEGAL_VALUE) and (halves := batch.halves()):
                    waiting.extendleft(reversed(halves))
                    continue
                samples += batch.failures(f"the server answers {answer}")
            read.append(batch)
        self._batches = read
        return samples

    def _end_pulses(self, due_by: float) -> None:
        for address in [address for address, ends_at in self._pulses.items() if ends_at <= due_by]:
            with suppress(ExceptionAnswer):
                if self._is_on(address):  # many servers reset such a coil themselves
                    self._link.write(address, 0)
            del self._pulses[address]

    def _is_on(self, output: Address) -> bool:
        try:
            return bool(self._link.read(Batch((output,)))[0])
        except ExceptionAnswer:  # it cannot be read, but the server is there
            return False
