"""The primary plant and its protection: what is open, what is faulted, what trips and which flags are up."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

from gridmend.grid.case import matches
from gridmend.grid.state import GridState
from gridmend.grid.steps import Step
from gridmend_sim.plant.failures import Failures
from gridmend_sim.plant.relays import Relays
from gridmend_sim.scenario import Protection

Origin: TypeAlias = Literal["event", "protection", "operator", "agent"]


@dataclass(frozen=True)
class LogEntry:
    """A line of the switching log."""

    step: Step
    by: Origin
    command_id: str | None = None

    def to_dict(self) -> dict[str, Any]:
        return self.step.to_dict() | {"by": self.by} | ({"command_id": self.command_id} if self.command_id else {})


@dataclass(frozen=True)
class Reclosing:
    """A recloser's sequence, from its first trip until it holds or locks out."""

    device: str
    from_s: float
    until_s: float
    holds: bool


@dataclass
class Latches:
    """All that the equipment remembers. Replaying `log` gives the state of the grid."""

    log: list[LogEntry] = field(default_factory=list)
    momentary: list[Reclosing] = field(default_factory=list)  # those that held, and so are not in the log
    reclosing: dict[str, Reclosing] = field(default_factory=dict)
    lockouts: set[str] = field(default_factory=set)
    flags: dict[str, str] = field(default_factory=dict)  # each flag that is up, and the fault that raised it
    flag_rose_s: dict[str, float] = field(default_factory=dict)
    damaged: set[str] = field(default_factory=set)  # faulted switches, whose own flags mean nothing
    local: set[str] = field(default_factory=set)
    hot_lines: dict[str, bool] = field(default_factory=dict)
    inhibits: dict[str, bool] = field(default_factory=dict)
    changed_at_s: dict[str, float] = field(default_factory=dict)


