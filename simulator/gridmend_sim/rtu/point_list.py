"""Which point is served at which index, and the two files that say so."""

import csv
import io
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import count
from pathlib import Path
from typing import NamedTuple

from gridmend.bus.pointmap.point import ANALOGS, SETTINGS, STATUSES
from gridmend.bus.pointmap.rows import quantities_of
from gridmend.bus.rtu.address import Rtu
from gridmend.errors import InputError
from gridmend.runtime.run_folder import POINT_LIST, POINT_MAP
from gridmend_sim.field import Field

MOST_POINTS = 65536  # of one table
_OUTPUTS = ("command", "tap_command", "group_command", "release_command")
_BLOCKS = {"tag": "hot_line", "inhibit": "inhibit"}  # by the action of an event
# The library serves only whole numbers over DNP3.
_STEPS = {"kw": 0.1, "kvar": 0.1, "amps": 0.01, "v_pu": 0.0001, "far_v_pu": 0.0001}
_MEANINGS = {
    "closed": "1 if closed, running as an island, or with supply", "lockout": "1 if locked out",
    "fault_flag": "1 if fault current passed", "reclosing": "1 between reclosing shots", "moving": "1 while it moves",
    "local": "1 in local control", "held": "1 if its automatic control is off", "hot_line": "1 if tagged",
    "inhibit": "1 if restoration is inhibited", "good": "1 if its other points can be trusted",
    "tap": "The tap, with 0 as neutral", "group": "The active setting group",
    "kw": "kW", "kvar": "kvar", "amps": "A", "v_pu": "pu at its first bus", "far_v_pu": "pu at its second bus",
    "command": "On closes or starts, and off opens or stops", "release_command": "On returns it to automatic control",
    "tap_command": "The tap to hold", "group_command": "The setting group to change to",
}  # fmt: skip


class Served(NamedTuple):
    device: str
    quantity: str
    phase: int  # from 1, or 0 for the whole device
    table: str
    number: int
    type: str = ""  # of a Modbus register
    scale: float = 1.0

    @property
    def is_output(self) -> bool:
        return self.quantity in _OUTPUTS


def list_points(field: Field, protocol: str) -> list[Served]:
    points, used, numbers = [], Counter[str](), dict[tuple[str, str, int], int]()
    for device, quantity, phase in _quantities(field, protocol):
        table, kind = _dnp3_place(quantity) if protocol == "dnp3" else _modbus_place(quantity)
        scale = _STEPS.get(quantity, 1.0) if protocol == "dnp3" else 1.0
        owner = field.network.whole(device) if quantity in _OUTPUTS else device  # a bank's poles share a command
        if (owner, quantity, phase) not in numbers:
            numbers[owner, quantity, phase] = used[table]
            used[table] += 2 if kind == "float32" else 1
        points.append(Served(device, quantity, phase, table, numbers[owner, quantity, phase], kind, scale))
    if max(used.values(), default=0) > MOST_POINTS:
        raise InputError(f'The grid has over {MOST_POINTS:,} points of one kind. Set telemetry.points = "minimal".')
    return points


def write_files(folder: Path, points: Sequence[Served], rtu: Rtu, rtu_options: str) -> None:
    """The map comes last, and whole, since `cosim` waits for it."""
    listed = [
        (point.table, point.number, point.type, point.scale, *_names(point), _meaning(point))
        for point in sorted(points, key=lambda point: (point.table, point.number))
    ]
    heads = ("table", "index", "type", "scale", "device", "quantity", "phase", "meaning")
    _write(folder / POINT_LIST, f"# Gridmend point list, version 1, of {rtu}", [heads, *listed])
    mapped = [
        (
            *_names(point),
            f"{rtu}/{point.table}/{point.number}",
            "" if point.scale == 1 else point.scale,
            " ".join([f"type={point.type}"] * bool(point.type) + [rtu_options] * (point is points[0])),
        )
        for point in points
    ]
    columns = ("device", "quantity", "phase", "address", "scale", "rtu_options")
    _write(folder / POINT_MAP, "# Gridmend point map, version 1", [columns, *mapped])


def _quantities(field: Field, protocol: str) -> Iterator[tuple[str, str, int]]:
    """Those that the telemetry has, every fault flag, and the blocks that the scenario uses."""
    network, snapshot = field.network, field.opening_snapshot
    blocks = {(event.device, _BLOCKS[event.action]) for event in field.scenario.events if event.action in _BLOCKS}
    for device, status in snapshot.status.items():
        whole = network.whole(device)
        always = ["fault_flag", *["good"] * (protocol == "modbus"), *(kind for name, kind in blocks if name == whole)]
        for quantity in quantities_of(network, whole):
            if quantity in _OUTPUTS:
                yield from [(device, quantity, 0)] * (whole not in network.locked)
            elif quantity in always or (
                quantity in (*STATUSES, *SETTINGS) and getattr(status, quantity, None) is not None
            ):
                yield device, quantity, 0
    for device, measurement in snapshot.measurements.items():
        for quantity in ANALOGS:
            if (value := getattr(measurement, quantity)) is not None:
                yield from (
                    (device, quantity, n) for n in (range(1, len(value) + 1) if isinstance(value, tuple) else [0])
                )


def _dnp3_place(quantity: str) -> tuple[str, str]:
    if quantity in _OUTPUTS:
        return "ao" if quantity in ("tap_command", "group_command") else "bo", ""
    return "bi" if quantity in STATUSES else "ai", ""


def _modbus_place(quantity: str) -> tuple[str, str]:
    """A fault flag is a register, because a bit could not say that it is unknown."""
    if quantity in _OUTPUTS:
        return ("holding", "int16") if quantity in ("tap_command", "group_command") else ("coil", "")
    if quantity in (*SETTINGS, "fault_flag"):
        return "input", "int16"
    return ("input", "float32") if quantity in ANALOGS else ("discrete", "")


def _names(point: Served) -> tuple[str, str, str]:
    """A device's name starts with its class, so a spreadsheet takes none for a formula."""
    return point.device, point.quantity, ("", "A", "B", "C")[point.phase]


def _meaning(point: Served) -> str:
    return _MEANINGS[point.quantity] + ". -32768 if unknown" * (point.table == "input" and point.type == "int16")


def _write(path: Path, title: str, rows: Sequence[Sequence[object]]) -> None:
    """A file of that name with other content is kept under another."""
    csv.writer(text := io.StringIO()).writerows([[title], *rows])
    content, partial = text.getvalue().encode("utf-8-sig"), path.with_name(f".{path.name}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        if path.exists() and path.read_bytes() != content:
            names = (path.with_stem(f"{path.stem}.earlier-{number}") for number in count(1))
            path.rename(next(name for name in names if not name.exists()))
        partial.write_bytes(content)
        partial.replace(path)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}.") from None
