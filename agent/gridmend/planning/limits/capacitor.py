"""What capacitors add to a row."""

import numpy as np

from gridmend.grid.flow import Flow
from gridmend.grid.network import Floats
from gridmend.grid.state import GridState
from gridmend.planning.linear.rows import BankTerm


def capacitor_outputs(flow: Flow) -> Floats:
    """Q = Q_rated · U, where U is the squared voltage. A dead bank is taken at U = 1."""
    banks = flow.network.capacitors.values()
    u_pu = np.array([np.mean(flow.v_pu[list(bank.nodes)] ** 2) for bank in banks])
    return np.asarray(np.where(u_pu > 0.5, np.minimum(u_pu, 1.2), 1.0))


def capacitor_terms(state: GridState, flow: Flow, effects: Floats, outputs: Floats) -> dict[str, BankTerm]:
    """The paper's capacitor model (9): Q = u · Q_rated · U.

    Unless a command overrides it, u is what the bank's own control made it in this power flow.
    """
    terms = {}
    for (name, bank), effect, output in zip(flow.network.capacitors.items(), effects, outputs, strict=True):
        is_local = bool(bank.controls) and name not in state.forced
        closed = flow.controls.capacitors[name] if is_local else bank.normally_closed
        terms[name] = BankTerm(float(effect * output), closed, float(output))
    return terms
