"""One restoration problem: the grid after isolation, and the choices that are open."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridmend.grid.case import ColdLoad, Planning
from gridmend.grid.cold_load import cold_factor
from gridmend.grid.limits.dead_bands import DeadBands
from gridmend.grid.limits.operating import OperatingLimits
from gridmend.grid.network import Floats, Mask, Network
from gridmend.grid.state import GridState
from gridmend.grid.steps import Step
from gridmend.grid.topology import first_of_joined, joined_to, zone_feeders
from gridmend.planning.budget import Budget
from gridmend.planning.isolation import reachable_zones
from gridmend.planning.linear.candidate_paths import CandidatePaths
from gridmend.planning.linear.model import LinearModel
from gridmend.planning.plan import Situation
from gridmend.planning.verify.lookahead import Lookahead
from gridmend.planning.verify.verification import OperatingPoint

TIE_HOPS = 2  # the feeders that touch the outage, and those that can take load off them
MOST_LOAD_SWITCHES, MOST_SECTIONS = 12, 20  # with more, a binary for each load makes stage 1 a slow knapsack
MILD_PEAK = 1.15  # of cold load, which is then not worth the commands to wait it out
_FIRST_COMMANDS = 20
_BLINKING_WEIGHT = 100  # load that a broken-off transfer left out comes back first


@dataclass(frozen=True, eq=False)
class Problem:
    situation: Situation
    linear: LinearModel
    dead_bands: DeadBands
    normal: GridState
    heads: frozenset[str]
    start: OperatingPoint
    operating_limits: OperatingLimits  # that the end of the plan must keep
    ready_s: float
    faulted: frozenset[int]
    budget: Budget
    lookahead: Lookahead | None = None  # None if nothing is known of the load ahead

    @property
    def network(self) -> Network:
        return self.linear.network

    @property
    def state(self) -> GridState:
        return self.start.state

    @property
    def options(self) -> Planning:
        return self.situation.options or self.network.case.planning

    @property
    def curve(self) -> ColdLoad:
        return self.situation.cold_load or self.network.case.cold_load

    @property
    def exhaustive(self) -> bool:
        """Whether the user wants the optimum proven, however long that takes."""
        return not self.options.gap

    @property
    def has_many_load_switches(self) -> bool:
        return len(self.optional) > MOST_LOAD_SWITCHES

    @cached_property
    def pooled(self) -> bool:
        """Whether stage 1 takes shares of small loads and laterals, and leaves stage 2 to choose among them."""
        network = self.network
        sections = np.unique(first_of_joined(network, network.fuses)[network.load_section[self.reachable]])
        return not self.exhaustive and (self.has_many_load_switches or len(sections) > MOST_SECTIONS)

    @cached_property
    def everything(self) -> float:
        """The score of restoring all that some path reaches."""
        return float(self.weighted_kw[self.reachable].sum())

    def is_everything(self, score: float) -> bool:
        return score >= self.everything - self.resolution

    def gap(self, score: float, bound: float) -> float:
        return 1 - score / bound if bound > score + 3 * self.resolution else 0.0

    @property
    def resolution(self) -> float:
        """The least difference in score that the solver can tell."""
        return max(3e-6 * self.everything, 1e-3)

    @property
    def tolerance(self) -> float:
        """The least difference in score that is worth searching for. Only a choice among many loads needs a gap."""
        return max(self.options.gap * self.everything * self.pooled, self.resolution)

    @cached_property
    def meshed(self) -> frozenset[str]:
        """The switches on loops that the model has by design."""
        return self.state.supply.loops & self.normal.supply.loops

    @cached_property
    def fixed(self) -> frozenset[str]:
        """Devices that take no command. A mesh is left as it is, and so is a faulted line."""
        faulted = self.state.faults & self.network.both_ends
        return self.network.locked | self.situation.unavailable | self.meshed | faulted

    @cached_property
    def judged_start(self) -> OperatingPoint:
        return self.start.judged_by(self.operating_limits)

    @cached_property
    def start_failure(self) -> OperatingPoint | None:
        return self.failure_of(self.judged_start)

    def failure_of(self, point: OperatingPoint) -> OperatingPoint | None:
        """The point if it exceeds a limit, or else a time at which its positions would."""
        return point if point.violations else self.failure_ahead(point)

    def failure_ahead(self, end: OperatingPoint, share: Floats | None = None) -> OperatingPoint | None:
        return self.lookahead.failure(end, self.situation.hold_s, share) if self.lookahead else None

    @property
    def mending(self) -> bool:
        """Whether the state is unsafe as it stands, so that doing nothing is no plan."""
        return bool(self.state.new_loops) or (self.situation.relieve and bool(self.start_failure))

    @property
    def has_work(self) -> bool:
        return bool(self.everything or self.mending or self.situation.to_normal)

    @property
    def must_tidy(self) -> bool:
        """Whether a plan that restores no more load than another still matters, if it costs less."""
        return self.mending or self.situation.to_normal or self.exhaustive

    def after(self, steps: Iterable[Step]) -> GridState:
        """The positions that these commands end in, as if they came all at once."""
        state, network = self.state, self.network
        closed, started, shed = set(state.closed), set(state.started), set(state.shed)
        for step in steps:
            if is_override(network, step.device):
                state = state.after(step)
            elif step.device in network.load_switches:
                (shed.add if step.action == "open" else shed.discard)(step.device)
            else:
                moving = started if step.device in network.generators else closed
                (moving.add if step.action in ("close", "start") else moving.discard)(step.device)
        positions = {"closed": frozenset(closed), "started": frozenset(started), "shed": frozenset(shed)}
        return state.at(self.ready_s).moved(False, **positions)

    def can_close(self, device: str) -> bool:
        return device not in self.fixed and device not in self.situation.never_close

    @cached_property
    def barred(self) -> frozenset[int]:
        """Sections that must stay dead: faulted, tagged, or holding load that is normally off."""
        network, live = self.network, self.state.supply.live
        kept_dead = {*self.situation.tagged, *network.load_section[~self.normal.served].tolist()}
        dead = {section for section in kept_dead if not live[list(network.sections[section].zones)].any()}
        fused = joined_to(network, dead, network.fuses & self.state.closed) - dead
        return self.faulted.union(dead, (one for one in fused if not live[list(network.sections[one].zones)].any()))

    @cached_property
    def reachable(self) -> Mask:
        """The loads that are off, and that some path could feed."""
        state, network = self.state, self.network
        shut = self.fixed | self.situation.never_close
        zones = reachable_zones(state, self.barred, shut)
        reachable = zones[network.load_zones].all(axis=1) & ~state.served & self.normal.served
        reachable[[load for name in state.shed & shut for load in network.load_switches[name]]] = False
        return np.asarray(reachable)

    @cached_property
    def weight(self) -> Floats:
        return np.asarray(self.network.load_weight * np.where(self.state.blinking, _BLINKING_WEIGHT, 1))

    @cached_property
    def weighted_kw(self) -> Floats:
        """The weighted kW of each load."""
        return np.asarray(np.maximum(self.network.load_kw, 0) * self.weight)

    @cached_property
    def total_kw(self) -> float:
        return max(float(np.abs(self.network.load_kw).sum()), 1.0)

    @cached_property
    def steady(self) -> Floats:
        """What each load draws once it is served and warm, as a multiple of the model's."""
        picked_up = self.state.restored | ~(self.state.served | self.state.blinking)
        return np.asarray(self.situation.allowance(picked_up) * self.load_shape)

    @cached_property
    def load_shape(self) -> Floats:
        """The stages take each load at the most that its shape gives it during the first commands."""
        last_s = self.ready_s + _FIRST_COMMANDS * self.network.case.switches.operate_s
        return np.maximum(self.state.at(self.ready_s).load_shape, self.state.at(last_s).load_shape)

    def demand_at(self, at_s: float) -> Floats:
        """What each served load draws at that time, and what each other load would draw if picked up then."""
        state = self.state
        since_s = at_s - state.changed_at_s
        factor = cold_factor(
            self.curve, np.where(state.served, state.out_s, since_s), np.where(state.served, since_s, 0)
        )
        return self.steady * factor

    def peak_at(self, at_s: float) -> float:
        """The most that any load draws if it is picked up then, as a multiple of what it draws later."""
        return float((self.demand_at(at_s) / np.maximum(self.steady, 1e-9))[self.reachable].max(initial=1))

    @cached_property
    def optional(self) -> dict[str, tuple[int, ...]]:
        """The load switches that the plan may operate, with their loads."""
        network, behind = self.network, self.network.load_switches
        off = ~self.state.served & ~np.isin(network.load_section, list(self.barred))
        names = dict.fromkeys(network.loads[load].switch for load in np.flatnonzero(off).tolist())
        return {
            name: behind[name]
            for name in names
            if name and name not in self.fixed and not self.state.served[list(behind[name])].any()
        }

    @cached_property
    def scope(self) -> Mask:
        """The zones that the plan looks at: the dead ones, the feeders near them, and the way to their sources."""
        network, supply = self.network, self.state.supply
        feeder = zone_feeders(network, supply, self.heads)
        ties = [
            (feeder.get(near), feeder.get(far))
            for name, switch in network.switches.items()
            if name not in self.state.closed
            for near, far in switch.poles
        ]
        near_by = {None} | {feeder.get(zone) for zone in self._zones_to_mend()}
        for _ in range(len(ties) if self.exhaustive else TIE_HOPS):
            near_by |= {end for tie in ties if not near_by.isdisjoint(tie) for end in tie}
        scope = ~supply.live
        for zone in reversed(feeder):
            scope[zone] |= feeder[zone] in near_by
            if scope[zone] and zone in supply.parent:
                scope[supply.parent[zone][1]] = True
        return scope

    @cached_property
    def section_kv(self) -> Floats:
        highest = np.zeros(len(self.network.sections))
        np.maximum.at(highest, self.network.bus_section, self.network.bus_kv)
        return highest

    @cached_property
    def present(self) -> CandidatePaths:
        return CandidatePaths.present(self.linear, self.state, self.scope)

    def _zones_to_mend(self) -> list[int]:
        network, state = self.network, self.state
        if self.situation.relieve:
            return list(state.supply.source)
        zones: list[int] = network.load_zones[self.reachable].ravel().tolist()
        odd = state.new_loops | (state.closed ^ self.normal.closed if self.situation.to_normal else frozenset())
        zones += [
            zone for name in odd if name in network.switches for pole in network.switches[name].poles for zone in pole
        ]
        for name in state.held:
            zones += network.zones_of(network.regulators[name].nodes)
        zones += [zone for name in state.groups for zone in network.switches[network.relays[name].switch].poles[0]]
        return zones

    @cached_property
    def pinned(self) -> Mask:
        """The live zones that may not be moved to another source."""
        network, state, rules = self.network, self.state, self.network.case.switches
        pinned = np.isin(network.zone_section, list(self.situation.tagged))
        if rules.transfer == "open" and rules.transfer_s >= rules.operate_s:
            pinned[network.load_zones[state.restored & state.served]] = True
        elif rules.transfer != "closed" or state.started:
            pinned[network.load_zones[state.served]] = True
        for zone, (switch, before) in state.supply.parent.items():
            if not self.scope[zone] or switch in self.meshed:
                pinned[[zone, before]] = True
        return np.asarray(pinned & state.supply.live)


def is_override(network: Network, device: str) -> bool:
    """Whether a command to it changes a setting, and switches nothing."""
    return device in network.regulators or device in network.capacitors or device in network.relays
