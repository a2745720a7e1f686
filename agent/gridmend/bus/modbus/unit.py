"""One unit of a Modbus server: reading its points, and writing a control."""

import math
import time
from collections.abc import Callable
from contextlib import suppress

from gridmend.bus.messages.field import Outcome, Refusal
from gridmend.bus.modbus.batches import Batch, batches_of
from gridmend.bus.modbus.link import (
    ILLEGAL_ADDRESS,
    ILLEGAL_VALUE,
    ExceptionAnswer,
    Link,
    NoAnswerError,
    UnreachedError,
)
from gridmend.bus.modbus.pulses import Pulses
from gridmend.bus.rtu.address import Address
from gridmend.bus.rtu.exchange import Changes, Control, ControlResult, Loss, PolledRtu, Report, Sample, Tell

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
        self.pulses = Pulses(link, tell, again_s=self.poll_s)
        self._pulsed_coils, self._has_looked = list(filter(_is_pulsed, unit.outputs)), False
        self.why_lost = ""

    def poll(self, asked_s: float | None, may_write: bool) -> None:
        try:
            if may_write and not self._has_looked:
                self.pulses.look_for_leftovers(self._pulsed_coils)
                self._has_looked = True
            self.pulses.reset_those_due(time.monotonic())
            samples = self._read_all()
        except NoAnswerError as error:
            self.lose(str(error))
        else:
            self.why_lost, changed = "", self._changes.among(samples)
            self._tell(Report(self._rtu, changed if asked_s is None else samples, asked_s))

    def cut_pulses_short(self) -> None:
        """Before the agent lets go of the server."""
        self._has_looked = False
        with suppress(NoAnswerError):  # it has raised its alarm
            self.pulses.reset_those_due(math.inf)

    def lose(self, why: str) -> None:
        if why != self.why_lost:
            self.why_lost, self._changes = why, Changes()
            self._tell(Loss(self._rtu, why, "bad"))

    def operate(self, control: Control, why_not: Callable[[], str]) -> ControlResult:
        """A write cannot be called back, so a read first shows that the link is not stalled."""
        address, is_written = control.address, False
        is_pulse = _is_pulsed(address)
        try:
            if is_pulse:
                self.pulses.reset(address)
            else:
                with suppress(ExceptionAnswer):  # it cannot be read, but the server is there
                    self._link.read(Batch((address,)))
            if why := why_not():
                return ControlResult.unsent(control, why)
            if is_pulse:
                self.pulses.expect_on(address)
            is_written = True
            self._link.write(address, control.value)
        except ExceptionAnswer as answer:
            if not is_written:
                return ControlResult(control, "refused", "busy", f"{address} is on, and its reset meets {answer}.")
            outcome, refusal = _OUTCOMES.get(answer.code, ("failed", None))
            if outcome == "refused":
                self.pulses.forget(address)
            return ControlResult(control, outcome, refusal, f"{address} answers {answer}.")
        except NoAnswerError as error:
            self.lose(str(error))
            if not is_written:
                return ControlResult.unsent(control, str(error))
            return ControlResult(control, None, text=f"{address} has not confirmed the write. Its position will tell.")
        return ControlResult(control, "accepted")

    def _read_all(self) -> list[Sample]:
        read = [self._read(batch) for batch in self._batches]
        self._batches = [part for _, parts in read for part in parts]
        return [sample for samples, _ in read for sample in samples]

    def _read(self, batch: Batch) -> tuple[list[Sample], list[Batch]]:
        """Its samples, and the batches that take its place from now on.

        Servers refuse an address with any exception, so a batch that meets one is halved. It stays so unless the
        exception may pass, as "busy" does.
        """
        try:
            return batch.samples(self._link.read(batch)), [batch]
        except ExceptionAnswer as answer:
            trouble, is_lasting = f"the server answers {answer}", answer.code in (ILLEGAL_ADDRESS, ILLEGAL_VALUE)
        except UnreachedError as error:
            trouble, is_lasting = str(error), True
            if batch == (first_point := Batch(self._batches[0].points[:1])):
                raise
            with suppress(ExceptionAnswer):  # if the gateway does not reach this one either, the unit is lost
                self._link.read(first_point)
        if not (halves := batch.halves()):
            return batch.failures(trouble), [batch]
        (first, first_parts), (second, second_parts) = map(self._read, halves)
        return first + second, first_parts + second_parts if is_lasting else [batch]


def _is_pulsed(output: Address) -> bool:
    return output.table == "coil" and output.options.control == "pulse"
