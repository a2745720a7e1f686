"""The point map: which outside topic, HELICS key or point of an RTU carries which quantity of which device."""

import csv
import hashlib
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from gridmend.bus.pointmap.point import Point
from gridmend.bus.pointmap.rows import COLUMNS, read_rows
from gridmend.bus.pointmap.rtu_rows import clashing_options, polled_rtus
from gridmend.bus.rtu.address import Rtu, RtuOptions
from gridmend.bus.rtu.exchange import PolledRtu
from gridmend.bus.rtu.extras import missing_extra
from gridmend.errors import InputError, some
from gridmend.grid.network import Network
from gridmend.grid.topology import feeder_heads

ERRORS_SHOWN = 10
NAMES_SHOWN = 5
TITLE = "# Gridmend point map, version 1. Give an address to each point that you have. A row with none is passed over."


@dataclass(frozen=True)
class PointMap:
    network: Network
    points: tuple[Point, ...]
    ignored_columns: tuple[str, ...] = ()

    @cached_property
    def by_device(self) -> dict[str, dict[str, list[Point]]]:
        """By device and then quantity, in the order of their phases."""
        found: dict[str, dict[str, list[Point]]] = {}
        for point in sorted(self.points, key=lambda point: point.phase):
            found.setdefault(point.device, {}).setdefault(point.quantity, []).append(point)
        return found

    @cached_property
    def rtus(self) -> dict[Rtu, PolledRtu]:
        return polled_rtus(self.points)

    @property
    def simulator(self) -> RtuOptions:
        """The options of an RTU that is `gridmend sim`, or else the defaults."""
        return next((one.options for one in self.rtus.values() if one.options.sim_speed), RtuOptions())

    @property
    def in_flight_s(self) -> float:
        """The longest that a control to an RTU may take to act, in wall time."""
        outputs = (point.rtu_address for point in self.points if point.is_output and point.rtu_address)
        return max((self.rtus[output.rtu].in_flight_s(output) for output in outputs), default=0.0)

    def find(self, device: str, quantity: str) -> Point | None:
        return next(iter(self.by_device.get(device, {}).get(quantity, ())), None)

    def rtus_of(self, devices: Iterable[str]) -> set[Rtu]:
        quantities = (points for device in devices for points in self.by_device.get(device, {}).values())
        return {point.rtu for points in quantities for point in points if point.rtu and not point.is_output}

    def position(self, device: str) -> Point | None:
        return self.find(device, "closed") or self.find(device, "tap") or self.find(device, "group")

    def can_command(self, device: str) -> bool:
        return bool(self.outputs_of(device))

    def outputs_of(self, device: str) -> list[Point]:
        return [points[0] for points in self.by_device.get(device, {}).values() if points[0].is_output]

    @property
    def meters(self) -> str:
        """A digest of the rows that give a kW. The load estimate rests on them."""
        rows = [point for point in self.points if point.quantity == "kw"]
        told = [(one.device, one.phase, one.address, one.field, one.scale, one.offset) for one in rows]
        forms = [one.rtu_address and one.rtu_address.options for one in rows]
        return hashlib.sha256(repr(sorted(map(repr, zip(told, forms, strict=True)))).encode()).hexdigest()[:16]

    @property
    def warnings(self) -> list[str]:
        """What the agent will have to do without."""
        network = self.network

        def lacking(quantity: str, devices: Iterable[str]) -> list[str]:
            return [pole for name in devices for pole in network.pole_names(name) if not self.find(pole, quantity)]

        switches = network.operable
        tripping = [name for name in switches if network.switches[name].protective]
        free = (pole for name in switches if name not in network.locked for pole in network.pole_names(name))
        idle = [name for name in free if not self.can_command(name)]
        relays = [name for name in network.commandable if name in network.relays]
        gaps = [
            ("No position, so it counts as unknown", lacking("closed", switches)),
            ("No lockout, so a trip is known only by its flags, after --reclose-s", lacking("lockout", tripping)),
            ("No fault flag, so the suspect area is wider", lacking("fault_flag", switches)),
            ("No kW, so the feeder's load is taken from the model", lacking("kw", feeder_heads(network))),
            ("No command, so it is never operated", idle),
            ("No setting group, so it is taken to stay in its first", lacking("group", relays)),
            ("Columns passed over", list(self.ignored_columns)),
        ]
        extras = filter(None, map(missing_extra, sorted({rtu.protocol for rtu in self.rtus})))
        return [*extras, *(f"{text}: {some(names, NAMES_SHOWN)}." for text, names in gaps if names)]


