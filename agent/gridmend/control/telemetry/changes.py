"""How the points differ from the agent's state, once protection has finished.

It compares positions and needs no stream of events, so one piece of code serves for a change, for a snapshot after
lost messages, and for the first snapshot after a restart.
"""

import math
from dataclasses import dataclass

from gridmend.control.memory.whole import Memory
from gridmend.control.recorder import Recorder
from gridmend.control.settings import Settings
from gridmend.control.telemetry.link import FieldLink
from gridmend.control.telemetry.points import Points
from gridmend.control.telemetry.state_estimate import StateEstimate
from gridmend.grid.steps import Action
from gridmend.grid.topology import switches_behind

DEFAULT_SETTLE_S = 2.0
_VERBS: dict[str, tuple[Action, Action]] = {
    "source": ("repair", "trip"),
    "unit": ("start", "stop"),
    "switch": ("close", "open"),
}


@dataclass(frozen=True)
class Change:
    action: Action
    device: str
    value: int | None = None


class Changes:
    def __init__(
        self,
        recorder: Recorder,
        settings: Settings,
        memory: Memory,
        link: FieldLink,
        points: Points,
        estimate: StateEstimate,
    ) -> None:
        self._recorder, self._settings, self._memory = recorder, settings, memory
        self._link, self._points, self._estimate, self._network = link, points, estimate, estimate.network
        self.wake_s: float | None = None  # set while it waits for a lockout or for late flags
        self.since_s = 0.0  # when the changes that it last gave out, or is holding, began
        self._pending: tuple[list[Change], float] = ([], 0.0)  # and when they were last added to
        self._reclosing: set[str] = set()
        self.reclosed_s = -math.inf  # when a recloser last closed again by itself
        self._answers = 0  # how many polls had been answered when they began

    @property
    def settle_s(self) -> float:
        if self._settings.settle_s is None:
            return 0.0 if self._link.simulated else DEFAULT_SETTLE_S
        return self._settings.settle_s

    def earliest_flag_s(self, opened_s: float) -> float:
        """A trip's flags may come before the word of its opening, but not before this."""
        return opened_s - max(self.settle_s, DEFAULT_SETTLE_S)

    def take(self) -> list[Change] | None:
        """None while the points of one event may still be coming, or a recloser may yet hold."""
        now_s = self._recorder.now_s
        changes = [change for name in sorted(self._points.touched) for change in self._differences(name)]
        foreign = [change for change in changes if not self.is_commanded(change)]
        if not self._pending[0]:
            self.since_s, self._answers = now_s, self._link.answers
        if foreign != self._pending[0]:
            self._ask_after_openings([change for change in foreign if change not in self._pending[0]])
            self._pending = (foreign, now_s)
        reclosing = self._follow_reclosers(foreign)
        latest_s = self.since_s + max(self._settings.reclose_s, self.settle_s)
        until_s = latest_s if reclosing else min(latest_s, self._pending[1] + self.settle_s)
        if doubtful := self._unseen_close(changes):
            self._link.refresh(doubtful)
            until_s = max(until_s, min(latest_s, self._link.retry_s))
        self.wake_s = until_s if foreign and now_s < until_s else None
        if self.wake_s is not None:
            return None
        self._pending, self._reclosing, self._points.touched = ([], now_s), set(), set()
        return [Change("trip", change.device) if change.device in reclosing else change for change in changes]

    def is_commanded(self, change: Change) -> bool:
        sent = self._memory.sent
        if sent is None or sent.moved_s is not None:
            return False
        return change == Change(sent.command.action, sent.command.device, sent.command.value)

    def _ask_after_openings(self, changes: list[Change]) -> None:
        """A switch that can trip has opened with no lockout. That and its flags may have been lost on the way."""
        switches = self._network.switches
        opened = [change.device for change in changes if change.action == "open" and change.device in switches]
        if not self._link.simulated and (able := [name for name in opened if switches[name].protective]):
            self._link.poll(able)

    def _unseen_close(self, changes: list[Change]) -> str | None:
        """A close in flight may have caused a trip without reporting. The fault is located once it has been polled."""
        sent, link = self._memory.sent, self._link
        if sent is None or sent.moved_s is not None or sent.command.action not in ("close", "start"):
            return None
        is_polled = link.answers > self._answers and link.answered_s >= self.since_s
        if is_polled or any(map(self.is_commanded, changes)) or all(change.action != "trip" for change in changes):
            return None
        return sent.command.device

    def _differences(self, name: str) -> list[Change]:
        network, state, point = self._network, self._estimate.state, self._points.status[name]
        if not point.good:
            return []
        if name in network.relays:
            group = None if point.group == 1 else point.group
            is_same = point.group is None or group == state.groups.get(name)
            return [] if is_same else [Change("set" if group else "release", name, group)]
        if name in network.regulators:
            tap = point.tap if point.held else None
            return [] if tap == state.held.get(name) else [Change("release" if tap is None else "set", name, tap)]
        if name in network.capacitors:
            forced = point.closed if point.held else None
            action: Action = "release" if forced is None else "close" if forced else "open"
            return [] if forced == state.forced.get(name) else [Change(action, name)]
        if point.closed is None:
            return []
        if point.closed or point.lockout is False:  # a lockout that is not reported may yet come, and is then no news
            self._memory.lockouts.discard(name)
        return self._position_changes(name, point.closed, bool(point.lockout))

    def _position_changes(self, name: str, closed: bool, lockout: bool) -> list[Change]:
        network, state, sent = self._network, self._estimate.state, self._memory.sent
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

    def _follow_reclosers(self, foreign: list[Change]) -> set[str]:
        """The switches that are in their dead time. Without a point for that, the sign is a flag with no lockout."""
        recorder, status, switches = self._recorder, self._points.status, self._network.switches
        opened = [change.device for change in foreign if change.action == "open" and change.device in switches]
        is_explained = not opened or any(change.action == "trip" for change in foreign)
        reclosing = {name for name in opened if status[name].reclosing or (not is_explained and self._is_flagged(name))}
        for name in sorted(reclosing - self._reclosing):
            recorder.notice("trip", f"{name} has opened on a fault. Waiting for it to reclose or lock out.", name)
        for name in sorted(self._reclosing - reclosing):
            if status[name].closed:
                recorder.notice("reclosed", f"{name} has reclosed and holds.", name)
                self.reclosed_s = status[name].closed_s
        self._reclosing = reclosing
        return reclosing

    def _is_flagged(self, switch: str) -> bool:
        """Whether it can trip, and its own flag or one behind it rose as it opened."""
        status, earliest_s = self._points.status, self.earliest_flag_s(self._points.status[switch].opened_s)
        if not self._network.switches[switch].protective or earliest_s == -math.inf:
            return False
        if status[switch].reclosing is False and status[switch].lockout is False:
            return False  # it says itself that it is neither reclosing nor locked out
        behind = switches_behind(self._network, self._estimate.state.supply, switch)
        return any(status[name].flag.rose_s >= earliest_s for name in (switch, *behind))
