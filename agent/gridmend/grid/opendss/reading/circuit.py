"""Reading admittances, draws and control settings from an engine that is solved in its normal state."""

import math
from collections.abc import Iterator

import numpy as np

from gridmend.grid.flow import Flow
from gridmend.grid.limits.rotation import rotation_of
from gridmend.grid.network import Generator, Network, Phasors, Shunt, short_name
from gridmend.grid.opendss.engine import Engine
from gridmend.grid.opendss.preparation import FORMER_REACTANCE_PU
from gridmend.grid.opendss.reading.controls import ControlReader
from gridmend.grid.opendss.reading.elements import ElementReader
from gridmend.grid.opendss.reading.load_models import exponents
from gridmend.grid.screening.circuit import Circuit, Draws, Element
from gridmend.grid.screening.equivalent import side_by_side

_PASSIVE = ("Line", "Transformer", "AutoTrans", "Reactor", "Capacitor", "Fault")
_DER_RANGE_PU = (0.85, 1.15)  # about the normal voltage, in which a unit keeps its output


def read_circuit(engine: Engine, normal: Flow) -> Circuit:
    """It leaves every switch and capacitor closed in the engine, and every tap at neutral."""
    network, reader = normal.network, ElementReader(engine, normal.network.case)
    index = {name: node for node, name in enumerate(network.nodes)}
    reader.renumber(index)
    elements, source_amps = {}, {}
    for name in reader.each("Vsource"):
        elements[name] = source = _element(reader)
        volts, amps = (np.asarray(read()).view(complex) for read in (reader.element.Voltages, reader.element.Currents))
        source_amps[name] = source.siemens @ volts - amps
    for name, unit in network.generators.items():
        elements[name], source_amps[name] = _grid_former(unit, normal)
    draws = _draws(reader, normal)
    steps = _close_everything(engine, network)
    elements |= {name: _element(reader) for name in reader.each(*_PASSIVE)}
    controls = ControlReader(reader, network, elements)
    tap_changers, bank_controls = controls.tap_changers(), tuple(controls.bank_controls())
    _join_banks(elements, network)
    return Circuit(elements, source_amps, draws, steps, tap_changers, bank_controls, controls.is_complete)


def _element(reader: ElementReader) -> Element:
    nodes = reader.wire_nodes()
    return Element(nodes, np.asarray(reader.element.YPrim()).view(complex).reshape(len(nodes), -1).T)


def _grid_former(unit: Generator, normal: Flow) -> tuple[Element, Phasors]:
    volts = 1e3 * float(normal.network.bus_kv[unit.bus])
    siemens = unit.kw * 1e3 / 3 / volts**2 / (1j * FORMER_REACTANCE_PU)
    sequence = -1 if rotation_of(normal.volts_pu[list(unit.nodes)]) < 0 else 1
    emf = unit.v_pu * volts * np.exp(-2j * np.pi / 3 * sequence * np.arange(3))
    return Element(unit.nodes, siemens * np.eye(3, dtype=complex)), siemens * emf


def _close_everything(engine: Engine, network: Network) -> dict[str, int]:
    """An open element has no admittance to read. Returns each capacitor's number of steps."""
    opened = [name for name, switch in network.switches.items() if not switch.normally_closed]
    for name in (*(pole for switch in opened for pole in network.pole_names(switch)), *network.capacitors):
        engine.Circuit.SetActiveElement(name)
        engine.CktElement.Close(1, 0)
        engine.CktElement.Close(2, 0)
    steps = {}
    for name in network.capacitors:
        engine.Capacitors.Name(short_name(name))
        steps[name] = engine.Capacitors.NumSteps()
        while engine.Capacitors.AddStep():
            pass
    for name in network.regulators:
        engine.RegControls.Name(short_name(name))
        engine.RegControls.TapNumber(0)
    engine.YMatrix.BuildYMatrixD(2, False)  # 2 is the whole matrix
    return steps


def _join_banks(elements: dict[str, Element], network: Network) -> None:
    for name, poles in network.banks.items():
        parts = [elements.pop(pole.name) for pole in poles]
        nodes, wanted = sum((part.nodes for part in parts), ()), sum(network.branches[name].terminals, ())
        order = [nodes.index(node) for node in wanted]
        elements[name] = Element(wanted, side_by_side([part.siemens for part in parts]).toarray()[np.ix_(order, order)])


def _draws(reader: ElementReader, normal: Flow) -> Draws:
    network, load, rows = normal.network, reader.engine.Loads, list[tuple[float, ...]]()
    floating = set(network.neutral_shift.nodes.tolist())
    for index, _ in enumerate(reader.each("Load")):
        phases, is_delta = reader.element.NumPhases(), load.IsDelta()
        base_v = 1e3 * load.kV() / (1 if is_delta or phases == 1 else math.sqrt(3))
        law = (*exponents(reader.engine), load.Vminpu(), load.Vmaxpu())
        va = _va(network.loads[index]) / phases * (1 if load.Status() else network.load_multiplier)
        for node, against, span in _pairs(reader.wire_nodes(), phases, is_delta, floating):
            rows.append((index, node, against, va.real, va.imag, base_v * span, *law))
    volts = np.append(normal.volts_pu * 1e3 * network.bus_kv[network.node_bus], 0)
    for index, _ in enumerate(reader.each("Generator", "PVSystem", "Storage")):
        phases, is_delta = reader.element.NumPhases(), reader.engine.Properties.Value("conn").lower() == "delta"
        va = _va(network.ders[index]) / phases
        for node, against, _ in _pairs(reader.wire_nodes(), phases, is_delta, floating):
            base_v = abs(volts[node] - volts[against]) or 1.0
            rows.append((len(network.loads) + index, node, against, va.real, va.imag, base_v, 0, 0, *_DER_RANGE_PU))
    table = np.array(rows, dtype=float).reshape(-1, 10).T
    shunt, nodes, others = table[:3].astype(np.intp)
    return Draws(shunt, nodes, others, table[3] + 1j * table[4], *table[5:])


def _va(shunt: Shunt) -> complex:
    return 1e3 * complex(shunt.kw, shunt.kvar)


def _pairs(nodes: tuple[int, ...], phases: int, is_delta: bool, floating: set[int]) -> Iterator[tuple[int, int, float]]:
    """The two nodes of each phase, and its base voltage as a multiple of the model's.

    A three-phase wye in an ungrounded system has no return path, so it is taken as its equivalent delta.
    """
    as_delta = not is_delta and phases == 3 and nodes[0] in floating
    for phase in range(phases):
        if is_delta or as_delta:
            yield nodes[phase], nodes[(phase + 1) % min(len(nodes), 3)], math.sqrt(3) if as_delta else 1.0
        else:
            yield nodes[phase], nodes[phases], 1.0
