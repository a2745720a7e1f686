"""Feeding a user's OpenDSS script to the engine, one command at a time.

The engine still interprets everything that describes the grid. This module only finds the files that a script names,
as Windows would, and holds back what would write a file, open a window or run a program.
"""

import logging
import re
from collections.abc import Callable, Iterator
from pathlib import Path, PureWindowsPath
from tempfile import TemporaryDirectory

from opendssdirect import DSSException

from gridmend.errors import InputError, suggest
from gridmend.files import MAX_NESTING, read_bytes, read_text, resolve, why_unreadable
from gridmend.grid.opendss.engine import Engine
from gridmend.grid.opendss.script import data_files
from gridmend.grid.opendss.script.sizes import COUNTS, Sizes, may_hold_a_count
from gridmend.grid.opendss.script.syntax import Parameter, Vocabulary, parameters, properties_of
from gridmend.grid.opendss.script.transformer_amps import TransformerAmps

MAX_FILES = 20_000
MAX_COMMANDS = 5_000_000
CONTROLS_HUNT = 485  # the engine's error number

log = logging.getLogger(__name__)

_CHANGE_THE_MODEL = {
    *("select", "enable", "disable", "open", "close", "remove", "clear", "var", "variable", "reconductor", "reduce"),
    *("calcvoltagebases", "setkvbase", "setloadandgenkv", "makebuslist", "reprocessbuses", "makeposseq", "obfuscate"),
    *("allocateloads", "setbusxy", "interpolate", "reset", "init", "buildy", "next", "sample", "cleanup"),
    *("updatestorage", "finishtimestep", "_initsnap", "_solvenocontrol", "_samplecontrols", "_docontrolactions"),
    *("_solvedirect", "_solvepflow"),
}
_PLAIN_FORM = {"clearall": "clear", "solveall": "solve", "estimate": "allocateloads"}
_HELD_BACK_OPTIONS = {
    *("editor", "tracecontrol", "demandinterval", "diverbose", "casename", "log", "querylog", "recorder"),
    *("overloadreport", "voltexceptionreport", "showexport", "showreports", "registryupdate", "dssvisualizationtool"),
    *("activeactor", "cpu", "parallel", "concatenatereports"),
}
_HELD_BACK_PROPERTIES = {"debugtrace", "memorymapping", "shaftmodel", "shaftdata", "dynadll", "dynadata"}
_DATA_FILES: dict[str, Callable[[Path], bytes]] = {
    "buscoords": data_files.coordinates,
    **dict.fromkeys(("file", "csvfile", "pqcsvfile"), data_files.table),
    **dict.fromkeys(("sngfile", "dblfile"), read_bytes),
}
_NUMEROUS = {"line", "load", "transformer"}
_NEW_AND_NUMEROUS = re.compile(r"new\s+((?:line|load|transformer)\.[\w.-]+)(?=\s+\w)", re.IGNORECASE)


def run_model(engine: Engine, master: Path) -> None:
    """Whatever the script says, no file is left anywhere."""
    with TemporaryDirectory(prefix="gridmend-", ignore_cleanup_errors=True) as scratch:
        engine.Basic.DataPath(scratch)
        script = Script(engine, Path(scratch))
        script.run(master)
        script.end_definitions()
    if not engine.Basic.NumCircuits():
        raise InputError(f"{master}: the model defines no circuit. Name the master file, the one with New Circuit.")
    script.transformer_amps.apply()


