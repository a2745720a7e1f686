"""The address of a point in an RTU, and the options that the map gives for the point and for the RTU."""

import re
import struct
from typing import Any, Literal, NamedTuple
from urllib.parse import urlsplit

from pydantic import Field

from gridmend.errors import InputError
from gridmend.files import Table, validate

BIT_TABLES = ("bi", "dbi", "bo", "coil", "discrete")
OUTPUT_TABLES = ("bo", "ao", "coil", "holding")
_TABLES = {"dnp3": ("bi", "dbi", "ai", "bo", "ao"), "modbus": ("coil", "discrete", "input", "holding")}
_FORMS = {"dnp3": "dnp3://HOST:PORT/OUTSTATION/TYPE/INDEX", "modbus": "modbus://HOST:PORT/UNIT/TABLE/ADDRESS"}
_PORTS = {"dnp3": 20000, "dnp3s": 19999, "modbus": 502}
_HIGHEST_UNIT = {"dnp3": 65519, "modbus": 255}
_HIGHEST_INDEX = 65535
_PACKING = {"uint16": "H", "int16": "h", "uint32": "I", "int32": "i", "float32": "f"}
_IS_MEANT = re.compile(r"(dnp3?s?|modbus)([-_]?(tcp|tls))?\s*:\s*[/\\]", re.IGNORECASE)
_OPTION = re.compile(r"[\s,;&]*(\w+)\s*=\s*([^\s,;&=]+(?:,\d+)?)[\s,;&]*")


class Rtu(NamedTuple):
    scheme: str
    host: str
    port: int
    unit: int  # the outstation's link address, or the Modbus unit

    @property
    def protocol(self) -> str:
        return self.scheme.replace("dnp3s", "dnp3")

    @property
    def endpoint(self) -> str:
        """RTUs with the same one share a connection."""
        return f"{self.scheme}://{f'[{self.host}]' if ':' in self.host else self.host}:{self.port}"

    def __str__(self) -> str:
        return f"{self.endpoint}/{self.unit}"


class RtuOptions(Table):
    """Any row of an RTU may give these. Times are on the wall clock."""

    poll_s: float = Field(1.0, ge=0.05, le=20)
    timeout_s: float = Field(2.0, ge=0.1, le=10)
    master: int = Field(1, ge=0, le=_HIGHEST_UNIT["dnp3"])
    integrity_s: float = Field(5.0, ge=0.05, le=3600)
    select_s: float = Field(10.0, gt=0, le=60)  # how long the outstation waits for an operate after a select
    device_trouble: Literal["obey", "ignore"] = "obey"  # two of an outstation's internal indications
    local_control: Literal["obey", "ignore"] = "obey"
    tls_name: str | None = None  # in its certificate, if that is not the host of its address
    sim_speed: float | None = Field(None, ge=0.001, le=10_000)  # it is `gridmend sim`, whose clock the agent follows
    sim_at: str | None = None


class PointOptions(Table):
    type: Literal["uint16", "int16", "uint32", "int32", "float32"] = "uint16"
    words: Literal["high_first", "low_first"] = "high_first"
    bytes: Literal["high_first", "low_first"] = "high_first"  # within each register
    function: Literal["6", "16"] | None = None  # that writes a register. By default 6 for one, and 16 for two
    bit: int | None = Field(None, ge=0, le=15)
    control: Literal["trip_close", "latch", "pulse"] = "trip_close"
    operate: Literal["select", "direct"] = "select"
    pulse_ms: int = Field(500, ge=1, le=60_000)


class Address(NamedTuple):
    rtu: Rtu
    table: str
    number: int  # the index, counted from 0
    options: PointOptions

    @property
    def registers(self) -> int:
        return 2 if self.options.type.endswith("32") else 1

    @property
    def is_selected(self) -> bool:
        return self.rtu.protocol == "dnp3" and self.options.operate == "select"

    def pack(self, value: float) -> bytes | None:
        """With the highest byte first. None if the point's type cannot hold the value."""
        is_float = self.options.type == "float32"
        try:
            packed = struct.pack(f">{_PACKING[self.options.type]}", value if is_float else round(value))
        except (struct.error, OverflowError, ValueError):
            return None
        return packed if is_float or abs(value - round(value)) < 1e-6 else None

    def unpack(self, packed: bytes) -> float:
        return float(struct.unpack(f">{_PACKING[self.options.type]}", packed)[0])

    def __str__(self) -> str:
        bit = "" if self.options.bit is None else f" bit {self.options.bit}"
        return f"{self.rtu}/{self.table}/{self.number}{bit}"


