"""The scenario file: what happens in the field, and how the field differs from the model."""

from collections.abc import Collection
from datetime import datetime, time
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Literal, Self, TypeAlias

from pydantic import Field, field_validator, model_validator

from gridmend.errors import InputError, suggest
from gridmend.files import Table, read_toml
from gridmend.grid.case import matches
from gridmend.grid.forecast.forecast import Forecast
from gridmend.grid.network import Load, Network

LATEST_S = 1e9

Seconds = Annotated[float, Field(ge=0, le=LATEST_S)]
Factor = Annotated[float, Field(ge=0, le=100)]
Spread = Annotated[float, Field(ge=0, le=1)]
Count = Annotated[int, Field(ge=1, le=100)]
EventAction: TypeAlias = Literal[
    "fault", "repair", "trip", "open", "close", "local", "remote", "load", "voltage",
    "tag", "untag", "inhibit", "uninhibit",
]  # fmt: skip
FailureKind: TypeAlias = Literal[
    "stuck", "silent", "slow", "local", "offline", "mute", "no_start",
    "missed_flag", "false_flag", "bad_flag", "no_flag", "back_feed", "no_lockout", "no_reclosing",
]  # fmt: skip


class Event(Table):
    at_s: Seconds
    action: EventAction
    device: str = Field(min_length=1)
    temporary: bool = False  # a fault that is gone once it has been interrupted
    value: Factor | None = None  # a load's multiple of normal, or a source's voltage in pu
    interruptions: Count = Field(default=1, repr=False)  # how many it takes to clear a temporary fault
    lockout: bool = Field(default=False, repr=False)  # an operator's opening shows one

    @model_validator(mode="after")
    def _keys_suit_the_action(self) -> Self:
        if (self.value is None) == (self.action in ("load", "voltage")):
            raise ValueError('"load" and "voltage" need a value, and no other action takes one')
        if self.action == "voltage" and not 0.5 <= (self.value or 0) <= 1.5:
            raise ValueError("the value of a voltage must be from 0.5 to 1.5 pu")
        if self.temporary and self.action != "fault":
            raise ValueError("only a fault can be temporary")
        if self.interruptions > 1 and not self.temporary:
            raise ValueError("only a temporary fault takes interruptions")
        if self.lockout and self.action != "open":
            raise ValueError('only "open" takes lockout')
        return self


class Failure(Table):
    device: str = Field(min_length=1)
    kind: FailureKind
    delay_s: Seconds = 15.0  # how late a slow device moves
    from_s: Seconds = 0.0
    until_s: Seconds = LATEST_S

    @model_validator(mode="after")
    def _lasts(self) -> Self:
        if self.until_s <= self.from_s:
            raise ValueError("until_s must be after from_s")
        return self


class Shape(Table):
    """A load shape: straight lines between the points, and flat before and after them."""

    loads: tuple[str, ...] = ("*",)
    at_s: tuple[Seconds, ...] = Field(min_length=1)
    factors: tuple[Factor, ...]

    @model_validator(mode="after")
    def _is_a_curve(self) -> Self:
        if len(self.at_s) != len(self.factors):
            raise ValueError(f"at_s has {len(self.at_s)} values and factors has {len(self.factors)}")
        if any(earlier >= later for earlier, later in pairwise(self.at_s)):
            raise ValueError("each time in at_s must be later than the one before")
        return self


class Loads(Table):
    scale: Factor = 1.0
    error: Spread = 0.0  # the standard deviation of each load's own, fixed error


class TrueColdLoad(Table):
    """A key that is left out has the case's value."""

    peak: float | None = Field(default=None, ge=1, le=100)
    delay_s: Seconds | None = None
    decay_s: float | None = Field(default=None, gt=0)
    full_after_s: Seconds | None = None
    error: Spread = 0.0  # the standard deviation of each load's own error in height and in decay time


