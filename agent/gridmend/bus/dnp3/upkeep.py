"""What an outstation asks for in its internal indications: the time, and a new start after a restart."""

import time
from typing import Any, NamedTuple

from opendnp3 import FunctionCode, Header, IINBit

from gridmend.bus.dnp3.indications import Indications

AGAIN_S = 60.0  # for an outstation that refuses a write, and goes on asking
SET_THE_TIME = "set the time"
_CLEAR_RESTART = bytes([80, 1, 0x00, 7, 7, 0])  # group 80, variation 1, from index 7 to 7, off
_ONE_TIME = bytes([50, 1, 0x07, 1])  # group 50, variation 1, a count of 1


class Chore(NamedTuple):
    name: str
    function: Any
    headers: list[Any]


class Upkeep:
    """Of one connection."""

    def __init__(self) -> None:
        self._set: set[Any] = set()
        self._written_at: dict[Any, float] = {}
        self._must_enable = True

    def hear(self, indications: Indications) -> None:
        self._set = indications.on
        self._must_enable |= IINBit.DEVICE_RESTART in indications.risen
        self._written_at = {bit: at for bit, at in self._written_at.items() if bit in self._set}

    def take_chore(self, now: float, may_write: bool) -> Chore | None:
        if may_write and self._is_due(IINBit.DEVICE_RESTART, now):
            return Chore("clear the restart", FunctionCode.WRITE, [Header.Raw(_CLEAR_RESTART)])
        if may_write and self._is_due(IINBit.NEED_TIME, now):
            milliseconds = round(1e3 * time.time()).to_bytes(6, "little")
            return Chore(SET_THE_TIME, FunctionCode.WRITE, [Header.Raw(_ONE_TIME + milliseconds)])
        if self._must_enable:
            self._must_enable = False
            classes = [Header.AllObjects(60, variation) for variation in (2, 3, 4)]
            return Chore("enable unsolicited events", FunctionCode.ENABLE_UNSOLICITED, classes)
        return None

    def _is_due(self, bit: Any, now: float) -> bool:
        if bit not in self._set or now < self._written_at.get(bit, -AGAIN_S) + AGAIN_S:
            return False
        self._written_at[bit] = now
        return True
