"""A SCADA gateway between the simulated plant and a point map, which behaves as real ones do.

It knows nothing of what the agent needs. It keeps a cache of its points, publishes each on a topic of its own when it
changes, answers a poll from the cache, and passes commands on with no checks.
"""

import csv
import json
from dataclasses import dataclass, field
from datetime import UTC, datetime
from itertools import count
from pathlib import Path
from random import Random
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import BeforeValidator

from gridmend.bus.messages.base import Author, Message
from gridmend.bus.messages.field import Command, OutageReport, SnapshotRequest, Status, Telemetry
from gridmend.bus.pointmap.point_map import PointMap, read_point_map
from gridmend.grid.network import Network
from gridmend.grid.topology import feeder_heads

if TYPE_CHECKING:
    from benchmarks.campaign.world import World

EPOCH_S = 1.7e9  # the field's clock is Unix time, and so is that of an agent behind a point map
DAY_S = 86400.0
# A device and a quantity. As a key in JSON, they are joined by a comma.
Key = Annotated[tuple[str, str], BeforeValidator(lambda key: tuple(key.split(",") if isinstance(key, str) else key))]
FLAG = "fault_flag"
VOLTAGES = ("v_pu", "far_v_pu")
ANALOGS = ("kw", *VOLTAGES)
_BLOCKS = {"tag": "hot_line", "inhibit": "inhibit"}  # by the scenario's word for each


@dataclass(frozen=True)
class Reboot:
    """An RTU loses its events, is away for `down_s`, and then has no true values for `blank_s`."""

    at_s: float
    down_s: float
    blank_s: float


@dataclass
class RtuHabits:
    """How the RTU of one device behaves. A Modbus one has only levels, and a DNP3 one sends its events unasked."""

    protocol: Literal["dnp3", "modbus"] = "dnp3"
    lag_s: float = 0.05  # from an event to its report, or between Modbus polls
    buffer: int = 100  # events
    clock_s: float = 0.0  # how far its clock is ahead
    clock_steps: list[tuple[float, float]] = field(default_factory=list)  # when, and by how much
    outages: list[tuple[float, float]] = field(default_factory=list)  # of its link: when, and for how long
    reboots: list[Reboot] = field(default_factory=list)
    weak_battery: Reboot | None = None  # whose `at_s` counts from each loss of its supply
    blank: Literal["zero", "bad"] = "bad"  # what its points read after a reboot


@dataclass
class Habits:
    """How one gateway and its devices behave. The defaults are those of a good one."""

    form: Literal["plain", "json", "iso", "kepware"] = "plain"
    stamps: Literal["read", "change"] = "read"  # what a timestamp tells, in a form that has one
    reporting: Literal["polled", "cyclic", "by exception"] = "polled"
    skew_s: float = 0.0
    late_s: dict[Key, float] = field(default_factory=dict)  # until then the cache has the old value
    lost: set[Key] = field(default_factory=set)  # the message of its next change
    loss: float = 0.0
    repeat: float = 0.0
    reorder: float = 0.0  # the share of messages that others overtake
    silent: dict[Key, float] = field(default_factory=dict)  # from this time it is never sent
    frozen: dict[Key, float] = field(default_factory=dict)  # from this time the cache is not renewed
    bad: dict[Key, float] = field(default_factory=dict)  # from this time it is sent as 0, with bad quality
    unmapped: set[Key] = field(default_factory=set)
    latched: dict[str, float] = field(default_factory=dict)  # flags that go up at this time for no fault, and stay
    latching: bool = False  # no flag is ever reset
    reset_s: dict[str, float] = field(default_factory=dict)  # flags that reset themselves after this time
    retains: bool = False
    old_repair: str = ""  # the level of the repair point, from yesterday
    replays_s: list[float] = field(default_factory=list)  # when it sends yesterday's trip from its buffer
    restarts: list[tuple[float, float]] = field(default_factory=list)  # when, and for how long it is away
    more: set[Key] = field(default_factory=set)  # points beyond the usual: `reclosing`, `fault_reverse` and voltages
    usual_rtu: RtuHabits | None = None  # with one, each device has an RTU, and only outage reports use the gateway
    rtus: dict[str, RtuHabits] = field(default_factory=dict)  # those that differ from it

    @property
    def is_stamped(self) -> bool:
        return self.form != "plain"

    @property
    def news_s(self) -> float:
        """How long a change can go unheard, on a point that works."""
        is_lossy = self.loss or self.lost or self.restarts or (self.reorder or self.repeat)
        away_s = max((down_s for _, down_s in self.restarts), default=0.0)
        late_s = max((late_s for key, late_s in self.late_s.items() if key[1] not in VOLTAGES), default=0.0)
        lag_s = max((rtu.lag_s for rtu in (self.usual_rtu, *self.rtus.values()) if rtu), default=0.0)
        return 2.5 + late_s + lag_s + away_s + 65 * bool(is_lossy)


