"""The grid as the agent believes it to be, and its AC power flow."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from gridmend.control.memory.whole import Memory, SavedGrid
from gridmend.control.telemetry.load_estimate import LoadEstimate
from gridmend.control.telemetry.points import DevicePoints
from gridmend.grid.flow import Controls, Flow
from gridmend.grid.forecast.forecast import Forecast
from gridmend.grid.limits.operating import OperatingLimits
from gridmend.grid.limits.violation import Violation
from gridmend.grid.opendss.power_flow import PowerFlow
from gridmend.grid.state import GridState
from gridmend.grid.steps import Step
from gridmend.grid.topology import feeder_heads, newly_live


class StateEstimate:
    def __init__(self, power_flow: PowerFlow, memory: Memory) -> None:
        self.network, self.power_flow = power_flow.network, power_flow
        self.forecast: Forecast | None = None
        self.normal = GridState.normal(self.network)
        self.heads = feeder_heads(self.network)
        self.state = memory.grid.state(self.normal) if memory.grid else self.normal
        self.loads = LoadEstimate(self.network, memory.scales, memory.cold_peak)
        self._controls = power_flow.normal.controls
        self._unfollowed: tuple[GridState, Controls, bool] | None = None
        self._written = OperatingLimits.of(power_flow.normal, power_flow.fault_study)
        self._written = self._written.excusing(self.normal, power_flow.normal)
        self._limits = self._written
        self._solved: tuple[GridState, int, Flow] | None = None
        self._scaled_normal: tuple[Hashable, Flow] | None = None

    @property
    def controls(self) -> Controls:
        """As they stood after the last change."""
        self._catch_up()
        return self._controls

    @property
    def limits(self) -> OperatingLimits:
        """The case's, less strict where the normal state or a trip has exceeded them."""
        self._catch_up()
        return self._limits

    @property
    def dark_sections(self) -> frozenset[int]:
        """Those with a phase that is dead now, and live in the normal state."""
        return newly_live(self.network, self.state.supply, self.normal.supply)

    def restore(self, memory: Memory) -> None:
        """Go on from another agent's estimate."""
        self.state = memory.grid.state(self.normal) if memory.grid else self.normal
        self.loads = LoadEstimate(self.network, memory.scales, memory.cold_peak)
        self.advance(self.state.at_s)
        self._solved = self._scaled_normal = None
        self._unfollowed = (self.state, Controls({}, {}), True)

    def follow_waivers(self, memory: Memory) -> None:
        """Call this between commands. An operator's leave to exceed a limit ends with the cold load that needed it."""
        if memory.waivers and not self.state.has_cold_load:
            memory.waivers = ()

    def advance(self, now_s: float) -> None:
        self.state = replace(self.state, at_s=now_s, forecast=self.forecast)

    def apply(self, step: Step, for_good: bool) -> None:
        self.state = after(self.state, step, for_good)

    def begin_fault(self) -> None:
        self.state = self.state.new_event(fault=True)

    def begin_repair(self, at_s: float = math.inf) -> None:
        """Restored load may be moved again, but for any that came back between the repair and the word of it."""
        self.state = replace(self.state, restored=self.state.restored & (self.state.changed_at_s > at_s))

    def save(self, memory: Memory) -> None:
        memory.grid = SavedGrid.of(self.state, self.normal)
        memory.scales, memory.cold_peak = self.loads.scales, self.loads.curve.peak

    def solve(self, state: GridState, start: Controls | None = None) -> Flow:
        return self.power_flow.solve(state, self.loads.demand(state), start or self.controls)

    def uncorrected_flow(self) -> Flow:
        return self.power_flow.solve(self.state, start=self.controls)

    def flow(self) -> Flow:
        """Of the present state."""
        self._catch_up()
        if not self._solved or self._solved[0] is not self.state or self._solved[1] != self.loads.revision:
            self._solved = (self.state, self.loads.revision, self.solve(self.state))
        return self._solved[2]

    def follow_controls(self, status: Mapping[str, DevicePoints], tripped: bool) -> None:
        """After a change, take each tap and capacitor from telemetry, or else from where the model moves it.

        The power flow for that is put off until it is needed, so that it does not delay the first isolation command.
        """
        self._catch_up()
        network = self.network
        taps = {name: tap for name in network.regulators if status[name].good and (tap := status[name].tap) is not None}
        banks = {n: on for n in network.capacitors if status[n].good and (on := status[n].closed) is not None}
        self._unfollowed, self._solved = (self.state, Controls(taps, banks), tripped), None

    def _catch_up(self) -> None:
        if self._unfollowed is None:
            return
        (state, measured, tripped), self._unfollowed = self._unfollowed, None
        self._controls = _overlaid(self._controls, measured)
        flow = self.solve(state)
        self._solved = (state, self.loads.revision, flow)
        if flow.converged:
            self._controls = _overlaid(flow.controls, measured)
            if tripped:
                self._limits = self._limits.excusing(state, flow)

    def exceeded(self, limits: OperatingLimits, state: GridState, flow: Flow) -> list[Violation]:
        """The limits that a flow breaks, but for those that today's load would break in the normal state too."""
        found = limits.violations(state, flow)
        if not found or (self.loads.load_scale is None and not state.forecast):
            return found
        key = self.loads.revision, state.load_shape.tobytes(), state.der_shape.tobytes()
        if not self._scaled_normal or self._scaled_normal[0] != key:
            self._scaled_normal = key, self.solve(state.as_normal(self.normal), self.power_flow.normal.controls)
        normal = self._scaled_normal[1]
        return limits.excusing(self.normal, normal).violations(state, flow) if normal.converged else found

    def begin_event(self) -> None:
        """Forget the last event, so that the kW lost and restored are those of the new one."""
        state = self.state
        self.state = replace(state, outaged=state.outaged & ~state.served, blinked=np.zeros_like(state.blinked))
        self._catch_up()
        self._limits = self._written

    def abandon_transfer(self) -> None:
        """Load that a transfer dropped and cannot bring back is now an outage."""
        state = self.state
        self.state = replace(state, outaged=state.outaged | state.blinking, blinking=np.zeros_like(state.blinking))


def after(state: GridState, step: Step, for_good: bool) -> GridState:
    """The state that a step leaves. Load that it drops `for_good` is an outage, where otherwise it is a blink."""
    new = state.after(step)
    new = replace(new, out_s=new.out_s.clip(0))  # the times of two changes may be guesses
    if not for_good:
        return new
    dropped = state.served & ~new.served
    return replace(new, outaged=new.outaged | dropped, blinking=new.blinking & ~dropped, blinked=state.blinked)


def is_unfinished(state: GridState, steps: Sequence[Step]) -> bool:
    """Whether these steps began a transfer that still has load off, or a loop closed."""
    return bool(state.blinking.any()) or any(step.device in state.supply.loops for step in steps)


def _overlaid(controls: Controls, measured: Controls) -> Controls:
    taps, banks = {**controls.taps, **measured.taps}, {**controls.capacitors, **measured.capacitors}
    return replace(controls, taps=taps, capacitors=banks)