class Scada(Table):
    scan_s: float = Field(default=5.0, ge=0.001, le=3600)
    delay_s: float = Field(default=0.0, ge=0, le=3600)
    noise: Spread = 0.0  # the standard deviation of a reading of power or current, as a share of it
    voltage_noise_pu: float = Field(default=0.0, ge=0, le=0.1)
    deadband: Spread = 0.005
    voltage_deadband_pu: float = Field(default=0.001, ge=0, le=0.1)
    points: Literal["all", "minimal"] = "all"
    direction: bool = Field(default=False, repr=False)  # each flag says which way the fault current went


class Devices(Table):
    travel_s: Seconds = 0.0
    start_s: Seconds = 0.0  # of a generator
    regulators: Literal["stepwise", "continuous"] = "stepwise"


class Protection(Table):
    reclose_s: tuple[Annotated[float, Field(gt=0, le=3600)], ...] = ()  # the dead time before each shot
    reclosers: tuple[str, ...] = ("*",)
    generator_overload: float | None = Field(default=None, ge=1)  # the multiple of rated kW that trips a unit
    shot_s: tuple[Annotated[float, Field(gt=0, le=60)], ...] = Field(default=(), repr=False)  # closed onto the fault
    sectionalizers: dict[str, Count] = Field(default={}, repr=False)  # patterns, and the count at which each opens

    @model_validator(mode="after")
    def _has_what_each_key_needs(self) -> Self:
        if self.shot_s and len(self.shot_s) != len(self.reclose_s):
            raise ValueError(f"reclose_s has {len(self.reclose_s)} values and shot_s has {len(self.shot_s)}")
        if self.sectionalizers and not self.shot_s:
            raise ValueError("sectionalizers count shots, so they need reclose_s and shot_s")
        return self


class OutageSystem(Table):
    locate_s: Seconds = 0.0


class Scenario(Table):
    seed: int = Field(default=0, ge=0)
    at: str | None = Field(default=None, repr=False)  # the time of day at 0 s. A saved state is matched by `repr`
    until_s: Seconds = 0.0
    events: tuple[Event, ...] = ()
    failures: tuple[Failure, ...] = ()
    loads: Loads = Loads()
    shapes: tuple[Shape, ...] = ()
    cold_load: TrueColdLoad = TrueColdLoad()
    telemetry: Scada = Scada()
    devices: Devices = Devices()
    protection: Protection = Protection()
    outage_system: OutageSystem | None = None

    @field_validator("at", mode="before")
    @classmethod
    def _as_text(cls, value: object) -> object:
        """TOML has times of its own."""
        return str(value) if isinstance(value, time | datetime) else value

    @model_validator(mode="after")
    def _has_shots_to_count(self) -> Self:
        if not self.protection.shot_s and any(event.interruptions > 1 for event in self.events):
            raise ValueError("a fault with interruptions needs protection.reclose_s and protection.shot_s")
        return self

    @property
    def beyond_repr(self) -> str:
        """The keys that `repr` leaves out so that older saved states still match it. Empty if none is given."""
        events = [
            (n, e.interruptions, e.lockout) for n, e in enumerate(self.events) if e.interruptions > 1 or e.lockout
        ]
        given = (events, self.telemetry.direction, self.protection.shot_s, self.protection.sectionalizers)
        return (self.at or "") + (repr(given) if any(given) else "")

    def checked(self, network: Network, where: str = "scenario") -> "Scenario":
        """The same with the network's spelling of each name, and the events in time order."""
        Forecast.of(network, self.at, f"{where}: at")
        events = {
            (place := f"{where}: events[{number}]"): checked_event(event, network, f"{place}.device")
            for number, event in enumerate(self.events, 1)
        }
        in_order = dict(sorted(events.items(), key=lambda item: item[1].at_s))
        _check_repairs(in_order)
        failures = tuple(
            _checked_failure(failure, network, f"{where}: failures[{number}].device")
            for number, failure in enumerate(self.failures, 1)
        )
        for number, shape in enumerate(self.shapes, 1):
            for pattern in shape.loads:
                _check_load_pattern(pattern, network, f"{where}: shapes[{number}].loads")
        if "reclosers" in self.protection.model_fields_set:
            able = (name for name in network.operable if network.switches[name].protective)
            protective = [pole for name in able for pole in network.pole_names(name)]
            for pattern in self.protection.reclosers:
                if not any(matches(name, (pattern,)) for name in protective):
                    hint = suggest(pattern, protective)
                    raise InputError(f'{where}: protection.reclosers: no switch that trips matches "{pattern}".{hint}')
        switches = [pole for name in network.operable for pole in network.pole_names(name)]
        for pattern in self.protection.sectionalizers:
            if not any(matches(name, (pattern,)) for name in switches):
                hint = suggest(pattern, switches)
                raise InputError(f'{where}: protection.sectionalizers: no switch matches "{pattern}".{hint}')
        return self.model_copy(update={"events": tuple(in_order.values()), "failures": failures})


