"""The buses and nodes of a solved OpenDSS engine, and going through its elements."""

from collections import Counter
from collections.abc import Iterable

import numpy as np

from gridmend.grid.case import Case
from gridmend.grid.opendss.engine import Engine


class ElementReader:
    """Each method reads the engine's active element, which `each` selects."""

    def __init__(self, engine: Engine, case: Case) -> None:
        self.engine, self.case, self.element = engine, case, engine.CktElement
        self.names: list[str] = engine.Circuit.AllElementNames()
        self.buses: tuple[str, ...] = tuple(engine.Circuit.AllBusNames())
        self.nodes: tuple[str, ...] = tuple(engine.Circuit.AllNodeNames())
        self.bus_index = {name: index for index, name in enumerate(self.buses)}
        self.node_index = {name: index for index, name in enumerate(self.nodes)}
        self._by_number = [-1, *(self.node_index[name.lower()] for name in engine.Circuit.YNodeOrder())]
        self._bus_of = [self.bus_index[name.rpartition(".")[0]] for name in self.nodes]
        self.node_bus = np.array(self._bus_of, dtype=np.intp)
        self.is_phase = [name[-2:] in (".1", ".2", ".3") for name in self.nodes]
        self.bus_kv, self.bus_xy = np.zeros(len(self.buses)), np.full((len(self.buses), 2), np.nan)
        for index in range(len(self.buses)):
            engine.Circuit.SetActiveBusi(index)
            self.bus_kv[index] = engine.Bus.kVBase()
            if engine.Bus.Coorddefined():
                self.bus_xy[index] = engine.Bus.X(), engine.Bus.Y()

    def each(self, *classes: str) -> Iterable[str]:
        prefixes = tuple(f"{name}." for name in classes)
        # The engine's search by name slows down as a model grows, so the large classes go by index.
        by_index = {"Line": self.engine.Lines, "Load": self.engine.Loads, "Transformer": self.engine.Transformers}
        seen = Counter[str]()
        for name in self.names:
            if name.startswith(prefixes):
                kind = name.partition(".")[0]
                seen[kind] += 1
                by_index[kind].Idx(seen[kind]) if kind in by_index else self.engine.Circuit.SetActiveElement(name)
                if self.element.Enabled():
                    yield name

    def joins_buses(self) -> bool:
        """Tells a series reactor or capacitor from a shunt one."""
        return len({name.partition(".")[0].lower() for name in self.element.BusNames()}) > 1

    def terminals(self) -> tuple[tuple[int, ...], tuple[tuple[int, ...], ...]]:
        """The bus at each terminal, and the node of each of its wires, which is -1 for ground."""
        nodes, width = self.wire_nodes(), self.element.NumConductors()
        wires = tuple([nodes[first : first + width] for first in range(0, len(nodes), width)])
        if min(first_nodes := [terminal[0] for terminal in wires]) >= 0:
            return tuple([self._bus_of[node] for node in first_nodes]), wires
        return tuple([self.bus_index[name.partition(".")[0].lower()] for name in self.element.BusNames()]), wires

    def wire_nodes(self) -> tuple[int, ...]:
        return tuple([self._by_number[number] for number in self.element.NodeRef()])

    def renumber(self, node_index: dict[str, int]) -> None:
        """Give wires the numbers that their nodes had when the network was read."""
        self._by_number = [-1, *(node_index[name.lower()] for name in self.engine.Circuit.YNodeOrder())]

    def phases(self, wires: tuple[int, ...]) -> tuple[int, ...]:
        return tuple([node for node in wires if node >= 0 and self.is_phase[node]])

    def numbers(self, key: str) -> list[float]:
        """A property that the engine gives only as text."""
        return [float(number) for number in self.engine.Properties.Value(key).strip("[]").replace(",", " ").split()]
