"""Reading the rows of a point map as a spreadsheet exports them."""

import math
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, TypeVar

from gridmend.bus.pointmap.payload import parse_path
from gridmend.bus.pointmap.point import (
    ANALOGS,
    INPUTS,
    OUTPUTS,
    PLACEHOLDER,
    PLACEHOLDERS,
    REPORTS,
    SETTINGS,
    STATUSES,
    Point,
)
from gridmend.bus.pointmap.rtu_rows import in_an_rtu
from gridmend.bus.rtu.address import is_of_an_rtu
from gridmend.errors import InputError, suggest
from gridmend.files import read_csv
from gridmend.grid.network import Network

REQUIRED = ("device", "quantity", "address")
_VALUE_COLUMNS = ("field", "scale", "sign", "invert", "on", "off", "payload", "phase", "offset", "assume")
_TRUST_COLUMNS = ("quality_field", "good_quality", "timestamp_field", "timestamp_of", "by_exception")
_LATER_COLUMNS = (*_TRUST_COLUMNS, "rtu_options")  # a map of the first release may have its own with like names
COLUMNS = (*REQUIRED, *_VALUE_COLUMNS, "retained", "max_age_s", *_TRUST_COLUMNS, "rtu_options", "note")
ALIASES = {
    "topic": "address", "key": "address", "inverted": "invert", "multiplier": "scale",
    "notes": "note", "comment": "note", "description": "note",
}  # fmt: skip
MAX_ROWS = 100_000
MAX_CELLS = 50 * MAX_ROWS
MAX_ADDRESS_CHARS = 500

_OF_THE_FIELD = (*REPORTS, "heartbeat", "refresh")
_ON_OFF = (*STATUSES, "command", "open_command", "close_command", "release_command", "refresh")
_SCALED = (*ANALOGS, *SETTINGS, "tap_command", "group_command")
_YES = dict.fromkeys(("1", "yes", "y", "true", "x", "ja", "wahr", "oui", "vrai"), True)
_YES_NO = _YES | dict.fromkeys(("", "0", "no", "n", "false", "-", "nein", "falsch", "non", "faux"), False)
_POSITIONS = {"closed": True, "1": True, "open": False, "0": False, "": None}
_SIGNS = {"": 1, "+": 1, "1": 1, "+1": 1, "-": -1, "-1": -1}
_PHASES = {"": 0, "a": 1, "b": 2, "c": 3, "1": 1, "2": 2, "3": 3, "l1": 1, "l2": 2, "l3": 3}
_STAMPS: dict[str, Literal["read", "change"] | None] = {"": None, "read": "read", "change": "change"}
_NUMBERS = ("scale", "offset", "max_age_s")

Choice = TypeVar("Choice")


def read_rows(path: Path) -> tuple[list["MapRow"], list[str]]:
    """The rows below the header that have an address or an assumed value, and the columns that mean nothing here."""
    table = read_csv(path, MAX_ROWS, MAX_CELLS)
    start = next((i for i, (_, cells) in enumerate(table) if {"device", "quantity"} <= {*map(_heading, cells)}), None)
    if start is None:
        raise InputError(f"{path}: no row has the headings {', '.join(REQUIRED)}.")
    line, written = table[start]
    headings = [_heading(cell) for cell in written]
    ignored = [cell for cell, name in zip(written, headings, strict=True) if name and name not in COLUMNS]
    for cell in ignored:
        # A misspelt "invert" that was passed over would reverse a breaker.
        if (hint := suggest(_heading(cell), {*COLUMNS} - {*headings, *_LATER_COLUMNS, "note"})) and len(cell) > 3:
            raise InputError(f'{path}: line {line}: unknown column "{cell}".{hint} If not, start its heading with #.')
    for name in COLUMNS[:-1]:
        if headings.count(name) > 1 or (name in REQUIRED and name not in headings):
            raise InputError(f'{path}: line {line}: there must be one column "{name}", not {headings.count(name)}.')
    body = [(line, cells) for line, cells in table[start + 1 :] if cells != written and not cells[0].startswith("#")]
    for line, cells in body:
        if any(cells[len(headings) :]):
            raise InputError(f"{path}: line {line}: there are more cells than headings. Quote a cell with a comma.")
    records = [(line, dict(zip(headings, cells, strict=False))) for line, cells in body]
    decimal_comma = any("," in cells.get(name, "") for _, cells in records for name in _NUMBERS)
    rows = [MapRow(f"{path}: line {line}", line, cells, decimal_comma) for line, cells in records]
    return [row for row in rows if row["address"] or row["assume"]], ignored


