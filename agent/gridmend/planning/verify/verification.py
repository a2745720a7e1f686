"""Replaying steps in AC against the rules of a safe plan."""

from collections.abc import Iterable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from gridmend.grid.flow import Flow, Solver
from gridmend.grid.limits.operating import OperatingLimits
from gridmend.grid.limits.violation import Violation
from gridmend.grid.network import Floats
from gridmend.grid.opendss.power_flow import PowerFlow
from gridmend.grid.state import GridState
from gridmend.grid.steps import Step
from gridmend.grid.topology import head_terminals
from gridmend.planning.plan import Prediction, Situation, Verdict
from gridmend.planning.verify.rules import broken_at_rest, broken_by

SETTLED_S = 1e6


@dataclass(frozen=True, eq=False)
class OperatingPoint:
    """A state with its power flow, and what is wrong with it."""

    step: Step | None  # that led here; None at the start and once settled
    state: GridState
    demand: Floats
    flow: Flow
    operating_limits: OperatingLimits
    last_command_s: float = -np.inf
    broken: tuple[str, ...] = ()  # rules of switching
    violations: tuple[Violation, ...] = ()
    ahead: Floats | None = None  # for a time after the plan: what each load would draw then, served or not

    @property
    def ok(self) -> bool:
        return self.flow.converged and not self.broken and not self.violations

    def judged_by(self, operating_limits: OperatingLimits) -> "OperatingPoint":
        violations = operating_limits.violations(self.state, self.flow) if self.flow.converged else []
        return replace(self, operating_limits=operating_limits, violations=tuple(violations))


def expected_demand(situation: Situation, state: GridState) -> Floats:
    """The state's demand, with what the situation knows of real loads and its margin on each pickup."""
    return np.asarray(state.demand(situation.cold_load) * situation.allowance(state.restored) * state.load_shape)