def read_scenario(path: Path, network: Network) -> Scenario:
    return read_toml(path, Scenario).checked(network, str(path))


def load_matches(load: Load, patterns: tuple[str, ...]) -> bool:
    return matches(load.name, patterns) or matches(load.name.partition(".")[2], patterns)


def checked_event(event: Event, network: Network, where: str) -> Event:
    """The event with the network's spelling of its device, if that kind of device can have it."""
    if event.action == "load":
        _check_load_pattern(event.device.strip(), network, where)
        return event.model_copy(update={"device": event.device.strip()})
    name = network.device(event.device, where)
    faultable = name.startswith(("Line.", "Transformer."))
    switch, source, generator = name in network.switches, name in network.sources, name in network.generators
    suits, needs = {
        "fault": (faultable, "a line or a transformer"),
        "repair": (faultable or source, "a line, a transformer or a source"),
        "trip": (switch or source or generator, "a switch, a source or a generator"),
        "open": (switch or name in network.load_switches, "a switch or a load switch"),
        "close": (switch or name in network.load_switches, "a switch or a load switch"),
        "local": (name in network.commandable, "a device that takes commands"),
        "remote": (name in network.commandable, "a device that takes commands"),
        "tag": (network.is_operable(name), "a switch"),
        "untag": (network.is_operable(name), "a switch"),
        "inhibit": (network.is_operable(name) or source, "a switch or a source"),
        "uninhibit": (network.is_operable(name) or source, "a switch or a source"),
        "voltage": (source, "a source"),
    }[event.action]
    if not suits:
        raise InputError(f'{where}: "{event.action}" needs {needs}, and {name} is none.')
    return event.model_copy(update={"device": name})


def _checked_failure(failure: Failure, network: Network, where: str) -> Failure:
    name = network.device(failure.device, where)
    able: Collection[str] = network.commandable
    needs = "a device that takes commands"
    if failure.kind.endswith("_flag") or failure.kind in ("back_feed", "no_lockout", "no_reclosing"):
        able, needs = network.operable, "a switch"
    elif failure.kind == "no_start":
        able, needs = network.generators, "a generator"
    if name not in able:
        raise InputError(f'{where}: "{failure.kind}" needs {needs}, and {name} is none.')
    return failure.model_copy(update={"device": name})


def _check_repairs(events: dict[str, Event]) -> None:
    broken: set[str] = set()
    for where, event in events.items():
        if event.action == "fault" or (event.action == "trip" and event.device.startswith("Vsource.")):
            broken.add(event.device)
        elif event.action == "repair":
            if event.device not in broken:
                raise InputError(f"{where}: {event.device} has no fault to repair at {event.at_s:g} s.")
            broken.remove(event.device)


def _check_load_pattern(pattern: str, network: Network, where: str) -> None:
    if not any(load_matches(load, (pattern,)) for load in network.loads):
        hint = suggest(pattern, (load.name for load in network.loads))
        raise InputError(f'{where}: no load matches "{pattern}".{hint}')
