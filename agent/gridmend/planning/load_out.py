"""Why load is out. The plan, the agent's status, the console, the report and the study all get their answer here.

Each dead load is traced back to a source along the way with the fewest obstacles, and those obstacles are the answer.
A load with none in its way is out for a reason that only the caller knows: a limit, or a step that is yet to come.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from heapq import heappop, heappush
from itertools import count, pairwise
from typing import TypeAlias

import numpy as np

from gridmend.grid.network import Mask
from gridmend.grid.state import GridState
from gridmend.grid.topology import sections_at
from gridmend.planning.plan import Bars, Reason, Remedy, Unserved

# The causes that no operator can lift. A way that meets one is taken only if there is no other.
_LASTING = ("faulted", "no supply")
_LASTING_COST = 1_000_000
_ORDER = ("faulted", "not isolated", "tagged", "blocked", "switched off", "unproven", "unavailable", "no path")
BY_THE_SEARCH = ("limit", "cold load", "forecast", "price", "search")  # the causes that only a plan can give
_MOST_NAMED = 6  # obstacles in one reason. The remedies of the rest are still given
_NO_WAY = Reason("no path", "that no path reaches from any source on all its phases")

Explainer: TypeAlias = Callable[[Mask], Iterable[tuple[Mask, Reason]]]


@dataclass(frozen=True)
class _Obstacle:
    """Two are equal if one remedy lifts both, as for an inhibit that covers every switch and section on a way."""

    bar: Reason  # as `Bars` has it
    subject: str  # the section or device, for a bar with no remedy that names it
    placed: Reason = field(compare=False)  # in words that say where it is
    section: str = field(default="", compare=False)  # if it bars one

    @classmethod
    def of(cls, bar: Reason, subject: str, placed: Reason, section: str = "") -> "_Obstacle":
        return cls(bar, "" if bar.remedies else subject, placed, section)

    @property
    def is_lasting(self) -> bool:
        return self.placed.cause in _LASTING


@dataclass(frozen=True)
class _Way:
    """From a source to a zone."""

    cost: int = 0
    obstacles: tuple[_Obstacle, ...] = ()

    def past(self, obstacles: Iterable[_Obstacle]) -> "_Way":
        new = tuple(one for one in dict.fromkeys(obstacles) if one not in self.obstacles)
        cost = _LASTING_COST if any(one.is_lasting for one in new) else len(new)
        return _Way(self.cost + cost, self.obstacles + new) if new else self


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
        self._joined = dict(self._joined_to(bars.sections))
        self.joined = {section: _together(obstacles) for section, obstacles in self._joined.items()}
        faulted = [section for section in bars.sections if any(one.is_lasting for one in self._own(section, "in"))]
        self._joined_to_faults = dict(self._joined_to(faulted))  # also through sections with a bar of their own

    def reason(self, zones: Iterable[int], open_load_switch: str | None = None) -> Reason | None:
        """For a load on these zones, which are of one section. None if nothing keeps it out."""
        live, zones = self._state.supply.live, list(zones)
        section, dead = int(self._network.zone_section[zones[0]]), [zone for zone in zones if not live[zone]]
        found = self._own(section, "in") if dead else []
        if any(one.is_lasting for one in found):
            return _together(found)
        found += self._joined_to_faults.get(section, []) if found else []
        ways = [self._ways.get(zone) for zone in dead]
        way = max(filter(None, ways), key=lambda way: way.cost, default=_Way())
        if None in ways:
            found.append(_Obstacle.of(_NO_WAY, "", _NO_WAY))
        elif way.cost < _LASTING_COST:
            found += [*way.obstacles, *self._at_device(open_load_switch or "")]
        elif not any(one.is_lasting for one in found):
            found += self._cut_off(way, section)
        return _together(found) if found else None

    def _cut_off(self, way: _Way, section: int) -> list[_Obstacle]:
        """A fused lateral has no switch of its own, so it counts as a part of the faulted section that feeds it."""
        if (joined := self._joined.get(section)) and joined[0].placed.cause == "faulted":
            return joined
        lasting = next(one for one in reversed(way.obstacles) if one.is_lasting)
        why = f"{lasting.placed.why}. No other path reaches it on all its phases"
        return [replace(lasting, placed=replace(lasting.placed, cause="no path", why=why))]

    @cached_property
    def _ways(self) -> dict[int, _Way]:
        """Dijkstra's search over the dead zones, from the live ones, the generators and the substations."""
        network, state, live = self._network, self._state, self._state.supply.live
        queue: list[tuple[int, int, int, _Way]] = []
        pushed = count()

        def enter(zone: int, through: str, way: _Way) -> None:
            section = int(network.zone_section[zone])
            way = way.past(
                [*self._at_device(through), *(self._own(section, "behind") or self._joined.get(section, []))]
            )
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

    def _at_device(self, device: str) -> list[_Obstacle]:
        """What keeps an open device from being closed."""
        bars = (self._bars.closes.get(device), self._bars.devices.get(device))
        if device in self._state.closed:
            return []
        found = []
        for bar in filter(None, bars[:1] if device in self._network.locked else bars):
            if bar.cause == "blocked" and device in self._network.load_switches:  # one block may cover hundreds
                placed = replace(bar, why=f"behind an open load switch: {bar.why}")
            else:
                placed = replace(bar, why=f"behind {device}: {bar.why}", element=device)
            found.append(_Obstacle.of(bar, device, placed))
        return found

    def _own(self, section: int, preposition: str) -> list[_Obstacle]:
        name, bars = self._name(section), self._bars.sections.get(section, ())
        return [_Obstacle.of(bar, name, _placed(bar, preposition, name), name) for bar in bars]

    def _joined_to(self, barred: Iterable[int]) -> Iterator[tuple[int, list[_Obstacle]]]:
        """The dead sections that a closed switch which cannot be opened joins to one that must stay dead."""
        network, bars, state = self._network, self._bars, self._state
        is_dead = np.bincount(network.zone_section, ~state.supply.live) > 0
        reached = {section for section in barred if is_dead[section]}
        frontier: list[tuple[int, int, str | None]] = [(section, section, None) for section in sorted(reached)]
        for section, origin, stuck in frontier:
            for switch in network.sections[section].switches:
                if switch not in state.closed or switch not in bars.devices:
                    continue
                for far in (far for far in network.switches[switch].sections if far not in reached):
                    reached.add(far)
                    frontier.append((far, origin, stuck if switch in network.fuses else switch))
                    yield far, self._joining(origin, frontier[-1][2])

    def _joining(self, origin: int, stuck: str | None) -> list[_Obstacle]:
        own = self._bars.sections[origin]
        if stuck is None:
            return self._own(origin, "on fused laterals of")
        device = self._bars.devices[stuck]
        barred = f"{own[0].cause} section" if own[0].cause in ("faulted", "suspect") else "section"
        why = f"that {stuck} joins to the {barred} of {self._name(origin)}. It cannot be opened: {device.why}"
        cause = "not isolated" if device.cause == "unavailable" else device.cause
        return [_Obstacle.of(device, stuck, Reason(cause, why, device.remedies, element=stuck))]

    def _name(self, section: int) -> str:
        return self._network.sections[section].name


