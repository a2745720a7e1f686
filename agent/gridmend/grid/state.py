"""What changes about a grid: device positions, faults, and how long each load has been off or on."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from gridmend.grid.case import ColdLoad
from gridmend.grid.cold_load import COLD_OVER, cold_factor
from gridmend.grid.flow import Controls
from gridmend.grid.forecast.forecast import Forecast
from gridmend.grid.fuses import fuses_to_replace
from gridmend.grid.network import Floats, Mask, Network
from gridmend.grid.steps import Step
from gridmend.grid.topology import Supply, clearing_devices, retrace, trace


@dataclass(frozen=True, eq=False)
class GridState:
    """One instant. The simulator, the agent and the planner all move from one to the next with `after`."""

    network: Network
    at_s: float
    closed: frozenset[str]  # switches
    shed: frozenset[str]  # open load switches
    started: frozenset[str]  # generators that form an island
    lost: frozenset[str]  # substations without supply
    held: Mapping[str, int]  # regulators off local control, with their taps
    forced: Mapping[str, bool]  # capacitors off local control, true if closed
    groups: Mapping[str, int]  # relays that are not in setting group 1
    faults: frozenset[str]  # branches; the agent seldom knows them, and bars sections instead
    supply: Supply
    # By load:
    served: Mask
    changed_at_s: Floats  # when it was last dropped or picked up; −∞ if never
    out_s: Floats  # the length of the outage that its last pickup ended
    outaged: Mask  # lost to an event at some time
    blinking: Mask  # off now because of a command
    blinked: Mask  # dropped by a command at some time
    restored: Mask  # picked up after an outage since the last fault or repair, so not to be dropped again
    # By grid-following unit:
    der_ready_s: Floats  # when it reconnects; +∞ while it is dead
    forecast: Forecast | None = None  # without one, loads and PV are as in the model at all times

    @classmethod
    def normal(cls, network: Network, at_s: float = 0.0) -> "GridState":
        """The model's own state."""
        closed = network.normally_closed
        supply = trace(network, closed)
        count, nothing = len(network.loads), frozenset[str]()
        none = np.zeros(count, dtype=bool)
        return cls(
            network,
            at_s,
            closed,
            shed=nothing,
            started=nothing,
            lost=nothing,
            held={},
            forced={},
            groups={},
            faults=nothing,
            supply=supply,
            served=np.asarray(supply.live[network.load_zones].all(axis=1)),
            changed_at_s=np.full(count, -np.inf),
            out_s=np.zeros(count),
            outaged=none,
            blinking=none,
            blinked=none,
            restored=none,
            der_ready_s=np.where(supply.live[network.der_zones].all(axis=1), -np.inf, np.inf),
        )

    def at(self, at_s: float) -> "GridState":
        return replace(self, at_s=at_s)

    def warmed(self) -> "GridState":
        """The same state with all its cold load decayed."""
        return replace(self, changed_at_s=np.where(self.served, -np.inf, self.changed_at_s))

    def after(self, step: Step) -> "GridState":
        """The state that a step leaves. A `trip` of a substation is a loss of supply, and its `repair` the return."""
        network, device, now = self.network, self.network.whole(step.device), self.at(step.at_s)
        on = step.action in ("close", "start", "fault")
        if device in network.sources:
            now = now if step.action == "trip" else now.new_event()
            return now.moved(False, lost=_toggled(self.lost, device, step.action == "trip"))
        if step.action in ("fault", "repair"):
            now = replace(now.new_event(fault=on), faults=_toggled(self.faults, device, on))
            fuses = [] if on else fuses_to_replace(network, self.closed, self.started, now.faulted_sections)
            return now.moved(False, closed=self.closed.union(fuses)) if fuses else now
        if device in network.switches:
            return now.moved(step.is_command, closed=_toggled(self.closed, device, on))
        if device in network.load_switches:
            return now.moved(step.is_command, shed=_toggled(self.shed, device, not on))
        if device in network.generators:
            return now.moved(step.is_command, started=_toggled(self.started, device, on))
        if device in network.relays:
            groups = {name: group for name, group in self.groups.items() if name != device}
            is_other = step.value is not None and 1 < step.value <= len(network.relays[device].groups)
            return replace(now, groups=groups | {device: step.value or 1} if is_other else groups)
        if device in network.regulators:
            held = {name: tap for name, tap in self.held.items() if name != device}
            return replace(now, held=held if step.value is None else held | {device: step.value})
        forced = {name: closed for name, closed in self.forced.items() if name != device}
        return replace(now, forced=forced if step.action == "release" else forced | {device: on})

    def new_event(self, fault: bool = False) -> "GridState":
        """After a fault or repair, restored load may move again. A transfer that a fault cuts short is an outage."""
        none = np.zeros_like(self.restored)
        if fault:
            return replace(self, restored=none, blinking=none, outaged=self.outaged | self.blinking)
        return replace(self, restored=none)

    def moved(self, by_command: bool, **positions: Any) -> "GridState":
        """The state with any of `closed`, `shed`, `started` and `lost` changed at once."""
        new, network = replace(self, **positions), self.network
        supply = self._supply_of(new)
        served = supply.live[network.load_zones].all(axis=1) & new.connected
        dropped, picked_up = self.served & ~served, served & ~self.served
        der_live = supply.live[network.der_zones].all(axis=1)
        return replace(
            new,
            supply=supply,
            served=served,
            changed_at_s=np.where(dropped | picked_up, self.at_s, self.changed_at_s),
            out_s=np.where(picked_up, self.at_s - self.changed_at_s, self.out_s),
            outaged=self.outaged if by_command else self.outaged | dropped,
            blinking=(self.blinking | dropped if by_command else self.blinking) & ~served,
            blinked=self.blinked | dropped if by_command else self.blinked,
            restored=self.restored | (picked_up & ~self.blinking),
            der_ready_s=np.where(
                der_live, np.minimum(self.der_ready_s, self.at_s + network.case.der.reconnect_s), np.inf
            ),
        )

    def _supply_of(self, new: "GridState") -> Supply:
        if (new.started, new.lost) != (self.started, self.lost):
            return trace(self.network, new.closed, new.started, new.lost)
        if not (moved := new.closed ^ self.closed):
            return self.supply
        supply = retrace(self.network, self.supply, new.closed, moved)
        return supply or trace(self.network, new.closed, new.started, new.lost)

    @property
    def connected(self) -> Mask:
        """The loads that no load switch holds off."""
        connected = np.ones(len(self.network.loads), dtype=bool)
        connected[[load for name in self.shed for load in self.network.load_switches[name]]] = False
        return connected

    @property
    def partly_fed(self) -> Mask:
        """The loads that have some of their phases and not all."""
        return np.asarray(self.supply.live[self.network.load_zones].any(axis=1) & self.connected & ~self.served)

    @property
    def der_online(self) -> Mask:
        online = self.der_ready_s <= self.at_s
        if self.started:
            online[[index for index, der in enumerate(self.network.ders) if der.name in self.started]] = False
        return np.asarray(online)

    @cached_property
    def _shape(self) -> tuple[Floats, Floats]:
        if self.forecast:
            return self.forecast.factors(self.at_s)
        return np.ones(len(self.network.loads)), np.ones(len(self.network.ders))

    @property
    def load_shape(self) -> Floats:
        """Each load at this time of day, as a multiple of the model's."""
        return self._shape[0]

    @property
    def der_shape(self) -> Floats:
        return self._shape[1]

    @property
    def der_output(self) -> Floats:
        """What each grid-following unit gives, as a multiple of what it does in the model."""
        return self.der_online * self.der_shape

    def as_normal(self, normal: "GridState") -> "GridState":
        """The normal state at the same time of day."""
        return replace(normal, at_s=self.at_s, forecast=self.forecast)

    @property
    def new_loops(self) -> frozenset[str]:
        """The devices on loops, unless the model itself is meshed there."""
        switches, loops = self.network.switches, self.supply.loops
        by_design = all(name in switches and switches[name].normally_closed for name in loops)
        return frozenset() if by_design else loops

    @property
    def faulted_sections(self) -> frozenset[int]:
        return self.sections_out_for(self.faults)

    def sections_out_for(self, faults: Collection[str]) -> frozenset[int]:
        """A fault on a line that is open at both ends takes out no section."""
        network = self.network
        joined = (name for name in map(network.whole, faults) if name not in network.both_ends or name in self.closed)
        return frozenset(section for branch in joined for section in network.sections_of(branch))

    def tripping(self, faults: Collection[str], failed: Collection[str] = ()) -> tuple[str, ...]:
        """What trips next for these faults. A line with a switch at each end clears its own, if it can trip."""
        network, whole = self.network, set(map(self.network.whole, faults))
        able = {name for name in whole & network.both_ends if network.switches[name].protective and name not in failed}
        own = [name for name in sorted(able & self.closed) if self.supply.live[network.switches[name].poles[0][0]]]
        others = clearing_devices(network, self.supply, self.sections_out_for(whole - able), failed)
        return tuple(dict.fromkeys((*own, *others)))

    @property
    def outage_kw(self) -> float:
        return float(self.network.load_kw[self.outaged].sum())

    @property
    def restored_kw(self) -> float:
        return float(self.network.load_kw[self.outaged & self.served].sum())

    @property
    def outage_customers(self) -> int:
        return self.network.customers_of(self.outaged)

    @property
    def restored_customers(self) -> int:
        return self.network.customers_of(self.outaged & self.served)

    @cached_property
    def has_cold_load(self) -> bool:
        return bool((self.demand() > COLD_OVER).any())

    def demand(self, curve: ColdLoad | None = None) -> Floats:
        """Each load as a multiple of what it draws when warm: 0 if it is off, over 1 if it is cold."""
        factor = cold_factor(curve or self.network.case.cold_load, self.out_s, self.at_s - self.changed_at_s)
        return np.where(self.served, factor, 0.0)