def is_of_an_rtu(address: str) -> bool:
    return bool(_IS_MEANT.match(address))


def read_address(text: str, options: str, quantity: str, where: str) -> tuple[Address, dict[str, Any]]:
    """The address, and the options that are for its whole RTU."""
    try:
        rtu, table, number = _parts(text)
    except ValueError as error:
        raise InputError(f'{where}: address: "{text[:80]}" {error}') from None
    given, where = _pairs(options, where), f"{where}: rtu_options"
    of_the_rtu = {key: given.pop(key) for key in list(given) if key in RtuOptions.model_fields}
    known = _usual_options(table, quantity) | given
    address = Address(rtu, table, number, validate(where, PointOptions, known))
    checked = validate(where, RtuOptions, of_the_rtu).model_dump(exclude_unset=True) if of_the_rtu else {}
    if idle := sorted({*given, *checked} - _keys_for(address, quantity.endswith("command"))):
        raise InputError(f"{where}: {idle[0]} does not apply to {quantity} at {address}.")
    if number + address.registers - 1 > _HIGHEST_INDEX and rtu.protocol == "modbus":
        raise InputError(f"{where}: a {address.options.type} needs two registers, and {number} is the last.")
    return address, checked


def _usual_options(table: str, quantity: str) -> dict[str, str]:
    if table == "coil":
        return {"control": "latch" if quantity == "command" else "pulse"}
    return {"type": "int16"} if table == "ao" else {}


def _keys_for(address: Address, is_output: bool) -> set[str]:
    keys = {"poll_s", "timeout_s", "sim_speed", "sim_at"}
    if address.rtu.protocol == "dnp3":
        keys |= {"master", "integrity_s", "select_s", "device_trouble", "local_control"}
        keys |= {"tls_name"} if address.rtu.scheme == "dnp3s" else set()
        of_outputs = {"control", "pulse_ms"} if address.table == "bo" else {"type"}
        is_unsigned = address.table == "ao" and address.options.type.startswith("u")
        return keys | {"operate", *of_outputs} if is_output and not is_unsigned else keys
    if address.table in BIT_TABLES:
        return keys | {"control", "pulse_ms"} if is_output and address.options.control != "trip_close" else keys
    keys |= {"type", "bytes"}
    if address.registers == 2:
        return keys | {"words"} | ({"function"} if is_output and address.options.function == "16" else set())
    return keys | {"function" if is_output else "bit"}


def _parts(text: str) -> tuple[Rtu, str, int]:
    protocol = "modbus" if text.lower().startswith("m") else "dnp3"
    malformed = ValueError(f"is not of the form {_FORMS[protocol]}.")
    try:
        url = urlsplit(text.lower())
        port, (unit, table, number) = url.port, url.path.strip("/").split("/")
    except ValueError:
        raise malformed from None
    if url.query:
        raise ValueError("has options, which belong in the column rtu_options.")
    if url.scheme not in _PORTS or not re.fullmatch(r"[\w.:%-]+", url.hostname or "") or url.username or port == 0:
        raise malformed
    if table not in _TABLES[protocol]:
        raise ValueError(f'has "{table[:20]}" in place of {", ".join(_TABLES[protocol])}.')
    for count, highest in ((unit, _HIGHEST_UNIT[protocol]), (number, _HIGHEST_INDEX)):
        if not re.fullmatch("[0-9]{1,9}", count) or int(count) > highest:
            raise ValueError(f'has "{count[:20]}" in place of a number from 0 to {highest}.')
    return Rtu(url.scheme, url.hostname or "", port or _PORTS[url.scheme], int(unit)), table, int(number)


def _pairs(options: str, where: str) -> dict[str, str]:
    pairs = [(key.lower(), value.lower().replace(",", ".")) for key, value in _OPTION.findall(options)]
    if _OPTION.sub("", options) or len(dict(pairs)) < len(pairs):
        raise InputError(f'{where}: rtu_options: "{options[:80]}" is no list such as "type=float32 poll_s=2".')
    return dict(pairs)
