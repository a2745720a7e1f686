"""The dice of one storm, what they have drawn so far, and the devices that matter to its first fault."""

from random import Random
from typing import Any

from benchmarks.campaign.plant import Plant
from gridmend.grid.network import Network
from gridmend.grid.state import GridState
from gridmend.grid.topology import clearing_devices, feeder_heads, zone_feeders

FIRST_FAULT_S = 40.0
# With no other troubles, no person switches and all the telemetry is true and prompt.
WELL_BEHAVED = {
    *("gateway", "RTUs", "Modbus", "voltages", "flags with a direction", "minimal telemetry", "outage system"),
    *("reclosing", "no reclosing point", "sectionalizer", "temporary fault", "loss of supply", "repair"),
    *("simultaneous fault", "second fault", "fault in the dead area", "wrong model", "load step", "delay and travel"),
    *("stuck", "slow", "local", "generator fails to start", "faulty planner", "clock skew", "questions are answered"),
    *("advisory", "shadow", "stop", "hot_line", "do_not_operate", "second crew", "inhibit", "feeder off"),
    *("feeder only helps", "hot-line tag in the field", "inhibit in the field"),
}


class Dice:
    """Making one draws the first fault."""

    def __init__(self, network: Network, random: Random) -> None:
        self.network, self.random = network, random
        self.troubles: list[str] = []
        self.chances: dict[str, float] | None = None  # a factor on each trouble's chance. Those not named never come
        self.events: list[dict[str, Any]] = []
        self.failures: list[dict[str, Any]] = []
        self.tables: dict[str, Any] = {}  # the rest of the scenario
        self.trips_s = [FIRST_FAULT_S]  # of the first fault, if it is left alone. The last is the lockout
        self.recloses_s: list[float] = []
        self.holds_s: float | None = None  # when a recloser holds after a temporary fault
        supply = GridState.normal(network).supply
        feeder = zone_feeders(network, supply, feeder_heads(network))
        self.lines = [
            section.branches[0]
            for number, section in enumerate(network.sections)
            if section.branches and section.branches[0].startswith("Line.")
            if (devices := clearing_devices(network, supply, [number])) and network.sources.keys().isdisjoint(devices)
        ] + sorted(network.both_ends & network.normally_closed)

        def feeders_of(branch: str) -> set[str | None]:
            return {feeder.get(network.sections[section].zones[0]) for section in network.sections_of(branch)}

        def leads_on(branch: str) -> bool:
            return any(len(network.sections[section].switches) > 1 for section in network.sections_of(branch))

        # Most sections are laterals, where a fault leaves nothing to restore.
        through = list(filter(leads_on, self.lines))
        first = self.first = random.choice(through if through and random.random() < 0.9 else self.lines)
        self.event(FIRST_FAULT_S, "fault", first)
        # Trouble matters most on the faulted feeder and its ties.
        self.near = [name for name in network.operable if feeders_of(name) & feeders_of(first)]
        self.near_lines = [name for name in self.lines if feeders_of(name) == feeders_of(first)]
        self.ties = [name for name in self.near if not network.switches[name].normally_closed] or self.near
        self.closed = [name for name in self.near if network.switches[name].normally_closed] or self.near
        self.normal = Plant(network)
        zone = network.sections[max(network.sections_of(first))].zones[0]
        self.path = [name for name in self.normal.feeding.get(zone, ()) if network.is_operable(name)] or self.closed
        self.protectors = [name for name in self.path if network.switches[name].protective] or self.path

    def has(self, trouble: str, chance: float) -> bool:
        chance *= 1 if self.chances is None else self.chances.get(trouble, 0)
        if drawn := self.random.random() < chance:
            self.troubles.append(trouble)
        return drawn

    def event(self, at_s: float, action: str, device: str, **more: Any) -> None:
        self.events.append({"at_s": round(at_s, 2), "action": action, "device": device, **more})

    def fail(self, device: str, kind: str, **more: Any) -> None:
        self.failures.append({"device": device, "kind": kind, **more})

    def soon(self) -> float:
        """A moment at which the agent is likely to be busy."""
        random = self.random
        start_s = self.trips_s[-1] if random.random() < 0.75 else FIRST_FAULT_S
        return start_s + random.uniform(-3, random.choice([15, 40, 120]))
