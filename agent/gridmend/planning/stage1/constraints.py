"""The constraints of stage 1: one function for each family, with its equation."""

from collections.abc import Collection, Mapping, Sequence

from gridmend.planning.linear.candidate_paths import Route
from gridmend.planning.linear.rows import LinearLimit, Row
from gridmend.planning.solver import Expr, total, weighted
from gridmend.planning.stage1.variables import Configuration

_SLACK = 1e-3  # in each M, for the terms that are too small to be given to the solver


def require_radiality(model: Configuration) -> None:
    """For the paper's (6): a route needs its parent, and a zone has one route at most. One that is live stays so.

    y[r] ≤ y[parent(r)],   v[z] ≤ 1,   v[z] = 1 if z is live now
    """
    for route in model.paths.routes:
        if route.parent and model.owner[route.index] == route.index:
            model.at_most(model.columns[route.index], model.columns[route.parent.index])
    live = model.problem.state.supply.live
    for owners, stays in dict.fromkeys((owners, bool(live[zone])) for zone, owners in model.feeding.items()):
        (model.equal if stays else model.at_most)(model.any_of(owners), 1)


def match_switches(model: Configuration) -> None:
    """The paper's (5) and (13): a pole carries a route exactly when it is closed and either side is live.

    A faulted zone has no route, so this also keeps it isolated, and a switch inside a dead area is left free.

    Σ y[r across the pole] ≤ δ,   δ + v[z] − 1 ≤ Σ y[r across the pole]  for z on each side
    """
    problem, through = model.problem, dict[tuple[str, int], set[int]]()
    for route in model.paths.routes:
        for zone in route.zones:
            through.setdefault((route.device, zone), set()).add(model.owner[route.index])
    for name, switch in problem.network.switches.items():
        if name not in model.closed and (name not in problem.state.closed or name in problem.meshed):
            continue
        closed, sides = model.closed.get(name, 1.0), []
        for near, far in switch.poles:
            if problem.scope[near] and problem.scope[far]:
                across = tuple(sorted({*through.get((name, near), ()), *through.get((name, far), ())}))
                sides += [(across, model.feeding.get(zone, ())) for zone in (near, far)]
        for across in dict.fromkeys(across for across, _ in sides if name in model.closed):
            model.at_most(model.any_of(across), closed)
        for across, feeding in dict.fromkeys(sides):
            if across != feeding:
                model.at_most(total([closed, model.any_of(feeding)], [model.any_of(across)]), 1)


def keep_phases_together(model: Configuration) -> None:
    """No polyphase load or transformer is fed on only some of its phases: v[a] = v[b] = v[c]."""
    feeding, live, scope = model.feeding, model.problem.state.supply.live, model.problem.scope
    for section in dict.fromkeys(route.section for route in model.paths.routes):
        for first, *others in sorted(model.problem.linear.joints.get(section, ())):
            for zone in others:
                if feeding.get(zone) != feeding.get(first) and live[zone] == live[first] and scope[[zone, first]].all():
                    model.equal(model.any_of(feeding.get(zone, ())), model.any_of(feeding.get(first, ())))


def hold_backfed_regulators(model: Configuration) -> None:
    """A one-way regulator that is fed backwards would run to its last tap: Σ y[r backwards through it] ≤ h."""
    backwards: dict[tuple[str, int], list[Route]] = {}
    for route in model.paths.routes:
        for name in route.backfed:
            if not route.present or name in model.problem.state.held:
                backwards.setdefault((name, route.zones[0]), []).append(route)
    for (name, _), routes in backwards.items():
        model.at_most(model.fed(routes), model.holds[name].held)


def keep_limits(model: Configuration, rows: Sequence[Row]) -> None:
    """Each row that a file in `limits` has written, freed by an M as in the paper's (15) where it does not apply.

    Σ effect · demand · (y or p) + Σ per tap · tap + Σ capacitor overrides
        ≤ room + Σ added[r, k] · g[r, k] + M · (1 − Σ y[via] + h[anchor])
    """
    for row in rows:
        limit, drawn = row.limit, row.drawn(model.slot_demand)
        taps, most = _tap_terms(model, limit)
        terms, most = [(1.0, taps)], most + model.paths.slots.most(drawn) + _SLACK
        for name, (effect, local_closed, _) in limit.banks.items():
            bank = model.overrides[name]
            terms.append((-effect, bank.opened) if local_closed else (effect, bank.closed))
            most += abs(effect)
        for name, added in limit.groups.items():
            terms += [(-room, in_group) for room, in_group in zip(added, model.groups[name], strict=True)]
            most -= min(added)
        if most - _SLACK <= limit.room:
            continue
        if row.when is not None:
            idle = 0.0 if limit.source else most  # a generator that is stopped supplies nothing
            terms.append((limit.room - idle, 1 - model.fed(row.when)))
        if limit.anchor:
            terms.append((limit.room - most, model.holds[limit.anchor].held))
        model.limit(terms, limit.room, model.long_sum(drawn))


def set_taps_safely(model: Configuration, rows: Sequence[Row]) -> None:
    """A live regulator is set before the load that needs it arrives, so its tap must also suit the present load.

    present value + Σ per tap · tap ≤ room + M · (1 − y[present route] + h[anchor])
    """
    problem, paths = model.problem, model.paths
    drawn = paths.slots.spread(problem.start.demand, 1.0) * paths.route_present[paths.slots.route]
    for row in rows:
        limit, present = row.limit, [route for route in row.when or () if route.present]
        if present and limit.taps and limit.ahead is None:
            taps, most = _tap_terms(model, limit)
            room = limit.room - float(row.effects @ drawn)
            room = max(
                room, sum(term.per_tap * problem.start.flow.controls.taps[name] for name, term in limit.taps.items())
            )
            unless = total([1, model.holds[limit.anchor].held if limit.anchor else 0], [model.fed(present)])
            if most > room:
                model.limit([(1, taps), (room - most, unless)], room)


def keep_off(model: Configuration, devices: Collection[str]) -> None:
    """δ = 0 for each of these switches and generators."""
    for name, on in (model.closed | model.started).items():
        if name in devices:
            model.at_most(on, 0)


def exclude(model: Configuration, routes: Sequence[Route], held: Mapping[str, int]) -> None:
    """After a configuration that stage 2 could not reach, the next gives up one of its ties, transfers or holds, or
    adds a transfer, a generator or a three-phase tie.
    """
    chosen, problem, state = {route.way for route in routes}, model.problem, model.problem.state
    differences = [1 - model.holds[name].held for name in held]
    for route in model.paths.routes:
        moved = not route.present and state.supply.live[route.zones[0]]
        by_tie = route.device not in state.closed and route.device not in state.started and route.ties > 0
        if route.way in chosen and (moved or by_tie):
            differences.append(1 - model.columns[route.index])
        elif route.way not in chosen and (
            moved or (by_tie and len(route.zones) == 3) or (route.ties and problem.exhaustive)
        ):
            differences.append(model.columns[route.index])
    model.at_most(1, total(differences))


def _tap_terms(model: Configuration, limit: LinearLimit) -> tuple[Expr, float]:
    """Σ per tap · (tap if held, else the local tap), and the most that it can be."""
    terms, most = [], 0.0
    for name, (per_tap, local_tap, _) in limit.taps.items():
        held, tap = model.holds[name]
        terms += [(per_tap, tap), (-per_tap * local_tap, held), (per_tap * local_tap, 1.0)]
        most += max(per_tap * end for end in model.problem.network.regulators[name].taps)
    return weighted(terms), most
