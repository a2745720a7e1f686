"""Reading many points in few requests, and what their bits and registers mean."""

import math
import struct
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

from gridmend.bus.rtu.address import BIT_TABLES, Address
from gridmend.bus.rtu.exchange import Sample

_MOST_BITS, _MOST_REGISTERS = 2000, 125  # in one request
_WIDEST_GAP = 16  # of addresses that are read only because they lie between


@dataclass(frozen=True)
class Batch:
    points: tuple[Address, ...]  # of one table, in order

    @property
    def table(self) -> str:
        return self.points[0].table

    @property
    def first(self) -> int:
        return self.points[0].number

    @cached_property
    def count(self) -> int:
        return max(point.number + point.registers for point in self.points) - self.first

    def halves(self) -> list["Batch"]:
        """For a server that refuses some address in it. Empty if it cannot be parted."""
        cuts = [at for at in range(1, len(self.points)) if self.points[at].number != self.points[at - 1].number]
        cut = cuts[len(cuts) // 2] if cuts else 0
        return [Batch(self.points[:cut]), Batch(self.points[cut:])] if cut else []

    def samples(self, values: Sequence[int]) -> list[Sample]:
        first = self.first
        return [_sample(point, values[(at := point.number - first) : at + point.registers]) for point in self.points]

    def failures(self, trouble: str) -> list[Sample]:
        return [Sample(point, None, trouble) for point in self.points]


def batches_of(inputs: Iterable[Address]) -> list[Batch]:
    runs: list[list[Address]] = []
    for point in sorted(inputs, key=lambda point: (point.table, point.number)):
        if runs and _fits(runs[-1], point):
            runs[-1].append(point)
        else:
            runs.append([point])
    return [Batch(tuple(run)) for run in runs]


def registers_of(address: Address, value: float) -> list[int]:
    return _swapped(address, struct.unpack(f">{address.registers}H", address.pack(value) or b""))


def _swapped(address: Address, words: Sequence[int]) -> list[int]:
    """From the server's order of words and bytes to the highest first, or back."""
    if address.options.bytes == "low_first":
        words = [word >> 8 | (word & 0xFF) << 8 for word in words]
    return list(words[::-1] if address.options.words == "low_first" else words)


def _fits(run: list[Address], point: Address) -> bool:
    most = _MOST_BITS if point.table in BIT_TABLES else _MOST_REGISTERS
    is_near = point.table == run[0].table and point.number <= run[-1].number + _WIDEST_GAP
    return is_near and point.number + point.registers - run[0].number <= most


def _sample(point: Address, words: Sequence[int]) -> Sample:
    if point.table in BIT_TABLES:
        return Sample(point, float(words[0]))
    words, bit = _swapped(point, words), point.options.bit
    if bit is not None:
        return Sample(point, float(words[0] >> bit & 1))
    value = point.unpack(struct.pack(f">{len(words)}H", *words))
    return Sample(point, value) if math.isfinite(value) else Sample(point, None, "it is not a number")
