"""Base voltages for the buses that the model leaves without a true one.

OpenDSS picks each base from a no-load power flow. A bus behind a disabled switch gets none, and a dead bus gets
whichever is listed first, so its limits would be wrong once a plan energizes it. A level that is not in the list gets
the nearest that is.
"""

import logging
import math
from collections.abc import Iterator

import networkx as nx

from gridmend.grid.opendss.engine import Engine

_LEAST_PU, _MOST_PU = 0.5, 1.9  # beyond these a base is in doubt. An ungrounded phase can stand at √3
_WHOLE_MATRIX = 2  # the engine's number for that

log = logging.getLogger(__name__)


def complete_bases(engine: Engine) -> bool:
    """Carry bases along lines, from the buses that have one and from nameplates. True if any has changed."""
    given, trusted = {}, {}
    for index, bus in enumerate(engine.Circuit.AllBusNames()):
        engine.Circuit.SetActiveBusi(index)
        given[bus] = engine.Bus.kVBase()
        if given[bus] and _LEAST_PU < max(engine.Bus.VMagAngle()[::2], default=0) / 1e3 / given[bus] < _MOST_PU:
            trusted[bus] = given[bus]
    if len(trusted) == len(given):
        return False
    lines = nx.empty_graph(given)
    for series in (engine.Lines, engine.Reactors, engine.Capacitors):
        lines.add_edges_from((_buses(engine)[0], _buses(engine)[-1]) for _ in series)
    nameplates = dict(_nameplates(engine))
    changed = []
    for level in map(sorted, nx.connected_components(lines)):
        kv = next((known[bus] for known in (trusted, nameplates) for bus in level if bus in known), None)
        for bus in level:
            if kv and bus not in trusted and not math.isclose(kv, given[bus], rel_tol=0.15):
                quoted = f"'{bus}'" if '"' in bus else f'"{bus}"'
                engine.Text.Command(f"setkvbase bus={quoted} kvln={kv}")
                changed.append(bus)
    if changed:
        log.info(
            "worked out the base voltage of bus %s and %d more, which had no true one", changed[0], len(changed) - 1
        )
        _tell_the_solver(engine)
    return bool(changed)


def _tell_the_solver(engine: Engine) -> None:
    """It judges convergence by a copy of the bases, which it takes only when it numbers its nodes."""
    engine("reprocessbuses")
    engine.YMatrix.BuildYMatrixD(_WHOLE_MATRIX, True)
    engine.YMatrix.SolutionInitialized(False)


def _buses(engine: Engine) -> list[str]:
    return [name.partition(".")[0].lower() for name in engine.CktElement.BusNames()]


def _nameplates(engine: Engine) -> Iterator[tuple[str, float]]:
    """Line-to-neutral kV at each transformer winding and source."""
    element = engine.CktElement
    for unit in engine.Transformers:
        nodes, width = element.NodeOrder(), element.NumConductors()
        for winding, bus in enumerate(_buses(engine)):
            unit.Wdg(winding + 1)
            phases = sum(1 <= node <= 3 for node in nodes[winding * width : (winding + 1) * width])
            yield bus, unit.kV() / (math.sqrt(3) if phases > 1 else 1)
    for source in engine.Vsources:
        yield _buses(engine)[0], source.BasekV() / (math.sqrt(3) if source.Phases() > 1 else 1)
