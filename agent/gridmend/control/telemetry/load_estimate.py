"""How large the loads really are, and how high cold load really peaks.

A Kalman filter holds the cold-load peak and one scale for each block: the loads that are switched together. Its prior
lets errors be common to the system, a feeder or a section, so a feeder head's meter alone scales its whole feeder,
and more meters tell blocks apart. What was measured before the fault is well known, so an error at a pickup is put
down to the peak.
"""

from collections import defaultdict, deque
from collections.abc import Callable, Mapping

import numpy as np

from gridmend.grid.case import ColdLoad
from gridmend.grid.flow import Flow
from gridmend.grid.network import Floats, Indices, Network
from gridmend.grid.state import GridState
from gridmend.grid.topology import feeder_heads, first_of_joined, zone_feeders

# Standard deviations before anything is measured:
SYSTEM_SPREAD, FEEDER_SPREAD, BLOCK_SPREAD, PEAK_SPREAD = 0.2, 0.1, 0.1, 0.7
DRIFT_S = 4 * 3600.0  # loads wander by that much in this time
METER_SPREAD, METER_FLOOR_KW = 0.01, 1.0
AGREEMENT = 0.012  # a model this near to every meter is left alone, so that deadbands cannot disturb a plan
CONFIRM_S = 300.0  # how often such agreement counts as evidence
JUMP = 4.0  # a residual of this many standard deviations means that the load has stepped
UNHEARD_S = 150.0  # an opening that was lost on its way has been found by a poll within this time
SCALE_RANGE = (0.1, 5.0)
MOST_LOAD_SWITCHES = 600  # past this a block is a whole section, to keep the matrices small
_ROUNDS = 3  # losses and voltage make the flow nonlinear in the load