class Script:
    """`scratch` is the engine's working folder. Data files are copied there in the form that it can read."""

    def __init__(self, engine: Engine, scratch: Path) -> None:
        self._engine, self._scratch = engine, scratch
        executive = engine.Executive
        self._commands = Vocabulary(executive.Command(n + 1) for n in range(executive.NumCommands()))
        self._options = Vocabulary(executive.Option(n + 1) for n in range(executive.NumOptions()))
        self._folder = Path()
        self._reading: list[Path] = []
        self._copies: dict[tuple[Path, str], str] = {}
        self._created: set[tuple[str, str]] = set()
        self._new_meters: dict[str, str] = {}  # and where each is defined
        self._files_run = self._commands_run = 0
        self._where, self._is_spared = "", False
        self._sizes, self.transformer_amps = Sizes(engine), TransformerAmps(engine)

    def run(self, path: Path) -> None:
        self._files_run += 1
        if path.resolve() in self._reading:
            raise InputError(f"{self._where}: {path.name} redirects to itself, directly or through other files.")
        if len(self._reading) >= MAX_NESTING or self._files_run > MAX_FILES:
            raise InputError(f"{self._where}: the limit is {MAX_FILES} redirects, nested {MAX_NESTING} deep.")
        self._reading.append(path.resolve())
        self._folder = path.parent
        for number, line in _commands_in(read_text(path)):
            self._where = f"{path}: line {number}"
            self._commands_run += 1
            if self._commands_run > MAX_COMMANDS:
                raise InputError(f"{self._where}: the model is longer than the limit of {MAX_COMMANDS} commands.")
            try:
                if command := self._translate(line):
                    self._engine.Text.Command(command)
            except DSSException as error:
                if error.args[0] != CONTROLS_HUNT:  # the model is solved again later, with more iterations
                    cause = " ".join(str(error.args[-1]).split())[:400]
                    raise InputError(f"{self._where}: {cause}\n    {line[:200]}") from None
        self._reading.pop()

    def _translate(self, line: str) -> str:
        """What to send to the engine for this line, if anything."""
        if usual := _NEW_AND_NUMEROUS.match(line):  # nearly every line of a model, so it is spared the parsing
            line = self._edit(line, usual[1], usual.end())
            self._note_new(usual[1])
            return line
        words = parameters(line)
        first = next(words, None)
        if first is None:
            return ""
        if first.name:  # Load.shop.kw=10
            return self._edit(line, first.name.rpartition(".")[0], 0)
        command = self._commands.find(first.value)
        if command in ("more", "m", "~"):
            return self._edit(line, "", first.end)
        if command in ("new", "edit", "batchedit"):
            target = next(words, first)
            line = self._edit(line, target.value, target.end, is_batch=command == "batchedit")
            if command == "new":
                self._note_new(target.value)
            return line
        self.end_definitions()
        if command in ("set", "solve"):
            return self._rewrite(line, first.end, self._options)
        if command in ("redirect", "compile", "cd", "buscoords", "latlongcoords"):
            return self._follow(command, next(words, None))
        if command is None:
            hint = suggest(first.value, self._commands.names)
            raise InputError(f'{self._where}: OpenDSS has no command "{first.value[:80]}".{hint}')
        if command in _CHANGE_THE_MODEL:
            return line
        if command not in _PLAIN_FORM:
            log.info("%s: skipped %s", self._where, first.value)
        return _PLAIN_FORM.get(command, "")

    def _follow(self, command: str, argument: Parameter | None) -> str:
        if argument is None:
            raise InputError(f"{self._where}: {command} needs a path.")
        if command == "cd":
            self._change_folder(argument.value)
        elif command in ("redirect", "compile"):
            path, folder = self._find(argument.value, ".dss"), self._folder
            self.run(path)
            self._folder = folder if command == "redirect" else path.parent
        else:
            return f"{command} {self._copy(argument.value, 'buscoords')}"
        return ""

    def _note_new(self, target: str) -> None:
        kind = self._class_of(target)
        name = kind, target.lower().removeprefix(f"{kind}.")
        self._spare_the_search(kind in _NUMEROUS and name not in self._created)
        self._created.add(name)
        if kind == "energymeter":
            self._new_meters[name[1]] = self._where

    def end_definitions(self) -> None:
        """Call this before any other command. The engine would crash on a meter that is left at the source."""
        self._spare_the_search(False)
        for name, where in self._new_meters.items():
            self._engine.Circuit.SetActiveElement(f"EnergyMeter.{name}")
            if self._engine.Properties.Value("element").lower().startswith("vsource."):
                raise InputError(f"{where}: EnergyMeter.{name} needs an element: a line or a transformer.")
        self._new_meters.clear()

    def _spare_the_search(self, is_spared: bool) -> None:
        """The engine's search for a duplicate makes loading quadratic, so names that are known to be new skip it."""
        settings = self._engine.Settings
        if is_spared != self._is_spared and (self._is_spared or not settings.AllowDuplicates()):
            settings.AllowDuplicates(is_spared)
            self._is_spared = is_spared

    def _class_of(self, target: str) -> str:
        return str(target.partition(".")[0] if "." in target else self._engine.ActiveClass.ActiveClassName()).lower()

    def _edit(self, line: str, target: str, start: int, is_batch: bool = False) -> str:
        kind, lowered = self._class_of(target), line.lower()
        if kind == "transformer" and ("norm" in lowered or "like" in lowered):
            self.transformer_amps.note(target, properties_of(kind).identify(parameters(line, start)), is_batch)
        if kind in _NUMEROUS and "file" not in lowered and not may_hold_a_count(lowered[max(start - 1, 0) :]):
            return line
        return self._rewrite(line, start, properties_of("vsource" if kind == "circuit" else kind))

    def _rewrite(self, line: str, start: int, vocabulary: Vocabulary) -> str:
        """The line with each parameter that names a file or asks for output changed or left out."""
        parts, done = [], 0
        for name, parameter in vocabulary.identify(parameters(line, start)):
            if name in COUNTS and parameter.value:
                self._sizes.check(self._where, name, self._expand(parameter.value), "file" in line.lower())
            value = self._new_value(name, parameter)
            if value is not None:
                owner = parameter.name.rpartition(".")[0]
                if owner and not value:
                    return ""
                written = f"{owner}.{name}" if owner else name
                parts += [line[done : parameter.start], f"{written}={value}" if value else ""]
                done = parameter.end
        return "".join(parts) + line[done:]

    def _new_value(self, name: str, parameter: Parameter) -> str | None:
        """None keeps the parameter, and an empty string drops it."""
        value = parameter.value
        if name == "usermodel" and value.lower() not in ("", "none"):
            raise InputError(
                f'{self._where}: UserModel "{value}" is a program, and Gridmend runs none. Use a built-in model.'
            )
        if name == "datapath":
            self._change_folder(value)
            return ""
        saves = name == "action" and value.lower().startswith(("d", "s", "z"))  # DblSave, SngSave, Save, ZoneDump
        if saves or name in _HELD_BACK_OPTIONS or name in _HELD_BACK_PROPERTIES:
            log.info("%s: skipped %s=%s", self._where, name, value)
            return ""
        if name in _DATA_FILES:
            return self._copy(value, name)
        inner = next(parameters(value), None)  # as in mult=(file=shape.csv column=2)
        if inner and (form := inner.name.lower()) in _DATA_FILES:
            return f"[{form}={self._copy(inner.value, form)}{value[inner.end :]}]"
        return None

    def _change_folder(self, written: str) -> None:
        folder = resolve(self._folder, self._expand(written))
        if folder.is_dir():
            self._folder = folder
        else:
            log.info("%s: stayed in %s, because there is no folder %s", self._where, self._folder, written)

    def _find(self, written: str, suffix: str = "") -> Path:
        """A path from another machine, such as C:\\work\\feeder\\lines.dss, is looked for by its longest tail."""
        written = self._expand(written)
        parts = PureWindowsPath(written).parts
        tails = ["/".join(parts[n:]) for n in range(1, len(parts))] if PureWindowsPath(written).drive else []
        for name in (written, written + suffix, *tails):
            path = resolve(self._folder, name)
            if len(path.name) < 256 and path.is_file():
                if name in tails:
                    log.info("%s: read %s for %s", self._where, path, written)
                return path
        missing = resolve(self._folder, written)
        raise InputError(f"{self._where}: {written[:200]}: {why_unreadable(missing, FileNotFoundError())}")

    def _expand(self, written: str) -> str:
        """A script's variable, as in `Redirect @lines.dss`."""
        variable = re.match(r"@[^.^]+", written)
        if not variable:
            return written
        self._engine.Text.Command(f"var {variable[0]}")
        return str(self._engine.Text.Result()).strip("{}") + written[variable.end() :]

    def _copy(self, written: str, form: str) -> str:
        path = self._find(written)
        if (path, form) not in self._copies:
            self._copies[path, form] = f"data{len(self._copies)}"
            (self._scratch / self._copies[path, form]).write_bytes(_DATA_FILES[form](path))
        return self._copies[path, form]


def _commands_in(text: str) -> Iterator[tuple[int, str]]:
    """Each line that is not blank or in a block comment, with its number."""
    commented = False
    for number, line in enumerate(text.replace("\xa0", " ").split("\n"), start=1):
        line = line.strip()
        if commented or line.startswith("/*"):
            commented = "*/" not in line
        elif line:
            yield number, line
