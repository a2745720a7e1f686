"""Resetting the coils that the agent has pulsed. One that stayed on would be a standing trip or close."""

import math
import time
from collections.abc import Iterable
from contextlib import suppress

from gridmend.bus.modbus.batches import Batch
from gridmend.bus.modbus.link import ExceptionAnswer, Link, NoAnswerError
from gridmend.bus.rtu.address import Address
from gridmend.bus.rtu.exchange import Alarm, Tell


class Pulses:
    """Of one unit. A reset that fails raises an alarm, and is tried again until it succeeds."""

    def __init__(self, link: Link, tell: Tell, again_s: float) -> None:
        self._link, self._tell, self._again_s = link, tell, again_s
        self._reset_at: dict[Address, float] = {}  # by each coil that may be on
        self._alarmed: set[Address] = set()

    @property
    def next_reset_at(self) -> float:
        return min(self._reset_at.values(), default=math.inf)

    def expect_on(self, coil: Address) -> None:
        """Before the write, whose answer may be lost."""
        self._reset_at[coil] = time.monotonic() + coil.options.pulse_ms / 1e3

    def look_for_leftovers(self, coils: Iterable[Address]) -> None:
        """An agent that died in the middle of a pulse has left its coil on."""
        for coil in coils:
            with suppress(ExceptionAnswer):
                if self._link.read(Batch((coil,)))[0]:
                    self.expect_on(coil)

    def forget(self, coil: Address) -> None:
        """It is known to be off."""
        self._reset_at.pop(coil, None)
        if coil in self._alarmed:
            self._alarmed.remove(coil)
            self._tell(Alarm(coil))

    def reset(self, coil: Address) -> None:
        """Many servers reset such a coil themselves. One that cannot be read is taken to be as the agent left it."""
        try:
            is_on = bool(self._link.read(Batch((coil,)))[0])
        except ExceptionAnswer:
            is_on = coil in self._reset_at
        if is_on:
            self._link.write(coil, 0)
        self.forget(coil)

    def reset_those_due(self, due_by: float) -> None:
        due = [coil for coil, reset_at in self._reset_at.items() if reset_at <= due_by]
        for place, coil in enumerate(due):
            try:
                self.reset(coil)
            except ExceptionAnswer as answer:
                self._fail(coil, f"the server answers {answer}")
            except NoAnswerError as error:
                for each in due[place:]:
                    self._fail(each, str(error))
                raise

    def _fail(self, coil: Address, why: str) -> None:
        self._reset_at[coil] = time.monotonic() + self._again_s
        if coil not in self._alarmed:
            self._alarmed.add(coil)
            self._tell(Alarm(coil, f"{coil} may still be on, as its pulse could not be ended: {why}."))