class LoadEstimate:
    def __init__(self, network: Network, scales: list[float] | None = None, peak: float | None = None) -> None:
        self._network = network
        self._block, sections = _blocks(network)
        count = len(sections)
        scales = scales if scales and len(scales) == count else [1.0] * count  # an earlier release had other blocks
        self._values = np.array([*scales, peak or network.case.cold_load.peak])
        self._unit_curve = network.case.cold_load.model_copy(update={"peak": 2.0})
        feeder = zone_feeders(network, GridState.normal(network).supply, feeder_heads(network))
        feeders = np.array([feeder.get(network.sections[section].zones[0], "") for section in sections])
        self._drift = np.zeros((count + 1, count + 1))
        self._drift[:-1, :-1] = SYSTEM_SPREAD**2 + FEEDER_SPREAD**2 * (feeders[:, None] == feeders)
        self._drift[:-1, :-1] += BLOCK_SPREAD**2 * ((sections[:, None] == sections) + np.eye(count)) / 2
        self._covariance = self._drift.copy()
        self._updated_s: float | None = None
        self._former = deque[tuple[float, Floats]]()  # what it was before each recent correction, and when that was
        self.revision = 0

    @property
    def scales(self) -> list[float]:
        return [float(scale) for scale in self._values[:-1]]

    @property
    def load_scale(self) -> Floats | None:
        """None while the model needs no correction."""
        return None if (self._values[:-1] == 1).all() else self._values[self._block]

    @property
    def curve(self) -> ColdLoad:
        return self._network.case.cold_load.model_copy(update={"peak": float(self._values[-1])})

    def demand(self, state: GridState) -> Floats:
        return np.asarray(state.demand(self.curve) * self._values[self._block] * state.load_shape)

    def rebase(self, before: Floats, after: Floats) -> None:
        """The loads' shapes have been replaced. What has been measured of their size still holds."""
        self.revision += 1
        if self._updated_s is not None:
            old_kw, new_kw = (
                np.bincount(self._block, np.abs(self._network.load_kw * shape)) for shape in (before, after)
            )
            ratio = np.divide(old_kw, new_kw, out=np.ones_like(old_kw), where=new_kw > 0)
            self._values = np.append(np.clip(self._values[:-1] * ratio, *SCALE_RANGE), self._values[-1])
            self._former.clear()

    def correct(self, state: GridState, kw: Mapping[str, float], solve: Callable[[], Flow], pickup: bool) -> bool:
        """Bring the model to the meters. `solve` gives the flow of the estimate as it then stands. True if it moved."""
        meters, slope = self._slopes(state, kw)
        if not meters or not (flow := solve()).converged:
            return False
        measured = np.array([kw[name] for name in meters])
        # A meter at zero with load behind it shows an open circuit, which no scale explains.
        usable = np.abs(measured) > METER_FLOOR_KW
        if not usable.any():
            return False

        def residual_of(flow: Flow) -> Floats:
            return np.asarray((measured - [metered_kw(flow, name) for name in meters]) * usable)

        residual, behind_kw = residual_of(flow), np.abs(slope[:, :-1] @ self._values[:-1])
        agrees = (np.abs(residual) <= AGREEMENT * behind_kw + METER_FLOOR_KW).all()
        if agrees and not pickup and self._updated_s is not None and state.at_s < self._updated_s + CONFIRM_S:
            return False
        while self._former and self._former[0][0] < state.at_s - UNHEARD_S:
            self._former.popleft()
        if self._updated_s is not None:  # before the first measurement it was only the model's
            self._former.append((state.at_s, self._values))
        slope, noise_kw = slope * usable[:, None], METER_SPREAD * behind_kw + METER_FLOOR_KW
        gain = self._gain(state.at_s, slope, noise_kw, residual, pickup)
        if agrees:
            return False
        before = self._values
        left = self._move(gain, slope, residual, solve, residual_of)
        if np.linalg.norm(left / noise_kw) > max(JUMP, float(np.linalg.norm(residual / noise_kw))):
            # It has traded scale against peak until a bound broke the trade, and is further from the meters than it
            # was. So it forgets what it has learnt of their errors, and puts the difference down to the scales.
            self._values, self._covariance = before, self._drift.copy()
            self._move(self._gain(state.at_s, slope, noise_kw, residual, False), slope, residual, solve, residual_of)
        return True

    def _move(
        self,
        gain: Floats,
        slope: Floats,
        residual: Floats,
        solve: Callable[[], Flow],
        residual_of: Callable[[Flow], Floats],
    ) -> Floats:
        """Apply the gain. Returns the residual that is left."""
        before, highest_peak = self._values, 2 * self._network.case.cold_load.peak + 1
        for _ in range(_ROUNDS):
            values = before + gain @ (residual + slope @ (self._values - before))
            self._values = np.append(np.clip(values[:-1], *SCALE_RANGE), np.clip(values[-1], 1, highest_peak))
            self.revision += 1
            if not (flow := solve()).converged:
                break
            residual = residual_of(flow)
        return residual

    def undo_recent_falls(self, now_s: float) -> None:
        """Load has gone off, perhaps some time ago. The meters showed that first, and it passed for smaller loads."""
        highest = np.max(
            [self._values, *(values for at_s, values in self._former if at_s >= now_s - UNHEARD_S)], axis=0
        )
        if (highest > self._values).any():
            self._values, self._covariance = highest, self._covariance + self._drift
            self.revision += 1

    def _gain(self, now_s: float, slope: Floats, noise_kw: Floats, residual: Floats, pickup: bool) -> Floats:
        """K = P·Aᵀ·(A·P·Aᵀ + R)⁻¹, and P becomes (I − K·A)·P."""
        elapsed_s, self._updated_s = now_s - (now_s if self._updated_s is None else self._updated_s), now_s
        covariance = self._covariance + self._drift * min(1.0, elapsed_s / DRIFT_S)
        if pickup:  # each pickup has a peak of its own
            covariance[-1, :] = covariance[:, -1] = 0
            covariance[-1, -1] = PEAK_SPREAD**2
        if (residual**2 > JUMP**2 * (((slope @ covariance) * slope).sum(axis=1) + noise_kw**2)).any():
            covariance = covariance + np.diag(self._drift.diagonal())
        shared = slope @ covariance
        gain = np.linalg.solve(shared @ slope.T + np.diag(noise_kw**2), shared).T
        covariance = covariance - gain @ shared
        self._covariance = (covariance + covariance.T) / 2
        return np.asarray(gain)

    def _slopes(self, state: GridState, kw: Mapping[str, float]) -> tuple[list[str], Floats]:
        """The meters with load behind them, and how each one's kW moves with each scale and with the peak."""
        network, supply = self._network, state.supply
        nominal_kw = network.load_kw * network.load_multiplier * state.served * state.load_shape
        zones = network.load_zones[:, 0]
        cold_share = state.demand(self._unit_curve) - state.served
        by_zone = np.zeros((len(network.zone_section), len(self._values)))
        np.add.at(by_zone, (zones, self._block), nominal_kw * state.demand(self.curve))
        np.add.at(by_zone[:, -1], zones, nominal_kw * cold_share * self._values[self._block])
        rows: defaultdict[str, Floats] = defaultdict(lambda: np.zeros(len(self._values)))
        for zone in reversed(supply.source):  # farthest first, so each zone has gathered all that it feeds
            name, before = supply.parent.get(zone, (supply.source[zone], -1))
            if before >= 0:
                by_zone[before] += by_zone[zone]
            if name in kw and name not in supply.loops and by_zone[zone].any():
                rows[name] += _direction(network, name, before) * by_zone[zone]
        return list(rows), np.array(list(rows.values()))


def _blocks(network: Network) -> tuple[Indices, Indices]:
    """The block of each load, and the section of each block. A fused lateral is switched with its main line."""
    apart = len(network.load_switches) <= MOST_LOAD_SWITCHES
    sections = first_of_joined(network, network.fuses)[network.load_section].tolist()
    keys = [(section, apart and load.switch) for section, load in zip(sections, network.loads, strict=True)]
    numbers = {key: number for number, key in enumerate(dict.fromkeys(keys))}
    return np.array([numbers[key] for key in keys], dtype=np.intp), np.array([key[0] for key in numbers], dtype=np.intp)


def metered_kw(flow: Flow, device: str) -> float:
    """What a meter on a switch, source or generator would read."""
    if device in flow.network.switches:
        return flow.terminal_kva(device).real
    return flow.supplied_kva.get(device, 0j).real


def _direction(network: Network, switch: str, source_side: int) -> int:
    return 1 if source_side < 0 or any(near == source_side for near, _ in network.switches[switch].poles) else -1
