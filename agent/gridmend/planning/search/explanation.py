"""Why a plan leaves out load that some path could reach: the limit and the element that bind."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import networkx as nx
import numpy as np

from gridmend.grid.flow import Flow
from gridmend.grid.limits.operating import advice_on
from gridmend.grid.limits.violation import worst_of
from gridmend.grid.limits.waiver import Waiver
from gridmend.grid.network import Floats, Mask
from gridmend.grid.state import GridState
from gridmend.grid.steps import Step
from gridmend.grid.topology import zone_feeders
from gridmend.planning.linear.candidate_paths import CandidatePaths
from gridmend.planning.load_out import bars_of_the_case, why_out
from gridmend.planning.plan import Bars, Reason, Unserved
from gridmend.planning.problem import Problem
from gridmend.planning.verify.verification import SETTLED_S, OperatingPoint, Verifier


def explain(
    problem: Problem, verifier: Verifier, settled: OperatingPoint
) -> tuple[tuple[Unserved, ...], tuple[Waiver, ...]]:
    """The load that stays out, and the waivers that would bring some of it back."""
    waivers = list[Waiver]()

    def by_limit(left_out: Mask) -> Iterator[tuple[Mask, Reason]]:
        for loads, devices in _ways_in(problem, settled.state, left_out):
            reason = _try_closing(problem, verifier, settled, devices)
            waivers.extend(reason.waivers)
            yield loads, reason

    return why_out(settled.state, problem.normal, _bars(problem), by_limit), tuple(waivers)


def _bars(problem: Problem) -> Bars:
    """The situation's own words come last, as they say most."""
    situation = problem.situation
    unexplained = Bars(
        dict.fromkeys(situation.tagged, (Reason("tagged", "it is tagged"),))
        | dict.fromkeys(situation.suspect, (Reason("faulted", ""),)),
        dict.fromkeys(situation.unavailable, Reason("unavailable", "it is out of use")),
        dict.fromkeys(situation.never_close, Reason("unavailable", "closing it has tripped")),
    )
    return unexplained | bars_of_the_case(problem.state, problem.normal) | situation.reasons


def _ways_in(problem: Problem, state: GridState, out: Mask) -> Iterator[tuple[Mask, list[str]]]:
    """The load that is left out, by the feeder or generator nearest to it, with the devices that would pick it up."""
    network = problem.network
    feeders = zone_feeders(network, state.supply, problem.heads)
    feeder = {int(network.zone_section[zone]): name for zone, name in feeders.items()}
    graph = nx.Graph()
    for name, switch in sorted(
        network.switches.items(), key=lambda item: (item[0] in state.closed, len(item[1].poles))
    ):
        if (name in state.closed or problem.can_close(name)) and problem.barred.isdisjoint(switch.sections):
            # A switch of fewer poles is a poorer way in than a generator, and a generator than a tie.
            is_the_way_back = problem.situation.to_normal and switch.normally_closed
            weight = 0 if name in state.closed else 0.01 if is_the_way_back else 31 - 10 * len(switch.poles)
            graph.add_edge(*switch.sections, device=name, weight=weight)
    for name, unit in network.generators.items():
        if problem.can_close(name) and (section := int(network.bus_section[unit.bus])) not in problem.barred:
            graph.add_edge("root", section, device=name, weight=5)
    graph.add_edges_from((("root", section) for section in feeder), device="", weight=0)
    paths = nx.single_source_dijkstra_path(graph, "root") if "root" in graph else {}
    groups: dict[str, tuple[list[int], dict[str, None]]] = {}
    for load in np.flatnonzero(out).tolist():
        path = paths.get(int(network.load_section[load]), [])
        devices = [graph.edges[edge]["device"] for edge in pairwise(path)]
        loads, closing = groups.setdefault(feeder.get(path[1], devices[0]) if path else "", ([], {}))
        loads.append(load)
        closing |= dict.fromkeys(name for name in devices if name and name not in state.closed)
        closing |= dict.fromkeys({network.loads[load].switch or ""} & state.shed)
    for loads, closing in groups.values():
        yield np.isin(np.arange(len(out)), loads), list(closing)


