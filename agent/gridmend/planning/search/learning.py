"""Which limits become rows: those that are in reach from the start, and those that an AC power flow exceeds."""

from collections import Counter
from dataclasses import replace

from gridmend.planning.linear.limits import LinearLimits
from gridmend.planning.problem import Problem
from gridmend.planning.search.linearization import Linearization
from gridmend.planning.verify.verification import OperatingPoint

_OPTIMISM = 0.1  # of a rating's spare room, added to its first row
_PER_PHASE = 3  # ratings taken from one power flow, on each phase of each feeder


def seed(problem: Problem, limits: LinearLimits) -> None:
    """The limits that are plainly in reach: each generator's, and the tightest rating on the way to each tie."""
    network, start = problem.network, problem.start
    linearized = Linearization(problem, start, limits)
    for name in network.generators:
        for kind, sign in (("kw", 1), ("kvar", 1), ("kvar", -1), ("reverse power", 1)):
            limits.add(linearized.generator(name, kind, sign))
    if not start.flow.converged:
        return
    outage_kva = 1.5 * problem.curve.peak * float(network.load_kw[problem.reachable].sum()) / 3
    ties = [name for name in network.switches if name not in problem.state.closed]
    ends = {node for name in ties for pair in network.branches[name].conductors for node in pair}
    chosen: dict[int, None] = {}
    for end in sorted(node for node in ends if network.node_zone[node] in linearized.paths.into):
        on_the_way = linearized.wires_to(end)
        rating_kva = (
            start.flow.wires.rating_a[on_the_way] * network.bus_kv[network.node_bus[start.flow.wires.node[on_the_way]]]
        )
        spare_kva = (problem.operating_limits.loading - start.flow.loading)[on_the_way] * rating_kva
        # Of those with about the same room, the one nearest the source carries the most.
        least = 4 * outage_kva
        for wire, spare in zip(on_the_way, spare_kva.tolist(), strict=True):
            if spare < 0.9 * least:
                chosen[wire], least = None, spare
    for wire in chosen:
        # Far from its point a fit may be too strict, and nothing would ever show it. Stage 2 refits for pooled loads.
        limit, spare = (
            linearized.loading(wire),
            max(problem.operating_limits.loading[wire] - start.flow.loading[wire], 0),
        )
        limits.add(replace(limit, room=limit.room + _OPTIMISM * spare * (not problem.pooled)))


def learn(problem: Problem, limits: LinearLimits, point: OperatingPoint) -> None:
    """Add a limit for each of the worst violations."""
    linearized, taken = Linearization(problem, point, limits), Counter[tuple[str, object]]()
    for limit in linearized.runaways() if any("voltage" in violation.kind for violation in point.violations) else ():
        limits.add(limit)
    for violation in (violation for violation in point.violations if violation.kind != "rotation"):
        node = violation.index if "voltage" in violation.kind else int(point.flow.wires.node[violation.index])
        if violation.index < 0:
            limits.add(linearized.generator(violation.element, violation.kind, 1 if violation.value > 0 else -1))
        elif node >= 0 and (phase := linearized.feeder_phase(node)):
            phase += (violation.element,) * violation.element.startswith("Transformer.")
            taken[violation.kind, phase] += 1
            if violation.kind == "loading" and taken[violation.kind, phase] <= _PER_PHASE:
                limits.add(linearized.loading(violation.index))
            elif taken[violation.kind, phase] == 1:
                for limit in list(linearized.voltage_with_regulators(violation)):
                    limits.add(limit)


def refit(problem: Problem, limits: LinearLimits, point: OperatingPoint) -> None:
    """Fit the ratings that are nearly reached here to this power flow, so that stage 2 can use all of them."""
    linearized = Linearization(problem, point, limits)
    for limit in limits:
        if (
            limit.wire >= 0
            and 0.85 < point.flow.loading[limit.wire] / problem.operating_limits.loading[limit.wire] <= 1
        ):
            limits.refit(linearized.loading(limit.wire))
