"""The controller, with the point map between it and the field if there is one. It does no I/O."""

from collections.abc import Iterator, Sequence

import numpy as np

from gridmend.bus.messages.base import Author, Channel, Message
from gridmend.bus.messages.points import BlindPoints, PointList, PointsRequest
from gridmend.bus.pointmap.gateway import Gateway
from gridmend.bus.pointmap.point import Point
from gridmend.bus.topics import FIELD_HEARS
from gridmend.control.controller import Controller
from gridmend.grid.flow import Flow

MOST_ROUNDS = 100  # at one instant; a loop between the controller and the gateway must not shut out a stop
POINTS_PER_PAGE = 1000


class Station:
    def __init__(self, controller: Controller, session: str, gateway: Gateway | None) -> None:
        self.controller, self.session, self.gateway = controller, session, gateway
        self._author = Author("commissioning", session)

    @property
    def wake_s(self) -> float:
        gateway_s = self.gateway.wake_s if self.gateway else None
        return self.controller.wake_s if gateway_s is None else min(self.controller.wake_s, gateway_s)

    def step(self, now_s: float, inbox: Sequence[Message] = ()) -> Iterator[list[Message]]:
        """Each batch is to be sent, with the gateway's writes, before the next is asked for.

        What the gateway says is among them, so that a console sees the field.
        """
        inbox = [message for message in inbox if message.session != self.session]
        if firsts := [message.first for message in inbox if isinstance(message, PointsRequest)]:
            yield [self._list_points(now_s, firsts[-1])]
        for_the_field = [message for message in inbox if message.channel is Channel.REQUEST]
        if self.gateway:  # it alone speaks for the field: other telemetry is another agent's, or a simulator's
            inbox = [message for message in inbox if message.channel is not Channel.TELEMETRY]
        for turn in range(MOST_ROUNDS):
            if self.gateway:
                inbox += (heard := self.gateway.step(now_s, for_the_field))
                yield [message for message in heard if not isinstance(message, BlindPoints)]
            if turn and not inbox and self.wake_s > now_s:
                return
            outbox = self.controller.step(now_s, inbox)
            inbox, for_the_field = [], [message for message in outbox if message.channel in FIELD_HEARS]
            yield outbox

    def _list_points(self, now_s: float, first: int) -> PointList:
        header = self._author.header(now_s)
        if self.gateway is None:
            return PointList(**header, first=first, total=0, points=())
        commissioning, flow = self.gateway.commissioning, self.controller.modelled_flow()
        page = commissioning.inputs[first : first + POINTS_PER_PAGE]
        points = tuple(commissioning.view(point, now_s, lambda point: _modelled(flow, point)) for point in page)
        return PointList(**header, first=first, total=len(commissioning.inputs), points=points)


def _modelled(flow: Flow, point: Point) -> float | None:
    """What the model gives for an analog point, roughly. A phase is taken to carry its even share."""
    network = flow.network
    branch, phases = network.branches.get(network.whole(point.device)), len(network.conductors_of(point.device)) or 3
    through = flow.kva[flow.wires.into(network, point.device)].sum() if branch else None
    kva = flow.supplied_kva.get(point.device, 0j) if through is None else complex(through)
    if not flow.converged:
        return None
    if point.quantity in ("kw", "kvar"):
        return (kva.real if point.quantity == "kw" else kva.imag) / (phases if point.phase else 1)
    if point.quantity == "amps":
        return float(abs(kva) / phases / np.max(network.bus_kv[list(branch.buses)])) if branch else None
    return 1.0 if abs(kva) > 1 else None
