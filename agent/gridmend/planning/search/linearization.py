"""Turning what an AC power flow shows into linear limits.

Each limit takes its slopes from the linear model and its constant from the AC power flow, so it is exact at that
point, losses included.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridmend.grid.limits.operating import Violation
from gridmend.grid.network import Floats, Regulator
from gridmend.planning.linear.candidate_paths import CandidatePaths
from gridmend.planning.linear.limits import BankTerm, LinearLimit, LinearLimits, TapTerm, lay_out
from gridmend.planning.problem import Problem
from gridmend.planning.verify.verification import OperatingPoint


class _Stage(NamedTuple):
    """A regulator on a path."""

    unit: Regulator
    position: int
    direction: int  # +1 if the path runs towards its regulated side
    output: int  # the node after it


class Linearization:
    """One AC power flow, to linearize about."""

    def __init__(self, problem: Problem, point: OperatingPoint, limits: LinearLimits) -> None:
        self.problem, self.limits, self.linear, self.network = problem, limits, problem.linear, problem.network
        self.state, self.flow, self.operating_limits = point.state, point.flow, problem.operating_limits
        self.paths = CandidatePaths.present(self.linear, point.state, problem.scope)
        banks = self.network.capacitors
        u_pu = np.array([np.mean(self.flow.v_pu[list(bank.nodes)] ** 2) for bank in banks.values()])
        self._output = np.where(u_pu > 0.5, np.minimum(u_pu, 1.2), 1.0)
        closed = np.array([self.flow.controls.capacitors[name] for name in banks])
        self._draw: Floats = np.concatenate([point.demand, point.state.der_online, closed * self._output], dtype=float)

    def feeder_phase(self, node: int) -> tuple[object, ...]:
        """Something that the nodes of one phase of one branch of the forest have in common. Empty if out of scope."""
        zone = int(self.network.node_zone[node])
        if zone not in self.paths.into:
            return ()
        way = [(name, before) for name, before in self.state.supply.upstream(zone)]
        marks = [pole for pole in way if pole[0] in self.problem.heads or pole[0] not in self.problem.state.closed]
        return marks[0] if marks else (way[-1][1] if way else zone,)

    def wires_to(self, node: int) -> list[int]:
        """The rated wires at both ends of each conductor between the source and a node."""
        wires, found = self.flow.wires, []
        for conductor, sign in self.paths.path_to(node)[0]:
            branch = self.network.branches[self.linear.branch[conductor]]
            for end in self.linear.ends[conductor][::sign] if branch.rating_a else ():
                found.append(wires.start[branch.name] + sum(branch.terminals, ()).index(end))
        return found

    def generator(self, name: str, kind: str, sign: int) -> LinearLimit:
        """Σφ P ≤ P_max, ±Σφ Q ≤ Q_max, or Σφ P ≥ 0."""
        unit = self.network.generators[name]
        weight = {"kw": 1, "kvar": -1j * sign, "reverse power": -1}[kind] / unit.kw
        bound = {"kw": 1, "kvar": unit.kvar / unit.kw, "reverse power": 0}[kind]
        zone = int(self.network.node_zone[unit.nodes[0]])
        weights = np.zeros(len(self.linear.branch), dtype=complex)
        limit = LinearLimit((name, weight), weights, bound, source=name, source_weight=weight, zone=zone, via=(name,))
        return self._fitted(limit, (weight * self.flow.supplied_kva.get(name, 0j)).real, bound)

    def loading(self, wire: int) -> LinearLimit:
        """One side of the polygon for P² + Q² ≤ S²: the tangent to the circle where this flow points."""
        flow, network = self.flow, self.network
        node, kva = int(flow.wires.node[wire]), flow.kva[wire]
        value, bound = float(flow.loading[wire]), float(self.operating_limits.loading[wire])
        heading = np.conj(kva) / abs(kva) if value > 0.05 and kva else np.sign(kva.real) or 1
        rating_kva = flow.wires.rating_a[wire] * network.bus_kv[network.node_bus[node]] * max(flow.v_pu[node], 0.9)
        weights = self.linear.inflow(flow.wires.branch[wire], node, kva.real > 0) * heading / rating_kva
        lossless = float(self.paths.effects(weights) @ self._draw[self.paths.slot_shunt])
        ratio = value / lossless if lossless > 0.2 * value > 0 else 1.0
        # Under 1, a parallel path shares the flow. Over 1, losses grow with its square: take their chord to the limit.
        weights *= ratio if ratio < 0.8 else 1 + min(max(ratio - 1, 0.0) * (1 + bound / max(value, 0.3)), 0.25)
        return self._fitted(
            LinearLimit((wire, round(np.angle(heading) / (np.pi / 6))), weights, 0.0, wire), value, bound
        )

    def voltage_with_regulators(self, violation: Violation) -> Iterator[LinearLimit]:
        """The violated limit, and the opposite one after each regulator on the way, which bounds a held tap."""
        sign = 1 if violation.kind == "high voltage" else -1
        yield from self.voltage(violation.index, sign)
        for stage in self._stages(violation.index):
            if self.operating_limits.banded[stage.output]:
                yield from (limit for limit in self.voltage(stage.output, -sign) if limit.taps)

    def voltage(self, node: int, sign: int) -> Iterator[LinearLimit]:
        """±U ≤ ±U_limit, counted from the source and from each regulator that holds its own output.

        A regulator on local control hides all that is upstream, until it runs out of taps. So the row from one
        anchor takes each later regulator at its most helpful tap, and together the rows give the true bound.
        """
        hops, entries = self.paths.path_to(node)
        stages, u_pu, taps = self._stages(node), self.flow.v_pu**2, self.flow.controls.taps
        bound = (self.operating_limits.v_max if sign > 0 else self.operating_limits.v_min)[node] ** 2
        for index in range(-1, len(stages)):
            anchor = stages[index] if index >= 0 else None
            if anchor and not self._regulates(anchor):
                continue
            first, value = anchor.position + 1 if anchor else 0, u_pu[node]
            weights, observed = self.linear.drop(hops[first:]), True
            if anchor:
                unit, hop = anchor.unit, hops[anchor.position]
                weights[hop.conductor] -= 2 * hop.sign * np.conj(unit.compensator_pu) * (anchor.direction > 0)
                if unit.name in self.state.held or taps[unit.name] in unit.taps:
                    target = unit.target_pu if anchor.direction > 0 else unit.reverse_target_pu
                    value, observed = value + (target or 0) ** 2 - u_pu[anchor.output], False
            terms = {}
            for stage in stages[index + 1 :]:
                unit = stage.unit
                per_tap = 2 * sign * stage.direction * unit.step_pu * max(u_pu[stage.output], 0.9)
                helpful = unit.taps[0] if per_tap > 0 else unit.taps[1]
                regulates = self._regulates(stage)
                terms[unit.name] = TapTerm(per_tap, helpful if regulates else taps[unit.name], regulates)
            entered = max(at for at, _ in entries if at <= max(first - 1, 0))
            via = tuple(device for at, device in reversed(entries) if at >= entered)
            name, zone = anchor.unit.name if anchor else "", int(self.network.node_zone[node])
            limit = LinearLimit(
                (node, sign, via, name, observed), -sign * weights, 0.0, zone=zone, via=via, anchor=name, taps=terms
            )
            origin = (
                anchor.output if anchor else self.linear.ends[hops[0].conductor][hops[0].sign < 0] if hops else node
            )
            yield self._fitted(
                limit, float(sign * value), float(sign * bound), float(sign * (u_pu[origin] + value - u_pu[node]))
            )

    def _stages(self, node: int) -> list[_Stage]:
        stages = []
        for position, (conductor, sign) in enumerate(self.paths.path_to(node)[0]):
            if unit := self.linear.regulator.get(self.linear.branch[conductor]):
                output = self.linear.ends[conductor][sign > 0]
                stages.append(_Stage(unit, position, 1 if output in unit.nodes else -1, output))
        return stages

    def runaways(self) -> Iterator[LinearLimit]:
        """A reversible regulator that a new route leaves watching its source side must be held: 0 ≤ −1 unless it is."""
        for name, unit in self.network.regulators.items():
            zone = int(self.network.node_zone[unit.nodes[0]])
            if zone not in self.paths.into or unit.reverse_target_pu is None or name in self.problem.fixed:
                continue
            ends = self.linear.ends[self.linear.first[unit.transformer]]
            stages = [stage for node in ends for stage in self._stages(node) if stage.unit is unit]
            via = tuple(self.paths.into[zone][0].devices())
            moved = via != (
                *(switch for switch, _ in self.problem.state.supply.upstream(zone)),
                self.problem.state.supply.source.get(zone),
            )
            if stages and moved and not self._regulates(stages[0]):
                nothing = np.zeros(len(self.linear.branch), dtype=complex)
                yield replace(
                    self._fitted(LinearLimit((name, via), nothing, 0.0, zone=zone, via=via, anchor=name), 0, 0),
                    room=-1.0,
                )

    def _regulates(self, stage: _Stage) -> bool:
        """Whether on local control it would hold the voltage on the side that this path leaves by."""
        unit = stage.unit
        if unit.reverse_target_pu is None:
            return stage.direction > 0
        turned = unit.name in self.flow.would_reverse
        return turned == (stage.direction < 0)

    def _fitted(self, limit: LinearLimit, value: float, bound: float, unloaded: float | None = None) -> LinearLimit:
        """Set the room so that the row gives `value` here, and add the capacitors' terms.

        For a voltage, `unloaded` is the value where the row's path begins.
        """
        paths, linear, controls = self.paths, self.linear, self.flow.controls
        by_shunt = np.bincount(
            paths.slot_shunt, paths.effects(limit.weights, limit.source, limit.source_weight), len(linear.shunts)
        )
        banks = {}
        for (name, bank), effect, output in zip(
            self.network.capacitors.items(), by_shunt[linear.first_capacitor :], self._output, strict=True
        ):
            local = (
                controls.capacitors[name] if bank.controls and name not in self.state.forced else bank.normally_closed
            )
            banks[name] = BankTerm(float(effect * output), local, float(output))
        here = by_shunt @ self._draw + sum(term.per_tap * controls.taps[name] for name, term in limit.taps.items())
        # Losses grow with the square of the flow, so far past the limit the full correction would cut off safe plans.
        excess = max(value - bound, 0.0)
        doubt = excess * min(0.3, 0.1 * excess)
        if unloaded is not None and (drop := float(by_shunt @ self._draw)) > excess > 0:
            doubt = float(np.clip((value - unloaded - here) * (1 - (1 - excess / drop) ** 2), 0, 0.6 * excess))
        elif unloaded is not None:
            doubt = float(np.clip(value - unloaded - here, 0, 0.6 * excess))
        # A limit that keeps coming back is not linear enough: keep further from it each time.
        caution = 0.001 * max(0, self.limits.revisions.get(limit.key, 0) - 2) ** 2
        return self._allowing_the_start(replace(limit, room=float(here + bound - value + doubt - caution), banks=banks))

    def _allowing_the_start(self, limit: LinearLimit) -> LinearLimit:
        """The state that the plan starts from has passed in AC, so no row may rule it out."""
        problem = self.problem
        row = lay_out(limit, problem.present)
        if problem.mending or row.when == ():
            return limit
        drawn = row.effects @ problem.present.by_slot(problem.start.demand, 1.0)
        excess = float(drawn - limit.room_with(problem.state.held, problem.state.forced))
        return replace(limit, room=limit.room + excess + 2e-5) if excess > -2e-5 else limit
