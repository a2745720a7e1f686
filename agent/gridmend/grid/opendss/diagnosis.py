"""Why a model does not solve, in words that lead to the line to mend."""

import math
from collections.abc import Iterator
from contextlib import suppress

import networkx as nx
from opendssdirect import DSSException

from gridmend.grid.opendss.engine import Engine, resume

_SHUNTS = ("Load.", "Generator.", "PVSystem.", "Storage.")
_BRANCHES = ("Line.", "Transformer.", "AutoTrans.", "Reactor.", "Capacitor.")
_LIGHT_LOADS = (0.5, 0.1, 0.01)
_LOOKS = 4  # enough to see each hunting control move


def has_solved(engine: Engine) -> bool:
    return bool(engine.Solution.Converged()) and all(map(math.isfinite, engine.Circuit.AllBusVMag()))


def why_unsolved(engine: Engine) -> str:
    """It edits the engine, which is of no use afterwards."""
    with suppress(DSSException):
        for causes in (_stranded(engine), _wrong_kv(engine), _too_much_load(engine)):
            if cause := next(causes, None):
                return cause
    return "Look for a load that is too large, a wrong kV, or a line of zero impedance."


def hunting_controls(engine: Engine) -> frozenset[str]:
    """After a solve in which the controls never settled: the regulators and capacitors that go on moving."""
    resume(engine)
    seen = [_positions(engine)]
    with suppress(DSSException):
        for _ in range(_LOOKS):
            engine.CtrlQueue.DoAllQueue()
            seen.append(_positions(engine))
            engine.Solution.SolveNoControl()
            engine.Solution.SampleControlDevices()
        engine.CtrlQueue.DoAllQueue()
    return frozenset(name for name, first in seen[0].items() if any(later[name] != first for later in seen))


def _positions(engine: Engine) -> dict[str, object]:
    taps = {f"RegControl.{control.Name()}": control.TapNumber() for control in engine.RegControls}
    return taps | {f"Capacitor.{bank.Name()}": list(bank.States()) for bank in engine.Capacitors}


def _stranded(engine: Engine) -> Iterator[str]:
    """Elements on a bus or a phase that no branch brings from a source, whether that is open or closed."""
    graph, brought, shunts = nx.Graph(), set[str](), {}
    for name in engine.Circuit.AllElementNames():
        engine.Circuit.SetActiveElement(name)
        element = engine.CktElement
        if element.Enabled() and name.startswith((*_SHUNTS, *_BRANCHES, "Vsource.")):
            buses, width = [bus.partition(".")[0].lower() for bus in element.BusNames()], element.NumConductors()
            nodes = {f"{buses[at // width]}.{node}" for at, node in enumerate(element.NodeOrder()) if 1 <= node <= 3}
            if name.startswith(_SHUNTS):
                shunts[name] = buses[0], nodes
            elif len(set(buses)) > 1 or name.startswith("Vsource."):
                nx.add_path(graph, ["", buses[0]] if name.startswith("Vsource.") else buses, branch=name)
                brought |= nodes
    supplied = nx.node_connected_component(graph, "") if "" in graph else set()
    for name, (bus, nodes) in shunts.items():
        if bus not in graph:
            yield f"{name} is connected to nothing: no line or transformer reaches its bus, {bus}."
        elif missing := sorted(nodes - brought):
            yield f"{name} is connected to {missing[0]}, and no line or transformer brings that phase."
    for near, _, name in graph.edges(data="branch"):
        if near not in supplied:
            yield f"{name} is connected to no source, by any switch."


def _wrong_kv(engine: Engine) -> Iterator[str]:
    for load in engine.Loads:
        name, kv = load.Name(), load.kV()
        engine.Circuit.SetActiveBus(engine.CktElement.BusNames()[0])
        if (base_kv := engine.Bus.kVBase()) and not 0.5 < kv / base_kv < 3:
            yield f"Load.{name} is rated {kv:g} kV, and its bus has {base_kv:.3g} kV to neutral."


def _too_much_load(engine: Engine) -> Iterator[str]:
    multiplier = engine.Solution.LoadMult()
    for share in _LIGHT_LOADS:
        engine.Solution.LoadMult(multiplier * share)
        engine.YMatrix.SolutionInitialized(False)
        resume(engine)
        engine.Solution.SolveNoControl()
        if has_solved(engine):
            kw, name = max((load.kW(), load.Name()) for load in engine.Loads)
            yield f"It does with {share:.0%} of the load. The largest load is Load.{name}, of {kw:,.0f} kW."
