"""Telling what has happened from how the points differ from the agent's state.

It compares positions and needs no stream of events, so one piece of code serves for a change, for a snapshot after
lost messages, and for the first snapshot after a restart.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import groupby

from gridmend.control.guard import is_unfinished
from gridmend.control.incidents import Incidents
from gridmend.control.link import FieldLink
from gridmend.control.location import Area, locate
from gridmend.control.memory import Memory
from gridmend.control.picture import Picture, after
from gridmend.control.points import Points
from gridmend.control.recorder import Recorder
from gridmend.control.settings import Settings
from gridmend.grid.state import GridState
from gridmend.grid.steps import Action, Step
from gridmend.grid.topology import live_sections

DEFAULT_SETTLE_S = 2.0
# At one instant, or with no time stamps, this order gives a fault the widest area.
_RANK = {"repair": 0, "close": 0, "start": 0, "trip": 1}


@dataclass(frozen=True)
class Change:
    action: Action
    device: str
    value: int | None = None


class Observer:
    def __init__(
        self,
        recorder: Recorder,
        settings: Settings,
        memory: Memory,
        link: FieldLink,
        points: Points,
        picture: Picture,
        incidents: Incidents,
    ) -> None:
        self._recorder, self._settings, self._memory = recorder, settings, memory
        self._link, self._points, self._picture, self._incidents = link, points, picture, incidents
        self._network = picture.network
        self.surprises = 0  # changes that the agent did not command
        self.wake_s: float | None = None  # set while it waits for a lockout or for late flags
        self._disturbed_s: float | None = None
        self._pending: tuple[list[Change], float] = ([], 0.0)
        self._reclosing: set[str] = set()
        self._earliest_s = memory.at_s  # nothing that is found happened before this; None at the very first start
        self._energized: tuple[str, frozenset[int]] | None = None  # the agent's last close, and what that made live

    @property
    def settle_s(self) -> float:
        if self._settings.settle_s is None:
            return 0.0 if self._link.simulated else DEFAULT_SETTLE_S
        return self._settings.settle_s

    def digest(self, rivals_devices: Collection[str]) -> bool:
        """Bring the state up to the points. False while protection has yet to finish."""
        points, now_s = self._points, self._recorder.now_s
        changes = [change for name in sorted(points.touched) for change in self._differences(name)]
        self.wake_s = self._wait_until(changes)
        if self.wake_s is not None:
            return False
        raised, points.raised, points.touched = points.raised, set(), set()
        if changes:
            self._apply(changes, rivals_devices)
        if not any(change.action == "trip" for change in changes):
            self._take_late_flags(raised)
        self._disturbed_s, self._earliest_s = None, min(now_s, self._link.heard_s) - self._link.round_trip_s
        return True

    def _differences(self, name: str) -> list[Change]:
        network, state, point = self._network, self._picture.state, self._points.status[name]
        if not point.good:
            return []
        if name in network.regulators:
            tap = point.tap if point.held else None
            return [] if tap == state.held.get(name) else [Change("release" if tap is None else "set", name, tap)]
        if name in network.capacitors:
            forced = point.closed if point.held else None
            action: Action = "release" if forced is None else "close" if forced else "open"
            return [] if forced == state.forced.get(name) else [Change(action, name)]
        if point.closed is None:
            return []
        if point.closed or not point.lockout:
            self._memory.lockouts.discard(name)
        return self._position_changes(name, point.closed, point.lockout)

    def _position_changes(self, name: str, closed: bool, lockout: bool) -> list[Change]:
        network, state, sent = self._network, self._picture.state, self._memory.sent
        if name in network.load_switches:
            return [] if closed == (name not in state.shed) else [Change("close" if closed else "open", name)]
        on, off = _VERBS["source" if name in network.sources else "unit" if name in network.generators else "switch"]
        was_closed = (
            name not in state.lost if name in network.sources else name in state.closed or name in state.started
        )
        is_ours = sent is not None and sent.command.device == name and sent.moved_s is None
        is_new = was_closed or name not in self._memory.lockouts or (is_ours and sent and sent.retripped)
        if lockout and not closed and is_new:
            # One that was open has been closed onto a fault, or else its lockout has come after its position.
            return [Change("trip", name)] if was_closed else [Change(on, name), Change("trip", name)]
        return [] if closed == was_closed else [Change(on if closed else off, name)]

    def _wait_until(self, changes: list[Change]) -> float | None:
        """Points of one event come apart, and a recloser may yet hold."""
        recorder, status, switches = self._recorder, self._points.status, self._network.switches
        now_s, foreign = recorder.now_s, [change for change in changes if not self._is_commanded(change)]
        since_s = now_s if self._disturbed_s is None else self._disturbed_s
        opened = [change.device for change in foreign if change.action == "open" and change.device in switches]
        # Without a reclosing point, a flag that no lockout explains is the sign.
        is_explained = not opened or any(change.action == "trip" for change in foreign)
        flagged = not is_explained and any(point.flag_since(since_s) for point in status.values())
        reclosing = {name for name in opened if status[name].reclosing or (flagged and switches[name].protective)}
        for name in sorted(reclosing - self._reclosing):
            recorder.notice("trip", f"{name} has opened on a fault. Waiting for it to reclose or lock out.", name)
        for name in sorted(self._reclosing - reclosing):
            if status[name].closed:
                recorder.notice("reclosed", f"{name} has reclosed and holds.", name)
                if not foreign:
                    self._points.spend_flags()
        self._reclosing = reclosing
        if not foreign:
            self._pending = ([], now_s)
            return None
        self._disturbed_s = since_s
        if foreign != self._pending[0]:
            self._pending = (foreign, now_s)
        latest_s = since_s + max(self._settings.reclose_s, self.settle_s)
        until_s = latest_s if reclosing else min(latest_s, self._pending[1] + self.settle_s)
        if now_s < until_s:
            return until_s
        changes[:] = [Change("trip", change.device) if change.device in reclosing else change for change in changes]
        self._pending, self._reclosing = ([], now_s), set()
        return None

    def _is_commanded(self, change: Change) -> bool:
        sent = self._memory.sent
        if sent is None or sent.moved_s is not None:
            return False
        return change == Change(sent.command.action, sent.command.device, sent.command.value)

    def _apply(self, changes: list[Change], rivals_devices: Collection[str]) -> None:
        picture, status = self._picture, self._points.status
        stamped = all(status[change.device].changed_at_s is not None for change in changes)

        def order(change: Change) -> tuple[float, int]:
            return (status[change.device].changed_at_s or 0.0) if stamped else 0.0, _RANK.get(change.action, 2)

        tripped = {change.device for change in changes if change.action == "trip"}
        live_before = live_sections(self._network, picture.state.supply)
        by_others = False
        for _, together in groupby(sorted(changes, key=order), key=order):
            group = list(together)
            if group[0].action == "trip":
                self._trip([change.device for change in group])
                continue
            for change in group:
                if self._is_commanded(change):
                    self._commanded()
                else:
                    by_others = True
                    self._switched(change, quietly=change.device in rivals_devices or change.device in tripped)
        picture.state = picture.state.at(self._recorder.now_s)
        live = live_sections(self._network, picture.state.supply)
        for dead in self._memory.manual.values():
            dead -= live
        if by_others:
            self._incidents.found_sound(live - live_before)
        picture.follow_controls(status, bool(tripped))

    def _time_s(self, device: str, drops_load: bool) -> float:
        """When a change happened. If the field does not say, the guess makes cold load larger."""
        now_s, changed_at_s = self._recorder.now_s, self._points.status[device].changed_at_s
        earliest_s = self._earliest_s
        if changed_at_s is not None:
            at_s = changed_at_s - self._link.offset_s - drops_load * self._link.round_trip_s
            return min(now_s, max(at_s, -math.inf if earliest_s is None else earliest_s))
        if not drops_load:
            return now_s
        return now_s - self._network.case.cold_load.full_after_s if earliest_s is None else earliest_s

    def _step(self, step: Step, for_good: bool) -> GridState:
        before = self._picture.state
        self._picture.state = after(before, step, for_good)
        self._recorder.record("step", action=step.action, device=step.device, value=step.value)
        return before

    def _commanded(self) -> None:
        memory, sent = self._memory, self._memory.sent
        assert sent is not None
        stamped = self._points.status[sent.command.device].changed_at_s is not None
        at_s = self._time_s(sent.command.device, drops_load=False) if stamped else self._recorder.now_s
        step = sent.step(max(at_s, sent.command.time_s))
        before, state = self._step(step, sent.for_good), self._picture.state
        sent.moved_s = memory.last_moved_s = step.at_s
        self._energized = (
            step.device,
            live_sections(self._network, state.supply) - live_sections(self._network, before.supply),
        )
        steps = [*memory.transfer, step]
        memory.transfer = steps if is_unfinished(state, steps) else []

    def _switched(self, change: Change, quietly: bool) -> None:
        """What an operator has switched stays as it is, and what that left dead stays dead."""
        network, memory, device = self._network, self._memory, change.device
        step = Step(self._time_s(device, change.action in ("open", "stop")), change.action, device, change.value)
        before, state = self._step(step, for_good=True), self._picture.state
        self.surprises += 1
        if device in network.sources:
            memory.repaired = True
            if not quietly:
                self._recorder.notice("supply", f"{device} has supply again.", device)
            return
        memory.last_moved_s = max(step.at_s, -math.inf if memory.last_moved_s is None else memory.last_moved_s)
        dead = live_sections(network, before.supply) - live_sections(network, state.supply)
        was_manual = memory.manual.pop(device, None) is not None
        if memory.failed.pop(device, None) is not None:
            memory.doubted.discard(device)
            self._recorder.notice("switching", f"{device}, which had failed, has moved: {step}.", device, "warning")
            if dead:  # a late answer to the agent's command looks just like an operator's hand
                memory.manual[device] = set(dead)
        elif not quietly:
            if not _is_normal(state, device):
                memory.manual[device] = set(dead)
            back = " It is back to normal." if was_manual and device not in memory.manual else ""
            self._recorder.notice("switching", f"Somebody else has switched: {step}.{back}", device, "warning")

    def _trip(self, devices: Sequence[str]) -> None:
        network, memory, picture, status = self._network, self._memory, self._picture, self._points.status
        if not memory.incidents and not picture.state.lost:
            picture.begin_event()
        before, self.surprises = picture.state, self.surprises + 1
        since_s = self._recorder.now_s if self._disturbed_s is None else self._disturbed_s
        # A substation that goes dark while a flag rises has cleared a fault, whether or not it reports a lockout.
        flagged = network.sources.keys() >= set(devices) and any(point.flag_since(since_s) for point in status.values())
        faulted = [name for name in devices if status[name].lockout or flagged or name not in network.sources]
        for name in devices:
            served = picture.state.served
            self._step(Step(self._time_s(name, drops_load=True), "trip", name), for_good=True)
            lost = f"{network.load_kw[served & ~picture.state.served].sum():.0f} kW is out"
            if name in faulted:
                memory.lockouts.add(name)
                memory.manual.pop(name, None)
                self._recorder.notice("trip", f"{name} has tripped and locked out: {lost}.", name, "alarm")
            else:
                self._recorder.notice("supply", f"{name} has lost its supply: {lost}.", name, "alarm")
        dead = live_sections(network, before.supply) - live_sections(network, picture.state.supply)
        if before.supply.loops.isdisjoint(switch for section in dead for switch in network.sections[section].switches):
            areas = locate(network, before.supply, faulted, lambda name: status[name].flag_since(since_s))
        else:  # flags have no direction, so in a mesh they do not tell
            areas = [Area(dead)] if faulted and dead else []
        stamps = [stamp for name in devices if (stamp := status[name].changed_at_s) is not None]
        field_s = min(stamps, default=since_s + self._link.offset_s)
        for area in sorted(areas, key=lambda area: area.flagged):  # a repair that is already known ends them all
            self._incidents.add(area, field_s, self._closed_onto(area.sections))
        if not areas:
            memory.failed |= {name: "it tripped" for name in faulted if name in network.generators}
        self._points.spend_flags()

    def _closed_onto(self, area: frozenset[int]) -> str | None:
        last_s, recently_s = self._memory.last_moved_s, self._network.case.switches.operate_s + self.settle_s
        if self._energized is None or last_s is None or self._energized[1].isdisjoint(area):
            return None
        since_s = self._recorder.now_s if self._disturbed_s is None else self._disturbed_s
        return self._energized[0] if self._memory.sent or since_s - last_s <= recently_s else None

    def _take_late_flags(self, raised: set[str]) -> None:
        state, network = self._picture.state, self._network
        if raised and self._memory.incidents:
            live = live_sections(network, state.supply)
            for name in sorted(raised & state.closed):
                if live.isdisjoint(network.switches[name].sections):
                    self._incidents.widen(network.switches[name].sections)


_VERBS: dict[str, tuple[Action, Action]] = {
    "source": ("repair", "trip"),
    "unit": ("start", "stop"),
    "switch": ("close", "open"),
}


def _is_normal(state: GridState, device: str) -> bool:
    if switch := state.network.switches.get(device):
        return switch.normally_closed == (device in state.closed)
    return not any(device in moved for moved in (state.shed, state.started, state.held, state.forced))
