"""The public Python API: load a case, plan, verify."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from datetime import datetime, time
from os import PathLike
from pathlib import Path
from typing import Any, Self, TypeAlias

from pydantic import BaseModel, ConfigDict, Field

from gridmend.errors import InputError
from gridmend.files import validate
from gridmend.grid.case import Planning
from gridmend.grid.forecast.forecast import Forecast
from gridmend.grid.network import Network
from gridmend.grid.opendss.power_flow import PowerFlow
from gridmend.grid.pole_banks import by_bank
from gridmend.grid.steps import Action, Step
from gridmend.planning.plan import Plan, Situation, Verdict, pole_by_pole
from gridmend.planning.planner import Planner

_Time: TypeAlias = str | time | datetime


class Grid:
    """A loaded case, with one OpenDSS engine. Use it in any thread, but in one at a time.

    Its memory goes back when it is closed, dropped, or left at the end of a `with` block.
    """

    def __init__(self, case: str | PathLike[str]) -> None:
        self._open: Planner | None = Planner(PowerFlow.load(Path(case)))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """The plans that it has made stay valid."""
        if self._open:
            self._open.power_flow.close()
        self._open = None

    @property
    def sections(self) -> tuple[str, ...]:
        """A line or transformer in each section that has one: fault them in turn to try every section."""
        network = self._planner.network
        inside = (section.name for section in network.sections if section.name in section.branches)
        return (*inside, *(name for name in network.switches if name in network.both_ends))

    def plan(
        self, faults: str | Iterable[str], *, outage_s: float = 0.0, at: _Time | None = None, **planning: float
    ) -> Plan:
        """The verified plan for faults at 0 s, which is the time of day `at`, such as "18:00" or "2026-07-14 18:00".

        Further keywords replace those of the case's `[planning]` table.
        """
        planner = self._planner
        options = validate("plan()", Planning, planner.network.case.planning.model_dump() | planning)
        forecast = Forecast.of(planner.network, at, "plan(): at")
        plan = planner.plan_faults(
            [faults] if isinstance(faults, str) else faults, outage_s, options, forecast=forecast
        )
        return pole_by_pole(plan, planner.network)

    def verify(self, steps: Iterable[Step | Mapping[str, Any]], *, at: _Time | None = None) -> Verdict:
        """Replay a plan or a switching log from the normal state, and list the rules that it breaks."""
        planner, network, checked = self._planner, self._planner.network, list[Step]()
        for number, step in enumerate(steps, start=1):
            checked.append(_checked(network, step.to_dict() if isinstance(step, Step) else step, f"step {number}"))
            if checked[-1].at_s < (checked[-2].at_s if number > 1 else -math.inf):
                raise InputError(f"step {number}: at_s is before that of step {number - 1}.")
        as_written = network.case.planning.model_copy(update={"margin": 0.0})
        moves = by_bank(network, checked)
        normal = replace(planner.verifier.normal, forecast=Forecast.of(network, at, "verify(): at"))
        verdict = planner.verify(Situation(normal, options=as_written), [step for step, _ in moves])
        lone = [
            f"{step.action} {names[0]}: the other poles of its bank do not move with it"
            for step, names in moves
            if step.is_command and len(names) < len(network.pole_names(step.device))
        ]
        by_step = zip(verdict.predictions, moves, strict=True)
        return Verdict(
            (*lone, *verdict.broken), tuple(flow for flow, (_, names) in by_step for _ in names), verdict.settled
        )

    @property
    def _planner(self) -> Planner:
        if self._open is None:
            raise InputError("The grid is closed. Load the case again.")
        return self._open


def load_case(path: str | PathLike[str]) -> Grid:
    """Compile a case file, or a bare OpenDSS master file with the default rules."""
    return Grid(path)


class _WrittenStep(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)  # other keys, such as a plan's predictions, are let be

    at_s: float = Field(ge=0)
    action: Action
    device: str
    value: int | None = None


def _checked(network: Network, fields: Mapping[str, Any], where: str) -> Step:
    written = validate(where, _WrittenStep, {key: fields[key] for key in _WrittenStep.model_fields if key in fields})
    device = network.device(written.device, where)
    takes = {
        "fault": (network.branches,),
        "repair": (network.branches, network.sources),
        "trip": (network.switches, network.generators, network.sources),
        "open": (network.switches, network.load_switches, network.capacitors),
        "close": (network.switches, network.load_switches, network.capacitors),
        "start": (network.generators,),
        "stop": (network.generators,),
        "set": (network.regulators, network.relays),
        "release": (network.regulators, network.capacitors, network.relays),
    }[written.action]
    if not any(device in kind for kind in takes):
        raise InputError(f'{where}: {device} has no action "{written.action}".')
    if written.action == "set" and written.value is None:
        raise InputError(f'{where}: "set" needs a tap or a setting group as its "value".')
    name = network.spelling(written.device) or device
    return Step(written.at_s, written.action, name, written.value if written.action == "set" else None)
