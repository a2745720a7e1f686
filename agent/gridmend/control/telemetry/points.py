"""The latest reading of every telemetered point, with its quality and its times. All times are the agent's."""

import math
from dataclasses import dataclass, field

from gridmend.bus.messages.field import Quality, Status, Telemetry
from gridmend.control.memory.whole import Memory
from gridmend.grid.network import Network

LATE_POSITION_S = 30.0
SAME_RISE_S = 0.5  # two agents, or two lives of one, may time a rise this differently
NEXT_SHOT_S = 2.0  # a recloser that opens again so soon after it closed has met the same fault
_KEPT_AS_TOLD = (
    "closed", "tap", "group", "held", "moving", "lockout", "reclosing", "local", "hot_line", "inhibit", "changed_at_s",
)  # fmt: skip


@dataclass(frozen=True)
class Arrival:
    now_s: float
    since_s: float  # what the message shows may have happened as early as this, if others were missed
    offset_s: float  # of the field's clock

    def time_of(self, field_s: float) -> float:
        return min(self.now_s, field_s - self.offset_s)


@dataclass(slots=True)
class Flag:
    """A fault indicator. Silence is no reading, so one that was never heard is neither up nor down."""

    up: bool | None = None
    quality: Quality | None = None
    read_s: float = -math.inf  # the last good reading
    rose_s: float = -math.inf  # at the earliest; −∞ if nobody saw it rise
    noticed_s: float = -math.inf  # when the agent heard of that
    fell_s: float = -math.inf
    doubted_s: float | None = None  # since when it has had no good reading
    stamp_s: float | None = None  # the field's own time for its last rise

    def take(self, status: Status, arrival: Arrival) -> None:
        has_new_stamp, rose_s = status.flag_rose_s not in (None, self.stamp_s), self.rose_s
        if has_new_stamp and status.flag_rose_s is not None:
            self.stamp_s, self.rose_s = status.flag_rose_s, max(self.rose_s, arrival.time_of(status.flag_rose_s))
        if status.flag_quality != "good":
            self.quality = status.flag_quality
            self.doubted_s = arrival.since_s if self.doubted_s is None else self.doubted_s
        elif status.fault_flag is not None:
            if status.fault_flag and self.up is False and status.flag_rose_s is None:
                self.rose_s = max(self.rose_s, arrival.since_s if self.doubted_s is None else self.doubted_s)
            if not status.fault_flag and (self.up or has_new_stamp):
                self.fell_s = arrival.now_s if self.up else self.rose_s
            self.read_s = arrival.now_s if status.flag_read_s is None else arrival.time_of(status.flag_read_s)
            self.up, self.quality, self.doubted_s = status.fault_flag, "good", None
        if self.rose_s > rose_s + SAME_RISE_S:
            self.noticed_s = arrival.now_s


@dataclass(slots=True)
class DevicePoints:
    """None is a point that the field does not report."""

    closed: bool | None = None
    tap: int | None = None
    group: int | None = None
    held: bool | None = None
    moving: bool | None = None
    lockout: bool | None = None
    reclosing: bool | None = None
    local: bool = False
    hot_line: bool = False
    inhibit: bool = False
    good: bool = True  # the quality of its position
    changed_at_s: float | None = None  # on the field's clock
    flag: Flag = field(default_factory=Flag)
    doubted_s: float | None = None  # since when its position has not been known
    was_open: bool = False  # at its last good reading
    closed_s: float = -math.inf
    locked_s: float = -math.inf  # when a lockout came ahead of its position
    opened_s: float = -math.inf  # the first opening of a recloser's sequence, at the earliest
    last_shot_s: float = -math.inf  # and the last
    opened_unseen: bool = False  # in a gap, of which `opened_s` is the beginning

    def take(self, status: Status, arrival: Arrival) -> None:
        self.flag.take(status, arrival)
        if status.lockout and not self.lockout and self.closed and status.closed is not False:
            self.locked_s = arrival.since_s
        if status.quality != "good":
            self.good = False
            self.doubted_s = arrival.since_s if self.doubted_s is None else self.doubted_s
        elif status.closed is not None or status.tap is not None or status.group is not None:
            self._time_position(status, arrival)
            self.good, self.doubted_s = True, None
        if status.closed and status.lockout is None and self.lockout:
            self.lockout = False
        for name in _KEPT_AS_TOLD:
            if (value := getattr(status, name)) is not None:
                setattr(self, name, value)

    def _time_position(self, status: Status, arrival: Arrival) -> None:
        has_new_stamp = status.changed_at_s not in (None, self.changed_at_s)
        at_s = arrival.since_s if self.doubted_s is None else self.doubted_s
        if has_new_stamp and status.changed_at_s is not None:
            at_s = arrival.time_of(status.changed_at_s)
        if status.closed and self.was_open:
            self.closed_s, self.locked_s = at_s, -math.inf
        elif status.closed is False and (not self.was_open or has_new_stamp):
            is_next_shot = not self.was_open and -math.inf < at_s <= self.closed_s + NEXT_SHOT_S
            self.opened_unseen = not has_new_stamp and at_s < arrival.now_s
            at_s = min(at_s, self.locked_s) if at_s <= self.locked_s + LATE_POSITION_S else at_s
            self.opened_s, self.last_shot_s = self.opened_s if is_next_shot else at_s, at_s
        self.was_open = status.closed is False