def disturbed_zones(
    state: GridState, demand: Floats, controls: Controls, normal: GridState, normal_controls: Controls
) -> list[int]:
    """A zone of each device, load and unit that differs from normal in any way."""
    network = state.network
    zones = [zone for name in state.closed ^ normal.closed for pole in network.switches[name].poles for zone in pole]
    zones += np.unique(network.load_zones[np.abs(demand - normal.served) > 1e-9, 0]).tolist()
    zones += network.der_zones[state.der_output != normal.der_output, 0].tolist()
    regulators = {*state.held, *(name for name, _ in controls.taps.items() - normal_controls.taps.items())}
    regulators |= controls.reversed ^ normal_controls.reversed
    banks = {*state.forced, *(name for name, _ in controls.capacitors.items() - normal_controls.capacitors.items())}
    banks |= {name for name, _ in controls.steps.items() - normal_controls.steps.items()}
    nodes = [network.regulators[name].nodes[0] for name in regulators]
    nodes += [network.capacitors[name].nodes[0] for name in banks]
    nodes += [network.generators[name].nodes[0] for name in state.started]
    nodes += [network.sources[name].nodes[0] for name in state.lost]
    return [*zones, *network.zones_of(nodes)]


def _toggled(names: frozenset[str], name: str, present: bool) -> frozenset[str]:
    return names | {name} if present else names - {name}
