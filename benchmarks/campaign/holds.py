"""What people have switched off, and which of the agent's commands they have undone. The truth, heard or not."""

from collections.abc import Iterable
from dataclasses import dataclass

import networkx as nx

from benchmarks.campaign.history import SAME_EVENT_S, Move
from benchmarks.campaign.plant import Plant
from gridmend.grid.network import Network
from gridmend.grid.steps import Step


@dataclass
class Hold:
    """A person has moved a switch."""

    move: Move
    sections: set[int]  # that it keeps dead
    undoes: Step | None  # the agent's
    since_s: float  # from when the switch had stood as the person found it
    told_from_s: float  # from when its position may have read as it does now: earlier than the move, in a dead time
    near_s: float  # the start of the reclosing sequence or of the trip that the move could be taken as part of
    behind: frozenset[str]  # this switch, and those that it fed


class Holds:
    def __init__(self, network: Network, moves: Iterable[Move] = ()) -> None:
        self._network, self._normal = network, Plant(network)
        self.by_switch: dict[str, Hold] = {}
        self._last: dict[str, Move] = {}  # the last lasting change of each switch
        self._feeding = dict(self._normal.feeding)  # of each zone, when it was last live
        self._lost_s: dict[int, tuple[float, float]] = {}  # when a trip took each zone, and when its sequence began
        for move in moves:
            self.note(move)

    def note(self, move: Move) -> None:
        step, device = move.step, move.step.device
        has_moved = (device in move.lasting_before.on) != (device in move.lasting_after.on)
        for name, hold in self.by_switch.items():
            hold.sections -= move.gained
            is_later_trip = step.action == "trip" and step.at_s > hold.move.step.at_s
            if (
                is_later_trip
                and hold.move.step.action == "close"
                and not move.lost.isdisjoint(self._network.switches[name].sections)
            ):
                hold.undoes = None  # a later fault may need that switch open
            if is_later_trip and move.lasting_before.on == self._normal.on:
                hold.undoes = None  # that outage is over, and this is another
        if move.by == "operator" and has_moved and device in self._network.switches:
            self.by_switch[device] = self._hold(move)
        if has_moved:
            self._last[device] = move
        if step.action == "trip":
            self._lost_s |= dict.fromkeys(move.before.zones - move.after.zones, (step.at_s, move.sequence_s))
        self._feeding |= move.lasting_after.feeding

    def allow(self, plant: Plant, steps: Iterable[Step]) -> bool:
        """Whether these steps would leave all that people have done as it is."""
        for step in steps:
            before, plant = plant, plant.after(step)
            gained = plant.sections(plant.zones - before.zones)
            if any(hold.sections & gained or repeats(step, hold) for hold in self.by_switch.values()):
                return False
        return True

    def _hold(self, move: Move) -> Hold:
        step, last = move.step, self._last.get(move.step.device)
        undoes = last.step if last and last.by == "agent" else None
        zones = self._cut_off(move) if step.action == "open" else set()
        is_in_dead_time = step.action == "open" and step.device not in move.before.on
        told_from_s = move.sequence_s if is_in_dead_time else step.at_s
        trips = (self._lost_s.get(zone) for zone in zones - move.before.zones)
        near_s = min((trip[1] for trip in trips if trip and step.at_s - trip[0] <= SAME_EVENT_S), default=step.at_s)
        paths = (path for path in self._feeding.values() if step.device in path)
        behind = frozenset({step.device, *(name for path in paths for name in path[path.index(step.device) :])})
        since_s = last.step.at_s if last else 0.0
        return Hold(
            move, move.after.sections(zones), undoes, since_s, told_from_s, min(near_s, move.sequence_s), behind
        )

    def _cut_off(self, move: Move) -> set[int]:
        """The zones that an opening left dead, and the dead ones that it parted from their supply."""
        device, plant = move.step.device, move.lasting_after
        ends = {zone for pole in self._network.switches[device].poles for zone in pole}
        joined = ends.union(*(nx.node_connected_component(plant.graph, end) for end in ends if end in plant.graph))
        fed = (zone for zone, path in self._feeding.items() if device in path and zone not in plant.zones)
        dead = {zone for zone in fed if zone in joined or device in self._normal.feeding.get(zone, ())}
        return dead | (move.lasting_before.zones - plant.zones)


def repeats(step: Step, hold: Hold) -> bool:
    return hold.undoes is not None and (step.action, step.device) == (hold.undoes.action, hold.undoes.device)
