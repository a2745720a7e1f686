"""The latest value of every telemetered point."""

import math
from dataclasses import dataclass

from gridmend.bus.messages.field import Status, Telemetry
from gridmend.grid.network import Network
from gridmend.grid.steps import Step

FLAG_LIFE_S = 30.0  # a flag that rose longer before a trip is left over from something else


@dataclass(slots=True)
class DevicePoints:
    """One device. None is a point that the field does not report."""

    closed: bool | None = None
    tap: int | None = None
    held: bool | None = None
    moving: bool | None = None
    lockout: bool = False
    reclosing: bool = False
    local: bool = False
    good: bool = True  # the quality of its position
    changed_at_s: float | None = None  # on the field's clock
    flag: bool | None = None
    flag_good: bool = True
    flag_s: float = -math.inf  # when the flag rose; −∞ once it has served to locate a fault

    def shows(self, step: Step) -> bool:
        """Whether the device stands where this command would put it."""
        if not self.good:
            return False
        if step.action == "release":
            return self.held is False
        if step.action == "set":
            return bool(self.held) and self.tap == step.value
        is_held = self.held or not step.device.startswith("Capacitor.")
        return bool(is_held) and self.closed == (step.action in ("close", "start"))

    def flag_since(self, since_s: float) -> bool | None:
        """Whether fault current passed in the disturbance that began then. None if the flag does not tell."""
        if not self.flag_good or (self.flag and self.flag_s < since_s - FLAG_LIFE_S):
            return None
        return self.flag


class Points:
    def __init__(self, network: Network) -> None:
        self._network = network
        self.status = {name: DevicePoints() for name in (*network.commandable, *network.sources)}
        self.kw: dict[str, float] = {}  # only readings of good quality
        self.fresh: set[str] = set()  # the meters that have reported since a position last changed
        self.moved_s = -math.inf  # when that was
        self.touched: set[str] = set()  # devices whose status the observer has yet to look at
        self.raised: set[str] = set()  # and those of them whose flag has just risen
        self.revision = 0  # grows with each change of status
        self.readings = 0  # and with each message that has measurements
        self.strangers = 0  # names that the model does not have

    def merge(self, telemetry: Telemetry, now_s: float) -> None:
        is_snapshot = telemetry.scope == "snapshot"
        if is_snapshot:
            self.kw.clear()
            reported = {self._network.find(name) for name in telemetry.status}
            for name in self.status.keys() - reported:
                self.status[name] = DevicePoints()
            self.touched |= self.status.keys()
        for name, status in telemetry.status.items():
            if device := self._known(name):
                self._merge_status(device, status, telemetry.scope == "changes", now_s)
        for name, measurement in telemetry.measurements.items():
            if device := self._known(name):
                if measurement.quality != "good":
                    self.kw.pop(device, None)
                elif measurement.kw is not None:
                    self.kw[device] = measurement.kw
                    self.fresh.add(device)
        self.revision += is_snapshot or bool(telemetry.status)
        self.readings += bool(telemetry.measurements)

    def spend_flags(self) -> None:
        """Flags latch, so one that has located a fault says nothing of the next until it rises again."""
        for point in self.status.values():
            point.flag_s = -math.inf

    def _known(self, name: str) -> str | None:
        device = self._network.find(name)
        if device in self.status:
            return device
        self.strangers += 1
        return None

    def _merge_status(self, device: str, status: Status, unasked: bool, now_s: float) -> None:
        point = self.status[device]
        self.touched.add(device)
        if status.closed is not None or status.tap is not None or status.quality != "good":
            point.good = status.quality == "good"
        if status.fault_flag is not None or status.flag_quality != "good":
            point.flag_good = status.flag_quality == "good"
        if status.fault_flag is not None:
            moved = status.closed is not None and status.closed != point.closed
            if status.fault_flag and (not point.flag or (unasked and not moved)):
                point.flag_s = now_s
            if status.fault_flag and not point.flag and unasked:
                self.raised.add(device)
            point.flag = status.fault_flag
        is_automatic = device in self._network.capacitors and not status.held
        if None not in (status.closed, point.closed) and status.closed != point.closed and not is_automatic:
            self.fresh, self.moved_s = set(), now_s
        if status.closed and status.lockout is None:
            point.lockout = False
        for name in ("closed", "tap", "held", "moving", "lockout", "reclosing", "local", "changed_at_s"):
            if (value := getattr(status, name)) is not None:
                setattr(point, name, value)
