"""The `normamps` that a script gives a transformer. The engine drops it, and works one out from `normhkva`."""

import re
from collections.abc import Iterable
from contextlib import suppress

from gridmend.grid.opendss.engine import Engine
from gridmend.grid.opendss.script.syntax import Parameter


class TransformerAmps:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._given: dict[str, str | None] = {}  # as written, by the transformer's name without its class

    def note(self, target: str, given: Iterable[tuple[str, Parameter]], is_batch: bool) -> None:
        """Call this before a command on transformers is run. With no `target`, it is on the active one."""
        written = (target.partition(".")[2] or target or self._engine.ActiveClass.Name()).lower()
        names = self._matching(written.removeprefix(".")) if is_batch else [written]
        for key, parameter in given:
            if key == "normamps":
                self._given |= dict.fromkeys(names, parameter.value)
            elif key in ("normhkva", "like"):
                self._given |= dict.fromkeys(names, self._given.get(parameter.value.lower()) if key == "like" else None)

    def apply(self) -> None:
        """Once the script has ended, turn each into the `normhkva` that gives it."""
        engine = self._engine
        for name in set(engine.Transformers.AllNames()).intersection(self._given) if self._given else ():
            engine.Transformers.Name(name)
            if (amps := self._given[name]) and (default_a := engine.CktElement.NormalAmps()) > 0:
                kva_per_a = float(engine.Properties.Value("normhkva")) / default_a
                engine.Circuit.SetActiveClass("Transformer")
                engine.Text.Command(f"~ normhkva=({amps})")  # only a command can work out an expression or a variable
                engine.Text.Command(f"~ normhkva={kva_per_a * float(engine.Properties.Value('normhkva'))}")

    def _matching(self, pattern: str) -> list[str]:
        with suppress(re.error):  # the engine will object to it
            return [name for name in self._engine.Transformers.AllNames() if re.search(pattern, name)]
        return []
