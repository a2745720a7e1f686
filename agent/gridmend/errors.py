"""The error that users see, and the words that help them mend its cause."""

import difflib
from collections.abc import Iterable, Sequence


class InputError(ValueError):
    """Something that the user gave is wrong. The message names the file, the key or device, and the cause."""


class SolverError(RuntimeError):
    """The MILP solver has failed. That says nothing of how much load could be restored."""


def some(names: Sequence[str], most: int = 3) -> str:
    """The first few, and how many more there are."""
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def load_in_words(kw: float, customers: int) -> str:
    return f"{kw:,.0f} kW ({customers:,} customer{'s' * (customers != 1)})"


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence, with its leading space, that offers the nearest known name. Empty if none is near."""
    spelling = {option.lower(): option for option in known}
    nearest = [option for option in spelling if option.partition(".")[2] == name.lower()]  # its class was left out
    nearest = nearest or difflib.get_close_matches(name.lower()[:200], spelling, n=1)
    return f' Did you mean "{spelling[nearest[0]]}"?' if nearest else ""


def printable(text: str) -> str:
    """The text with control characters spelt out, so that a name from a file cannot steer a terminal."""
    return "".join(char if char.isprintable() or char == "\n" else repr(char)[1:-1] for char in text)
