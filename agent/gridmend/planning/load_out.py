"""Why load is out. The plan, the agent's status, the console, the report and the study all get their answer here.

Each dead load is traced back to a source along the way with the fewest obstacles, and those obstacles are the answer.
A load with none in its way is out for a reason that only the caller knows: a limit, or a step that is yet to come.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from heapq import heappop, heappush
from itertools import count
from typing import TypeAlias

import numpy as np

from gridmend.grid.network import Mask
from gridmend.grid.state import GridState
from gridmend.grid.topology import sections_at
from gridmend.planning.plan import Bars, Reason, Unserved

# The causes that no operator can lift. A way that meets one is taken only if there is no other.
_LASTING = ("faulted", "no supply")
_LASTING_COST = 1_000_000
_ORDER = ("faulted", "not isolated", "tagged", "blocked", "switched off", "unproven", "unavailable", "no path")
BY_THE_SEARCH = ("limit", "cold load", "forecast", "price", "search")  # the causes that only a plan can give
_NO_WAY = Reason("no path", "that no path reaches from any source on all its phases")

Explainer: TypeAlias = Callable[[Mask], Iterable[tuple[Mask, Reason]]]


@dataclass(frozen=True)
class _Way:
    """From a source to a zone."""

    cost: int = 0
    obstacles: tuple[Reason, ...] = ()

    def past(self, obstacles: Iterable[Reason], is_lasting: bool) -> "_Way":
        new = tuple(one for one in obstacles if one not in self.obstacles)
        return _Way(self.cost + (_LASTING_COST if is_lasting else len(new)), self.obstacles + new) if new else self


def why_out(state: GridState, normal: GridState, bars: Bars, explain_the_rest: Explainer) -> tuple[Unserved, ...]:
    """All load that is out, by its reason. `explain_the_rest` is given the loads that nothing in `bars` keeps out."""
    network, out = state.network, ~state.served & normal.served
    if not out.any():
        return ()
    obstacles = Obstacles(state, bars)
    loads_by_place: defaultdict[tuple[tuple[int, ...], str | None], list[int]] = defaultdict(list)
    for load in np.flatnonzero(out).tolist():
        switch = network.loads[load].switch
        place = tuple(network.load_zones[load].tolist()), switch if switch in state.shed else None
        loads_by_place[place].append(load)
    parts: defaultdict[Reason, Mask] = defaultdict(lambda: np.zeros_like(out))
    unhindered = np.zeros_like(out)
    for (zones, open_switch), loads in loads_by_place.items():
        reason = obstacles.reason(zones, open_switch)
        (parts[reason] if reason else unhindered)[loads] = True
    for mask, reason in explain_the_rest(unhindered) if unhindered.any() else ():
        parts[reason] |= mask
    found = (Unserved.of(network, mask, reason) for reason, mask in parts.items() if mask.any())
    return tuple(sorted(found, key=lambda part: (*_ORDER, part.cause).index(part.cause)))


def bars_of_the_case(state: GridState, normal: GridState) -> Bars:
    """What the case and the state alone forbid: faults, lost supplies, load that is normally off, and locks."""
    network = state.network
    sections = dict.fromkeys(network.load_section[~normal.served].tolist(), (Reason("tagged", "it is normally off"),))
    for source in sorted(state.lost):
        sections |= dict.fromkeys(sections_at(network, source), (Reason("no supply", f"{source} has no supply"),))
    sections |= dict.fromkeys(state.faulted_sections, (Reason("faulted", "it is faulted"),))
    closes = dict.fromkeys(network.locked, Reason("no path", "it is locked"))
    closes |= dict.fromkeys(network.fuses, Reason("faulted", "its fuse has blown"))
    closes |= dict.fromkeys(state.faults & network.both_ends, Reason("faulted", "that line is faulted"))
    return Bars(sections, dict.fromkeys(network.locked, Reason("unavailable", "it is locked")), closes)


class Obstacles:
    """What stands between each dead zone and a source."""

    def __init__(self, state: GridState, bars: Bars) -> None:
        self._state, self._network, self._bars = state, state.network, bars
        self.joined = dict(self._joined_to_barred_sections())

    def reason(self, zones: Iterable[int], open_load_switch: str | None = None) -> Reason | None:
        """For a load on these zones, which are of one section. None if nothing keeps it out."""
        live, zones = self._state.supply.live, list(zones)
        section, dead = int(self._network.zone_section[zones[0]]), [zone for zone in zones if not live[zone]]
        if dead and (own := self._bars.sections.get(section)):
            return _together(_placed(reason, "in", self._name(section)) for reason in own)
        ways = [self._ways.get(zone) for zone in dead]
        if None in ways:
            return _NO_WAY
        way = max(filter(None, ways), key=lambda way: way.cost, default=_Way())
        if way.cost >= _LASTING_COST:
            return self._cut_off(way, section)
        found = [*way.obstacles, *self._at_device(open_load_switch or "")]
        return _together(found) if found else None

    def _cut_off(self, way: _Way, section: int) -> Reason:
        """A fused lateral has no switch of its own, so it counts as a part of the faulted section that feeds it."""
        if (joined := self.joined.get(section)) and joined.cause == "faulted":
            return joined
        lasting = next(reason for reason in reversed(way.obstacles) if reason.cause in _LASTING)
        return replace(lasting, cause="no path", why=f"{lasting.why}. No other path reaches it on all its phases")

    @cached_property
    def _ways(self) -> dict[int, _Way]:
        """Dijkstra's search over the dead zones, from the live ones, the generators and the substations."""
        network, state, live = self._network, self._state, self._state.supply.live
        queue: list[tuple[int, int, int, _Way]] = []
        pushed = count()

        def enter(zone: int, through: str, way: _Way) -> None:
            section = int(network.zone_section[zone])
            found = [*self._at_device(through), *self._at_section(section)]
            way = way.past(found, any(reason.cause in _LASTING for reason in found))
            heappush(queue, (way.cost, next(pushed), zone, way))

        for zone in np.flatnonzero(~live).tolist():
            for switch in (switch for switch, far in network.zone_poles[zone] if live[far]):
                enter(zone, switch, _Way())
        for name, unit in (network.sources | network.generators).items():
            for zone in (zone for zone in network.zones_of(unit.nodes) if not live[zone]):
                enter(zone, name if name not in state.started else "", _Way())
        ways: dict[int, _Way] = {}
        while queue:
            *_, zone, way = heappop(queue)
            if ways.setdefault(zone, way) is way:
                for switch, far in network.zone_poles[zone]:
                    if not live[far] and far not in ways:
                        enter(far, switch, way)
        return ways

    def _at_device(self, device: str) -> list[Reason]:
        """What keeps an open device from being closed."""
        reason = self._bars.closes.get(device) or self._bars.devices.get(device)
        if reason is None or device in self._state.closed:
            return []
        if reason.cause == "blocked" and device in self._network.load_switches:  # one block may cover hundreds
            return [replace(reason, why=f"behind an open load switch: {reason.why}")]
        return [replace(reason, why=f"behind {device}: {reason.why}", element=device)]

    def _at_section(self, section: int) -> list[Reason]:
        if own := self._bars.sections.get(section):
            return [_placed(reason, "behind", self._name(section)) for reason in own]
        return [self.joined[section]] if section in self.joined else []

    def _joined_to_barred_sections(self) -> Iterator[tuple[int, Reason]]:
        """The dead sections that a closed switch which cannot be opened joins to one that must stay dead."""
        network, bars, state = self._network, self._bars, self._state
        is_dead = np.bincount(network.zone_section, ~state.supply.live) > 0
        reached = {section for section in bars.sections if is_dead[section]}
        frontier: list[tuple[int, int, str | None]] = [(section, section, None) for section in sorted(reached)]
        for section, origin, stuck in frontier:
            for switch in network.sections[section].switches:
                if switch not in state.closed or switch not in bars.devices:
                    continue
                for far in (far for far in network.switches[switch].sections if far not in reached):
                    reached.add(far)
                    frontier.append((far, origin, stuck if switch in network.fuses else switch))
                    yield far, self._joined_reason(origin, frontier[-1][2])

    def _joined_reason(self, origin: int, stuck: str | None) -> Reason:
        own = self._bars.sections[origin]
        if stuck is None:
            return _together(_placed(reason, "on fused laterals of", self._name(origin)) for reason in own)
        device = self._bars.devices[stuck]
        barred = f"{own[0].cause} section" if own[0].cause in ("faulted", "suspect") else "section"
        why = f"that {stuck} joins to the {barred} of {self._name(origin)}. It cannot be opened: {device.why}"
        cause = "not isolated" if device.cause == "unavailable" else device.cause
        return Reason(cause, why, device.remedies, element=stuck)

    def _name(self, section: int) -> str:
        return self._network.sections[section].name


def _placed(reason: Reason, preposition: str, section: str) -> Reason:
    if reason.cause == "faulted":
        return replace(reason, why=f"{preposition} the faulted section of {section}, until the repair")
    if reason.cause == "suspect":
        return replace(reason, cause="faulted", why=f"{preposition} the suspect section of {section}: {reason.why}")
    return replace(reason, why=f"{preposition} the section of {section}: {reason.why}")


def _together(reasons: Iterable[Reason]) -> Reason:
    """The first gives the cause. All must be lifted."""
    each = list(dict.fromkeys(reasons))
    remedies = tuple(dict.fromkeys(remedy for reason in each for remedy in reason.remedies))
    return replace(each[0], why=". It is also ".join(dict.fromkeys(one.why for one in each[:3])), remedies=remedies)
