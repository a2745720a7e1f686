"""The one reader of the files that users write, however their editor or spreadsheet saved them."""

import codecs
import csv
import json
import logging
import os
import re
import tomllib
from collections.abc import Callable, Iterator
from itertools import accumulate
from pathlib import Path
from typing import Any, Literal, TypeVar, get_args, get_origin

from pydantic import BaseModel, ConfigDict, ValidationError, ValidationInfo, field_validator, model_validator
from pydantic_core import ErrorDetails, PydanticCustomError

from gridmend.errors import InputError, suggest

MAX_TOML_MB = 2
MAX_TEXT_MB = 64
MAX_NESTING = 32
MAX_CSV_LINES = 2**21  # a spreadsheet may export a million blank rows
MAX_CSV_LINE_CHARS = 2**20
MAX_CSV_CELLS = 16_000_000
CODE_PAGE_VARIABLE = "GRIDMEND_CODE_PAGE"
_ERRORS_SHOWN = 8

log = logging.getLogger(__name__)

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark it starts with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WINDOWS_1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)}
_CONTROL_CHARACTER = re.compile("[\x01-\x08\x0e-\x19]")
_STRING_OR_COMMENT = re.compile(r""""(?:[^"\\\n]|\\.)*+"?|'[^'\n]*+'?|#.*|\xa0""")
_QUOTED_FILE_NAME = re.compile(r'".*\.[A-Za-z]{2,4}"')
_BACKSLASH = re.compile(r'(\\[\\"]|\\u[0-9A-Fa-f]{4})|\\')