def _placed(reason: Reason, preposition: str, section: str) -> Reason:
    if reason.cause == "faulted":
        return replace(reason, why=f"{preposition} the faulted section of {section}, until the repair")
    if reason.cause == "suspect":
        return replace(reason, cause="faulted", why=f"{preposition} the suspect section of {section}: {reason.why}")
    return replace(reason, why=f"{preposition} the section of {section}: {reason.why}")


def _together(obstacles: Iterable[_Obstacle]) -> Reason:
    """The first gives the cause. All must be lifted. A place is named once, and so is a bar that covers several."""
    each = list(dict.fromkeys(obstacles))
    remedies = Remedy.once_each(remedy for one in each for remedy in one.placed.remedies)
    named = [each[0]]
    for one in each[1:]:
        if not (one.section and one.bar.remedies and any(one.bar.why == other.bar.why for other in named)):
            named.append(one)
    sentences = [each[0].placed.why]
    for before, one in pairwise(named):
        if one.section and one.section == before.section:
            sentences.append(f"Also, {one.bar.why}")
        else:
            sentences.append(f"It is also {'load ' * one.placed.why.startswith('that ')}{one.placed.why}")
    more = len(sentences) - _MOST_NAMED
    rest = [f"The way to it has {more} more obstacle{'s' * (more > 1)}"] * (more > 0)
    return replace(each[0].placed, why=". ".join([*sentences[:_MOST_NAMED], *rest]), remedies=remedies)
