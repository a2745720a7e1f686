"""What an operator would try without a solver. It gives the search a plan to beat, and no plan is worse."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridmend.grid.limits.violation import PICKUPS, Violation
from gridmend.grid.network import Mask
from gridmend.grid.state import GridState
from gridmend.grid.steps import Step
from gridmend.grid.topology import first_zones, live_sections, zones_behind
from gridmend.planning.linear.candidate_paths import CandidatePaths
from gridmend.planning.linear.excess import Excess, excess_of
from gridmend.planning.problem import Problem
from gridmend.planning.search.rehearsal import Candidate, Rehearsal
from gridmend.planning.stage1.choices import is_allowed
from gridmend.planning.verify.verification import OperatingPoint

HOPELESS = 0.02  # of a rating, or in squared voltage: more than the rows are wrong by


class Pickup(NamedTuple):
    """Closing one tie, or starting one generator, after holding the regulators that it would feed backwards."""

    steps: list[Step]
    paths: CandidatePaths  # the routes afterwards
    weighted_kw: float  # of all that is then restored


def close_ties(rehearsal: Rehearsal, generators: bool) -> None:
    """Close each tie that is safe as it stands, the one that restores most first."""
    steps, failed = list[Step](), set[str]()
    while pickups := _pickups(rehearsal, steps, generators, failed):
        for pickup in pickups:
            if rehearsal.problem.budget.is_late():
                return
            if not _is_hopeless(_excess(rehearsal, pickup)) and (more := _with_settings(rehearsal, steps, pickup)):
                steps += more
                break
            failed.add(pickup.steps[-1].device)


def open_one_and_close_one(rehearsal: Rehearsal) -> None:
    """Open one switch and close one tie, with the dead regulators as they are or held at neutral."""
    problem = rehearsal.problem
    for pickup in _pickups(rehearsal, [], generators=False, failed=set()):
        if pickup.weighted_kw <= rehearsal.to_beat.score + problem.resolution:
            return
        excess = _excess(rehearsal, pickup)
        for weighted_kw, opening, zones in sorted(_openings(rehearsal, pickup), key=lambda way: -way[0]):
            if weighted_kw <= rehearsal.to_beat.score + problem.resolution or problem.budget.is_late():
                break
            if not _is_hopeless(_without(excess, zones, zones[problem.network.load_zones[:, 0]])):
                steps = [opening, *pickup.steps]
                if _failures(rehearsal, steps) and (holds := _neutral_holds(rehearsal, pickup, zones)):
                    _failures(rehearsal, holds + steps)
                excess = _excess(rehearsal, pickup)


def _pickups(rehearsal: Rehearsal, done: list[Step], generators: bool, failed: set[str]) -> list[Pickup]:
    """Those that restore more load after the steps that are done: ties first, and the largest first."""
    problem, network = rehearsal.problem, rehearsal.problem.network
    state = problem.after(done) if done else problem.state
    if not (problem.reachable & ~state.served).any():
        return []
    live, closing = state.supply.live, list[Step]()
    for name in sorted(network.switches.keys() - state.closed):
        if all(live[near] != live[far] for near, far in network.switches[name].poles):
            closing.append(Step(0, "close", name))
    for name, unit in network.generators.items() if generators else ():
        closing += [Step(0, "start", name)] * (not live[network.node_zone[unit.nodes[0]]])
    usable = (step for step in closing if problem.can_close(step.device) and step.device not in failed)
    pickups = [pickup for step in usable if (pickup := _pickup(rehearsal, state, step))]
    return sorted(
        pickups, key=lambda one: (one.steps[-1].action == "start", -round(one.weighted_kw, 3), len(one.steps))
    )


def _pickup(rehearsal: Rehearsal, before: GridState, step: Step) -> Pickup | None:
    problem = rehearsal.problem
    if step.action == "close" and not problem.barred.isdisjoint(problem.network.switches[step.device].sections):
        return None
    after = before.after(replace(step, at_s=before.at_s))
    if after.new_loops or after.partly_fed.any() or not problem.weighted_kw[after.served & ~before.served].any():
        return None
    if not problem.barred.isdisjoint(live_sections(problem.network, after.supply)):
        return None
    paths = CandidatePaths.present(problem.linear, after, problem.scope)
    new = [route for route in paths.routes if not before.supply.live[route.zones[0]]]
    if not all(is_allowed(problem, route) for route in new):
        return None
    backfed = dict.fromkeys(name for route in new for name in route.backfed if name not in before.held)
    weighted_kw = float(problem.weighted_kw[after.served & ~problem.state.served].sum())
    return Pickup([*(Step(0, "set", name, 0) for name in backfed), step], paths, weighted_kw)


def _openings(rehearsal: Rehearsal, pickup: Pickup) -> Iterator[tuple[float, Step, Mask]]:
    """Each switch in the area that is picked up: what is restored if it is opened, and the zones that stay dead."""
    problem, after = rehearsal.problem, pickup.paths.state
    inside = (route.device for route in pickup.paths.routes if not problem.state.supply.live[route.zones[0]])
    for name in sorted(problem.state.closed.intersection(inside) - problem.fixed):
        zones = np.zeros_like(after.supply.live)
        zones[list(zones_behind(after.supply, first_zones(problem.network, after.supply, name)))] = True
        left_out = zones[problem.network.load_zones[:, 0]] & after.served
        yield pickup.weighted_kw - float(problem.weighted_kw[left_out].sum()), Step(0, "open", name), zones


def _neutral_holds(rehearsal: Rehearsal, pickup: Pickup, left_out: Mask) -> list[Step]:
    problem, network = rehearsal.problem, rehearsal.problem.network
    picked_up = pickup.paths.state.supply.live & ~problem.state.supply.live & ~left_out
    taken = problem.fixed.union(problem.state.held, (step.device for step in pickup.steps))
    dead = (name for name, unit in network.regulators.items() if picked_up[network.node_zone[unit.nodes[0]]])
    return [Step(0, "set", name, 0) for name in dead if name not in taken]


def _excess(rehearsal: Rehearsal, pickup: Pickup) -> Excess:
    """Beyond what the start exceeds. It is safe, though it may break a row that holds only once a regulator moves."""
    problem, limits = rehearsal.problem, rehearsal.limits
    start = excess_of(limits, problem.present, problem.start.demand)
    excused = dict(zip(start.limits, start.over.clip(0), strict=True))
    after = excess_of(limits, pickup.paths, problem.demand_at(problem.ready_s) * pickup.paths.state.served)
    return after._replace(over=after.over - [excused.get(limit, 0.0) for limit in after.limits])


def _without(excess: Excess, zones: Mask, loads: Mask) -> Excess:
    over = excess.over - excess.by_load[:, loads].sum(axis=1)
    return excess._replace(over=np.where(zones[excess.zone] & (excess.zone >= 0), 0, over))


def _is_hopeless(excess: Excess) -> bool:
    return bool((excess.over > HOPELESS).any())


def _with_settings(rehearsal: Rehearsal, done: list[Step], pickup: Pickup) -> list[Step]:
    """The pickup's steps if they pass: as they are, or after other setting groups where only pickups are exceeded."""
    if not (failures := _failures(rehearsal, done + pickup.steps)):
        return pickup.steps
    violations = [one for point in failures for one in point.violations]
    if any(one.kind not in PICKUPS for one in violations):
        return []
    relays = sorted({one.element for one in violations})
    changes = [step for name in relays if (step := _higher_group(rehearsal.problem, name, violations))]
    steps = changes + pickup.steps
    return steps if relays and len(changes) == len(relays) and not _failures(rehearsal, done + steps) else []


def _higher_group(problem: Problem, relay: str, violations: list[Violation]) -> Step | None:
    """To the first setting group that carries these currents."""
    margin = problem.network.case.protection.load_margin
    amps = [(PICKUPS.index(one.kind), one.value * margin) for one in violations if one.element == relay]
    for number, group in enumerate(problem.network.relays[relay].groups if relay not in problem.fixed else (), 1):
        if number > 1 and all(most_a < (group.phase_a, group.ground_a)[element] for element, most_a in amps):
            return Step(0, "set", relay, number)
    return None


def _failures(rehearsal: Rehearsal, steps: list[Step]) -> list[OperatingPoint]:
    if isinstance(failures := rehearsal.try_steps(rehearsal.timed(steps)), Candidate):
        return []
    rehearsal.lessons.learn_from(failures)
    return failures