class Table(BaseModel):
    """A table of a user's file. Keys and choices ignore letter case. Unknown keys and infinite numbers are refused."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _spell_keys(cls, table: Any) -> Any:
        if not isinstance(table, dict):
            return table
        known = {(field.alias or name).lower(): field.alias or name for name, field in cls.model_fields.items()}
        spelt = {}
        for key, value in table.items():
            name = known.get(str(key).strip().lower())
            if name is None and cls.model_config.get("extra") == "forbid":
                hint = suggest(str(key), known.values()) or f" The keys here are {', '.join(known.values())}."
                raise PydanticCustomError("key", "unknown key.{hint}", {"key": key, "hint": hint})
            if name in spelt:
                raise PydanticCustomError("key", "given twice.", {"key": key})
            spelt[name or key] = value
        return spelt

    @field_validator("*", mode="before")
    @classmethod
    def _read_as_meant(cls, value: Any, info: ValidationInfo) -> Any:
        annotation = cls.model_fields[info.field_name or ""].annotation
        leaves = list(_leaves(annotation))
        members = value.values() if isinstance(value, dict) else value if isinstance(value, list) else [value]
        if {int, float} & {*leaves} and bool not in leaves and any(isinstance(member, bool) for member in members):
            raise ValueError("must be a number, not true or false")
        if isinstance(value, str) and annotation == tuple[str, ...]:
            return (value,)
        if isinstance(value, str):
            return {leaf.lower(): leaf for leaf in leaves if isinstance(leaf, str)}.get(value.strip().lower(), value)
        return value


AnyTable = TypeVar("AnyTable", bound=BaseModel)


def resolve(folder: Path, written: str) -> Path:
    """The file that Windows would open for this path: either slash, any letter case. It may not exist."""
    exact = folder / written.strip().replace("\\", "/")
    if os.path.exists(exact):  # noqa: PTH110 - Path.exists raises on a name that is too long
        return exact
    path = Path(exact.anchor)
    for part in exact.parts[bool(exact.anchor) :]:
        try:
            alike = sorted(entry.name for entry in path.iterdir() if entry.name.casefold() == part.casefold())
        except OSError:
            alike = []
        if len(alike) > 1 and part not in alike:
            raise InputError(f'{path}: "{part}" could be {" or ".join(alike)}. Write it in the same letter case.')
        path /= alike[0] if len(alike) == 1 else part
    return path


def read_bytes(path: Path, max_mb: float = MAX_TEXT_MB) -> bytes:
    most = int(max_mb * 2**20)
    try:
        with path.open("rb") as file:
            data = file.read(most + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: {why_unreadable(path, error)}") from None
    if len(data) > most:
        raise InputError(f"{path}: the file is larger than the limit of {max_mb:g} MB.")
    return data


def read_text(path: Path, max_mb: float = MAX_TEXT_MB) -> str:
    """Unicode of any kind, or else a legacy code page, with every line end as a line feed."""
    data = read_bytes(path, max_mb)
    text = _decode(path, data)
    if text is None or ("\0" in text and _CONTROL_CHARACTER.search(text)):
        hint = " Save it from the spreadsheet as CSV." if data.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")) else ""
        raise InputError(f"{path}: this is not a text file.{hint}")
    text = text.replace("\0", "")  # an exporter pads with it, or ends a string with it
    return text.replace("\ufeff", "").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def read_toml(path: Path, schema: type[AnyTable]) -> AnyTable:
    text = _STRING_OR_COMMENT.sub(_as_meant, read_text(path, MAX_TOML_MB))
    return validate(path, schema, _parse(path, text, tomllib.loads, "TOML"))


def read_json(path: Path, schema: type[AnyTable]) -> AnyTable:
    return validate(path, schema, _parse(path, read_text(path), json.loads, "JSON"))


def read_csv(path: Path, max_rows: int = MAX_CSV_LINES, max_cells: int = MAX_CSV_CELLS) -> list[tuple[int, list[str]]]:
    """Each row that is not blank, with its line number. Commas, semicolons, tabs or bars part the cells.

    Short cells take some 30 times their size in memory, so the limits are checked as the rows are read.
    """
    text = read_text(path)
    if text.count("\n") > MAX_CSV_LINES:
        raise InputError(f"{path}: the file has more than the limit of {max_rows:,} rows.")
    if declared := re.match(r'"?sep=(.)"?[,;\t]*$', text, re.IGNORECASE | re.MULTILINE):
        delimiter, text = declared[1], text[declared.end() :]
    else:
        sample = re.sub(r'"[^"]*"', "", text[:20000])
        delimiter = max(",;\t|", key=sample.count)
    reader = csv.reader(_lines(path, text), delimiter=delimiter, skipinitialspace=True)
    rows, cell_count = list[tuple[int, list[str]]](), 0
    try:
        for row in reader:
            if not "".join(row).strip():
                continue
            if len(rows) == max_rows:
                raise InputError(f"{path}: the file has more than the limit of {max_rows:,} rows.")
            if (cell_count := cell_count + len(row)) > max_cells:
                raise InputError(f"{path}: the file has more than the limit of {max_cells:,} cells.")
            rows.append((reader.line_num, [cell.strip() for cell in row]))
    except csv.Error as error:
        raise InputError(f"{path}: line {reader.line_num}: {error}.") from None
    return rows


def _lines(path: Path, text: str) -> Iterator[str]:
    for number, line in enumerate(re.finditer(r".*\n|.+", text), 1):
        if line.end() - line.start() > MAX_CSV_LINE_CHARS:
            raise InputError(f"{path}: line {number}: it is over the limit of {MAX_CSV_LINE_CHARS:,} characters.")
        yield line[0]


def validate(where: Path | str, schema: type[AnyTable], content: Any) -> AnyTable:
    """The content as that table, or an error with one line for each key that is wrong."""
    try:
        return schema.model_validate(content)
    except ValidationError as error:
        # A list whose only entry is wrong is also reported as too short.
        faults = [fault for fault in error.errors() if fault["type"] != "too_short"] or error.errors()
        raise InputError("\n".join(f"{where}: {_describe(fault)}" for fault in faults[:_ERRORS_SHOWN])) from None


def why_unreadable(path: Path, error: Exception) -> str:
    if isinstance(error, FileNotFoundError):
        beside = [entry.name for entry in path.parent.glob("*")]
        return f"no such file.{suggest(path.name, beside)}"
    if isinstance(error, IsADirectoryError):
        return "this is a folder, not a file."
    return f"cannot be read: {getattr(error, 'strerror', None) or error}."


def _decode(path: Path, data: bytes) -> str | None:
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if not encoding and b"\0" in data[:2] and b"\0" in data[2:4]:  # UTF-16 without its mark
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeError:
        return None if encoding else _decode_legacy(path, data)


def _decode_legacy(path: Path, data: bytes) -> str:
    if code_page := os.environ.get(CODE_PAGE_VARIABLE):
        try:
            return data.decode(code_page)
        except (LookupError, UnicodeError) as error:
            raise InputError(f"{path}: not readable with {CODE_PAGE_VARIABLE}={code_page}: {error}.") from None
    log.info("%s: not UTF-8, so read as Windows-1252. %s names another code page", path, CODE_PAGE_VARIABLE)
    # Byte by byte, because a line pasted from an old file must not garble the UTF-8 around it.
    return data.decode("utf-8", "surrogateescape").translate(_WINDOWS_1252)


def _as_meant(token: re.Match[str]) -> str:
    r"""What pasting leaves: a no-break space, or a Windows path, in whose \f TOML would see a form feed."""
    if token[0] == "\xa0":
        return " "
    if not _QUOTED_FILE_NAME.fullmatch(token[0]):
        return token[0]
    return _BACKSLASH.sub(lambda escape: escape[1] or "\\\\", token[0])


def _parse(path: Path, text: str, loads: Callable[[str], Any], form: str) -> Any:
    bare = _STRING_OR_COMMENT.sub("s", text)
    depths = accumulate(1 if bracket in "[{" else -1 for bracket in re.findall(r"[][{}]", bare))
    if any(depth > MAX_NESTING for depth in depths) or re.search(rf"(?:\.[\w \t-]*+){{{MAX_NESTING}}}", bare):
        raise InputError(f"{path}: the file is nested deeper than the limit of {MAX_NESTING} levels.")
    try:
        return loads(text)
    except (ValueError, RecursionError) as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip() if place else ""
        hint = ' Use straight quotes (").' if re.search("[“”‘’]", line) else ""
        raise InputError(
            f"{path}: not valid {form}: {error}.{hint}" + (f"\n    {line[:200]}" if line else "")
        ) from None


def _leaves(annotation: Any) -> Iterator[Any]:
    """The plain types, and the values of literals, that a type is made of."""
    if get_origin(annotation) is Literal:
        yield from get_args(annotation)
    elif get_origin(annotation):
        for argument in get_args(annotation):
            yield from _leaves(argument)
    elif isinstance(annotation, type):
        yield annotation


def _describe(fault: ErrorDetails) -> str:
    """As in `generators[2].kw: must be greater than 0, not -5.` Entries count from 1."""
    context, given = fault.get("ctx", {}), fault["input"]
    place = (*fault["loc"], str(context["key"])) if fault["type"] == "key" else fault["loc"]
    key = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part[:80]}" for part in place).lstrip(".")
    match fault["type"]:
        case "key":
            cause = fault["msg"]
        case "missing":
            cause = "this key is required."
        case "value_error" | "assertion_error":
            cause = str(context["error"])
        case "model_type" | "dict_type":
            cause = "must be a table of keys and values."
        case "tuple_type" | "list_type":
            cause = (
                f"must be a list. Write [[{key}]] above each entry." if isinstance(given, dict) else "must be a list."
            )
        case _:
            cause = re.sub(r"^\w+ should|, unable to parse.*", lambda m: "" if "," in m[0] else "must", fault["msg"])
            cause += f", not {json.dumps(given)[:80]}." if isinstance(given, str | int | float) else "."
    return f"{key}: " * bool(key) + cause + "." * (not cause.endswith((".", "?")))
