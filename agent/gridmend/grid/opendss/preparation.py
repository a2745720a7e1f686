"""Bringing a compiled model to the one state that every user of the engine starts from."""

import math
from contextlib import suppress

import numpy as np
from opendssdirect import DSSException

from gridmend.errors import InputError, suggest
from gridmend.grid.case import Case
from gridmend.grid.limits.rotation import rotation_of
from gridmend.grid.opendss.bases import complete_bases
from gridmend.grid.opendss.devices import Switchgear, take_over_switchgear
from gridmend.grid.opendss.diagnosis import has_solved, hunting_controls, why_unsolved
from gridmend.grid.opendss.engine import Engine, new_engine, release, resume
from gridmend.grid.opendss.script.commands import CONTROLS_HUNT, run_model

FORMER_REACTANCE_PU = 0.01
_METERS = ("EnergyMeter.", "Monitor.", "Sensor.")


def prepare(case: Case) -> tuple[Engine, dict[str, Switchgear]]:
    """An engine with the model solved in its normal state, and what is on each branch that is a switch."""
    engine = new_engine()
    try:
        run_model(engine, case.model_path)
        return engine, _solve_normal_state(engine, case)
    except BaseException:
        release(engine)
        raise


def _solve_normal_state(engine: Engine, case: Case) -> dict[str, Switchgear]:
    try:
        switchgear = take_over_switchgear(engine, case)
        engine("set mode=snapshot controlmode=static maxiterations=100 maxcontroliter=200")
        _require_ratings(engine, case)
        _disable_idle_regulators(engine)
        with suppress(DSSException):  # without base voltages the engine may not know that it has converged
            engine.Solution.Solve()
        if complete_bases(engine) or not has_solved(engine):
            _solve(engine, case)
        _hold_generator_kvar(engine)
        _add_grid_formers(engine, case)
        _solve(engine, case)
        for name in engine.Circuit.AllElementNames():
            if name.startswith(_METERS):
                engine.Circuit.Disable(name)
    except DSSException as error:
        cause = error.args[-1]
        if error.args[0] == CONTROLS_HUNT:
            cause = (
                f"its controls never settle: {', '.join(sorted(hunting_controls(engine))) or 'look at their bands'}."
            )
        raise InputError(f"{case.model_path}: OpenDSS cannot solve the model: {cause}") from None
    return switchgear


def former_source(index: int) -> str:
    """The engine's name for a grid-forming unit. No name from a case file goes into an OpenDSS command."""
    return f"Vsource.gridmend_former_{index}"


def _require_ratings(engine: Engine, case: Case) -> None:
    """The engine divides by a transformer's kVA, and every voltage becomes NaN."""
    for unit in engine.Transformers:
        for winding in range(unit.NumWindings()):
            unit.Wdg(winding + 1)
            if not (unit.kVA() > 0 and unit.kV() > 0):
                rating = f"{unit.kVA():g} kVA and {unit.kV():g} kV"
                raise InputError(
                    f"{case.model_path}: Transformer.{unit.Name()}: winding {winding + 1} is rated {rating}."
                )


def _disable_idle_regulators(engine: Engine) -> None:
    """The control of a disabled transformer would act on voltages that do not exist."""
    enabled = {unit.Name() for unit in engine.Transformers}
    disabled = set(engine.Transformers.AllNames()) - enabled
    for name in [control.Name() for control in engine.RegControls if control.Transformer().lower() in disabled]:
        engine.Circuit.Disable(f"RegControl.{name}")


def _add_grid_formers(engine: Engine, case: Case) -> None:
    buses = engine.Circuit.AllBusNames()
    for index, unit in enumerate(case.generators):
        where = f'{case.path}: generators: "{unit.name}"'
        if unit.name.lower() in (other.name.lower() for other in case.generators[:index]):
            raise InputError(f"{where} is named twice.")
        if unit.bus.lower() not in buses:
            raise InputError(f'{where}: no bus is named "{unit.bus}".{suggest(unit.bus, buses)}')
        engine.Circuit.SetActiveBusi(buses.index(unit.bus.lower()))
        if not {1, 2, 3} <= set(engine.Bus.Nodes()):
            raise InputError(f'{where}: bus "{unit.bus}" does not have three phases.')
        bus, kv = engine.Bus.Name(), engine.Bus.kVBase() * math.sqrt(3)
        if not kv:
            raise InputError(f'{where}: bus "{unit.bus}" has no base voltage. Add it to Set VoltageBases.')
        ohms = FORMER_REACTANCE_PU * kv**2 / (unit.kw / 1e3)
        volts = np.array(engine.Bus.Voltages()).view(complex)[np.argsort(engine.Bus.Nodes())[:3]]
        sequence = "negative" if rotation_of(volts / (1e3 * kv)) < 0 else "positive"  # that of its bus
        engine(f"new {former_source(index)} basekv={kv} pu={unit.v_pu} r1=0 r0=0 x1={ohms} x0={ohms} enabled=no")
        engine(f"~ sequence={sequence}")
        engine.Circuit.SetActiveElement(former_source(index))
        engine.CktElement.BusNames([bus, f"{bus}.0.0.0"])


def _hold_generator_kvar(engine: Engine) -> None:
    """A voltage-regulating generator (model 3) often never converges after switching, so it keeps its kvar."""
    for name in [unit.Name() for unit in engine.Generators if unit.Model() == 3]:
        engine.Generators.Name(name)
        kvar = -engine.CktElement.TotalPowers()[1]
        engine.Generators.Model(1)
        engine.Properties.Value("kvar", str(kvar))


def _solve(engine: Engine, case: Case) -> None:
    resume(engine)
    try:
        engine.Solution.Solve()
    except DSSException as error:
        if error.args[0] == CONTROLS_HUNT:
            raise
    if not has_solved(engine):
        raise InputError(
            f"{case.model_path}: the power flow does not converge in the normal state. {why_unsolved(engine)}"
        )
