"""What passes between the point map and the client of a protocol."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeAlias

from gridmend.bus.messages.field import Outcome, Quality, Refusal
from gridmend.bus.rtu.address import Address, Rtu, RtuOptions

TO_MOVE_S = 0.02  # after a control, every point is read this much later
REST = 4  # times as long as it held a shared connection, a lost RTU is left alone. So all such get a fifth of the time
MAY_NOT_WRITE, TOO_LATE = "the agent may no longer write", "it would have come too late"


class PolledRtu(NamedTuple):
    """All that the map says of one RTU."""

    rtu: Rtu
    options: RtuOptions
    inputs: tuple[Address, ...]
    outputs: tuple[Address, ...] = ()

    def in_flight_s(self, output: Address) -> float:
        """How long after its last word from the RTU the agent must take a control as able to act."""
        return self.options.select_s if output.is_selected else self.options.timeout_s


def by_endpoint(rtus: Sequence[PolledRtu]) -> dict[str, list[PolledRtu]]:
    sharing: dict[str, list[PolledRtu]] = {}
    for one in rtus:
        sharing.setdefault(one.rtu.endpoint, []).append(one)
    return sharing


class Sample(NamedTuple):
    address: Address
    value: float | None  # as the RTU has it
    trouble: str = ""  # why there is no value
    age_s: float = 0.0
    is_past: bool = False  # an event from a time when the RTU went unheard. The present value follows it
    stamp_s: float | None = None  # by the RTU's own clock
    is_dated: bool = False  # that timestamp can be true, and has given `age_s`


class Report(NamedTuple):
    """An RTU has answered: each of its events in the order that it sent them, and then any other changes.

    With `asked_s`, the present value of every point follows.
    """

    rtu: Rtu
    samples: Sequence[Sample]
    asked_s: float | None = None  # of the `Refresh` after which they were read
    is_local: bool = False  # the whole RTU is in local control, so it is sent no control


class Loss(NamedTuple):
    """None of its points can be trusted until each is reported again."""

    rtu: Rtu
    why: str
    quality: Quality = "stale"
    has_lost_events: bool = False  # by an overflow or a restart, so the past events that follow are not all there were


class Refresh(NamedTuple):
    rtu: Rtu
    asked_s: float


@dataclass(frozen=True, eq=False)
class Control:
    address: Address
    value: float  # for a binary output, 1 or 0
    expires_s: float


class ControlResult(NamedTuple):
    control: Control
    outcome: Outcome | None  # None if it was sent, and nothing has come back
    refusal: Refusal | None = None
    text: str = ""

    @classmethod
    def unsent(cls, control: Control, why: str) -> "ControlResult":
        return cls(control, "refused", "expired", f"{control.address} was not operated: {why}.")


class Alarm(NamedTuple):
    """A pulsed output may still be on, which somebody must see to. With no text, it has gone off after all."""

    address: Address
    text: str = ""


News: TypeAlias = Report | Loss | ControlResult
Tell: TypeAlias = Callable[[News | Alarm], None]


class Client(Protocol):
    """Polls some RTUs on threads of its own, and tells what it hears. No method waits for the network."""

    def allow(self, why_not_connect: str, may_write: bool) -> None:
        """It keeps off the RTUs while there is a reason, and writes nothing to them unless it may."""

    def refresh(self, request: Refresh) -> None:
        """A `Report` of every point follows, or a `Loss`."""

    def operate(self, control: Control, send_by: float) -> None:
        """Once at most, and not after this time of `time.monotonic`. One `ControlResult` follows."""

    def close(self) -> None: ...


class Changes:
    """What was last told of each point."""

    def __init__(self) -> None:
        self.told: dict[Address, tuple[float | None, str]] = {}

    def among(self, samples: Sequence[Sample]) -> list[Sample]:
        changed = []
        for sample in samples:
            if self.told.get(sample.address) != (state := (sample.value, sample.trouble)):
                self.told[sample.address] = state
                changed.append(sample)
        return changed
