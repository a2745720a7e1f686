"""The kinds of device: the commands that each takes, how long they take, and the points that confirm them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Protocol, TypeAlias

from gridmend.grid.case import Case
from gridmend.grid.steps import Action, Step

if TYPE_CHECKING:
    from gridmend.grid.state import GridState

# True for closed, started or with supply. A held tap or a setting group is a number, and local control is None.
Position: TypeAlias = bool | int | None


class StatusPoints(Protocol):
    """A device's points, as the field reports them. None is a point that it does not report."""

    @property
    def closed(self) -> bool | None: ...
    @property
    def tap(self) -> int | None: ...
    @property
    def group(self) -> int | None: ...
    @property
    def held(self) -> bool | None: ...


@dataclass(frozen=True, eq=False)
class DeviceKind:
    name: str
    position_in: Callable[["GridState", str], Position]
    actions: Mapping[Action, Position] = field(default_factory=dict)  # each with the position that it leads to
    point: str = "closed"  # the status point that has its position
    is_set: bool = False  # it also takes `set`, with the position as the value
    has_local_control: bool = False  # its point counts as a position only while `held` is on
    takes_commands: bool = True

    def takes(self, action: Action) -> bool:
        return self.takes_commands and (action in self.actions or (action == "set" and self.is_set))

    def operate_s(self, case: Case) -> float:
        """The least time from its command to the next."""
        return case.switches.operate_s

    def position_after(self, action: Action, value: int | None) -> Position:
        return value if action == "set" else self.actions[action]

    def step_to(self, position: Position, at_s: float, device: str) -> Step:
        for action, leads_to in self.actions.items():
            if leads_to == position:
                return Step(at_s, action, device)
        return Step(at_s, "set", device, position)

    def is_reported(self, points: StatusPoints) -> bool:
        if self.has_local_control and not points.held:
            return points.held is not None
        return getattr(points, self.point) is not None

    def reported(self, points: StatusPoints) -> Position:
        """Its position, if `is_reported`."""
        position: Position = None if self.has_local_control and not points.held else getattr(points, self.point)
        return position


_OPEN_OR_CLOSE: Mapping[Action, Position] = {"open": False, "close": True}

SWITCH = DeviceKind("switch", lambda state, name: name in state.closed, _OPEN_OR_CLOSE)
FUSE = DeviceKind("fuse", lambda state, name: name in state.closed, _OPEN_OR_CLOSE, takes_commands=False)
LOAD_SWITCH = DeviceKind("load switch", lambda state, name: name not in state.shed, _OPEN_OR_CLOSE)
GENERATOR = DeviceKind("generator", lambda state, name: name in state.started, {"stop": False, "start": True})
SOURCE = DeviceKind(
    "source", lambda state, name: name not in state.lost, {"trip": False, "repair": True}, takes_commands=False
)
CAPACITOR = DeviceKind(
    "capacitor", lambda state, name: state.forced.get(name), {**_OPEN_OR_CLOSE, "release": None}, has_local_control=True
)
REGULATOR = DeviceKind(
    "regulator", lambda state, name: state.held.get(name), {"release": None}, "tap", is_set=True, has_local_control=True
)
RELAY = DeviceKind("relay", lambda state, name: state.groups.get(name, 1), {"release": 1}, "group", is_set=True)