def read_point_map(path: Path, network: Network) -> PointMap:
    rows, ignored = read_rows(path)
    if not rows:
        raise InputError(f"{path}: no row has an address.")
    points, errors = [], []
    for row in rows:
        try:
            points += _for_each_source(row.point(network), network)
        except InputError as error:
            errors.append(str(error))
            if len(errors) == ERRORS_SHOWN:
                break
    point_map = PointMap(network, _with_own_quality(points), tuple(ignored))
    if not errors:
        clashes = (*_repeats(point_map), *_shared_addresses(point_map), *_half_controls(point_map))
        clashes += tuple(clashing_options(point_map.points))
        errors = [f"{path}: line {point.line}: {cause}" for point, cause in clashes]
    if errors:
        raise InputError("\n".join(errors[:ERRORS_SHOWN]))
    return point_map


def write_template(network: Network, path: Path) -> None:
    """A row for each usual point. Every cell starts with a word of ours, so a spreadsheet takes none for a formula."""
    try:
        with path.open("x", encoding="utf-8-sig", newline="") as file:
            writer = csv.writer(file)
            writer.writerows([[TITLE], COLUMNS])
            writer.writerows(
                [device, quantity, *[""] * (len(COLUMNS) - 3), note] for device, quantity, note in _usual(network)
            )
    except FileExistsError:
        raise InputError(f"{path}: the file exists, and a template would overwrite it.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}.") from None


def _for_each_source(point: Point, network: Network) -> list[Point]:
    """An inhibit of the whole area is one of every source."""
    is_of_the_area = point.quantity == "inhibit" and not point.device
    return [replace(point, device=source) for source in network.sources] if is_of_the_area else [point]


def _with_own_quality(points: list[Point]) -> tuple[Point, ...]:
    """Where a `good` row reads the payload's quality, that row says which codes are good."""
    judged = {
        (point.device, point.address)
        for point in points
        if point.quantity == "good" and point.field and point.field[-1].lower() in ("quality", "q")
    }
    return tuple(
        replace(point, quality_field=())
        if (point.device, point.address) in judged and not point.quality_field
        else point
        for point in points
    )


def _usual(network: Network) -> Iterator[tuple[str, str, str]]:
    heads = feeder_heads(network)
    yield "", "refresh", "Optional output: asks the field to send every point"
    yield "", "heartbeat", "Optional: any message here shows that the field is alive"
    yield "", "repair", "Optional: the name of a line, once it is repaired and the crew is clear"
    yield "", "inhibit", "Optional: on while load is being shed. Name a feeder head to inhibit only that feeder"
    for name in network.operable:
        switch, buses = network.switches[name], [network.buses[bus] for bus in network.branches[name].buses]
        for pole in network.poles_of(name):
            first, second = buses[::-1] if pole.is_reversed else buses
            position = "closed" if switch.normally_closed else "open"
            yield pole.name, "closed", f"Normally {position}, from {first} to {second}"
            if switch.protective:
                yield pole.name, "lockout", ""
            yield pole.name, "fault_flag", ""
            if not switch.normally_closed:
                yield pole.name, "v_pu", f"Optional: at {first}. A close is checked against it"
                yield pole.name, "far_v_pu", f"Optional: at {second}"
            if name in heads:
                yield pole.name, "kw", f"Feeder head. Positive from {first} to {second}"
                yield pole.name, "kvar", "Optional"
            if name not in network.locked:
                yield pole.name, "command", "Output: on closes, off opens"
    for name in (*network.load_switches, *network.generators):
        yield name, "closed", "Optional"
        yield name, "command", "Optional output: on closes or starts, off opens or stops"
    for name in (name for name in network.commandable if name in network.regulators or name in network.capacitors):
        if name in network.regulators:
            yield name, "tap", "Optional: its position, with 0 as neutral. A command needs all four of its rows"
            yield name, "tap_command", "Optional output: the tap to hold"
        else:
            yield name, "closed", "Optional. A command needs all four of its rows"
            yield name, "command", "Optional output: on closes, off opens"
        yield name, "held", "Optional: on while its automatic control is off"
        yield name, "release_command", "Optional output: on returns it to automatic control"
    for name in (name for name in network.commandable if name in network.relays):
        yield name, "group", "Optional: the active setting group, from 1"
        yield name, "group_command", "Optional output: the setting group to change to"