@dataclass(frozen=True)
class Raw:
    """A payload on a topic. The rest is what it says, for the judge."""

    address: str
    payload: str
    key: Key | None = None
    value: Any = None
    good: bool = True
    stamp_s: float | None = None  # as true time
    is_old: bool = False  # it is about yesterday
    retained: bool = False
    is_blank: bool = False  # a zero from an RTU that has just rebooted
    has_lost_events: bool = False  # it is no value, but an RTU's word that some of this point's may be missing


@dataclass
class _Cached:
    value: Any
    changed_s: float
    good: bool = True


class RealGateway:
    def __init__(self, world: "World", habits: Habits, random: Random) -> None:
        self._world, self.habits, self._random = world, habits, random
        self._author, self._serial = Author("gateway", "rtu"), count(1)
        keys = _usual_points(world.network)
        blocks = (event for event in world.scenario.events if event.action in _BLOCKS)
        keys += [*((event.device, _BLOCKS[event.action]) for event in blocks), *sorted(habits.more)]
        by_pole = ((pole, what) for name, what in keys for pole in world.network.pole_names(name))
        self._keys = dict.fromkeys(key for key in by_pole if key not in habits.unmapped)
        self.point_map = _read(self._rows(), world.network)
        self._cache: dict[Key, _Cached] = {}
        self._plant: dict[str, Status] = {}
        self._in_plant: dict[Key, tuple[Any, bool]] = {}
        self.changed_s = 0.0  # when a status last changed
        self._retained: dict[str, Raw] = {}
        self._is_up = True
        self.commands: dict[str, str] = {}  # the plant's ID of each command, and the agent's
        if habits.old_repair:
            self._cache["", "repair"] = _Cached(habits.old_repair, -DAY_S)
        self._schedule()

    def hear_plant(self, message: Message) -> None:
        if isinstance(message, OutageReport) and message.report_id not in self.commands:
            self.commands[message.report_id] = ""
            self._set(("", message.action), message.device)
        elif isinstance(message, Telemetry):
            for device, status in message.status.items():
                self._hear_status(device, status)
            for device, measurement in message.measurements.items():
                if measurement.kw is not None or measurement.quality != "good":
                    self._set((device, "kw"), round(measurement.kw or 0), measurement.quality == "good")
                for quantity in VOLTAGES if self.habits.more else ():
                    if (phases := getattr(measurement, quantity)) or measurement.quality != "good":
                        self._set((device, quantity), round(max(phases or [0]), 2), measurement.quality == "good")

    def hear_agent(self, raw: Raw) -> None:
        if not self._is_up:
            return
        if raw.address == "poll":
            self.send_all()
            return
        order = json.loads(raw.payload)
        self._operate(order["id"], order["device"], order["action"], order.get("value"))

    def blank_during(self, device: str) -> list[tuple[float, float]]:
        """When its points read zero, as good values."""
        return []

    def unheard_during(self, device: str) -> list[tuple[float, float]]:
        """When the device's own link was down, or it had no true values."""
        return []

    def _operate(self, command_id: str, device: str, action: str, value: Any) -> None:
        world, own_id = self._world, f"rtu-{next(self._serial)}"
        self.commands[own_id] = command_id
        fields = {"command_id": own_id, "device": device, "action": action, "expires_s": 1e9}
        fields |= {"value": int(value)} if action == "set" else {}
        world.tell_field(Command(**self._author.header(world.now_s), **fields))

    def send_all(self) -> None:
        for key in list(self._cache):
            self._send(key)
        self._scan()

    def _scan(self) -> None:
        """A device that does not report by itself is found out by a scan."""
        world = self._world
        if quiet := [failure.device for failure in world.scenario.failures if failure.kind == "silent"]:
            world.tell_field(SnapshotRequest(**self._author.header(world.now_s), request_id="r", devices=quiet))

    def retained(self) -> list[Raw]:
        """What the broker gives a client that joins."""
        return list(self._retained.values())

    def _schedule(self) -> None:
        world, habits = self._world, self.habits
        period_s = 20.0 if habits.reporting == "polled" else 3.0
        world.every(period_s, lambda: self._is_up and self._publish(Raw("heartbeat", "1")))
        if habits.reporting == "by exception":
            world.every(6.0, self._scan)
        if habits.reporting == "cyclic":
            world.every(6.0, self.send_all)
        for device, at_s in habits.latched.items():
            world.at(at_s, lambda device=device: self._set((device, FLAG), True))
        for key, at_s in habits.bad.items():
            world.at(at_s, lambda key=key: key in self._cache and self._send(key))
        for at_s in habits.replays_s:
            world.at(at_s, self._replay_yesterday)
        for at_s, down_s in habits.restarts:
            world.at(at_s, lambda: setattr(self, "_is_up", False))
            world.at(at_s + down_s, self._come_back)

    def _hear_status(self, device: str, status: Status) -> None:
        before, self._plant[device] = self._plant.get(device, status), status
        is_good = status.quality == "good"
        has_moved = status.changed_at_s != before.changed_at_s
        if status.closed is False and before.closed is False and has_moved and not self._was_opened_again(device):
            self._set((device, "closed"), True)  # it closed and tripped again at once
        for quantity in ("closed", "lockout", "reclosing", "local", "group", "hot_line", "inhibit"):
            value = getattr(status, quantity)
            self._set((device, quantity), bool(value) if quantity in _BLOCKS.values() else value, is_good)
        if status.fault_flag is None:
            return
        habits, key, is_good = self.habits, (device, FLAG), status.flag_quality == "good"
        self._set((device, "fault_reverse"), status.fault_reverse, is_good)
        holds = habits.latching or device in habits.latched or device in habits.reset_s
        if status.flag_rose_s != before.flag_rose_s:
            self._set(key, True, is_good)
            if device in habits.reset_s:
                self._world.at(self._world.now_s + habits.reset_s[device], lambda: self._reset(device, status))
        if not holds or key not in self._cache:
            self._set(key, status.fault_flag, is_good)
        elif status.flag_quality != before.flag_quality:
            self._set(key, self._in_plant[key][0], is_good)

    def _was_opened_again(self, device: str) -> bool:
        """Whether its last move is an opening, with no close just before. That of an open switch moves no contact."""
        whole = self._world.network.whole(device)
        *_, earlier, last = None, None, *(entry.step for entry in self._world.field.log if entry.step.device == whole)
        was_closed = bool(earlier) and earlier.action == "close" and earlier.at_s == last.at_s
        return bool(last) and last.action == "open" and not was_closed

    def _reset(self, device: str, when_raised: Status) -> None:
        if (status := self._plant[device]).flag_rose_s == when_raised.flag_rose_s:
            self._set((device, FLAG), False, status.flag_quality == "good")

    def _set(self, key: Key, value: Any, good: bool = True) -> None:
        """The plant has this value now. The cache has it when the device gets through."""
        world, now_s = self._world, self._world.now_s
        if key not in self._keys or value is None or self._in_plant.get(key) == (value, good):
            return
        self._in_plant[key] = (value, good)
        self.changed_s = self.changed_s if key[1] in ANALOGS else now_s

        def arrive() -> None:
            cached = self._cache.get(key)
            if cached and ((cached.value, cached.good) == (value, good) or now_s >= self.habits.frozen.get(key, 1e18)):
                return
            self._cache[key] = _Cached(value, now_s if cached or not key[0] else -7 * DAY_S, good)
            if cached and key in self.habits.lost:
                self.habits.lost = self.habits.lost - {key}
            else:
                self._send(key)

        if key in self._cache and key in self.habits.late_s:
            world.at(now_s + self.habits.late_s[key], arrive)
        else:
            arrive()

    def _send(self, key: Key) -> None:
        habits, cached, now_s = self.habits, self._cache[key], self._world.now_s
        if not self._is_up or now_s >= habits.silent.get(key, 1e18):
            return
        read_s = max(cached.changed_s, min(now_s - habits.late_s.get(key, 0.0), habits.frozen.get(key, now_s)))
        stamp_s = read_s if habits.stamps == "read" else cached.changed_s
        is_bad = now_s >= habits.bad.get(key, 1e18)
        is_old = not key[0] and cached.changed_s < 0
        self._publish(self._encode(key, 0 if is_bad else cached.value, cached.good and not is_bad, stamp_s, is_old))

    def _encode(self, key: Key, value: Any, good: bool, stamp_s: float, is_old: bool) -> Raw:
        form, unix_s = self.habits.form, EPOCH_S + stamp_s + self.habits.skew_s
        match form:
            case "plain":
                payload = str(value if isinstance(value, str | float) else int(value)) if good else "???"
            case "json":
                payload = json.dumps({"value": value, "quality": 192 if good else 0, "timestamp": round(unix_s, 3)})
            case "iso":
                moment = datetime.fromtimestamp(unix_s, UTC).isoformat(timespec="milliseconds")
                payload = json.dumps({"Value": value, "Quality": "Good" if good else "Bad", "Timestamp": moment})
            case "kepware":
                item = {"id": ".".join(key), "v": value, "q": good, "t": round(1e3 * unix_s)}
                payload = json.dumps({"timestamp": round(1e3 * unix_s), "values": [item]})
        return Raw(_address(key), payload, key, value, good, None if form == "plain" else stamp_s, is_old)

    def _publish(self, raw: Raw) -> None:
        habits, random = self.habits, self._random
        is_vouched_for = habits.reporting == "by exception"  # its map says that a retained value is the present one
        if habits.retains and raw.key and not (raw.key[0] and raw.is_old and is_vouched_for):
            self._retained[raw.address] = Raw(**vars(raw) | {"retained": True})
        if random.random() >= habits.loss:
            self._world.deliver(raw, random.choice([0.1, 0.4, 0.8, 1.5]) if random.random() < habits.reorder else 0.0)
        if random.random() < habits.repeat:
            self._world.deliver(raw, random.choice([0.0, 0.05, 0.2]))

    def _replay_yesterday(self) -> None:
        """A trip with some flags, and the repair of the very line that is faulted today."""
        network, at_s = self._world.network, self._world.now_s - DAY_S
        head = self._random.choice(feeder_heads(network))
        flags = [key for key in self._keys if key[1] == FLAG and self._random.random() < 0.5]
        story = [
            *((key, True) for key in flags),
            ((head, "closed"), False),
            ((head, "lockout"), True),
            ((head, "kw"), 0),
        ]
        story += [(("", "repair"), name) for name in sorted(self._world.field.state.faults)]
        for key, value in story:
            if key in self._keys and self._is_up:
                self._publish(self._encode(key, value, True, at_s, is_old=True))

    def _come_back(self) -> None:
        """It reads every device anew, and so stamps each value with this time."""
        self._is_up = True
        for key, cached in self._cache.items():
            cached.changed_s = self._world.now_s if key[0] else cached.changed_s
        self.send_all()

    def _rows(self) -> list[dict[str, str]]:
        """The point map, as its user would write it."""
        rows = [{"quantity": "heartbeat", "address": "heartbeat"}]
        rows += [{"quantity": "refresh", "address": "poll"}] * (self.habits.reporting == "polled")
        operated = {name for name, quantity in self._keys if quantity == "closed"} - self._world.network.sources.keys()
        outputs = [(name, "command") for name, quantity in self._keys if quantity == "closed" and name in operated]
        outputs += [(name, "group_command") for name, quantity in self._keys if quantity == "group"]
        return rows + [{"device": key[0], "quantity": key[1]} | self._row(key) for key in (*self._keys, *outputs)]

    def _row(self, key: Key) -> dict[str, str]:
        order = '"device": "{device}", "action": "{action}", "id": "{id}"'
        if key[1].endswith("command"):
            return {"address": "control", "payload": "{" + order + ', "value": "{value}"' * (key[1] != "command") + "}"}
        place = "values[id={}.{}].v".format(*key) if self.habits.form == "kepware" else ""
        return {"address": _address(key), "field": place, "retained": "yes" * (self.habits.reporting == "by exception")}


def _usual_points(network: Network) -> list[Key]:
    keys = [("", "fault"), ("", "repair"), *((name, "kw") for name in feeder_heads(network))]
    for name in (*network.operable, *network.generators):
        can_trip = name in network.generators or network.switches[name].protective
        keys += [(name, quantity) for quantity in ("closed", FLAG, "local", *["lockout"] * can_trip)]
    keys += [(name, quantity) for name in network.sources for quantity in ("closed", "lockout")]
    keys += [(name, "group") for name in network.commandable if name in network.relays]
    return keys + [(name, "closed") for name in network.load_switches]


def _address(key: Key) -> str:
    return "/".join(("gw", *key))


def _read(rows: list[dict[str, str]], network: Network) -> PointMap:
    """As the agent reads it."""
    with TemporaryDirectory() as folder:
        with (path := Path(folder) / "points.csv").open("w", newline="") as file:
            writer = csv.DictWriter(
                file, ("device", "quantity", "address", "field", "retained", "payload", "rtu_options")
            )
            writer.writeheader()
            writer.writerows(rows)
        return read_point_map(path, network)
