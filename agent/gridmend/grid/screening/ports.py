"""The circuit between the ports of some systems: their equivalents, joined by the devices that can change."""

from collections.abc import Sequence
from itertools import accumulate, pairwise

import numpy as np
from scipy import sparse

from gridmend.grid.network import Floats, Indices, Mask, Phasors
from gridmend.grid.screening.equivalent import Equivalent, Wiring, factorized

_DEAD_S = 1e-4  # from a dead port to ground, so that a dead area has a solution


class Ports:
    """Each wire of a device has a *ratio*: 0 if the device is off, 1/tap on a tapped winding, and else 1.

    A device's admittance between two wires is then ratio · y · ratio.
    """

    def __init__(self, systems: Sequence[Equivalent], devices: Wiring, node_count: int) -> None:
        self.systems = systems
        self.nodes: Indices = np.concatenate([system.ports for system in systems])
        self._spans = list(pairwise([0, *accumulate(len(system.ports) for system in systems)]))
        count, place = len(self.nodes), np.full(node_count + 1, -1)
        place[self.nodes] = np.arange(count)
        self.wire_port: Indices = place[devices.node]  # -1 for ground, and in other systems

        links = devices.siemens.tocoo()
        here = (self.wire_port[links.row] >= 0) & (self.wire_port[links.col] >= 0) & (links.data != 0)
        self._wires, self._siemens = (links.row[here], links.col[here]), links.data[here]
        fixed = sparse.block_diag([system.siemens for system in systems], format="coo")
        rows = np.concatenate([self.wire_port[self._wires[0]], np.arange(count), fixed.row])
        columns = np.concatenate([self.wire_port[self._wires[1]], np.arange(count), fixed.col])
        self._fixed = fixed.data

        # Find the order of elimination once, and lay the matrix out in it.
        pattern = sparse.csc_array((np.where(rows == columns, count, -1.0), (rows, columns)), shape=(count, count))
        self._position = factorized(pattern).perm_c
        self._order = np.argsort(self._position)
        cells, cell = np.unique(self._position[columns] * np.int64(count) + self._position[rows], return_inverse=True)
        self._gather = sparse.csr_array((np.ones(len(cell), dtype=complex), (cell, np.arange(len(cell)))))
        starts = np.searchsorted(cells, np.arange(count + 1) * count)
        layout = (np.zeros(len(cells), dtype=complex), (cells % count).astype(np.intc), starts.astype(np.intc))
        self._matrix = sparse.csc_array(layout, shape=(count, count))

    def split(self, by_port: Phasors) -> list[Phasors]:
        """By system."""
        return [by_port[first:last] for first, last in self._spans]

    def factorize(self, ratio: Floats, dead: Mask) -> None:
        devices = self._siemens * (ratio[self._wires[0]] * ratio[self._wires[1]])
        self._matrix.data = self._gather @ np.concatenate([devices, _DEAD_S * dead, self._fixed])
        self._factors = factorized(self._matrix, order="NATURAL")

    def solve(self, amps: Phasors) -> Phasors:
        """The voltages that these injections give."""
        return np.asarray(self._factors.solve(amps[self._order])[self._position])
