"""The case file: an OpenDSS model plus what OpenDSS does not know."""

import fnmatch
import re
from functools import lru_cache
from pathlib import Path
from typing import Any, Literal, Self
from zoneinfo import ZoneInfo, available_timezones

from pydantic import Field, PositiveFloat, PrivateAttr, field_validator, model_validator

from gridmend.errors import suggest
from gridmend.files import Table, read_text, read_toml, resolve

MOST_GROUPS = 16
_OPENDSS_COMMAND = re.compile(r"^[^\S\n]*(new|redirect|compile)[^\S\n]+[^\s=]", re.IGNORECASE | re.MULTILINE)


class Feeder(Table):
    model: str = Field(min_length=1)


class Limits(Table):
    v_min: float = Field(0.95, gt=0, lt=2)
    v_max: float = Field(1.05, gt=0, le=2)
    min_kv: float | None = Field(None, ge=0)  # by default 1, or lower: see grid.limits.ratings
    loading: float = Field(1.0, gt=0)
    cold_loading: float | None = Field(None, gt=0)  # the short-time rating. By default, `loading`
    ratings: dict[str, PositiveFloat] = Field(default_factory=dict)
    ignore: tuple[str, ...] = ()

    @model_validator(mode="after")
    def _band_is_open(self) -> Self:
        if self.v_min >= self.v_max:
            raise ValueError("v_min must be below v_max")
        if self.while_cold < self.loading:
            raise ValueError(f"cold_loading must be at least loading, which is {self.loading:g}")
        return self

    @property
    def while_cold(self) -> float:
        """The share of its rating that a branch may carry while cold load lasts."""
        return self.cold_loading or self.loading


class Switches(Table):
    include: tuple[str, ...] = ()
    open: tuple[str, ...] = ()
    both_ends: tuple[str, ...] = ()
    locked: tuple[str, ...] = ()
    operate_s: float = Field(5.0, ge=0)
    transfer: Literal["open", "closed", "none"] = "open"
    transfer_s: float = Field(30.0, ge=0)


class RelaySettings(Table):
    """Each list has an entry for each setting group, the normal one first. One value stands for all groups."""

    device: str = Field(min_length=1)
    phase_a: tuple[PositiveFloat, ...] = Field(min_length=1, max_length=MOST_GROUPS)
    ground_a: tuple[PositiveFloat, ...] = Field((), max_length=MOST_GROUPS)
    direction: tuple[Literal["both", "forward", "reverse"], ...] = Field(
        ("both",), min_length=1, max_length=MOST_GROUPS
    )

    @field_validator("phase_a", "ground_a", "direction", mode="before")
    @classmethod
    def _as_a_list(cls, value: Any) -> Any:
        entries = value if isinstance(value, list | tuple) else [value]
        return [entry.strip().lower() if isinstance(entry, str) else entry for entry in entries]

    @model_validator(mode="after")
    def _groups_line_up(self) -> Self:
        for key in ("phase_a", "ground_a", "direction"):
            if 1 < (count := len(getattr(self, key))) < self.groups:
                raise ValueError(f"{key} has {count} setting groups, and another key has {self.groups}")
        return self

    @property
    def groups(self) -> int:
        return max(len(self.phase_a), len(self.ground_a), len(self.direction))


class ProtectionRules(Table):
    devices: tuple[str, ...] = ("*",)
    relays: tuple[RelaySettings, ...] = ()
    load_margin: float = Field(1.1, ge=1, le=10)
    reach: float = Field(1.5, ge=1, le=100)
    fault_ohms: float = Field(0.0, ge=0, le=1e4)


class ForecastRules(Table):
    hours: float = Field(0.0, ge=0, le=168)
    history: str | None = Field(None, min_length=1)  # a CSV of load by feeder
    columns: dict[str, str] = Field(default_factory=dict)  # for each feeder head, its name in that file
    time_zone: str | None = None  # by default, the computer's

    @field_validator("time_zone")
    @classmethod
    def _is_a_zone(cls, name: str | None) -> str | None:
        if name is None:
            return None
        zones = {zone.lower(): zone for zone in available_timezones()}
        if name.strip().lower() not in zones:
            raise ValueError(
                f'"{name[:80]}" is no time zone.' + (suggest(name, zones.values()) or " One is Europe/Oslo")
            )
        return zones[name.strip().lower()]

    @property
    def zone(self) -> ZoneInfo | None:
        return ZoneInfo(self.time_zone) if self.time_zone else None


