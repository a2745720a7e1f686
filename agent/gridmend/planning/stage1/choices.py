"""Which routes a plan may use, and which switches offer a choice."""

from collections.abc import Collection, Sequence

import numpy as np

from gridmend.grid.network import Floats, Mask
from gridmend.grid.state import GridState
from gridmend.grid.topology import DISTRIBUTION_KV, first_of_joined
from gridmend.planning.linear.candidate_paths import CandidatePaths, Route
from gridmend.planning.linear.rows import Row
from gridmend.planning.problem import Problem

SMALL_LATERAL = 0.04  # of the outage. Stage 2 rounds a share of so little with no more loss than the gap allows
MOST_ROUTES = 1500  # and then none with yet another tie. It covers two or three ties, which few plans exceed


def survey(problem: Problem, transfers: bool, generators: bool, most: float = MOST_ROUTES) -> CandidatePaths:
    """The routes open to a plan. Without `transfers`, live sections keep their source."""
    network, state = problem.network, problem.state
    usable = (*network.switches, *(network.generators if generators else ()))
    return _routes(problem, {*state.closed, *state.started, *filter(problem.can_close, usable)}, transfers, most)


def survey_within(problem: Problem, end: GridState) -> CandidatePaths:
    """The routes of one configuration, and those on into sections that it leaves dead. None has an alternative."""
    live, switches = end.supply.live, problem.network.switches
    edges = (name for name in problem.state.closed - end.closed if not live[list(switches[name].poles[0])].all())
    return _routes(problem, {*end.closed, *end.started, *edges}, transfers=True)


def _routes(problem: Problem, devices: Collection[str], transfers: bool, most: float = MOST_ROUTES) -> CandidatePaths:
    network, state = problem.network, problem.state
    unmoved = set(np.flatnonzero(problem.pinned if transfers else state.supply.live).tolist())
    unmoved |= {zone for source in network.sources.values() for zone in network.zones_of(source.nodes)}
    may_island = network.case.switches.transfer == "open"
    loaded = set(network.load_zones[state.served].ravel().tolist())

    def admits(route: Route) -> bool:
        if route.present:
            return True
        if route.source in network.generators and not may_island and not loaded.isdisjoint(route.zones):
            return False
        return unmoved.isdisjoint(route.zones) and is_allowed(problem, route)

    return CandidatePaths(problem.linear, state, problem.scope, devices, admits, most)


def is_allowed(problem: Problem, route: Route) -> bool:
    """Whether a section may be fed by this new route, whatever the load."""
    if route.device in problem.meshed or route.section in problem.barred:
        return False
    if any(name in problem.fixed and name not in problem.state.held for name in route.backfed):
        return False
    return not (
        _splits_a_joint(problem, route) or _backfeeds_a_substation(problem, route) or _reverses_motors(problem, route)
    )


def _backfeeds_a_substation(problem: Problem, route: Route) -> bool:
    """A feeder must not energize sub-transmission: no protection there expects it."""
    network = problem.network
    if route.parent is None or problem.section_kv[route.section] <= DISTRIBUTION_KV:
        return False
    from_below = network.bus_kv[network.branches[route.device].buses[0]] <= DISTRIBUTION_KV
    return bool(from_below) and not problem.heads.isdisjoint(route.way)


def _reverses_motors(problem: Problem, route: Route) -> bool:
    """Two ties that each reverse the phase rotation leave it as it was."""
    linear = problem.linear
    if not linear.reversing or route.section not in linear.rotating:
        return False
    return sum(device in linear.reversing for device in route.way) % 2 == 1


def _splits_a_joint(problem: Problem, route: Route) -> bool:
    """Phases that must be live together come by one switch, or by a normally closed bank of single-pole ones."""
    joints = problem.linear.joints.get(route.section, ())
    split = any(0 < len(set(joint) & set(route.zones)) < len(joint) for joint in joints)
    return split and not (
        route.device in problem.normal.closed and len(problem.network.switches[route.device].poles) < 3
    )


