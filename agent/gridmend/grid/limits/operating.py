"""The limits that a power flow must keep, and those that it breaks."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from gridmend.grid.flow import Flow
from gridmend.grid.limits.dead_bands import TapPlay
from gridmend.grid.limits.dead_ends import dead_end_transformers
from gridmend.grid.limits.ratings import waived_buses
from gridmend.grid.limits.rotation import rotation_of
from gridmend.grid.limits.violation import LOADING_TOLERANCE, VOLTAGE_TOLERANCE_PU, Kind, Violation, worst_of_each
from gridmend.grid.limits.waiver import Waiver
from gridmend.grid.network import Floats, Indices, Load, Mask, Network, Shunt
from gridmend.grid.protection.fault_study import FaultStudy
from gridmend.grid.protection.pickups import PickupLimits
from gridmend.grid.protection.reach import ReachLimits
from gridmend.grid.state import GridState


@dataclass(frozen=True, eq=False)
class ShortTimeLimits:
    """What holds while cold load lasts, wherever it is less strict than the lasting limit."""

    loading: Floats | float = 0.0  # by wire
    v_min: Floats | float = np.inf  # by node
    v_max: Floats | float = 0.0


@dataclass(frozen=True, eq=False)
class OperatingLimits:
    banded: Mask  # the nodes that the voltage band applies to
    v_min: Floats  # by node
    v_max: Floats
    loading: Floats  # by wire; +∞ for a transformer with no switch beyond it
    rotating: Indices  # the three nodes of each of the network's `three_phase` shunts
    rotation: Floats  # of each, in the normal state
    output_kva: Mapping[str, complex] = field(default_factory=dict)  # of generators that are already overloaded
    tap_play: TapPlay | None = None  # if given, the band must hold on whichever tap a regulator comes to rest
    pickups: PickupLimits | None = None
    reach: ReachLimits | None = None
    short_time: ShortTimeLimits | None = None

    @classmethod
    def of(cls, flow: Flow, study: FaultStudy | None = None) -> "OperatingLimits":
        """The case's limits as written. `flow` is the normal one, which says how each bus is normally supplied.

        Reach is checked only with a fault `study`.
        """
        network, limits = flow.network, flow.network.case.limits
        kv = network.bus_kv[network.node_bus]
        was_dead = ~GridState.normal(network).supply.live[network.node_zone]
        banded = network.is_phase & (kv >= network.min_kv) & (kv > 0) & ((flow.v_pu > 0.5) | was_dead)
        banded &= ~waived_buses(network)[network.node_bus]
        v_min, v_max = (np.full(len(network.nodes), limit) for limit in (limits.v_min, limits.v_max))
        rotating = np.array([shunt.nodes[:3] for shunt in network.three_phase], dtype=np.intp).reshape(-1, 3)
        dead_ends = dead_end_transformers(network)
        loading = np.array([np.inf if name in dead_ends else limits.loading for name in flow.wires.branch])
        short_time = ShortTimeLimits(limits.while_cold) if limits.while_cold > limits.loading else None
        pickups, reach = PickupLimits.of(flow) if network.relays else None, ReachLimits.of(study) if study else None
        rotation = rotation_of(flow.volts_pu[rotating])
        return cls(
            banded, v_min, v_max, loading, rotating, rotation, pickups=pickups, reach=reach, short_time=short_time
        )

    def on_every_transformer(self, network: Network) -> "OperatingLimits":
        """With the ratings that keep no load out too."""
        return replace(self, loading=np.full_like(self.loading, network.case.limits.loading))

    def waiving(self, waivers: Sequence[Waiver], flow: Flow) -> "OperatingLimits":
        """With an operator's leave to exceed some limits. Any flow of the grid will do."""
        network, limits = flow.network, self.short_time or ShortTimeLimits()
        for waiver in waivers:
            is_waived = np.array([section.name in waiver.sections for section in network.sections])
            at_node = is_waived[network.bus_section[network.node_bus]]
            if waiver.kind == "loading":
                limits = replace(limits, loading=np.maximum(limits.loading, waiver.bound * at_node[flow.wires.home]))
            elif waiver.kind == "low voltage":
                limits = replace(limits, v_min=np.minimum(limits.v_min, np.where(at_node, waiver.bound, np.inf)))
            else:
                limits = replace(limits, v_max=np.maximum(limits.v_max, waiver.bound * at_node))
        return replace(self, short_time=limits) if waivers else self

    @cached_property
    def while_cold(self) -> "OperatingLimits":
        if not (short_time := self.short_time):
            return self
        return replace(
            self,
            loading=np.maximum(self.loading, short_time.loading),
            v_min=np.minimum(self.v_min, short_time.v_min),
            v_max=np.maximum(self.v_max, short_time.v_max),
            short_time=None,
        )

    def in_force(self, state: GridState) -> "OperatingLimits":
        return self.while_cold if self.short_time and state.has_cold_load else self

    def excusing(self, state: GridState, flow: Flow, slight: bool = True) -> "OperatingLimits":
        """A limit that is exceeded in this flow becomes "no worse than this".

        With `slight` false, an excess within the tolerance is not excused, so that replanning cannot creep upward.
        """
        watched, now = self.watched(state), self.in_force(state)
        volts, amps = (0.0, 0.0) if slight else (VOLTAGE_TOLERANCE_PU, LOADING_TOLERANCE)
        starts = np.fromiter(flow.wires.start.values(), dtype=np.intp)
        by_branch = np.repeat(np.maximum.reduceat(flow.loading, starts), np.diff(starts, append=len(flow.amps)))
        overloaded = [violation.element for violation in self._overloaded_generators(state, flow)]
        return replace(
            self,
            v_min=np.where(watched & (flow.v_pu < now.v_min - volts), flow.v_pu, self.v_min),
            v_max=np.where(watched & (flow.v_pu > now.v_max + volts), flow.v_pu, self.v_max),
            loading=np.where(by_branch > now.loading + amps, by_branch, self.loading),
            output_kva={**self.output_kva, **{name: flow.supplied_kva[name] for name in overloaded}},
            pickups=self.pickups and self.pickups.excusing(state, flow, slight),
            reach=self.reach and self.reach.excusing(state, flow),
        )

    def widened(self, before: "OperatingLimits", after: "OperatingLimits") -> "OperatingLimits":
        """With the voltages and ratings of `after` that are less strict than they were `before`."""
        return replace(
            self,
            v_min=np.where(after.v_min < before.v_min, after.v_min, self.v_min),
            v_max=np.where(after.v_max > before.v_max, after.v_max, self.v_max),
            loading=np.where(after.loading > before.loading, after.loading, self.loading),
        )

    def watched(self, state: GridState) -> Mask:
        return np.asarray(self.banded & state.supply.live[state.network.node_zone])

    def violations(self, state: GridState, flow: Flow) -> list[Violation]:
        """The worst excess of each kind in each zone, and each transformer's, generator's and relay's."""
        if (in_force := self.in_force(state)) is not self:
            return in_force.violations(state, flow)
        network, found = state.network, list(self._out_of_band(state, flow))
        for wire in worst_of_each(flow.loading - self.loading - LOADING_TOLERANCE, flow.wires.group):
            value, most = float(flow.loading[wire]), float(self.loading[wire])
            found.append(Violation("loading", flow.wires.branch[wire], wire, value, most))
        found += self._overloaded_generators(state, flow)
        found += self.pickups.violations(state, flow) if self.pickups else ()
        found += self.reach.violations(state, flow) if self.reach else ()
        for index in np.flatnonzero(rotation_of(flow.volts_pu[self.rotating]) * self.rotation < 0).tolist():
            if _is_connected(state, shunt := network.three_phase[index]):
                return [*found, Violation("rotation", shunt.name, -1, 1.0, 0.0)]
        return found

    def _overloaded_generators(self, state: GridState, flow: Flow) -> Iterator[Violation]:
        for name in sorted(state.started):
            unit, kva, excused = state.network.generators[name], flow.supplied_kva[name], self.output_kva.get(name, 0j)
            most_kw, least_kw = max(unit.kw, excused.real), min(excused.real, 0.0)
            most_kvar = max(unit.kvar, abs(excused.imag))
            if kva.real > most_kw + unit.kw * LOADING_TOLERANCE:
                yield Violation("kw", name, -1, kva.real, most_kw)
            if kva.real < least_kw - unit.kw * LOADING_TOLERANCE:
                yield Violation("reverse power", name, -1, kva.real, least_kw)
            if abs(kva.imag) > most_kvar + unit.kvar * LOADING_TOLERANCE:
                yield Violation("kvar", name, -1, kva.imag, most_kvar)

    def _out_of_band(self, state: GridState, flow: Flow) -> Iterator[Violation]:
        network, watched, v_pu = state.network, self.watched(state), flow.v_pu
        lowest, highest = self.tap_play.extremes(state, flow) if self.tap_play else (v_pu, v_pu)
        sides: tuple[tuple[Kind, Floats, Floats, int], ...]
        sides = (("low voltage", lowest, self.v_min, -1), ("high voltage", highest, self.v_max, 1))
        for kind, value, limit, sign in sides:
            excess = np.where(watched, sign * (value - limit), 0) - VOLTAGE_TOLERANCE_PU
            for node in worst_of_each(excess, network.node_zone):
                at_edge = bool(value[node] != v_pu[node])
                yield Violation(kind, network.nodes[node], node, float(value[node]), float(limit[node]), at_edge)


def advice_on(violation: Violation, network: Network) -> str:
    """Sentences, with a leading space, if the limit that is broken may well be wrong. They name the case's key."""
    name, limits = violation.element, network.case.limits
    if "voltage" in violation.kind and not limits.v_min <= violation.limit <= limits.v_max:
        return f' It was out of the band before. To waive that, add "Bus.{name.rpartition(".")[0]}" to limits.ignore.'
    if violation.kind != "loading":
        return ""
    doubts = [" It was overloaded before the fault."] * (violation.limit not in (limits.loading, limits.while_cold))
    if (branch := network.branches[name]).has_default_rating:
        doubts.append(f" Its rating, {branch.rating_a[0]:.0f} A, is only OpenDSS's default.")
    return "".join(doubts) + " Correct the rating in limits.ratings, or waive it in limits.ignore." * bool(doubts)


def _is_connected(state: GridState, shunt: Shunt) -> bool:
    is_shed = isinstance(shunt, Load) and shunt.switch in state.shed
    return not is_shed and bool(state.supply.live[state.network.node_zone[list(shunt.nodes)]].all())
