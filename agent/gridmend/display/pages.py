"""Pages that stand alone: one file with its styles, scripts and data inside."""

import base64
import hashlib
from collections.abc import Sequence
from importlib.metadata import version
from itertools import groupby
from pathlib import Path
from typing import Any

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from gridmend.errors import InputError, some

PAGE_VERSION = 1
STATIC = Path(__file__).with_name("static")
SHARED_SCRIPTS = ("vendor/d3.min.js", "format.js", "symbols.js", "marks.js", "diagram.js", "chart.js", "paper.js")
NOTHING = "–"


def write_page(path: Path, name: str, **context: Any) -> Path:
    """Fill `templates/<name>.html`. Its policy lets the browser run `static/<name>.js` and fetch nothing."""
    script, style = _joined(*SHARED_SCRIPTS, f"{name}.js"), _joined("drawing.css", "paper.css")
    policy = f"default-src 'none'; base-uri 'none'; script-src {_digest(script)}; style-src {_digest(style)}"
    templates = Environment(
        loader=FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters |= {"number": number, "percent": percent, "span": span, "customers": customers, "some": some}
    templates.filters["runs"] = runs
    templates.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    page = templates.get_template(f"{name}.html").render(
        script=script, style=style, policy=policy, release=version("gridmend"), page_version=PAGE_VERSION, **context
    )
    write_file(path, page)
    return path


def write_file(path: Path, text: str) -> None:
    """Replace a file in one move, so that a failure leaves the old one whole."""
    draft = path.with_name(f".{path.name}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        draft.write_text(text, encoding="utf-8", errors="replace", newline="")
        draft.replace(path)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}.") from None


def number(value: float | None, places: int = 0) -> str:
    return NOTHING if value is None else f"{value:z,.{places}f}"


def customers(count: int | None) -> str:
    """Empty where an earlier release did not count them."""
    return "" if count is None else f"{count:,} customer{'s' * (count != 1)}"


def percent(share: float | None, places: int = 0) -> str:
    return NOTHING if share is None else f"{share:z.{places}%}"


def runs(numbers: Sequence[int]) -> str:
    """Rising numbers, as in "1 to 3, 7"."""
    groups = ([number for _, number in run] for _, run in groupby(enumerate(numbers), lambda at: at[1] - at[0]))
    return ", ".join(f"{run[0]} to {run[-1]}" if run[1:] else str(run[0]) for run in groups)


def span(seconds: float | None) -> str:
    if seconds is None:
        return NOTHING
    if 0 < seconds < 0.9995:
        return f"{seconds * 1e3:.0f} ms"
    if seconds < 59.95:
        return f"{seconds:z.1f} s".replace(".0", "")
    minutes, rest = divmod(round(seconds), 60)
    if minutes < 60:
        return f"{minutes} min {rest} s".removesuffix(" 0 s")
    return f"{minutes // 60} h {minutes % 60} min {rest} s".removesuffix(" 0 s").removesuffix(" 0 min")


def _joined(*names: str) -> str:
    return "\n".join((STATIC / name).read_text(encoding="utf-8") for name in names)


def _digest(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"
