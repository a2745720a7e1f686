"""A Ward equivalent of each substation's system: all that never switches, reduced once to its ports.

A *port* is a node of something that can change: a switch, a regulator, a capacitor or a source. With the inner nodes
i eliminated, Y = Ypp − Ypi·Yii⁻¹·Yip joins the ports p, and the loads appear at them as J = Ip − Ypi·Yii⁻¹·Ii.
"""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from gridmend.grid.network import Floats, Indices, Mask, Phasors
from gridmend.grid.screening.circuit import Draws, Element

Matrix: TypeAlias = Any  # sparse

LEAK_S = 1e-9  # from every node to ground, so that no winding floats
_IMPEDANCE_PU = 0.5  # OpenDSS's: from its least voltage down to this, a load's current falls to that of an impedance


class Wiring:
    """Some elements side by side, with their wires numbered in one run."""

    def __init__(self, elements: dict[str, Element]) -> None:
        sizes = np.array([len(element.nodes) for element in elements.values()], dtype=np.intp)
        firsts = np.cumsum(sizes) - sizes
        self.first: dict[str, int] = dict(zip(elements, firsts.tolist(), strict=True))
        self.wires = {name: slice(first, first + len(elements[name].nodes)) for name, first in self.first.items()}
        self.owner: Indices = np.repeat(np.arange(len(sizes)), sizes)  # by wire
        self.node: Indices = np.array([node for one in elements.values() for node in one.nodes], dtype=np.intp)
        self.siemens = side_by_side([element.siemens for element in elements.values()])


def side_by_side(blocks: Sequence[Phasors]) -> Matrix:
    """Square blocks along a diagonal. SciPy's own function takes seconds for thousands of them."""
    sizes = np.array([len(block) for block in blocks], dtype=np.intp)
    width = np.repeat(sizes, sizes)
    starts = np.append(0, np.cumsum(width))
    columns = np.arange(starts[-1]) + np.repeat(np.repeat(np.cumsum(sizes) - sizes, sizes) - starts[:-1], width)
    values = np.concatenate([np.zeros(0, dtype=complex), *(block.ravel() for block in blocks)])
    return sparse.csr_array((values, columns, starts), shape=(len(width), len(width)))


def incidence(nodes: Indices, count: int) -> Matrix:
    """A line for each wire, with a 1 at its node. That of a grounded wire is empty."""
    wires = np.flatnonzero(nodes >= 0)
    return sparse.csr_array((np.ones(len(wires)), (wires, nodes[wires])), shape=(len(nodes), count))


def factorized(matrix: Matrix, order: str = "MMD_AT_PLUS_A") -> Any:
    """A grid is nearly a tree, so it factorizes with little fill and needs no pivoting."""
    options = {"SymmetricMode": True, "Equil": False}
    return splu(matrix, permc_spec=order, diag_pivot_thresh=0, relax=1, panel_size=1, options=options)


