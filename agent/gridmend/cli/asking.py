"""What the operator's commands share: find the agent, put a request to it, and show its answer."""

import secrets
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import typer

from gridmend.cli.bus_options import seconds
from gridmend.errors import InputError, printable

if TYPE_CHECKING:
    from gridmend.bus.messages.agent import AgentStatus
    from gridmend.bus.messages.base import Message
    from gridmend.bus.mqtt.client import OperatorClient

EXIT_REFUSED = 1
WAIT_S = 10.0
AGAIN_S = 2.0
STANDBY_GRACE_S = 1.0

Reply = TypeVar("Reply", bound="Message")

OperatorOption = Annotated[
    str | None,
    typer.Option(
        envvar="GRIDMEND_OPERATOR", metavar="NAME", show_default="your login", help="Who asks, for the journal."
    ),
]
WaitOption = Annotated[float, seconds("How long to wait for an answer.", 0.1)]
NoteOption = Annotated[str, typer.Option(metavar="TEXT", help="Why, for the journal.", show_default=False)]
FeederOption = Annotated[
    str | None, typer.Option(metavar="HEAD", show_default="the whole area", help="A feeder's head switch, or a source.")
]
DeviceArgument = Annotated[str, typer.Argument(metavar="DEVICE", help="Such as Line.sw4.", show_default=False)]


class OperatorLink:
    """An operator's place on the bus, for one command."""

    def __init__(self, client: "OperatorClient", area: str, wait_s: float) -> None:
        self.client, self._area, self._wait_s = client, area, wait_s
        self._status: AgentStatus | None = None

    @property
    def status(self) -> "AgentStatus":
        """That of the agent in charge, if one answers, or else of one that stands by."""
        from gridmend.bus.messages.agent import AgentStatus, StatusRequest

        if self._status is None:
            first = self.exchange(StatusRequest(**self.client.header()), AgentStatus, "agent")
            standing_by = first.phase == "standby"
            better = standing_by and self.client.wait_for(AgentStatus, STANDBY_GRACE_S, lambda status: status.in_charge)
            self._status = better or first
        return self._status

    def request(self, kind: "type[Message]", seen: bool = True, **fields: Any) -> None:
        """`seen` ties the request to the agent's present status. A stop or a tag does not wait for that."""
        from gridmend.bus.messages.agent import Answer
        from gridmend.bus.messages.operator import Seen

        identity = secrets.token_hex(8)
        fields |= {"id": identity, "operator": self.client.author.sender}
        request = self.compose(kind, seen=Seen.of(self.status) if seen else None, **fields)
        session = self.status.session if seen else None
        answer = self.exchange(
            request, Answer, "agent", lambda each: each.request == identity and session in (None, each.session)
        )
        if not answer.accepted:
            raise refusal(answer.text)
        print(printable(answer.text))

    def compose(self, kind: "type[Message]", **fields: Any) -> "Message":
        from pydantic import ValidationError

        try:
            return kind.model_validate(fields | dict(self.client.header()))
        except ValidationError as error:
            first = error.errors()[0]
            raise InputError(f"{first['loc'][0]}: {first['msg']}.") from None

    def exchange(
        self, request: "Message", kind: "type[Reply]", who: str, fits: "Callable[[Reply], bool]" = lambda _: True
    ) -> "Reply":
        """A repeat is harmless, so the request goes again until it is answered."""
        deadline = time.monotonic() + self._wait_s
        while (left_s := deadline - time.monotonic()) > 0:
            self.client.send(request)
            if reply := self.client.wait_for(kind, min(AGAIN_S, left_s), fits):
                return reply
        raise refusal(
            f'No {who} in the area "{self._area}" answered within {self._wait_s:g} s on {self.client.broker.url}. '
            + self._what_became_of(request)
        )

    def _what_became_of(self, request: "Message") -> str:
        from gridmend.bus.messages.operator import Stop
        from gridmend.bus.mqtt.kept_stop import kept_stop

        if not isinstance(request, Stop):
            return "Either none is running, or the broker does not let this user send that."
        if kept_stop(self.client.broker, self._area) == request:
            return (
                "The broker keeps the stop, and an agent that joins it will be stopped before it can command. "
                "If the broker restarts first, send the stop again."
            )
        return "Count on no stop: the broker does not let this user send one, or has not kept it."


@contextmanager
def operator_link(broker: str, area: str, wait_s: float, operator: str | None = None) -> Iterator[OperatorLink]:
    from gridmend.bus.messages.base import MAX_NAME_CHARS
    from gridmend.bus.mqtt.broker import Broker
    from gridmend.bus.mqtt.client import OperatorClient

    if operator and len(operator) > MAX_NAME_CHARS:
        raise InputError(f"--operator: a name has at most {MAX_NAME_CHARS} characters.")
    with OperatorClient(Broker.at(broker), area, operator) as client:
        yield OperatorLink(client, area, wait_s)


def refusal(text: str) -> typer.Exit:
    print(printable(text), file=sys.stderr)
    return typer.Exit(EXIT_REFUSED)
