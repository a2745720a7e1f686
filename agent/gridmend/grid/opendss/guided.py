"""OpenDSS, started where the screening power flow says that it will end. Each tap change costs it a factorization."""

from gridmend.grid.flow import Controls, Flow, Solver
from gridmend.grid.network import Floats
from gridmend.grid.opendss.power_flow import PowerFlow
from gridmend.grid.state import GridState


class Guided:
    def __init__(self, opendss: PowerFlow, screen: Solver) -> None:
        self.normal, self._opendss, self._screen = opendss.normal, opendss, screen

    def solve(self, state: GridState, demand: Floats, start: Controls) -> Flow:
        """Where a capacitor only just switches, or only just does not, OpenDSS finds the way by itself."""
        foreseen = self._screen.solve(state, demand, start)
        if foreseen.converged and not foreseen.close_call:
            return self._opendss.solve(state, demand, foreseen.controls, guess=foreseen)
        return self._opendss.solve(state, demand, start)