class Equipment:
    """A momentary interruption stays out of `state` and the log: it leaves neither an outage nor cold load."""

    def __init__(
        self,
        normal: GridState,
        protection: Protection,
        relays: Relays,
        failures: Failures,
        latches: Latches,
        on_step: Callable[[Step], None],
    ) -> None:
        self.network, self.latches, self.state, self.relays = normal.network, latches, normal, relays
        for entry in latches.log:
            self.state = self.state.after(entry.step)
        self.touched: set[str] = set()  # devices with something to report, even if their points read as before
        self._protection, self._failures, self._on_step = protection, failures, on_step

    @property
    def due_s(self) -> float | None:
        return min((sequence.until_s for sequence in self.latches.reclosing.values()), default=None)

    def physical(self, now_s: float) -> GridState:
        """The state with the reclosers open that are in their dead time."""
        state = self.state.at(now_s)
        interrupted = state.closed & self.latches.reclosing.keys()
        return state.moved(False, closed=state.closed - interrupted) if interrupted else state

    def operate(self, step: Step, by: Origin, command_id: str | None = None) -> None:
        """Move a device. If that energizes a fault, protection trips again, straight to lockout."""
        if step.action in ("close", "start"):
            self.latches.lockouts.discard(step.device)
        self.latches.reclosing.pop(step.device, None)
        self._apply(step, by, command_id)
        self._protect(step.at_s, reclose=False)

    def fault(self, now_s: float, branch: str, temporary: bool) -> None:
        if branch in self.state.faults:
            return
        temporary = temporary and not self._blows_a_fuse(now_s, branch)
        if temporary:
            devices = self._clearing(now_s, branch)
            if not devices:
                return
            if all(map(self._recloses, devices)):
                self._raise_flags(now_s, branch)
                for device in devices:
                    self._begin_reclosing(now_s, device, holds=True)
                return
        self._apply(Step(now_s, "fault", branch), "event")
        self._protect(now_s, reclose=not temporary)
        if temporary:
            self._apply(Step(now_s, "repair", branch), "event")

    def repair(self, now_s: float, device: str) -> None:
        """Clear a fault and reset its flags, or bring a source's supply back."""
        latches = self.latches
        if device in self.state.faults or device in self.state.lost:
            self._apply(Step(now_s, "repair", device), "event")
        if device in self.network.sources:
            latches.lockouts.discard(device)
        latches.flags = {name: cause for name, cause in latches.flags.items() if cause != device}
        latches.damaged.discard(device)
        # No command reaches a source's own breaker, so the crew closes it.
        for source in sorted(self.state.lost & latches.lockouts):
            if not self.state.moved(False, lost=self.state.lost - {source}).tripping(self.state.faults):
                latches.lockouts.discard(source)
                self._apply(Step(now_s, "repair", source), "event")
        self._protect(now_s, reclose=False)

    def trip(self, now_s: float, device: str, by: Origin = "event") -> None:
        """A trip with no fault behind it. That of a source is a loss of supply."""
        is_source = device in self.network.sources
        if device in self.state.closed or device in self.state.started or (is_source and device not in self.state.lost):
            if not is_source:
                self.latches.lockouts.add(device)
            self.latches.reclosing.pop(device, None)
            self._apply(Step(now_s, "trip", device), by)

    def end_reclosing(self, now_s: float) -> None:
        latches = self.latches
        for device in [name for name, sequence in latches.reclosing.items() if sequence.until_s <= now_s]:
            sequence = latches.reclosing.pop(device)
            if sequence.holds:
                latches.momentary.append(sequence)
                latches.changed_at_s[device] = now_s
            else:
                latches.lockouts.add(device)
            if sequence.holds and not latches.reclosing:
                self._reset_flags(now_s)

    def _apply(self, step: Step, by: Origin, command_id: str | None = None) -> None:
        self.state = self.state.after(step)
        self.latches.log.append(LogEntry(step, by, command_id))
        if step.action not in ("fault", "repair") or step.device in self.network.sources:
            self.latches.changed_at_s[step.device] = step.at_s
            self.touched.add(step.device)
        self._on_step(step)

    def _protect(self, now_s: float, reclose: bool) -> None:
        """Trip until no fault is energized. A fault that is fed from two sides takes two rounds."""
        self._reset_flags(now_s)
        while devices := self._tripping(now_s, self.state, self.state.faults):
            for branch in sorted(self.state.faults):
                self._raise_flags(now_s, branch)
            for device in devices:
                if reclose and self._recloses(device):
                    self._begin_reclosing(now_s, device, holds=False)
                else:
                    self.latches.reclosing.pop(device, None)
                    self.latches.lockouts.add(device)
                self._apply(Step(now_s, "trip", device), "protection")
            if self.network.fuses.issuperset(devices):
                self._reset_flags(now_s)

    def _clearing(self, now_s: float, branch: str) -> Collection[str]:
        return self._tripping(now_s, self.physical(now_s), [branch])

    def _tripping(self, now_s: float, state: GridState, faults: Collection[str]) -> tuple[str, ...]:
        """A fault that is out of a relay's reach is left to the next switch that can trip. With none, it burns on."""
        stuck = self._failures.devices(now_s, "stuck")
        blind = {branch: switches for branch in sorted(faults) if (switches := self.relays.blind_to(state, branch))}
        devices = list(state.tripping([branch for branch in faults if branch not in blind], stuck))
        for branch, switches in blind.items():
            devices += [name for name in state.tripping([branch], stuck | switches) if name not in self.network.sources]
        return tuple(dict.fromkeys(devices))

    def _blows_a_fuse(self, now_s: float, branch: str) -> bool:
        """Such a fault needs a crew, even if it is gone."""
        return not self.network.fuses.isdisjoint(self._clearing(now_s, branch))

    def _recloses(self, device: str) -> bool:
        rules = self._protection
        return (
            bool(rules.reclose_s)
            and self.network.is_operable(device)
            and any(matches(pole, rules.reclosers) for pole in self.network.pole_names(device))
        )

    def _begin_reclosing(self, now_s: float, device: str, holds: bool) -> None:
        dead_s = self._protection.reclose_s
        self.latches.reclosing[device] = Reclosing(device, now_s, now_s + (dead_s[0] if holds else sum(dead_s)), holds)
        self.latches.changed_at_s[device] = now_s

    def _raise_flags(self, now_s: float, branch: str) -> None:
        """On every switch between a source and the fault, and on a generator that feeds it."""
        network, supply = self.network, self.state.supply
        zones = [zone for section in self.state.sections_out_for([branch]) for zone in network.sections[section].zones]
        if not supply.live[zones].any():
            return
        passed = {name for zone in zones for name, _ in supply.upstream(zone)}
        passed |= {supply.source.get(zone, "") for zone in zones} & self.state.started
        passed -= self._failures.devices(now_s, "missed_flag")
        passed |= self._failures.devices(now_s, "false_flag")
        self.latches.flags |= dict.fromkeys(sorted(passed), branch)
        self.latches.flag_rose_s |= dict.fromkeys(sorted(passed), now_s)
        self.touched |= passed
        if branch in network.switches and branch not in network.both_ends and len(network.sections_of(branch)) > 1:
            self.latches.damaged.add(branch)

    def _reset_flags(self, now_s: float) -> None:
        """An indicator resets when the grid next changes and leaves its switch closed and live."""
        state, latches = self.physical(now_s), self.latches

        def is_live(name: str) -> bool:
            if name in self.network.generators:
                return name in state.started
            return name in state.closed and bool(state.supply.live[self.network.switches[name].poles[0][0]])

        latches.flags = {name: cause for name, cause in latches.flags.items() if not is_live(name)}
        latches.damaged = {name for name in latches.damaged if name in state.faults or not is_live(name)}
