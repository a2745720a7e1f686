"""How OpenDSS cuts a command into parameters, and how it completes an abbreviated name."""

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache, lru_cache
from threading import Lock
from typing import NamedTuple

from opendssdirect import DSSException

from gridmend.grid.opendss.engine import Engine, new_engine

_WORD = r"""(?:"[^"]*+"?|'[^']*+'?|\([^)]*+\)?|\[[^]]*+]?|\{[^}]*+}?|(?:[^\s,=!/]|/(?!/))++)"""
_PARAMETER = re.compile(rf"[\s,]*+(({_WORD})(?:\s*+(=)\s*+({_WORD})?)?)")
_QUOTES = {'"': '"', "'": "'", "(": ")", "[": "]", "{": "}"}
_PROBE_LOCK = Lock()


class Parameter(NamedTuple):
    name: str  # empty if it goes by position
    value: str  # without its quotes or brackets
    start: int
    end: int


def parameters(line: str, start: int = 0) -> Iterator[Parameter]:
    """The parameters up to the end of the line or its comment."""
    while found := _PARAMETER.match(line, start):
        name, value = (found[2], found[4] or "") if found[3] else ("", found[2])
        yield Parameter(_unquoted(name), _unquoted(value), *found.span(1))
        start = found.end()


class Vocabulary:
    """The commands, the options or one class's properties, in the engine's order and in lower case."""

    def __init__(self, names: Iterable[str]) -> None:
        self.names = tuple(name.lower() for name in names)
        shortened = {name[:length]: name for name in reversed(self.names) for length in range(1, len(name))}
        self._meaning = shortened | {name: name for name in self.names}

    def find(self, written: str) -> str | None:
        """The name itself, or else the first that starts so."""
        return self._meaning.get(written.lower())

    def identify(self, given: Iterable[Parameter]) -> Iterator[tuple[str, Parameter]]:
        """Each parameter with its full name. One without a name is the next after the one before it."""
        following = dict(zip(("", *self.names), self.names, strict=False))
        name = ""
        for parameter in given:
            written = parameter.name.rpartition(".")[2]
            name = (self.find(written) or written) if written else following.get(name, name)
            yield name, parameter


@lru_cache(maxsize=256)
def properties_of(kind: str) -> Vocabulary:
    """The properties of a class such as "loadshape". The engine lists them only for an object that exists."""
    with _PROBE_LOCK:
        engine = _probe()
        if kind not in (name.lower() for name in engine.Basic.Classes()):
            return Vocabulary(())
        with suppress(DSSException):  # a control complains that it controls nothing
            engine.Text.Command(f"new {kind}.probe")
        return Vocabulary(engine.Element.AllPropertyNames())


@cache
def _probe() -> Engine:
    engine = new_engine()
    engine.Text.Command("new circuit.probe")
    return engine


def _unquoted(word: str) -> str:
    return word[1:].removesuffix(_QUOTES[word[0]]) if word[:1] in _QUOTES else word
