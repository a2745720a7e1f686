"""The tables that a model refers to, in the one form that the engine reads correctly."""

import logging
import math
import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from gridmend.files import read_text
from gridmend.grid.opendss.script.syntax import parameters

_PLAIN_ROW = re.compile(r"\s*([\w.-]+)[\s,]+([\w.+-]+)[\s,]+([\w.+-]+)\s*")

log = logging.getLogger(__name__)


def table(path: Path) -> bytes:
    return "".join(f"{row}\n" for _, row in _rows(path)).encode()


def coordinates(path: Path) -> bytes:
    """Only the rows with a bus and two numbers. Coordinates are for drawing, so a bad one stops nothing."""
    kept, skipped = [], []
    for number, row in _rows(path):
        plain = _PLAIN_ROW.fullmatch(row)  # which nearly all are, and it is quicker than the engine's whole syntax
        cells = plain.groups() if plain else [cell.value for cell in islice(parameters(row), 3)]
        if len(cells) == 3 and all(map(_is_number, cells[1:])):
            kept.append(f"{row}\n")
        elif cells:
            skipped.append(number)
    if skipped:
        log.info("%s: line %d and %d more: skipped, for want of two numbers", path, skipped[0], len(skipped) - 1)
    return "".join(kept).encode()


def _rows(path: Path) -> Iterator[tuple[int, str]]:
    """A spreadsheet that parts its cells with semicolons writes decimal commas."""
    for number, row in enumerate(read_text(path).split("\n"), start=1):
        if row.strip(" \t,;"):
            yield number, row.replace(",", ".").replace(";", ",") if ";" in row.partition("!")[0] else row


def _is_number(text: str) -> bool:
    try:
        return text.isascii() and "_" not in text and math.isfinite(float(text))
    except ValueError:
        return False
