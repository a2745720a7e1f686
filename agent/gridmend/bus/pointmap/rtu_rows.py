"""The rows of a point map whose addresses are DNP3's or Modbus's."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

from gridmend.bus.pointmap.payload import number
from gridmend.bus.pointmap.point import ANALOGS, REPORTS, SETTINGS, STATUSES, Point
from gridmend.bus.rtu.address import BIT_TABLES, OUTPUT_TABLES, Address, Rtu, RtuOptions, read_address
from gridmend.bus.rtu.exchange import PolledRtu
from gridmend.errors import InputError

_NUMBERS = (*ANALOGS, *SETTINGS, "tap_command", "group_command")
_OF_MESSAGES = (
    "field", "payload", "retained", "max_age_s", "by_exception",
    "quality_field", "good_quality", "timestamp_field", "timestamp_of",
)  # fmt: skip
_OF_THE_SIMULATOR = ("sim_speed", "sim_at")
_OF_THE_CONNECTION = ("tls_name",)


def in_an_rtu(point: Point, options: str, where: str) -> Point:
    address, of_the_rtu = read_address(point.address, options, point.quantity, where)
    point = replace(point, address=str(address), rtu_address=address, rtu_options=tuple(of_the_rtu.items()))
    if cause := _misfit(point, address):
        raise InputError(f"{where}: {address}: {cause}")
    if address.table == "dbi" and point.quantity in STATUSES and not (point.on or point.off):
        return replace(point, on=("2",), off=("1",))
    return point


def polled_rtus(points: Iterable[Point]) -> dict[Rtu, PolledRtu]:
    options, inputs = defaultdict[Rtu, dict[str, Any]](dict), defaultdict[Rtu, dict[Address, None]](dict)
    outputs = defaultdict[Rtu, dict[Address, None]](dict)
    for point in points:
        if address := point.rtu_address:
            options[address.rtu].update(point.rtu_options)
            (outputs if point.is_output else inputs)[address.rtu][address] = None
    return {rtu: PolledRtu(rtu, RtuOptions(**options[rtu]), tuple(inputs[rtu]), tuple(outputs[rtu])) for rtu in options}


def clashing_options(points: Iterable[Point]) -> Iterator[tuple[Point, str]]:
    first: dict[tuple[Rtu | str | None, str], tuple[Point, Any]] = {}
    for point in points:
        for key, value in point.rtu_options:
            scope = point.rtu.endpoint if point.rtu and key in _OF_THE_CONNECTION else point.rtu
            other, given = first.setdefault((None if key in _OF_THE_SIMULATOR else scope, key), (point, value))
            if given != value:
                yield point, f"{key} is {value} here, and {given} on line {other.line}."


def _misfit(point: Point, address: Address) -> str:
    quantity, is_a_bit = point.quantity, address.table in BIT_TABLES or address.options.bit is not None
    if quantity in REPORTS:
        return f"{quantity} is a name, which only an MQTT topic or a HELICS key can carry."
    if quantity == "refresh":
        return "the agent polls it without a refresh."
    if column := next((column for column in _OF_MESSAGES if getattr(point, column)), None):
        return f"the column {column} is only for MQTT and HELICS."
    if point.is_output and address.table not in OUTPUT_TABLES:
        return f"{quantity} is an output, and this is an input."
    if quantity in _NUMBERS and is_a_bit:
        return f"{quantity} is a number, and this is a bit."
    if (
        address.table == "coil"
        and address.options.control == "pulse"
        and point.is_output
        and (quantity == "command" or point.invert)
    ):
        return "a coil can be pulsed only on. Use open_command and close_command."
    if point.is_output and is_a_bit and (point.on or point.off):
        return "a binary output takes no on or off. See control in rtu_options, and invert."
    if words := [word for word in (*point.on, *point.off) if number(word) is None]:
        return f'on and off must be numbers, not "{words[0][:40]}".'
    if point.is_output and quantity not in _NUMBERS and None in (point.signal(True), point.signal(False)):
        return f"on and off must fit its type, {address.options.type}."
    return ""
