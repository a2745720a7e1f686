"""The measured voltages beside the positions. A section may be live though its switches are open, or the reverse."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import reduce

from gridmend.control.recorder import Recorder
from gridmend.control.telemetry.points import Points
from gridmend.grid.network import Network
from gridmend.grid.state import GridState
from gridmend.grid.steps import Step
from gridmend.grid.topology import Supply, joined_to, newly_live

DEAD_PU = 0.3  # a dead line reads less than this on every phase, though its neighbours may induce some voltage
LIVE_PU = 0.5  # and a live one more on every phase, even in a system with no ground
LAG_S = 10.0  # a reading may come this long after the switching that changed it

Side = tuple[str, int]  # a switch, and its first (0) or second (1) bus


@dataclass(frozen=True)
class Disagreements:
    """Each with its reading, in words."""

    back_fed: dict[int, str] = field(default_factory=dict)  # sections that should be dead, and have voltage
    no_supply: dict[str, str] = field(
        default_factory=dict
    )  # open switches with no voltage on a side that should be live


class Voltages:
    def __init__(self, recorder: Recorder, points: Points, network: Network) -> None:
        self._recorder, self._points, self._network = recorder, points, network
        self.present = Disagreements()
        self.lasting = Disagreements()  # for longer than a reading may lag
        self._since_s: dict[Side, float] = {}
        self._basis: tuple[int, Supply] | None = None
        self._lasting_sides: list[Side] = []

    def show_open(self, switch: str) -> bool:
        """One side is live, and the other dead."""
        near, far = (self._points.v_pu.get((switch, side)) for side in (0, 1))
        return bool(
            near
            and far
            and any(min(one) > LIVE_PU and max(other) < DEAD_PU for one, other in ((near, far), (far, near)))
        )

    def may_lag(self, steps: Sequence[Step], state: GridState) -> bool:
        """Whether these steps meet a disagreement that is too new to count."""
        back_fed = self.present.back_fed.keys() - self.lasting.back_fed.keys()
        no_supply = self.present.no_supply.keys() - self.lasting.no_supply.keys()
        energized = newly_live(self._network, state.supply, reduce(GridState.after, steps, state).supply)
        return bool(back_fed & energized) or any(step.action == "close" and step.device in no_supply for step in steps)

    def review(self, state: GridState) -> None:
        """Call this while the state is up to the events."""
        recorder, points = self._recorder, self._points
        is_new = self._basis is None or self._basis[0] != points.readings or self._basis[1] is not state.supply
        if is_new:
            self._basis = points.readings, state.supply
            wrong = (side for side in points.v_pu if self._disagrees(side, state))
            self._since_s = {side: self._since_s.get(side, recorder.now_s) for side in wrong}
            self.present = self._in_effect(list(self._since_s), state)
        lasting = [side for side, since_s in self._since_s.items() if recorder.is_due(since_s + LAG_S)]
        if is_new or lasting != self._lasting_sides:
            self.lasting = self._in_effect(lasting, state)
        if added := [side for side in lasting if side not in self._lasting_sides]:
            text = f"The voltages do not fit the switches' positions: {self._in_words(added[0], state)}."
            recorder.notice("link", text, added[0][0], "alarm")
        self._lasting_sides = lasting

    def _should_be_live(self, side: Side, state: GridState) -> bool | None:
        """None where only some of its phases should."""
        live = {bool(state.supply.live[pole[side[1]]]) for pole in self._network.switches[side[0]].poles}
        return live.pop() if len(live) == 1 else None

    def _disagrees(self, side: Side, state: GridState) -> bool:
        v_pu = self._points.v_pu[side]
        is_live, is_dead = min(v_pu) > LIVE_PU, max(v_pu) < DEAD_PU
        should_be_live = self._should_be_live(side, state)
        if should_be_live is False and not is_dead:  # a phase that has supply gives the others some voltage
            section = self._network.sections[self._network.switches[side[0]].sections[side[1]]]
            return not state.supply.live[list(section.zones)].any()
        return bool(should_be_live) and not is_live

    def _in_effect(self, sides: list[Side], state: GridState) -> Disagreements:
        network, found = self._network, Disagreements()
        dead = {side for side in sides if self._should_be_live(side, state)}
        for side in (side for side in sides if side not in dead):
            section = network.switches[side[0]].sections[side[1]]
            found.back_fed.update(
                dict.fromkeys(joined_to(network, [section], state.closed), self._in_words(side, state))
            )
        for switch in sorted(network.switches.keys() - state.closed) if dead else ():
            for own in ((switch, 0), (switch, 1)):
                nearest = next(self._readings_towards_the_source(own, state), [])
                if nearest and dead.issuperset(nearest):
                    found.no_supply[switch] = self._in_words(nearest[0], state)
        return found

    def _readings_towards_the_source(self, own: Side, state: GridState) -> Iterator[list[Side]]:
        """Its own, and then those of each section on the way, the nearest first."""
        network, measured = self._network, self._points.v_pu
        zone = network.switches[own[0]].poles[0][own[1]]
        if own in measured:
            yield [own]
        for one in (zone, *(before for _, before in state.supply.upstream(zone))) if state.supply.live[zone] else ():
            section = int(network.zone_section[one])
            switches = (network.switches[name] for name in network.sections[section].switches)
            sides = ((switch.name, side) for switch in switches for side in (0, 1) if switch.sections[side] == section)
            if readings := [side for side in sides if side in measured]:
                yield readings

    def _in_words(self, side: Side, state: GridState) -> str:
        """With no figure, so that the words stay the same while the reading wanders."""
        network = self._network
        bus = network.buses[network.branches[side[0]].buses[side[1]]]
        reading = "no voltage, or too little," if self._should_be_live(side, state) else "voltage"
        return f"{side[0]} measures {reading} at {bus}"