class Points:
    def __init__(self, network: Network, memory: Memory) -> None:
        self._network = network
        heard_s = -math.inf if memory.heard_s is None else memory.heard_s
        self.status = {
            name: DevicePoints(flag=Flag(memory.flags.get(name), doubted_s=heard_s), doubted_s=heard_s)
            for name in (*network.commandable, *sorted(network.fuses), *network.sources)
        }
        for name in memory.flags_rose_s.keys() & self.status.keys():
            flag = self.status[name].flag
            flag.rose_s = flag.noticed_s = memory.flags_rose_s[name]
        self.rises = 0  # grows with each flag that rises
        self.kw: dict[str, float] = {}  # only readings of good quality
        self.fresh: set[str] = set()  # the meters that have reported since a position last changed
        self.moved_s = -math.inf  # when that was
        self.touched: set[str] = set()  # devices whose status the observer has yet to look at
        self.revision = 0  # grows with each change of status
        self.readings = 0  # and with each message that has measurements
        self.strangers = 0  # names that the model does not have

    @property
    def flags(self) -> dict[str, bool]:
        return {name: point.flag.up for name, point in self.status.items() if point.flag.up is not None}

    @property
    def flags_rose_s(self) -> dict[str, float]:
        return {name: point.flag.rose_s for name, point in self.status.items() if point.flag.rose_s > -math.inf}

    def merge(self, telemetry: Telemetry, arrival: Arrival) -> None:
        is_snapshot = telemetry.scope == "snapshot"
        if is_snapshot:
            self.kw.clear()
            reported = {self._network.find(name) for name in telemetry.status}
            for name in self.status.keys() - reported:
                self.status[name] = DevicePoints(doubted_s=-math.inf)
            self.touched |= self.status.keys()
        for name, status in telemetry.status.items():
            if device := self._known(name):
                self._merge_status(device, status, arrival)
        for name, measurement in telemetry.measurements.items():
            if device := self._known(name):
                if measurement.quality != "good":
                    self.kw.pop(device, None)
                elif measurement.kw is not None:
                    self.kw[device] = measurement.kw
                    self.fresh.add(device)
        self.revision += is_snapshot or bool(telemetry.status)
        self.readings += bool(telemetry.measurements)

    def infer(self, source: str, has_supply: bool, since_s: float) -> None:
        """Stand in for the status point that a substation lacks."""
        self.status[source].doubted_s = None
        self.status[source].take(Status(closed=has_supply), Arrival(since_s, since_s, 0.0))
        self.touched.add(source)

    def _known(self, name: str) -> str | None:
        device = self._network.find(name)
        if device in self.status:
            return device
        self.strangers += 1
        return None

    def _merge_status(self, device: str, status: Status, arrival: Arrival) -> None:
        point = self.status[device]
        self.touched.add(device)
        is_automatic = device in self._network.capacitors and not status.held
        if None not in (status.closed, point.closed) and status.closed != point.closed and not is_automatic:
            self.fresh, self.moved_s = set(), arrival.now_s
        if (relay := self._network.relays.get(device)) and status.group not in (None, *range(1, len(relay.groups) + 1)):
            status = status.model_copy(update={"quality": "bad"})  # the case has no settings for that group
        rose_s = point.flag.rose_s
        point.take(status, arrival)
        self.rises += point.flag.rose_s != rose_s