def quantities_of(network: Network, device: str) -> tuple[str, ...]:
    operated = ("closed", "moving", "local", "good", "command", "open_command", "close_command")
    metered = ("kw", "kvar", "amps", "v_pu")
    of_faults = ("lockout", "fault_flag", "fault_reverse", "fault_a")
    kinds: list[tuple[Collection[str], tuple[str, ...]]] = [
        (
            network.switches,
            (*operated, *of_faults, "reclosing", *metered, "far_v_pu", "hot_line", "inhibit"),
        ),
        (network.load_switches, operated),
        (network.generators, (*operated, "lockout", "fault_flag", *metered)),
        (network.capacitors, (*operated, "held", "release_command")),
        (network.regulators, ("tap", "held", "local", "good", "tap_command", "release_command")),
        (network.sources, ("closed", "lockout", "good", *metered, "inhibit")),
        (network.relays.keys() & network.commandable, ("group", "local", "good", "group_command")),
    ]
    return next((quantities for names, quantities in kinds if device in names), ())


@dataclass(frozen=True)
class MapRow:
    where: str
    line: int
    cells: dict[str, str]
    decimal_comma: bool  # some number in the file has one

    def __getitem__(self, column: str) -> str:
        return self.cells.get(column, "")

    def point(self, network: Network) -> Point:
        quantity = re.sub(r"[\s-]+", "_", self["quantity"].lower())
        if quantity not in (*INPUTS, *OUTPUTS):
            hint = suggest(quantity, (*INPUTS, *OUTPUTS)) or f" Choose from {', '.join((*INPUTS, *OUTPUTS))}."
            raise self._error("quantity", f"is unknown.{hint}")
        point = Point(
            self.line,
            self._device(network, quantity),
            quantity,
            self._address(),
            phase=self._choice("phase", _PHASES, "A, B or C"),
            field=parse_path(self["field"].removeprefix("$.")),
            scale=self._number("scale", 1.0) * self._choice("sign", _SIGNS, "1 or -1"),
            offset=self._number("offset", 0.0),
            invert=self._choice("invert", _YES_NO, "yes or no"),
            on=self._words("on"),
            off=self._words("off"),
            payload=self["payload"].replace("“", '"').replace("”", '"'),
            assume=self._choice("assume", _POSITIONS, "open or closed"),
            retained=self._choice("retained", _YES_NO, "yes or no"),
            max_age_s=self._number("max_age_s", 0.0) or None,
            quality_field=self._path("quality_field"),
            good_quality=self._words("good_quality"),
            timestamp_field=self._path("timestamp_field"),
            timestamp_of=self._choice("timestamp_of", _STAMPS, "read or change"),
            by_exception=self._choice("by_exception", _YES_NO, "yes or no"),
        )
        self._check(point)
        return in_an_rtu(point, self["rtu_options"], self.where) if is_of_an_rtu(point.address) else point

    def _device(self, network: Network, quantity: str) -> str:
        if quantity in _OF_THE_FIELD:
            if self["device"]:
                raise self._error("device", f"must be left empty: {quantity} is a point of the whole field.")
            return ""
        if not self["device"] and quantity == "inhibit":  # of the whole area
            return ""
        if not self["device"]:
            raise InputError(f"{self.where}: device: {quantity} needs one.")
        device = network.device(self["device"], f"{self.where}: device")
        able, device = quantities_of(network, device), network.spelling(self["device"]) or device
        if quantity not in able:
            has = f"It has {', '.join(able)}." if able else "If it is a switch, add it to switches.include."
            raise self._error("quantity", f"is not a point of {device}. {has}")
        return device

    def _address(self) -> str:
        address = self["address"]
        if len(address) > MAX_ADDRESS_CHARS or not address.isprintable() or {"+", "#"} & {*address}:
            raise self._error("address", f"must be up to {MAX_ADDRESS_CHARS} printable characters, with no + or #.")
        return address

    def _check(self, point: Point) -> None:
        """A cell that would have no effect is a mistake, and often the sign of a shifted column."""
        quantity = point.quantity
        for column, is_given, applies in (
            ("scale", abs(point.scale) != 1, quantity in _SCALED),
            ("sign", point.scale < 0, quantity in _SCALED),
            ("offset", bool(point.offset), quantity in _SCALED),
            ("invert", point.invert, quantity in _ON_OFF),
            ("on", bool(point.on), quantity in _ON_OFF),
            ("off", bool(point.off), quantity in _ON_OFF),
            ("phase", bool(point.phase), quantity in ANALOGS),
            ("field", bool(point.field), not point.is_output),
            *((column, bool(getattr(point, column)), not point.is_output) for column in _TRUST_COLUMNS),
            ("payload", bool(point.payload), point.is_output),
            ("rtu_options", bool(self["rtu_options"]), is_of_an_rtu(point.address)),
            ("assume", point.assume is not None, quantity == "closed"),
        ):
            if is_given and not applies:
                raise self._error(
                    column, f"does not apply to {point.address if column == 'rtu_options' else quantity}."
                )
        if point.assume is not None and point.address:
            raise self._error("assume", "is for a point that has no address.")
        if not point.scale:
            raise self._error("scale", "must not be zero.")
        if point.max_age_s is not None and point.max_age_s < 0:
            raise self._error("max_age_s", "must not be negative.")
        if quantity in (*STATUSES, "command") and quantity != "good" and bool(point.on) != bool(point.off):
            raise self._error("on" if point.on else "off", "needs its opposite: give both on and off, or neither.")
        if {word.lower() for word in point.on} & {word.lower() for word in point.off}:
            raise self._error("off", "is also the value for on.")
        for name in {*PLACEHOLDER.findall(point.payload)} - {*PLACEHOLDERS}:
            raise self._error("payload", f"has the unknown placeholder {{{name}}}.{suggest(name, PLACEHOLDERS)}")

    def _number(self, column: str, default: float) -> float:
        text = self[column].replace("−", "-")
        if not text:
            return default
        if re.fullmatch(r"[-+]?[1-9]\d{0,2}(,\d{3}|\.000)", text) or (
            self.decimal_comma and re.fullmatch(r"[-+]?[1-9]\d{0,2}\.\d{3}", text)
        ):
            whole, part = text[:-4], text[-3:]
            decimal = f"{whole}{text[-4]}{part}0" if int(part) else whole
            raise self._error(column, f"could be read in two ways. Write {whole}{part} or {decimal}.")
        if grouped := re.fullmatch(r"[-+]?\d{1,3}([.,])\d{3}(?:\1\d{3})*(?!\1)[.,]\d+", text):
            text = text.replace(grouped[1], "")
        try:
            number = float(re.sub(r"\s", "", text).replace(",", "."))
        except ValueError:
            number = math.nan
        if not math.isfinite(number):
            raise self._error(column, "is not a number.")
        return number

    def _choice(self, column: str, choices: Mapping[str, Choice], expected: str) -> Choice:
        word = re.sub(r"(?<=\d)[.,]0{1,2}$", "", self[column].lower().replace("−", "-"))
        if word not in choices:
            raise self._error(column, f"must be {expected}, or empty.")
        return choices[word]

    def _path(self, column: str) -> tuple[str, ...] | None:
        return () if self[column].lower() in ("none", "-") else parse_path(self[column]) or None

    def _words(self, column: str) -> tuple[str, ...]:
        return tuple(word.strip() for word in self[column].split("|") if word.strip())

    def _error(self, column: str, cause: str) -> InputError:
        return InputError(f'{self.where}: {column}: "{self[column][:80]}" {cause}')


def _heading(cell: str) -> str:
    name = "" if cell.startswith("#") else re.sub(r"\W+", "_", cell.lower()).strip("_")
    return ALIASES.get(name, name)
