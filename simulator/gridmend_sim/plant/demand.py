"""What the loads really draw, which the agent's model may have wrong."""

import numpy as np

from gridmend.grid.cold_load import cold_factor
from gridmend.grid.network import Floats, Mask, Network
from gridmend.grid.state import GridState
from gridmend_sim.scenario import Scenario, load_matches

LEAST_ERROR_FACTOR = 0.05  # a wide spread must not turn a load into a generator


class TrueDemand:
    def __init__(self, network: Network, scenario: Scenario) -> None:
        self._network = network
        count, cold = len(network.loads), scenario.cold_load
        spread = np.array([[scenario.loads.error], [cold.error], [cold.error]])
        errors = 1 + spread * np.random.default_rng([scenario.seed, 0]).standard_normal((3, count))
        size, self._height, self._slowness = np.maximum(errors, LEAST_ERROR_FACTOR)
        self._size = scenario.loads.scale * size
        self._stepped = np.ones(count)
        self._shapes = [(self._select(shape.loads), shape) for shape in scenario.shapes]
        self._curve = network.case.cold_load.model_copy(update=cold.model_dump(exclude={"error"}, exclude_none=True))

    def step_to(self, pattern: str, factor: float) -> None:
        self._stepped[self._select((pattern,))] = factor

    def scale(self, at_s: float) -> Floats:
        """Each load without cold load, as a multiple of the model's."""
        scale: Floats = self._size * self._stepped
        for loads, shape in self._shapes:
            scale[loads] *= np.interp(at_s, shape.at_s, shape.factors)
        return scale

    def cold(self, state: GridState) -> Floats:
        """Each load as a multiple of what it would draw if it had never been out: 0 while it is off."""
        decaying_s = np.maximum(0.0, state.at_s - state.changed_at_s - self._curve.delay_s) / self._slowness
        factor = cold_factor(self._curve, state.out_s, self._curve.delay_s + decaying_s)
        return np.where(state.served, 1 + (factor - 1) * self._height, 0.0)

    def _select(self, patterns: tuple[str, ...]) -> Mask:
        return np.array([load_matches(load, patterns) for load in self._network.loads], dtype=bool)
