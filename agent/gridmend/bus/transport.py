"""What the agent and the simulator ask of any bus, and the one loop that serves both.

A transport owns the connection and the clock. It says when it is a process's turn, and what has arrived.
"""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, Protocol

from gridmend.bus.inbox import Packet
from gridmend.bus.messages.base import Message
from gridmend.bus.rtu.exchange import Control, News, Refresh


@dataclass(frozen=True)
class Solve:
    """Work on another thread. Its result is what was found, and the wall time that it took."""

    began_s: float
    future: Future[tuple[Any, float]]


@dataclass(frozen=True)
class Turn:
    now_s: float
    messages: Sequence[Message] = ()
    points: Sequence[Packet] = ()  # from the inputs of a point map
    solved: Sequence[Solve] = ()  # those whose results may be used from now on
    follows_a_gap: bool = False  # points may have been lost since the last turn
    rtu_news: Sequence[News] = ()
    wall_lead_s: float = 0.0  # how far the computer's clock is ahead of `now_s`. It changes when that clock is set


class Transport(Protocol):
    def turns(self) -> Iterator[Turn]:
        """Waits for each turn, and ends when the run does."""

    def send(self, messages: Sequence[Message], points: Sequence[Packet] = ()) -> None: ...


class Participant(Protocol):
    def take_turn(self, turn: Turn, transport: Transport) -> None: ...


class AgentView(Protocol):
    """What a transport may know of the agent, in order to keep time for it."""

    session: str
    resumed_s: float  # where its journal's time ends
    inputs: tuple[str, ...]  # the addresses of its point map. Empty if the field speaks Gridmend's messages
    outputs: tuple[str, ...]
    has_point_map: bool
    may_have_a_rival: bool
    solves: list[Solve]
    on_solved: Callable[[], None]

    @property
    def wake_s(self) -> float: ...

    @property
    def idle(self) -> bool: ...

    @property
    def stands_by(self) -> bool:
        """Another agent is in charge."""

    @property
    def may_write(self) -> bool:
        """It is in charge, and not in shadow mode."""

    def take_rtu_requests(self) -> Sequence[Control | Refresh]: ...

    def problem(self) -> str | None: ...


def serve(participant: Participant, joined: AbstractContextManager[Transport]) -> None:
    with joined as transport:
        for turn in transport.turns():
            participant.take_turn(turn, transport)
