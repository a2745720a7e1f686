"""The latest reading of every telemetered point, with its quality. How each came to be is in the sequence of events."""

import math
from dataclasses import dataclass

from gridmend.bus.messages.field import Measurement, Quality, Status, Telemetry
from gridmend.grid.device_kinds import CAPACITOR
from gridmend.grid.network import Network

_KEPT_AS_TOLD = (
    "closed", "tap", "group", "held", "moving", "lockout", "reclosing", "local", "hot_line", "inhibit",
    "fault_reverse", "keeps_events", "changed_at_s",
)  # fmt: skip


@dataclass(frozen=True)
class Arrival:
    """When a message came, on the agent's clock."""

    now_s: float
    since_s: float  # what the message shows may have happened as early as this, if others were missed
    offset_s: float  # of the field's clock

    def time_of(self, field_s: float) -> float:
        return min(self.now_s, field_s - self.offset_s)


@dataclass(slots=True)
class DevicePoints:
    """None is a point that the field does not report. So a flag that was never heard is neither up nor down."""

    closed: bool | None = None
    tap: int | None = None
    group: int | None = None
    held: bool | None = None
    good: bool = True  # the quality of those four
    changed_at_s: float | None = None  # on the field's clock
    moving: bool | None = None
    lockout: bool | None = None
    reclosing: bool | None = None
    local: bool = False
    hot_line: bool = False
    inhibit: bool = False
    keeps_events: bool = False
    flag: bool | None = None  # at its last good reading
    flag_quality: Quality | None = None
    flag_read_s: float = -math.inf
    fault_reverse: bool | None = None

    def take(self, status: Status, arrival: Arrival) -> None:
        if status.flag_quality != "good":
            self.flag_quality = status.flag_quality
        elif status.fault_flag is not None:
            self.flag, self.flag_quality = status.fault_flag, "good"
            self.flag_read_s = arrival.now_s if status.flag_read_s is None else arrival.time_of(status.flag_read_s)
        if status.quality != "good" or (status.closed, status.tap, status.group) != (None, None, None):
            self.good = status.quality == "good"
        if status.closed and status.lockout is None and self.lockout and self.closed is False:
            self.lockout = False
        for name in _KEPT_AS_TOLD:
            if (value := getattr(status, name)) is not None:
                setattr(self, name, value)


class Points:
    def __init__(self, network: Network) -> None:
        self._network = network
        self.status = {name: DevicePoints() for name in network.kinds}
        # Only readings of good quality:
        self.kw: dict[str, float] = {}
        self.v_pu: dict[tuple[str, int], tuple[float, ...]] = {}  # by switch, and its first (0) or second (1) bus
        self.fresh: set[str] = set()  # the meters that have reported since a position last changed
        self.moved_s = -math.inf  # when that was
        self.readings = 0  # grows with each message that has measurements
        self.strangers = 0  # names that the model does not have

    def known(self, name: str) -> str | None:
        """The model's name for a device that the field has named."""
        device = self._network.find(name)
        self.strangers += device not in self.status
        return device if device in self.status else None

    def forget_all_but(self, snapshot: Telemetry) -> None:
        """A snapshot has every point that is telemetered."""
        self.kw.clear()
        self.v_pu.clear()
        for name in self.status.keys() - map(self._network.find, snapshot.status):
            self.status[name] = DevicePoints()

    def take_status(self, device: str, status: Status, arrival: Arrival) -> None:
        point, network = self.status[device], self._network
        is_automatic = network.kinds[device] is CAPACITOR and not status.held
        if None not in (status.closed, point.closed) and status.closed != point.closed and not is_automatic:
            self.fresh, self.moved_s = set(), arrival.now_s
        if (relay := network.relays.get(device)) and status.group not in (None, *range(1, len(relay.groups) + 1)):
            status = status.model_copy(update={"quality": "bad"})  # the case has no settings for that group
        point.take(status, arrival)

    def take_measurement(self, device: str, measurement: Measurement) -> None:
        if measurement.quality != "good":
            self.kw.pop(device, None)
        elif measurement.kw is not None:
            self.kw[device] = measurement.kw
            self.fresh.add(device)
        for side, v_pu in enumerate((measurement.v_pu, measurement.far_v_pu)):
            if measurement.quality != "good":
                self.v_pu.pop((device, side), None)
            elif v_pu and device in self._network.switches:
                self.v_pu[device, side] = v_pu