def _repeats(point_map: PointMap) -> Iterator[tuple[Point, str]]:
    for device, quantities in point_map.by_device.items():
        for quantity, points in quantities.items():
            phases = [point.phase for point in points]
            wanted = len(point_map.network.conductors_of(device)) or 3
            if len(points) > 1 and (0 in phases or len({*phases}) < len(phases)):
                yield points[-1], f"{f'{device} {quantity}'.strip()} is also on line {points[0].line}."
            elif phases[0] and quantity in ("kw", "kvar") and len(phases) != wanted:
                yield points[0], f"{device} has {wanted} phases, and {quantity} is given for {len(phases)}."


def _shared_addresses(point_map: PointMap) -> Iterator[tuple[Point, str]]:
    """The marks of a row that was copied and not edited. The poles of a ganged switch may share their points."""
    whole = point_map.network.whole
    inputs = {point.address: point for point in point_map.points if point.address and not point.is_output}
    readers: dict[tuple[str, tuple[str, ...]], Point] = {}
    writers: dict[tuple[str, str], list[Point]] = defaultdict(list)
    for point in point_map.points:
        if point.is_output:
            if heard := inputs.get(point.address):
                yield point, f"line {heard.line} reads this address, so a command would pass for its own result."
            values = {"command": (True, False), "tap_command": (0, 1), "group_command": (1, 2)}.get(
                point.quantity, (True,)
            )
            for value in values:
                action = {"command": str(value)}.get(point.quantity, point.quantity)
                sent = str(point.signal(value)) if point.rtu else point.write(value, device=point.device, action=action)
                alike = writers[point.address, sent]
                if alike and not (alike[0].device != point.device and whole(alike[0].device) == whole(point.device)):
                    twin = "on and off have" if alike[0] is point else f"line {alike[0].line} has"
                    yield point, f"{twin} the same address and payload, so the field could not tell them apart."
                    break
                alike.append(point)
        elif point.address and point.device and point.quantity not in ("good", "inhibit"):
            first = readers.setdefault((point.address, point.field), point)
            if whole(first.device) != whole(point.device):
                yield point, f"line {first.line} reads the same address and field for {first.device}."


def _half_controls(point_map: PointMap) -> Iterator[tuple[Point, str]]:
    """The agent commands only what it can confirm and undo."""
    network = point_map.network
    for device, quantities in point_map.by_device.items():
        outputs = [points[0] for points in quantities.values() if points[0].is_output]
        if not device or not outputs:
            continue
        is_pair = bool({"open_command", "close_command"} & quantities.keys())
        if is_pair and "command" in quantities:
            yield outputs[0], f"{device} needs either command, or open_command and close_command, and not both."
        needed = ["closed", *(("open_command", "close_command") if is_pair else ("command",))]
        if device in network.regulators:
            needed = ["tap", "tap_command"]
        if device in network.relays:
            needed = ["group", "group_command"]
        if device in network.regulators or device in network.capacitors:
            needed += ["held", "release_command"]
        if missing := [name for name in needed if not (name in quantities and quantities[name][0].address)]:
            yield outputs[0], f"{device} can be commanded only with an address for {' and '.join(missing)} too."