class LoadRules(Table):
    switchable: tuple[str, ...] = ()
    priority: dict[str, float] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _weights_are_not_negative(self) -> Self:
        for pattern, weight in self.priority.items():
            if weight < 0:
                raise ValueError(f'the priority of "{pattern}" must not be negative')
        return self


class ColdLoad(Table):
    peak: float = Field(2.0, ge=1)
    delay_s: float = Field(300.0, ge=0)
    decay_s: float = Field(600.0, gt=0)
    full_after_s: float = Field(1800.0, ge=0)


class Der(Table):
    reconnect_s: float = Field(300.0, ge=0)


class GridFormer(Table):
    name: str = Field(min_length=1)
    bus: str = Field(min_length=1)
    kw: float = Field(gt=0)
    kvar: float = Field(ge=0)
    v_pu: float = Field(1.0, gt=0.5, lt=1.5)
    fault_a: PositiveFloat | None = None  # that it sustains into a bolted fault at its bus


class Planning(Table):
    """What the planner trades against restored load, and how long it may search."""

    operation_kw: float = Field(0.0, ge=0)  # the load that one more operation must restore
    blink_price: float = Field(0.0, ge=0)  # the restored kW that one blinked kW costs
    margin: float = Field(0.0, ge=0, le=5)  # plan as if each pickup drew this much more: 0.25 is 25%
    gap: float = Field(0.005, ge=0, lt=1)  # stop this near the best possible load; 0 searches exhaustively
    effort: float = Field(1.0, gt=0)  # scales the counted work that ends a search, the same on any machine
    deadline_s: float = Field(30.0, gt=0)
    horizon_s: float = Field(14400.0, ge=0)  # the longest that a plan waits for cold load to decay


class Case(Table):
    feeder: Feeder
    limits: Limits = Limits()
    switches: Switches = Switches()
    protection: ProtectionRules = ProtectionRules()
    forecast: ForecastRules = ForecastRules()
    loads: LoadRules = LoadRules()
    cold_load: ColdLoad = ColdLoad()
    der: Der = Der()
    generators: tuple[GridFormer, ...] = ()
    planning: Planning = Planning()
    _path: Path = PrivateAttr(Path("case.toml"))

    @property
    def path(self) -> Path:
        return self._path

    @property
    def model_path(self) -> Path:
        return resolve(self._path.parent, self.feeder.model)


def read_case(path: Path) -> Case:
    """Read a case file. An OpenDSS master file stands for a case with every default."""
    case = Case(feeder=Feeder(model=path.name)) if is_model(path) else read_toml(path, Case)
    case._path = path
    return case


def is_model(path: Path) -> bool:
    """Whether a file is an OpenDSS script. Unless its extension tells, it is one if a line starts with a command."""
    if path.suffix.lower() in (".dss", ".toml"):
        return path.suffix.lower() == ".dss"
    return bool(_OPENDSS_COMMAND.search(read_text(path)))


def matches(name: str, patterns: tuple[str, ...]) -> bool:
    """Whether a name fits any of the shell globs, whatever the letter case."""
    names, globs = _compile(patterns)
    return name.lower() in names or bool(globs and globs.match(name.lower()))


@lru_cache(maxsize=1024)
def _compile(patterns: tuple[str, ...]) -> tuple[frozenset[str], re.Pattern[str] | None]:
    """A utility's case lists devices by the thousand, so plain names go in a set."""
    globs = {pattern.lower() for pattern in patterns if set(pattern) & set("*?[")}
    names = frozenset(pattern.lower() for pattern in patterns) - globs
    return names, re.compile("|".join(map(fnmatch.translate, globs))) if globs else None
