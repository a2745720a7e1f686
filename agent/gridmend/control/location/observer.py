"""Telling what a change was: the agent's own command, a fault, a loss of supply or somebody else's switching."""

import math
from collections.abc import Collection, Sequence
from itertools import groupby

from gridmend.control.location.flags import SuspectArea, locate
from gridmend.control.location.incidents import Incidents
from gridmend.control.memory import Memory
from gridmend.control.recorder import Recorder
from gridmend.control.settings import Settings
from gridmend.control.telemetry.changes import Change, Changes
from gridmend.control.telemetry.link import FieldLink
from gridmend.control.telemetry.points import Points
from gridmend.control.telemetry.state_estimate import StateEstimate, after, is_unfinished
from gridmend.grid.state import GridState
from gridmend.grid.steps import Step
from gridmend.grid.topology import live_sections

# At one instant, or with no time stamps, this order gives a fault the widest area.
_RANK = {"repair": 0, "close": 0, "start": 0, "trip": 1}


class Observer:
    def __init__(
        self,
        recorder: Recorder,
        settings: Settings,
        memory: Memory,
        link: FieldLink,
        points: Points,
        estimate: StateEstimate,
        incidents: Incidents,
    ) -> None:
        self._recorder, self._memory = recorder, memory
        self._link, self._points, self._estimate, self._incidents = link, points, estimate, incidents
        self._network = estimate.network
        self.uncommanded = 0  # changes that the agent did not command
        self.changes = Changes(recorder, settings, memory, link, points, estimate)
        self._earliest_s = memory.at_s  # nothing that is found happened before this; None at the very first start
        self._energized: tuple[str, frozenset[int]] | None = None  # the agent's last close, and what that made live

    def digest(self, rivals_devices: Collection[str]) -> bool:
        """Bring the state up to the points. False while protection has yet to finish."""
        points, now_s, changes = self._points, self._recorder.now_s, self.changes.take()
        if changes is None:
            return False
        raised, points.raised = points.raised, set()
        if changes:
            self._apply(changes, rivals_devices)
        if not any(change.action == "trip" for change in changes):
            self._take_late_flags(raised)
        self._earliest_s = min(now_s, self._link.heard_s) - self._link.round_trip_s
        return True

    def _apply(self, changes: list[Change], rivals_devices: Collection[str]) -> None:
        estimate, status = self._estimate, self._points.status
        stamped = all(status[change.device].changed_at_s is not None for change in changes)

        def order(change: Change) -> tuple[float, int]:
            return (status[change.device].changed_at_s or 0.0) if stamped else 0.0, _RANK.get(change.action, 2)

        tripped = {change.device for change in changes if change.action == "trip"}
        live_before = live_sections(self._network, estimate.state.supply)
        by_others = False
        for _, together in groupby(sorted(changes, key=order), key=order):
            group = list(together)
            if group[0].action == "trip":
                self._trip([change.device for change in group])
                continue
            for change in group:
                if self.changes.is_commanded(change):
                    self._commanded()
                else:
                    by_others = True
                    self._switched(change, quietly=change.device in rivals_devices or change.device in tripped)
        estimate.state = estimate.state.at(self._recorder.now_s)
        live = live_sections(self._network, estimate.state.supply)
        for dead in self._memory.manual.values():
            dead -= live
        if by_others:
            self._incidents.found_sound(live - live_before)
        estimate.follow_controls(status, bool(tripped))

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
        before = self._estimate.state
        self._estimate.state = after(before, step, for_good)
        self._recorder.record("step", action=step.action, device=step.device, value=step.value)
        return before

    def _commanded(self) -> None:
        memory, sent = self._memory, self._memory.sent
        assert sent is not None
        stamped = self._points.status[sent.command.device].changed_at_s is not None
        at_s = self._time_s(sent.command.device, drops_load=False) if stamped else self._recorder.now_s
        step = sent.step(max(at_s, sent.command.time_s))
        before, state = self._step(step, sent.for_good), self._estimate.state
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
        before, state = self._step(step, for_good=True), self._estimate.state
        self.uncommanded += 1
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
        network, memory, estimate, status = self._network, self._memory, self._estimate, self._points.status
        if not memory.incidents and not estimate.state.lost:
            estimate.begin_event()
        before, self.uncommanded = estimate.state, self.uncommanded + 1
        since_s = self.changes.since_s
        # A substation that goes dark while a flag rises has cleared a fault, whether or not it reports a lockout.
        flagged = network.sources.keys() >= set(devices) and any(point.flag_since(since_s) for point in status.values())
        faulted = [name for name in devices if status[name].lockout or flagged or name not in network.sources]
        for name in devices:
            served = estimate.state.served
            self._step(Step(self._time_s(name, drops_load=True), "trip", name), for_good=True)
            lost = f"{network.load_kw[served & ~estimate.state.served].sum():.0f} kW is out"
            if name in faulted:
                memory.lockouts.add(name)
                memory.manual.pop(name, None)
                self._recorder.notice("trip", f"{name} has tripped and locked out: {lost}.", name, "alarm")
            else:
                self._recorder.notice("supply", f"{name} has lost its supply: {lost}.", name, "alarm")
        dead = live_sections(network, before.supply) - live_sections(network, estimate.state.supply)
        if before.supply.loops.isdisjoint(switch for section in dead for switch in network.sections[section].switches):
            areas = locate(network, before.supply, faulted, lambda name: status[name].flag_since(since_s))
        else:  # flags have no direction, so in a mesh they do not tell
            areas = [SuspectArea(dead)] if faulted and dead else []
        stamps = [stamp for name in devices if (stamp := status[name].changed_at_s) is not None]
        field_s = min(stamps, default=since_s + self._link.offset_s)
        for area in sorted(areas, key=lambda area: area.flagged):  # a repair that is already known ends them all
            self._incidents.add(area, field_s, self._closed_onto(area.sections), self._across_damaged_ties(area))
        if not areas:
            memory.failed |= {name: "it tripped" for name in faulted if name in network.generators}
        self._points.spend_flags()

    def _across_damaged_ties(self, area: SuspectArea) -> set[int]:
        """An open switch whose flag has gone bad may be the fault itself. A live far side would have tripped too."""
        network, state = self._network, self._estimate.state
        around = {name for section in area.sections for name in network.sections[section].switches} - state.closed
        beyond = {
            s for name in around if not self._points.status[name].flag_good for s in network.switches[name].sections
        }
        return beyond - live_sections(network, state.supply) - area.sections

    def _closed_onto(self, area: frozenset[int]) -> str | None:
        last_s, recently_s = self._memory.last_moved_s, self._network.case.switches.operate_s + self.changes.settle_s
        if self._energized is None or last_s is None or self._energized[1].isdisjoint(area):
            return None
        since_s = self.changes.since_s
        return self._energized[0] if self._memory.sent or since_s - last_s <= recently_s else None

    def _take_late_flags(self, raised: set[str]) -> None:
        state, network = self._estimate.state, self._network
        if raised and self._memory.incidents:
            live = live_sections(network, state.supply)
            for name in sorted(raised & state.closed):
                if live.isdisjoint(network.switches[name].sections):
                    self._incidents.widen(network.switches[name].sections)


def _is_normal(state: GridState, device: str) -> bool:
    if switch := state.network.switches.get(device):
        return switch.normally_closed == (device in state.closed)
    return not any(device in moved for moved in (state.shed, state.started, state.held, state.forced))
