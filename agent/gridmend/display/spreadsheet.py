"""CSV files that a spreadsheet opens without running anything in them."""

import csv
import io
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from gridmend.display.pages import write_file
from gridmend.errors import printable

CSV_VERSION = 1
# In much of the world a spreadsheet starts a new cell at each semicolon.
FORMULA_START = re.compile(r'(?:^|(?<=;))(?=[\s"]*[-=+@－＝＋＠])')


def write_csv(path: Path, columns: Sequence[str], rows: Iterable[Mapping[str, object]]) -> None:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow([*map(_cell, columns), "version"])
    writer.writerows([*(_cell(row.get(column)) for column in columns), CSV_VERSION] for row in rows)
    # Excel needs the byte-order mark to read anything beyond ASCII. Other readers do better without it.
    write_file(path, ("" if text.getvalue().isascii() else "\ufeff") + text.getvalue())


def _cell(value: object) -> object:
    if isinstance(value, float):
        return round(value, 4) + 0.0
    if isinstance(value, str):
        return FORMULA_START.sub("'", printable(value.replace("\n", " ")))
    return value
