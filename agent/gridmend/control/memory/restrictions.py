"""What operators have forbidden: tags, stops, lower modes and inhibits.

Each has the ID of the request that placed it, and a lifted one is remembered for a while. So two agents can pool what
they know, whichever of them missed a request, and a late copy of a request places nothing anew.
"""

from typing import Literal

from pydantic import BaseModel

from gridmend.bus.messages.agent import Block, Mode, TagView
from gridmend.control.memory import STORED

MODES: tuple[Mode, ...] = ("shadow", "advisory", "auto")  # from the least freedom to the most
REMEMBERED_LIFTS = 500


class Restrictions(BaseModel):
    model_config = STORED

    tags: list[TagView] = []
    blocks: list[Block] = []
    orders: dict[str, Mode | Literal["stop"]] = {}
    lifted: list[str] = []
    shared: set[str] = set()  # devices that have had two holders since they were last free of tags

    @property
    def stopped(self) -> bool:
        return "stop" in self.orders.values()

    @property
    def ids(self) -> set[str]:
        """Of all that is in force."""
        return {*(tag.id or "" for tag in self.tags), *(block.id or "" for block in self.blocks), *self.orders}

    def cap(self, *modes: Mode) -> Mode:
        """The lowest of these modes and those that have been ordered."""
        return next(mode for mode in MODES if mode in modes or mode in self.orders.values())

    def order(self, request_id: str, what: Mode | Literal["stop"]) -> None:
        """A new order takes the place of those that say the same."""
        if request_id not in self.lifted and request_id not in self.orders:
            self.lift({other for other, given in self.orders.items() if given == what})
            self.orders[request_id] = what

    def place(self, tag: TagView) -> None:
        if tag.id in self.lifted or any(other.id == tag.id for other in self.tags):
            return
        self.tags.append(tag)
        if any(other.device == tag.device and not is_holder(other, tag.operator) for other in self.tags):
            self.shared.add(tag.device)

    def block(self, block: Block) -> None:
        if block.id not in self.lifted and all(other.id != block.id for other in self.blocks):
            self.blocks.append(block)

    def lift(self, ids: set[str]) -> None:
        self.tags = [tag for tag in self.tags if tag.id not in ids]
        self.blocks = [block for block in self.blocks if block.id not in ids]
        self.orders = {request_id: what for request_id, what in self.orders.items() if request_id not in ids}
        self.lifted = [*self.lifted, *sorted(ids.difference(self.lifted))][-REMEMBERED_LIFTS:]
        self.shared &= {tag.device for tag in self.tags}

    def pool(self, other: "Restrictions") -> bool:
        """Take over what another agent has placed and lifted. True if that changes what is in force."""
        before = self.ids
        self.lift(before.intersection(other.lifted))
        self.lifted = list(dict.fromkeys([*self.lifted, *other.lifted]))[-REMEMBERED_LIFTS:]
        for tag in other.tags:
            self.place(tag)
        for block in other.blocks:
            self.block(block)
        self.orders |= {request_id: what for request_id, what in other.orders.items() if request_id not in self.lifted}
        self.shared |= other.shared & {tag.device for tag in self.tags}
        return before != self.ids


def is_holder(tag: TagView, name: str) -> bool:
    return tag.operator.strip().casefold() == name.strip().casefold()