def _try_closing(problem: Problem, verifier: Verifier, settled: OperatingPoint, devices: list[str]) -> Reason:
    network, state = problem.network, settled.state
    if not devices:
        return Reason("no path", "that no path reaches from any source")
    closed = state  # long after the plan, so that what is picked up now is as cold as it gets
    for name in devices:
        then = closed.after(Step(state.at_s, "start" if name in network.generators else "close", name))
        closed = closed if then.new_loops and closed is not state else then  # two ways in may meet in a dead area
    behind = f"behind {devices[0]}" + (f" and {len(devices) - 1} more" if len(devices) > 1 else "")
    verb = "Starting" if devices[0] in network.generators else "Closing"
    doing = f"{behind}. {verb} {'them' if len(devices) > 1 else 'it'} would"
    if closed.new_loops:
        return Reason("limit", f"{doing} close a loop", limit="loop", element=devices[0])
    if closed.partly_fed.any():
        return Reason("limit", f"{doing} feed load on only some of its phases", limit="phases", element=devices[0])
    routes = CandidatePaths.present(problem.linear, closed, problem.scope).routes
    backfed = [name for route in routes if not state.supply.live[route.zones[0]] for name in route.backfed]
    closed = replace(closed, held={**dict.fromkeys(backfed, 0), **closed.held})
    picked_up = closed.served & ~state.served

    def solved(demand: Floats) -> Flow:
        return verifier.power_flow.solve(closed, np.where(picked_up, demand, settled.demand), settled.flow.controls)

    flow = solved(problem.steady)
    reason = _binding(problem, closed.warmed(), flow, "limit", doing, devices[0])
    is_the_way_back = problem.situation.to_normal and network.normally_closed.union(state.shed).issuperset(devices)
    if problem.curve.peak > 1 and (is_the_way_back or not reason):
        flow = solved(problem.demand_at(problem.ready_s + problem.curve.delay_s))
        reason = reason or _binding(problem, closed, flow, "cold load", f"{doing}, with cold load,", devices[0])
        if reason and is_the_way_back and flow.converged:
            exceeded = [(flow, one) for one in problem.operating_limits.violations(closed, flow)]
            reason = replace(reason, waivers=Waiver.needed_for(exceeded))
    if reason:
        return reason
    end = replace(settled, state=closed.at(state.at_s - SETTLED_S), flow=flow)
    if (ahead := problem.failure_ahead(end, np.ones(len(network.loads)))) and problem.lookahead:
        doing += f", by {problem.lookahead.forecast.text(ahead.state.at_s, problem.state.at_s)},"
        if worst := worst_of(ahead.violations):
            text = f"{doing} put {worst}.{advice_on(worst, network)}"
            return Reason("forecast", text, limit=worst.kind, element=worst.element)
        return Reason("forecast", f"{doing} leave no steady state", limit="collapse")
    if problem.options.operation_kw or problem.options.blink_price:
        return Reason("price", f"{behind}, which is not worth the price of the switching")
    return Reason("search", f"{behind}. The search ended without a safe order of switching for it")


def _binding(problem: Problem, state: GridState, flow: Flow, cause: str, doing: str, device: str) -> Reason | None:
    """What is wrong with this power flow, in words that go on from `doing`."""
    if flow.hunting:
        text = f"{doing} set {', '.join(sorted(flow.hunting))} hunting"
        return Reason(cause, text, limit="hunting", element=min(flow.hunting))
    if not flow.converged:
        return Reason(cause, f"{doing} collapse the voltage", limit="collapse", element=device)
    if not (worst := worst_of(problem.operating_limits.violations(state, flow))):
        return None
    advice = "" if problem.situation.waivers else advice_on(worst, problem.network)
    return Reason(cause, f"{doing} put {worst}.{advice}", limit=worst.kind, element=worst.element)
