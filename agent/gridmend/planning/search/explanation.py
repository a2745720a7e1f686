"""Why a plan leaves out load that some path could reach: the limit and the element that bind."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import networkx as nx
import numpy as np

from gridmend.grid.flow import Flow
from gridmend.grid.limits.operating import advice_on
from gridmend.grid.limits.violation import OF_PROTECTION, worst_of
from gridmend.grid.limits.waiver import Waiver
from gridmend.grid.network import Floats, Mask
from gridmend.grid.state import GridState
from gridmend.grid.steps import Step
from gridmend.grid.topology import zone_feeders
from gridmend.planning.linear.candidate_paths import CandidatePaths
from gridmend.planning.load_out import bars_of_the_case, why_out
from gridmend.planning.plan import Bars, Reason, Unserved
from gridmend.planning.problem import Problem
from gridmend.planning.verify.verification import SETTLED_S, OperatingPoint, Verifier, expected_demand

_OUT_OF_USE = Reason("unavailable", "it is out of use")
_DECAYS = (0.5, 1, 2, 4)  # time constants for which a pickup may wait for earlier cold load to decay


def explain(
    problem: Problem, verifier: Verifier, settled: OperatingPoint
) -> tuple[tuple[Unserved, ...], tuple[Waiver, ...]]:
    """The load that stays out, and the waivers that would bring some of it back."""
    waivers, bars = list[Waiver](), _bars(problem)

    def by_limit(left_out: Mask) -> Iterator[tuple[Mask, Reason]]:
        for loads, devices in _ways_in(problem, settled.state, left_out):
            reason = _Pickup(problem, verifier, bars, settled, devices).reason()
            waivers.extend(reason.waivers)
            yield loads, reason

    return why_out(settled.state, problem.normal, bars, by_limit), tuple(waivers)


def _bars(problem: Problem) -> Bars:
    """The situation's own words come last, as they say most."""
    situation = problem.situation
    unexplained = Bars(
        dict.fromkeys(situation.tagged, (Reason("tagged", "it is tagged"),))
        | dict.fromkeys(situation.suspect, (Reason("faulted", ""),)),
        dict.fromkeys(situation.unavailable, _OUT_OF_USE),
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


@dataclass(frozen=True)
class _Pickup:
    """Closing some devices at the end of a plan, to see what stands against it."""

    problem: Problem
    verifier: Verifier
    bars: Bars
    settled: OperatingPoint
    devices: list[str]

    def reason(self) -> Reason:
        problem, devices = self.problem, self.devices
        if not devices:
            return Reason("no path", "that no path reaches from any source")
        first = devices[0]
        behind = f"behind {first}" + (f" and {len(devices) - 1} more" if len(devices) > 1 else "")
        verb = "Starting" if first in problem.network.generators else "Closing"
        doing = f"{behind}. {verb} {'them' if len(devices) > 1 else 'it'} would"
        if first in problem.state.closed:
            behind += ", which the plan leaves open"
            doing = f"{behind}. Picking this load up too would"
        closed = self._closed(self.settled.state)  # long after the plan
        if closed.new_loops:
            return Reason("limit", f"{doing} close a loop", limit="loop", element=first)
        if closed.partly_fed.any():
            return Reason("limit", f"{doing} feed load on only some of its phases", limit="phases", element=first)
        routes, live = (
            CandidatePaths.present(problem.linear, closed, problem.scope).routes,
            self.settled.state.supply.live,
        )
        backfed = [name for route in routes if not live[route.zones[0]] for name in route.backfed]
        closed = replace(closed, held={**dict.fromkeys(backfed, 0), **closed.held})
        if reason := self._in_any_group(closed, doing):
            return reason
        if problem.options.operation_kw or problem.options.blink_price:
            return Reason("price", f"{behind}. It is not worth the price of the switching")
        return Reason("search", f"{behind}. The search ended without a safe order of switching for it")

    def _closed(self, state: GridState) -> GridState:
        closed = state
        for name in self.devices:
            then = closed.after(Step(state.at_s, "start" if name in state.network.generators else "close", name))
            closed = closed if then.new_loops and closed is not state else then  # two ways in may meet in a dead area
        return closed

    def _in_any_group(self, closed: GridState, doing: str, tried: frozenset[str] = frozenset()) -> Reason | None:
        """A relay's setting binds only if it has no other group that can be used. Then this says why not."""
        reason, relays = self._first_limit(closed, doing), self.problem.network.relays
        if not reason or reason.limit not in OF_PROTECTION or reason.element in tried:
            return reason
        relay, refusals = reason.element, list[str]()
        for group in range(1, len(relays[relay].groups) + 1):
            if group == closed.groups.get(relay, 1):
                continue
            regrouped = closed.after(Step(closed.at_s, "set", relay, group))
            other = self._first_limit(regrouped, f"In its group {group}, that would")
            if other and (other.limit == "reach" or other.element == relay):
                refusals.append(other.why)
            elif relay in self.problem.fixed:
                bar = self.bars.devices.get(relay, _OUT_OF_USE)
                refusal = f"Its group {group} cannot be set: {bar.why}"
                return replace(
                    reason, why=_sentences(reason.why, refusal, other.why if other else ""), remedies=bar.remedies
                )
            else:
                return self._in_any_group(regrouped, f"{doing}, with {relay} in group {group},", tried | {relay})
        return replace(reason, why=_sentences(reason.why, *refusals))

    def _first_limit(self, closed: GridState, doing: str) -> Reason | None:
        """At normal demand, or else with cold load, or else in the hours ahead."""
        problem, settled, first = self.problem, self.settled, self.devices[0]
        picked_up = closed.served & ~settled.state.served

        def solved(demand: Floats) -> Flow:
            demand = np.where(picked_up, demand, settled.demand)
            return self.verifier.power_flow.solve(closed, demand, settled.flow.controls)

        flow = solved(problem.steady)
        reason = _binding(problem, closed.warmed(), flow, "limit", doing, first)
        if problem.curve.peak > 1 and (self._is_the_way_back or not reason):
            cold = f"{doing.removesuffix(',')}, with cold load,"
            flow = solved(problem.demand_at(problem.ready_s + problem.curve.delay_s))
            if reason := reason or _binding(problem, closed, flow, "cold load", cold, first):
                return self._with_waivers(reason, closed, flow)
            reason = self._after_any_wait(closed, cold)
        return reason or self._ahead(closed, flow, doing)

    def _after_any_wait(self, closed: GridState, doing: str) -> Reason | None:
        """Cold load may bind though this pickup alone would fit.

        A pickup that comes soon adds to the cold load of earlier ones, and one that waits for that to decay has been
        out for longer. The reason is that of the soonest pickup, and there is none if any wait would do.
        """
        problem, curve, end = self.problem, self.problem.curve, self.settled.state
        soonest_s = max(end.at_s - SETTLED_S + problem.network.case.switches.operate_s, problem.ready_s)
        reasons = []
        for wait_s in (0.0, *(curve.delay_s + decays * curve.decay_s for decays in _DECAYS)):
            state = replace(self._closed(end.at(soonest_s + wait_s)), held=closed.held, groups=closed.groups)
            demand = expected_demand(problem.situation, state)
            flow = self.verifier.power_flow.solve(state, demand, self.settled.flow.controls)
            if not (reason := _binding(problem, state, flow, "cold load", doing, self.devices[0])):
                return None
            reasons.append(self._with_waivers(reason, state, flow))
        return reasons[0]

    def _ahead(self, closed: GridState, flow: Flow, doing: str) -> Reason | None:
        problem = self.problem
        end = replace(self.settled, state=closed.at(closed.at_s - SETTLED_S), flow=flow)
        if not ((ahead := problem.failure_ahead(end, np.ones(len(problem.network.loads)))) and problem.lookahead):
            return None
        doing = (
            f"{doing.removesuffix(',')}, by {problem.lookahead.forecast.text(ahead.state.at_s, problem.state.at_s)},"
        )
        if worst := worst_of(ahead.violations):
            text = f"{doing} put {worst}.{advice_on(worst, problem.network)}"
            return Reason("forecast", text, limit=worst.kind, element=worst.element)
        return Reason("forecast", f"{doing} leave no steady state", limit="collapse")

    @property
    def _is_the_way_back(self) -> bool:
        normally_closed = self.problem.network.normally_closed.union(self.settled.state.shed)
        return self.problem.situation.to_normal and normally_closed.issuperset(self.devices)

    def _with_waivers(self, reason: Reason, state: GridState, flow: Flow) -> Reason:
        if not (self._is_the_way_back and flow.converged):
            return reason
        exceeded = [(flow, one) for one in self.problem.operating_limits.violations(state, flow)]
        return replace(reason, waivers=Waiver.needed_for(exceeded))


def _sentences(*texts: str) -> str:
    return ". ".join(text.removesuffix(".") for text in texts if text)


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
