"""The internal indications that come with each answer of an outstation."""

from typing import Any

from opendnp3 import IINBit

from gridmend.bus.rtu.address import RtuOptions

_STANDING = (
    IINBit.DEVICE_RESTART, IINBit.NEED_TIME, IINBit.EVENT_BUFFER_OVERFLOW,
    IINBit.DEVICE_TROUBLE, IINBit.CONFIG_CORRUPT, IINBit.LOCAL_CONTROL,
)  # fmt: skip


class Indications:
    """They outlast a connection, so that a restart while there was none is seen."""

    def __init__(self, options: RtuOptions) -> None:
        choices = {IINBit.DEVICE_TROUBLE: options.device_trouble, IINBit.LOCAL_CONTROL: options.local_control}
        self._watched = [bit for bit in _STANDING if choices.get(bit) != "ignore"]
        self.on = {IINBit.DEVICE_RESTART}  # a restart before the first answer is no news
        self.risen: set[Any] = set()  # with the last answer
        self.fallen: set[Any] = set()

    def hear(self, field: Any) -> None:
        before, self.on = self.on, {bit for bit in self._watched if field.IsSet(bit)}
        self.risen, self.fallen = self.on - before, before - self.on

    @property
    def is_local(self) -> bool:
        return IINBit.LOCAL_CONTROL in self.on

    @property
    def why_distrusted(self) -> str:
        """Why none of its points can be believed, if that is so."""
        if IINBit.CONFIG_CORRUPT in self.on:
            return "it indicates CONFIG_CORRUPT"
        if IINBit.DEVICE_TROUBLE in self.on:
            return "it indicates DEVICE_TROUBLE. If its points hold good then, put device_trouble=ignore in rtu_options"
        return ""

    def why_events_are_missing(self, came_with_events: bool) -> str:
        """A buffer that is still full while events come out of it may have lost more of them."""
        if IINBit.DEVICE_RESTART in self.risen:
            return "it restarted"
        return "it lost events" if IINBit.EVENT_BUFFER_OVERFLOW in (self.on if came_with_events else self.risen) else ""
