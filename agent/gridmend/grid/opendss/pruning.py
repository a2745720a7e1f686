"""Leaving undisturbed substations out of the engine, so that a power flow costs what the event touches.

Each source, with all that it normally feeds, is a *system*. Open ties pass no current, so a system in its normal
state has its normal power flow, whatever happens in the others.
"""

import numpy as np

from gridmend.grid.flow import Controls
from gridmend.grid.network import Floats, Mask
from gridmend.grid.opendss.engine import Engine
from gridmend.grid.state import GridState, disturbed_zones

FEWEST_SOURCES = 4  # with fewer, taking systems in and out costs more than it saves
_SPARE = 3  # systems left in the engine in case the next state needs them again
_PARTS = (
    "Line.",
    "Transformer.",
    "AutoTrans.",
    "Reactor.",
    "Capacitor.",
    "Load.",
    "Generator.",
    "PVSystem.",
    "Storage.",
    "Vsource.",
)
_LOCAL_CONTROLS = ("RegControl.", "CapControl.")  # these follow their zones, as they do when dead


class Pruning:
    def __init__(self, engine: Engine, normal: GridState, controls: Controls) -> None:
        network = normal.network
        self._engine, self._normal, self._controls = engine, normal, controls
        self._number = {name: index for index, name in enumerate(network.sources)}
        self._system = np.full(len(network.zone_section), -1)  # by zone; -1 is never pruned
        self._system[list(normal.supply.source)] = [self._number[name] for name in normal.supply.source.values()]
        self._parts = self._list_parts() if len(network.sources) >= FEWEST_SOURCES and not normal.supply.loops else {}
        self._pruned: set[int] = set()
        self._last_needed: set[int] = set()
        self._kept = {0}  # the engine needs one source
        self.zones: Mask = np.zeros(len(self._system), dtype=bool)  # that are pruned

    def keep(self, source: str) -> None:
        self._kept.add(self._number[source])

    def needed(self, state: GridState, demand: Floats, controls: Controls) -> set[int]:
        """The systems that differ from normal in any way."""
        if not self._parts:
            return set()
        zones = disturbed_zones(state, demand, controls, self._normal, self._controls)
        return {*self._system[zones].tolist(), *self._kept}

    def fetch_all(self) -> None:
        self.fetch(set(self._parts))

    def fetch(self, needed: set[int]) -> bool:
        """Put these systems back in the engine. True if any was pruned."""
        return self._move(self._pruned & needed, enabled=True)

    def tidy(self, needed: set[int]) -> bool:
        """Prune the other systems, once there are too many of them. True if any was pruned.

        One that the last power flow needed stays, as the engine would lose the edits that put it back to normal.
        """
        idle = self._parts.keys() - self._pruned - needed - self._last_needed
        self._last_needed = needed
        return len(idle) >= _SPARE and self._move(idle, enabled=False)

    def _move(self, systems: set[int], enabled: bool) -> bool:
        for system in sorted(systems):
            for name in self._parts[system]:
                self._engine.Circuit.SetActiveElement(name)
                self._engine.CktElement.Enabled(enabled)
        if systems:
            self._pruned ^= systems
            self.zones = np.isin(self._system, list(self._pruned))
        return bool(systems)

    def _list_parts(self) -> dict[int, list[str]]:
        """The elements of each system, without its ties to others. Empty if some element could link two systems."""
        network, engine = self._normal.network, self._engine
        bus_systems: dict[str, set[int]] = {bus: set() for bus in network.buses}
        for bus, system in zip(network.node_bus.tolist(), self._system[network.node_zone].tolist(), strict=True):
            bus_systems[network.buses[bus]].add(system)
        parts: dict[int, list[str]] = {}
        for name in engine.Circuit.AllElementNames():
            engine.Circuit.SetActiveElement(name)
            if name.startswith(_LOCAL_CONTROLS) or not engine.CktElement.Enabled():
                continue
            systems = set().union(
                *(
                    bus_systems[bus.partition(".")[0].lower()]
                    for bus in engine.CktElement.BusNames()
                    if name.startswith(_PARTS)
                )
            )
            if len(systems) == 1:
                parts.setdefault(systems.pop(), []).append(name)
            elif network.whole(name) not in network.switches or network.whole(name) in self._normal.closed:
                return {}
        parts.pop(-1, None)
        return parts
