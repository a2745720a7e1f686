"""The primary plant and its protection: what is open, what is faulted, what trips and which flags are up."""

from collections.abc import Callable, Collection

from gridmend.grid.case import matches
from gridmend.grid.state import GridState
from gridmend.grid.steps import Step
from gridmend_sim.plant.failures import Failures
from gridmend_sim.plant.latches import Latches, LogEntry, Origin, Reclosing
from gridmend_sim.plant.relays import Relays
from gridmend_sim.plant.shots import Shots
from gridmend_sim.scenario import Protection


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
        self._shots = Shots(self.network, protection, latches)

    @property
    def due_s(self) -> float | None:
        ends_s = (sequence.until_s for sequence in self.latches.reclosing.values())
        return min((*ends_s, *self.latches.sectionalizing.values()), default=None)

    def physical(self, now_s: float) -> GridState:
        """The state with the reclosers open that are in their dead time."""
        state = self.state.at(now_s)
        interrupted = state.closed & (self.latches.reclosing.keys() - self._shots.closed_onto_faults)
        return state.moved(False, closed=state.closed - interrupted) if interrupted else state

    def operate(self, step: Step, by: Origin, command_id: str | None = None) -> None:
        """Move a device. If that energizes a fault, protection trips again, straight to lockout."""
        if step.action in ("close", "start"):
            self.latches.lockouts.discard(step.device)
        self.latches.reclosing.pop(step.device, None)
        self._apply(step, by, command_id)
        self._protect(step.at_s, reclose=False)

    def fault(self, now_s: float, branch: str, interruptions: int | None) -> None:
        """It is gone after that many interruptions, or with None is permanent."""
        if branch in self.state.faults:
            if interruptions is None:
                self.latches.temporary.pop(branch, None)
            return
        temporary = interruptions is not None and not self._blows_a_fuse(now_s, branch)
        if temporary:
            devices = self._clearing(now_s, branch)
            if not devices:
                return
            if self._protection.shot_s:
                self.latches.temporary[branch], temporary = interruptions or 1, False
            elif all(map(self._recloses, devices)):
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
        latches.temporary.pop(device, None)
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
            self._end_temporary_faults(now_s)

    def go_on_reclosing(self, now_s: float) -> None:
        """One move at a time, so that each is reported."""
        if not self._protection.shot_s:
            self._end_reclosing(now_s)
        elif sectionalizer := self._shots.take_sectionalizer(now_s):
            if sectionalizer not in self._failures.devices(now_s, "stuck"):
                self.trip(now_s, sectionalizer, "protection")
        else:
            sequence = min(self.latches.reclosing.values(), key=lambda sequence: sequence.until_s)
            (self._end_shot if sequence.is_closed else self._reclose)(now_s, sequence.device)

    def _reclose(self, now_s: float, device: str) -> None:
        self._shots.close(now_s, device)
        if device not in self._tripping(now_s, self.physical(now_s), self.state.faults):
            self._hold(now_s, device)
        self._trip_for_faults(now_s, reclose=True)
        for branch in sorted(self.state.faults):
            self._raise_flags(now_s, branch)

    def _end_shot(self, now_s: float, device: str) -> None:
        if device in self._tripping(now_s, self.physical(now_s), self.state.faults):
            self._interrupt(now_s, device, reclose=True)
        else:
            self._hold(now_s, device)
        self._trip_for_faults(now_s, reclose=True)

    def _hold(self, now_s: float, device: str) -> None:
        self._shots.hold(now_s, device)
        self._reset_flags(now_s)

    def _end_reclosing(self, now_s: float) -> None:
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
        self._reset_flags(now_s)
        self._trip_for_faults(now_s, reclose)

    def _trip_for_faults(self, now_s: float, reclose: bool) -> None:
        """Trip until no fault is energized. A fault that is fed from two sides takes two rounds."""
        while devices := self._tripping_at_once(now_s):
            for branch in sorted(self.state.faults):
                self._raise_flags(now_s, branch)
            for device in devices:
                self._interrupt(now_s, device, reclose)
            if self.network.fuses.issuperset(devices):
                self._reset_flags(now_s)
        self._end_temporary_faults(now_s)

    def _tripping_at_once(self, now_s: float) -> list[str]:
        """A recloser that is closed for a shot trips in its own time."""
        devices = self._tripping(now_s, self._as_protection_sees_it(now_s), self.state.faults)
        return [device for device in devices if device not in self._shots.closed_onto_faults]

    def _as_protection_sees_it(self, now_s: float) -> GridState:
        return self.physical(now_s) if self._protection.shot_s else self.state

    def _interrupt(self, now_s: float, device: str, reclose: bool) -> None:
        recloses = reclose and self._recloses(device)
        if recloses and self._protection.shot_s:
            state = self.physical(now_s)
            own = [branch for branch in sorted(state.faults) if device in self._tripping(now_s, state, [branch])]
            passed = {name for branch in own for name in self._path(state, branch)}
            if self._shots.trip(now_s, device, own, {name for name in passed if device in self._above(state, name)}):
                return
            recloses = False
        if recloses:
            self._begin_reclosing(now_s, device, holds=False)
        else:
            self.latches.reclosing.pop(device, None)
            self.latches.lockouts.add(device)
        self._apply(Step(now_s, "trip", device), "protection")

    def _end_temporary_faults(self, now_s: float) -> None:
        """Each that has had its interruptions, or that no shot will energize again."""
        for branch, left in list(self.latches.temporary.items()):
            if not left or not self.state.tripping([branch]):
                del self.latches.temporary[branch]
                self._apply(Step(now_s, "repair", branch), "event")

    def _clearing(self, now_s: float, branch: str) -> Collection[str]:
        return self._tripping(now_s, self.physical(now_s), [branch])

    def _tripping(self, now_s: float, state: GridState, faults: Collection[str]) -> tuple[str, ...]:
        """A fault that is out of a relay's reach is left to the next switch that can trip. With none, it burns on."""
        stuck = self._failures.devices(now_s, "stuck") | self._shots.sectionalizers.keys()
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

    def _path(self, state: GridState, branch: str) -> set[str]:
        """The switches between a source and the fault."""
        return {name for zone in self._zones(state, branch) for name, _ in state.supply.upstream(zone)}

    def _zones(self, state: GridState, branch: str) -> list[int]:
        return [zone for section in state.sections_out_for([branch]) for zone in self.network.sections[section].zones]

    def _back_fed(self, now_s: float, state: GridState, branch: str) -> set[str]:
        """The switches that have generation behind them, and lose their supply to this fault."""
        if not (fed := self._failures.devices(now_s, "back_feed") & state.closed):
            return set()
        tripping = set(self._tripping(now_s, state, [branch]))
        return {name for name in fed if self._above(state, name) & tripping}

    def _above(self, state: GridState, switch: str) -> set[str]:
        """The switches that feed a closed one."""
        return {name for name, _ in state.supply.upstream(self.network.switches[switch].poles[0][0])} - {switch}

    def _raise_flags(self, now_s: float, branch: str) -> None:
        """On every switch between a source and the fault, and on a generator that feeds it."""
        network, state = self.network, self._as_protection_sees_it(now_s)
        supply, zones = state.supply, self._zones(state, branch)
        if not supply.live[zones].any():
            return
        path = self._path(state, branch)
        back_fed = self._back_fed(now_s, state, branch) - path
        passed = path | back_fed | ({supply.source.get(zone, "") for zone in zones} & state.started)
        passed -= self._failures.devices(now_s, "missed_flag")
        passed |= self._failures.devices(now_s, "false_flag")
        for name in passed & network.switches.keys():
            first, second = network.switches[name].poles[0]
            is_reversed = (supply.parent.get(first) == (name, second)) != (name in back_fed)
            (self.latches.reversed_flags.add if is_reversed else self.latches.reversed_flags.discard)(name)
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

        burning = state.faults if self._shots.closed_onto_faults else ()
        latches.flags = {name: cause for name, cause in latches.flags.items() if cause in burning or not is_live(name)}
        latches.damaged = {name for name in latches.damaged if name in state.faults or not is_live(name)}