class Verifier:
    def __init__(self, power_flow: PowerFlow) -> None:
        self.power_flow: Solver = power_flow
        self.network = power_flow.network
        self.normal = GridState.normal(self.network)
        self._heads = head_terminals(self.network)
        self._written = OperatingLimits.of(power_flow.normal, power_flow.fault_study)
        self._operating_limits = self._written.excusing(self.normal, power_flow.normal)
        self.as_written = replace(self._written, reach=None)  # those that depend on the load

    def using(self, power_flow: Solver) -> "Verifier":
        """The same rules, with another power flow of the same grid."""
        other = copy(self)
        other.power_flow = power_flow
        return other

    def standing_limits(self, situation: Situation) -> OperatingLimits:
        """The case's limits, less strict where the normal state already exceeds them."""
        return self.as_normal(situation, situation.state).operating_limits

    def as_normal(self, situation: Situation, state: GridState) -> OperatingPoint:
        """The normal configuration, with the load of this state's time."""
        normal, flow = state.as_normal(self.normal), self.power_flow.normal
        demand, limits = expected_demand(situation, normal), self._operating_limits
        if situation.load_scale is not None or state.forecast:
            flow = self.power_flow.solve(normal, demand, start=flow.controls)
            limits = self._written.excusing(normal, flow) if flow.converged else limits
        return OperatingPoint(None, normal, demand, flow, limits.waiving(situation.waivers, flow))

    def begin(self, situation: Situation) -> OperatingPoint:
        """The situation's own state. What it exceeds may not get worse."""
        state, normal = situation.state, self.as_normal(situation, situation.state)
        demand, operating_limits = expected_demand(situation, state), normal.operating_limits
        if (
            situation.controls is None
            and not state.groups
            and _same_circuit(state, demand, normal.state, normal.demand)
        ):
            return replace(normal, state=state)
        flow = self.power_flow.solve(state, demand, start=situation.controls or self.power_flow.normal.controls)
        return OperatingPoint(
            None,
            state,
            demand,
            flow,
            operating_limits.excusing(state, flow, slight=False) if flow.converged else operating_limits,
        )

    def replay(self, situation: Situation, point: OperatingPoint, steps: Iterable[Step]) -> Iterator[OperatingPoint]:
        """Each step in turn, with the local controls carried from one to the next."""
        for step in steps:
            before = point
            point = self._solve(situation, before, before.state.after(step), step)
            if step.is_command:
                broken = broken_by(step, before.state, point.state, situation, before.last_command_s)
                point = replace(point, last_command_s=step.at_s, broken=tuple(broken))
                point = self._judged(situation, point, before)
            elif step.action == "trip" and point.flow.converged:
                point = replace(point, operating_limits=point.operating_limits.excusing(point.state, point.flow))
            yield point

    def settle(self, situation: Situation, last: OperatingPoint) -> OperatingPoint:
        """With the load of the last step's time of day."""
        at_s, forecast = last.state.at_s, last.state.forecast
        state = replace(last.state, at_s=at_s + SETTLED_S, forecast=forecast and forecast.stopped_at(at_s))
        broken = tuple(broken_at_rest(state, situation))
        return self._judged(situation, replace(self._solve(situation, last, state, None), broken=broken), last)

    def verdict(self, points: Sequence[OperatingPoint], settled: OperatingPoint) -> Verdict:
        broken = []
        for point in (*points, settled):
            worst = {violation.kind: violation for violation in reversed(point.violations)}
            found = [*point.broken, *map(str, dict.fromkeys((*point.violations[:3], *worst.values())))]
            found += [] if point.flow.converged else [point.flow.failure]
            broken += [f"{point.step or 'settled'}: {text}" for text in found]
        return Verdict(tuple(broken), tuple(map(self._predict, points)), self._predict(settled))

    def _solve(
        self, situation: Situation, before: OperatingPoint, state: GridState, step: Step | None
    ) -> OperatingPoint:
        demand = expected_demand(situation, state)
        if _same_circuit(state, demand, before.state, before.demand):
            flow = before.flow
            if not state.held.items() <= flow.controls.taps.items():  # a dead regulator was set
                flow = replace(flow, controls=replace(flow.controls, taps={**flow.controls.taps, **state.held}))
        else:
            flow = self.power_flow.solve(state, demand, start=before.flow.controls)
        return OperatingPoint(step, state, demand, flow, before.operating_limits, before.last_command_s)

    def _judged(self, situation: Situation, point: OperatingPoint, before: OperatingPoint) -> OperatingPoint:
        """A command in a dead area leaves the power flow as it was, and so what is wrong with it.

        If the load has changed since the plan began, so has what the normal configuration would exceed.
        """
        is_as_before = point.flow is before.flow and point.state.groups == before.state.groups
        if before.step and before.step.is_command and is_as_before:
            return replace(point, violations=before.violations)
        point = point.judged_by(point.operating_limits)
        if point.violations and not _same_shapes(point.state, situation.state):
            normal = self.as_normal(situation, point.state)
            point = point.judged_by(point.operating_limits.excusing(normal.state, normal.flow)) if normal.ok else point
        return point

    def _predict(self, point: OperatingPoint) -> Prediction:
        state, flow, load_kw = point.state, point.flow, self.network.load_kw
        volts = flow.v_pu[point.operating_limits.watched(state)]
        wire = int(flow.loading.argmax()) if len(flow.loading) else None
        feeder_kw = {name: flow.terminal_kva(name, side).real for name, side in self._heads.items()}
        return Prediction(
            served_kw=round(float(load_kw[state.served].sum()), 3),
            restored_kw=round(state.restored_kw, 3),
            cold_kw=round(float((load_kw * state.load_shape) @ (state.demand() - state.served)), 3),
            v_min_pu=round(float(volts.min()), 5) if len(volts) else 0.0,
            v_max_pu=round(float(volts.max(initial=0)), 5),
            max_loading=round(float(flow.loading.max(initial=0)), 5),
            most_loaded="" if wire is None else flow.wires.branch[wire],
            feeder_kw={name: round(kw, 2) + 0.0 for name, kw in feeder_kw.items()}
            | {name: round(flow.supplied_kva.get(name, 0j).real, 2) for name in sorted(state.started)},
            restored_customers=state.restored_customers,
        )


def _same_shapes(state: GridState, other: GridState) -> bool:
    return np.array_equal(state.load_shape, other.load_shape) and np.array_equal(state.der_shape, other.der_shape)


def _same_circuit(state: GridState, demand: Floats, other: GridState, other_demand: Floats) -> bool:
    """Whether two states differ only in dead devices, so that one power flow serves both."""
    network, live = state.network, state.supply.live
    changed = [zone for name in state.closed ^ other.closed for pole in network.switches[name].poles for zone in pole]
    for name, _ in state.held.items() ^ other.held.items():
        changed += network.zones_of(network.regulators[name].nodes)
    for name, _ in state.forced.items() ^ other.forced.items():
        changed += network.zones_of(network.capacitors[name].nodes)
    return (
        not live[changed].any()
        and (state.started, state.lost) == (other.started, other.lost)
        and np.array_equal(live, other.supply.live)
        and np.array_equal(demand, other_demand)
        and np.array_equal(state.der_output, other.der_output)
    )