class Equivalent:
    """One system. Its voltages are those of its inner nodes, followed by those of its ports."""

    def __init__(self, nodes: Indices, is_port: Mask, siemens: Matrix, draws: Draws) -> None:
        """`is_port` and `siemens` are of all the nodes of the grid."""
        inner, self.ports = nodes[~is_port[nodes]], nodes[is_port[nodes]]
        self.nodes = np.concatenate([inner, self.ports])
        count, own = len(inner), siemens[self.nodes][:, self.nodes] + LEAK_S * sparse.eye_array(len(nodes))
        self._inner, self._from_ports = factorized(own[:count, :count].tocsc()), own[:count, count:].tocsr()
        self._part: Indices = connected_components(abs(own[:count, :count]), directed=False)[1]
        no_load = sparse.vstack([-self._response(), sparse.eye_array(len(self.ports))]).tocsr()
        self.no_load: Matrix = no_load  # how the voltages follow those of the ports
        self.siemens: Matrix = (own[count:] @ no_load).tocoo()

        here = np.isin(draws.node, nodes)
        self._draws = draws = Draws(*(getattr(draws, field.name)[here] for field in fields(Draws)))
        across = incidence(draws.node, len(is_port)) - incidence(draws.against, len(is_port))
        self.across = across[:, self.nodes].astype(complex).tocsr()  # from the voltages to those of the draws
        self.from_ports = (self.across @ no_load).tocsr()  # how the draws' voltages follow those of the ports
        self.to_ports = -self.from_ports.T.tocsr()  # J from the draws' amps. Y is symmetric, so it is the transpose
        self._into_inner = -self.across.T.tocsr()[:count]
        self._depends_on_volts = bool(draws.p_exponent.any() or draws.q_exponent.any())

    def amps(self, across: Phasors, output: Floats) -> Phasors:
        """Of each draw, at these voltages. `output` multiplies each shunt's power."""
        draws = self._draws
        v_pu = np.abs(across) / draws.base_v
        within = np.clip(v_pu, draws.v_min_pu, draws.v_max_pu)
        va: Phasors = draws.va / within**2  # at 1 pu, of the impedance that draws as much at this voltage
        if self._depends_on_volts:
            va = np.asarray(va.real * within**draws.p_exponent + 1j * va.imag * within**draws.q_exponent, dtype=complex)
        if len(low := np.flatnonzero((v_pu < within) & (within > _IMPEDANCE_PU))):
            sag = np.maximum(v_pu[low], _IMPEDANCE_PU)
            share = (sag - _IMPEDANCE_PU) / (within[low] - _IMPEDANCE_PU)
            va[low] = (share * within[low] * va[low] + (1 - share) * _IMPEDANCE_PU * draws.va[low]) / sag
        return np.asarray(va.conj() * (output[draws.shunt] / draws.base_v**2) * across)

    def volts(self, amps: Phasors, port_volts: Phasors) -> Phasors:
        """Vi = Yii⁻¹·(Ii − Yip·Vp), and Vp."""
        return np.concatenate([self._inner.solve(self._into_inner @ amps - self._from_ports @ port_volts), port_volts])

    def inner_ohms(self, across: Matrix) -> Phasors:
        """cᵀ·Yii⁻¹·c for each line c: the impedance between some nodes of one bus, while the ports are grounded."""
        pairs = across[:, : len(self._part)].tocoo()
        part = np.full(pairs.shape[0], -1)
        part[pairs.row] = self._part[pairs.col]
        order, ohms = np.argsort(part, kind="stable"), np.zeros(len(part), dtype=complex)
        rank = np.empty_like(order)  # as in `_response`, one solve serves the k-th of each part
        rank[order] = np.arange(len(part)) - np.searchsorted(part[order], part[order])
        is_split = np.bincount(pairs.row, self._part[pairs.col] != part[pairs.row], len(part)) > 0
        rank[is_split] = rank.max(initial=0) + 1 + np.arange(is_split.sum())  # its phases are not coupled
        for k in np.unique(rank[pairs.row]).tolist():
            own, injected = rank[pairs.row] == k, np.zeros(len(self._part), dtype=complex)
            injected[pairs.col[own]] = pairs.data[own]
            np.add.at(ohms, pairs.row[own], pairs.data[own] * self._inner.solve(injected)[pairs.col[own]])
        return ohms

    def _response(self) -> Matrix:
        """Yii⁻¹·Yip. The ports cut the inner nodes into separate parts, so one solve serves the k-th port of each."""
        part, links = self._part, self._from_ports.tocoo()
        pairs, pair = np.unique(np.stack([part[links.row], links.col]), axis=1, return_inverse=True)
        rank = np.arange(pairs.shape[1]) - np.searchsorted(pairs[0], pairs[0])
        response = sparse.csr_array(links.shape, dtype=complex)
        for k in range(rank.max(initial=-1) + 1):
            port_of, injected = np.full(part.max() + 1, -1), np.zeros(len(part), dtype=complex)
            port_of[pairs[0, rank == k]] = pairs[1, rank == k]
            injected[links.row[rank[pair] == k]] = links.data[rank[pair] == k]
            nodes = np.flatnonzero(port_of[part] >= 0)
            column = self._inner.solve(injected)[nodes], (nodes, port_of[part[nodes]])
            response += sparse.csr_array(column, shape=links.shape)
        return response
