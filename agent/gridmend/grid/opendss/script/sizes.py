"""The counts in a script that the engine would take on trust, and crash or hang on."""

import re

from gridmend.errors import InputError
from gridmend.grid.opendss.engine import Engine

MOST_POINTS = 5_000_000  # in one shape or curve: a year in steps of 10 s has 3.2 million
MOST_POINTS_IN_ALL = 50_000_000  # of those that no data file backs
_A_YEAR_OF_MINUTES = 527_040

_RANGES = {
    **dict.fromkeys(("phases", "nphases", "nconds", "cond", "windings"), (1, 64)),
    **dict.fromkeys(("numharm", "seasons", "nvariables", "k"), (0, 10_000)),
    **dict.fromkeys(("numsteps", "shots"), (1, 10_000)),
    **dict.fromkeys(("avgwindowlen", "dynreacavgwindowlen", "number"), (0, 1_000_000)),
    **dict.fromkeys(("maxiterations", "miniterations", "maxcontroliter", "numallociterations"), (0, 100_000)),
    "npts": (0, MOST_POINTS),
}
COUNTS = frozenset(_RANGES)
_LARGE_COUNT = re.compile(r"[\s,.~](?:p|ph\w*|w|wi\w*|s|se\w*)\s*=\s*(?![1-9](?![^\s,]))")
_NAMED_VALUE = re.compile(r"=\s*(?:\[[^]]*]|\([^)]*\)|[^\s,\[(]+)")
_NUMBER_BY_POSITION = re.compile(r"[\s,][-+(\[{\"'@\d]")


def may_hold_a_count(text: str) -> bool:
    """Lines, loads and transformers come by the thousand, so one is taken apart only if it may hold a count over 9."""
    return bool(_LARGE_COUNT.search(text) or _NUMBER_BY_POSITION.search(_NAMED_VALUE.sub("=", text)))


class Sizes:
    def __init__(self, engine: Engine) -> None:
        self._parser = engine.Parser
        self._points = 0

    def check(self, where: str, name: str, value: str, has_a_file: bool) -> None:
        """`value` may be an expression, as `(24 60 *)`."""
        count, (least, most) = self._number(value), _RANGES[name]
        if not least <= count <= most:
            raise InputError(f"{where}: {name}={value[:40]} is outside the limit of {least:,} to {most:,}.")
        if name == "npts" and not (has_a_file and count <= _A_YEAR_OF_MINUTES):
            self._points += int(count)
            if self._points > MOST_POINTS_IN_ALL:
                raise InputError(f"{where}: the shapes have more than the limit of {MOST_POINTS_IN_ALL:,} points.")

    def _number(self, value: str) -> float:
        try:
            return float(value)
        except ValueError:
            self._parser.CmdString(f"({value.rstrip('smhSMH')})")  # a window's length may have a unit of time
            self._parser.NextParam()
            return float(self._parser.DblValue())
