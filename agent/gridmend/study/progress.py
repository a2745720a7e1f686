"""The plans that a study has finished, kept as it goes so that it can resume."""

import hashlib
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any, Literal

from pydantic import TypeAdapter, ValidationError

from gridmend.errors import InputError
from gridmend.grid.case import ForecastRules, ProtectionRules
from gridmend.grid.forecast.shapes import Shapes
from gridmend.grid.network import Network
from gridmend.grid.opendss.power_flow import PowerFlow
from gridmend.study.trials import Trial, TrialResult


@dataclass(frozen=True)
class _Line:
    version: Literal[1]
    fingerprint: str
    outcome: TrialResult


_LINE = TypeAdapter(_Line)


def fingerprint(power_flow: PowerFlow) -> str:
    """Of all that a plan depends on. It is taken from the compiled model, so an edit in any of its files counts."""
    network = power_flow.network
    rules = _rules(network)
    branches = [(b.name, b.buses, _short(*b.rating_a, *b.z_pu.flat), b.in_service) for b in network.branches.values()]
    shunts = (*network.loads, *network.ders, *network.capacitors.values())
    powers = [(shunt.name, shunt.nodes, _short(shunt.kw, shunt.kvar)) for shunt in shunts]
    settings = [
        (r.name, r.taps, r.reverse_target_pu, _short(r.target_pu, r.compensator_pu))
        for r in network.regulators.values()
    ]
    parts: tuple[object, ...] = (
        version("gridmend"),
        rules,
        network.buses,
        branches,
        powers,
        settings,
        network.switches,
    )
    parts += (sorted(network.locked), sorted(network.fuses)) if network.fuses or network.locked_in_model else ()
    parts += (network.relays,) if network.relays else ()
    parts += (_shapes(network.shapes),) if network.shapes else ()
    return hashlib.sha256(repr((parts, power_flow.normal.v_pu.round(4).tolist())).encode()).hexdigest()[:20]


def _rules(network: Network) -> str:
    """The case. Keys that the first release lacked count only if they are set, so that its studies resume."""
    case = network.case
    limits = case.limits.model_copy(update={"min_kv": network.min_kv})
    later = {"limits": ("ratings", "ignore", "cold_loading"), "switches": ("open", "both_ends")}
    unset: dict[str, Any] = {
        table: {key for key in keys if not getattr(getattr(case, table), key)} for table, keys in later.items()
    }
    defaults = ProtectionRules()
    unset["protection"] = {
        key for key, value in case.protection if key != "devices" and value == getattr(defaults, key)
    }
    unset["generators"] = {index: {"fault_a"} for index, unit in enumerate(case.generators) if not unit.fault_a}
    unset |= {"forecast": True} if case.forecast == ForecastRules() else {}
    return case.model_copy(update={"limits": limits}).model_dump_json(exclude={"feeder": True, **unset})


def _shapes(shapes: Shapes) -> str:
    """They are read from files, and so are the same to the last digit on any machine."""
    arrays = (*(array for curve in shapes.curves for array in curve.arrays), shapes.curve)
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()


def _short(*numbers: complex) -> str:
    """Without the last digits, which may differ between the machines of a cluster."""
    return " ".join(f"{abs(number):.4g}" if abs(number) > 1e-12 else "0" for number in numbers)


def _with_its_own_kw(outcome: TrialResult) -> TrialResult:
    """Earlier releases began each reason with the model's kW, whatever the trial's load level."""
    parts = (replace(part, text=re.sub(r"^[\d,.]+ kW", f"{part.kw:,.0f} kW", part.text)) for part in outcome.unserved)
    return replace(outcome, unserved=tuple(parts))


class Progress:
    """A file with a line for each finished plan. Those of another state of the case stay in it, unused."""

    def __init__(self, path: Path, fingerprint: str) -> None:
        self.path, self.fingerprint = path, fingerprint
        self.done: dict[Trial, TrialResult] = {}
        self.outdated = 0
        self._append(b"")
        content = path.read_bytes()
        for text in content.splitlines():
            with suppress(ValidationError):  # cut short when the study was killed
                line = _LINE.validate_json(text)
                if line.fingerprint == fingerprint:
                    self.done[line.outcome.trial] = _with_its_own_kw(line.outcome)
                else:
                    self.outdated += 1
        if content and not content.endswith(b"\n"):
            self._append(b"\n")

    def add(self, outcome: TrialResult) -> None:
        """An error is reported and not kept, so that the next run tries again."""
        self.done[outcome.trial] = outcome
        if outcome.status != "error":
            self._append(_LINE.dump_json(_Line(1, self.fingerprint, outcome)) + b"\n")

    def _append(self, content: bytes) -> None:
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with self.path.open("ab") as file:
                file.write(content)
        except OSError as error:
            raise InputError(f"{self.path}: cannot be written: {error.strerror}.") from None
