"""Answers by brute force, judged by the AC power flow alone, to hold the two stages against."""

from itertools import combinations, permutations

from gridmend.grid.steps import Step
from gridmend.grid.topology import live_sections
from gridmend.planning.plan import Situation


def after(planner, steps):
    """The point that these steps lead to from the normal state."""
    situation = Situation(planner.verifier.normal)
    return list(planner.verifier.replay(situation, planner.verifier.begin(situation), steps))[-1]


def subsets(names):
    return [frozenset(chosen) for size in range(len(names) + 1) for chosen in combinations(names, size)]


def best_configurations(planner, isolated):
    """Every safe final state as (weighted kW restored, generators, operations), best first."""
    network, start = planner.network, isolated.state
    found = []
    for started in subsets(list(network.generators)):
        for moved in subsets(list(network.switches)):
            state = start.moved(False, closed=start.closed ^ moved, started=started)
            if state.supply.loops or live_sections(network, state.supply) & start.faulted_sections:
                continue
            if not _may_move(start, state):
                continue
            for shed in subsets(list(network.load_switches)):
                end = state.moved(False, shed=shed)
                if not (start.served & ~end.served).any() and not end.partly_fed.any():
                    worth = float((network.load_kw * network.load_weight)[end.served & ~start.served].sum())
                    found.append((-round(worth, 3), len(started), len(moved) + len(started), len(found), end))
    for worth, generators, operations, _, end in sorted(found):
        flow = planner.verifier.power_flow.solve(end, end.served * 1.0)
        if flow.converged and not isolated.operating_limits.violations(end, flow):
            yield -worth, generators, operations


def _may_move(start, end):
    transfer, network = start.network.case.switches.transfer, start.network
    for zone in network.load_zones[start.served, 0].tolist():
        moved = list(start.supply.upstream(zone)) != list(end.supply.upstream(zone))
        islanded = end.supply.source.get(zone) in network.generators
        if (transfer == "none" and (moved or islanded)) or (transfer == "closed" and islanded):
            return False
    return True


def energy(planner, isolated, commands):
    """Weighted kW served, summed over the commands in this order. None if the order breaks a rule."""
    network, verifier = planner.network, planner.verifier
    first_s = max(isolated.last_command_s + network.case.switches.operate_s, 0)
    timed = [
        Step(first_s + i * network.case.switches.operate_s, c.action, c.device, c.value) for i, c in enumerate(commands)
    ]
    served = 0.0
    for point in verifier.replay(Situation(verifier.normal), isolated, timed):
        if not point.ok:
            return None
        served += float((network.load_kw * network.load_weight)[point.state.served].sum())
    return served


def best_energy(planner, isolated, commands):
    return max(filter(None, (energy(planner, isolated, order) for order in permutations(commands))))