def undecided(problem: Problem, paths: CandidatePaths, rows: Sequence[Row]) -> set[str]:
    """The switches worth a variable. The rest stay as they are, and their sections merge with their neighbours."""
    network, state, linear = problem.network, problem.state, problem.linear
    switched = [load for loads in problem.optional.values() for load in loads]
    burdened = {*np.delete(linear.shunt_section, switched).tolist(), *linear.regulated}
    out_of_reach = {int(network.zone_section[row.limit.zone]) for row in rows if row.limit.is_reach}
    burdened |= out_of_reach
    burdened |= set(linear.joints) if any(len(switch.poles) < 3 for switch in network.switches.values()) else set()

    # Work inward from the ends. A lateral is no choice if it is live, or if load switches can shed all that it carries.
    settled: set[str] = set()
    for route in reversed(paths.routes):
        if route.parent is None or route.device in settled or len(paths.entries[route.section]) > 1:
            continue
        onward = [
            name for name in network.sections[route.section].switches if name != route.device and name in state.closed
        ]
        harmless = route.section not in burdened and settled.issuperset(onward)
        if route.device in state.closed and (state.supply.live[list(route.zones)].all() or harmless):
            settled.add(route.device)
    touching = {name for zone in paths.into for name, far in network.zone_poles[zone] if problem.scope[far]}
    used = {route.device for route in paths.routes}
    free = {name for name in touching - settled - problem.fixed if name in state.closed or name in used}
    is_tidying = problem.situation.to_normal or problem.mending
    return free if is_tidying else free - _in_series(problem, paths, free, out_of_reach)


def _in_series(problem: Problem, paths: CandidatePaths, free: set[str], out_of_reach: set[int]) -> set[str]:
    """Of two switches with nothing between them but line, one is as good as the other, so a closed one stays closed."""
    network, state = problem.network, problem.state
    block_of = first_of_joined(network, state.closed - free)
    occupied = {*problem.linear.shunt_section.tolist(), *problem.linear.regulated, *out_of_reach}
    occupied |= {int(network.bus_section[source.bus]) for source in (network.sources | network.generators).values()}
    spare, taken = set[str](), set(block_of[list(occupied)].tolist())
    for first in dict.fromkeys(one for one in block_of[list(paths.entries)].tolist() if one not in taken):
        block = np.flatnonzero(block_of == first).tolist()
        around = sorted({name for section in block for name in network.sections[section].switches if name in free})
        ends = {section for name in around for section in network.switches[name].sections}
        alike = len({len(network.switches[name].poles) for name in around}) == 1
        if len(around) == 2 and alike and problem.barred.isdisjoint(ends):
            closed = [name for name in around if name in state.closed and name not in spare]
            spare.update(closed[:1] if spare.isdisjoint(around) or len(closed) > 1 else ())
    return spare


def small_laterals(problem: Problem, paths: CandidatePaths, rows: Sequence[Row]) -> set[str]:
    """Where loads are pooled, the switches of which stage 1 may take a share. No limit may hang on their position."""
    if not problem.pooled:
        return set()
    network, state = problem.network, problem.state
    weighted_kw = np.bincount(network.load_section, problem.weighted_kw, len(network.sections))
    whole = {route.section for row in rows for route in row.when or ()}
    whole |= {*problem.linear.regulated, *problem.linear.shunt_section[problem.linear.first_capacitor :].tolist()}
    small: dict[str, int] = {}
    for route in reversed(paths.routes):
        if route.parent and route.device in state.closed - small.keys() and not state.supply.live[route.zones[0]]:
            onward = [name for name in network.sections[route.section].switches if name != route.device]
            if len(paths.entries[route.section]) == 1 and route.section not in whole and small.keys() >= set(onward):
                weighted_kw[route.section] += sum(weighted_kw[small[name]] for name in onward)
                whole.add(route.section)
                if weighted_kw[route.section] < SMALL_LATERAL * problem.everything:
                    small[route.device] = route.section
    return set(small)


def overloaded(
    problem: Problem, paths: CandidatePaths, owner: Sequence[int], slot_demand: Floats, rows: Sequence[Row]
) -> Mask:
    """By route, whether the load that it cannot avoid on its way already breaks a rating.

    The solver's presolve would find the same, but takes most of a solve to do it.
    """
    hopeless = np.zeros(len(paths.routes), dtype=bool)
    optional = np.isin(paths.slots.shunt, [load for loads in problem.optional.values() for load in loads])
    plain = [row for row in rows if row.when is None or row.limit.source]
    if not plain:
        return hopeless
    slot_owner = np.array(owner, dtype=np.intp)[paths.slots.route]
    carried, room = np.zeros((len(paths.routes), len(plain))), np.zeros(len(plain))
    for line, row in enumerate(plain):
        effects, least = row.drawn(slot_demand), np.zeros(len(problem.linear.draw_node))
        np.minimum.at(least, paths.slots.draw, effects)
        carried[:, line] = np.bincount(slot_owner, np.maximum(effects, 0) * ~optional, len(paths.routes))
        room[line] = max(
            row.limit.most_room - least.sum() + sum(abs(term.effect) for term in row.limit.banks.values()), 0
        )
    for route in paths.routes:
        if route.parent:
            carried[route.index] += carried[route.parent.index]
    return np.asarray((carried > room + 1e-6).any(axis=1) & ~paths.route_present)
