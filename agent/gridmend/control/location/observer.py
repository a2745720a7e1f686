"""Telling what a change was: the agent's own command, a fault, a loss of supply or somebody else's switching."""

import math
from collections.abc import Collection, Sequence
from itertools import groupby

from gridmend.control.location.evidence import Evidence
from gridmend.control.location.fuses import SilentFuses
from gridmend.control.location.outage_reports import OutageReports
from gridmend.control.location.surroundings import around_dead_switches, behind_the_last_close, beyond_open_switches
from gridmend.control.location.trips import Trips
from gridmend.control.location.unheard import UnheardTrips
from gridmend.control.memory.findings import Trip
from gridmend.control.memory.whole import Memory
from gridmend.control.recorder import Recorder
from gridmend.control.settings import Settings
from gridmend.control.telemetry.changes import Change, Changes
from gridmend.control.telemetry.link import FieldLink
from gridmend.control.telemetry.points import Points
from gridmend.control.telemetry.state_estimate import StateEstimate, is_unfinished
from gridmend.errors import load_in_words
from gridmend.grid.state import GridState
from gridmend.grid.steps import Step
from gridmend.grid.topology import live_sections, newly_live, sections_behind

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
        evidence: Evidence,
    ) -> None:
        self._recorder, self._memory = recorder, memory
        self._link, self._points, self._estimate, self._evidence = link, points, estimate, evidence
        self._network = estimate.network
        self.uncommanded = 0  # changes that the agent did not command
        self.changes = Changes(recorder, settings, memory, link, points, estimate)
        self.trips = Trips(recorder, memory, self._network, link, points, self.changes)
        self.unheard = UnheardTrips(recorder, memory, link, points, self.changes)
        self.reports = OutageReports(recorder, memory, estimate, evidence)
        self._fuses = SilentFuses(recorder, memory, points, estimate, evidence)
        # Nothing that is found happened before this. None at the very first start.
        self._earliest_s = memory.heard_s or memory.at_s
        self._last_close: tuple[Step, frozenset[int]] | None = None  # by the agent, as sent, and what that made live

    def digest(self, rivals_devices: Collection[str]) -> bool:
        """Bring the state up to the points. False while protection has yet to finish."""
        touched, changes = self._points.touched, self.changes.take()
        if changes is None:
            return False
        if changes:
            self._apply(changes, rivals_devices)
        if self.trips.follow(self._estimate.state):
            self._recorder.record("flags", flags=[dict(trip.flags) for trip in self._memory.findings.trips])
            self._evidence.announce()
        self.unheard.look(self._estimate.state, touched)
        self._earliest_s = min(self._recorder.now_s, self._link.heard_s) - self._link.round_trip_s
        return True

    def review_fuses(self) -> None:
        """Call this once the reports and the requests are taken."""
        self.uncommanded += self._fuses.review()

    def resume(self) -> None:
        """The memory has been replaced by another agent's, so every point is to be compared with it."""
        self._earliest_s, self._last_close = self._memory.heard_s, None
        self.uncommanded += 1

    def _apply(self, changes: list[Change], rivals_devices: Collection[str]) -> None:
        estimate, status = self._estimate, self._points.status
        stamped = all(status[change.device].changed_at_s is not None for change in changes)

        def order(change: Change) -> tuple[float, int]:
            if _RANK.get(change.action) == 0 and self.changes.is_commanded(change):
                return -math.inf, 0  # a gateway may stamp a close later than the trip that it caused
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
        estimate.advance(self._recorder.now_s)
        live = live_sections(self._network, estimate.state.supply)
        for dead in self._memory.manual.values():
            dead -= live
        self._evidence.note_live(live - live_before if by_others else ())
        for change in changes:
            is_by_hand = change.action == "close" and change.device in self._memory.findings.lines.keys() - tripped
            if is_by_hand and live.issuperset(self._network.sections_of(change.device)):
                self._evidence.release_line(change.device, f"{change.device} has been energized and holds.")
        self._evidence.announce()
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

    def _step(self, step: Step, for_good: bool, by_agent: bool = False) -> GridState:
        before, stamp_s = self._estimate.state, self._points.status[step.device].changed_at_s
        doubted = sections_behind(self._network, before.supply, self.unheard.may_be_open(before) - {step.device})
        self._estimate.apply(step, for_good)
        field_s = self.changes.since_s + self._link.offset_s if stamp_s is None else stamp_s
        if not by_agent and not self._link.simulated and step.action in ("open", "stop", "trip"):
            self._estimate.loads.undo_recent_falls(self._recorder.now_s)
        self._evidence.note_switching(before, field_s, by_agent, doubted)
        self._recorder.record("step", action=step.action, device=step.device, value=step.value)
        return before

    def _commanded(self) -> None:
        memory, sent = self._memory, self._memory.sent
        assert sent is not None
        stamped = self._points.status[sent.command.device].changed_at_s is not None
        at_s = self._time_s(sent.command.device, drops_load=False) if stamped else self._recorder.now_s
        step = sent.step(max(at_s, sent.command.time_s))
        before, state = self._step(step, sent.for_good, by_agent=True), self._estimate.state
        sent.moved_s = memory.last_moved_s = step.at_s
        self._last_close = (sent.step(sent.command.time_s), newly_live(self._network, before.supply, state.supply))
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
        dead = newly_live(network, state.supply, before.supply)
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
            if dead:
                names = self._evidence.listed(dead)
                text = (
                    f"{device} is open with no sign of a fault, and {names} is dead. It stays so until it is cleared."
                )
                self._recorder.notice("switching", text, device, "alarm")

    def _trip(self, devices: Sequence[str]) -> None:
        network, memory, estimate = self._network, self._memory, self._estimate
        if not memory.findings.has_fault and not estimate.state.lost:
            estimate.begin_event()
            memory.event_s = min(self._time_s(name, drops_load=True) for name in devices)
        before, lost = estimate.state, {}
        self.uncommanded += 1
        for name in devices:
            served = self._step(Step(self._time_s(name, drops_load=True), "trip", name), for_good=True).served
            loads = served & ~estimate.state.served
            lost[name] = load_in_words(network.load_kw[loads].sum(), network.customers_of(loads))
        close = self._last_close[0] if self._last_close else None
        closed_s = close.at_s if close and close.device in devices and close.action in ("close", "start") else -math.inf
        trip = self.trips.begin(devices, before, estimate.state, closed_s)
        for name, load in lost.items():
            if name in trip.lockouts or (trip.suspect and not trip.lockouts):
                memory.lockouts.add(name)
                memory.manual.pop(name, None)
                self._recorder.notice("trip", f"{name} has tripped and locked out: {load} is out.", name, "alarm")
            else:
                self._recorder.notice("supply", f"{name} has lost its supply: {load} is out.", name, "alarm")
        if not trip.suspect:
            memory.failed |= {name: "it tripped" for name in devices if name in network.generators}
        self.unheard.explain(trip, before)
        self._blame_the_last_close(trip)
        earliest_s = max(trip.quiet_s, self.changes.earliest_flag_s(trip.began_s))
        for sections, why in (
            *beyond_open_switches(trip, estimate.state, self._points, memory.sent, earliest_s),
            *around_dead_switches(trip, before),
            *behind_the_last_close(trip),
        ):
            self._evidence.suspect(sections, why, trip.field_s)
        self._recorder.record("flags", flags=[dict(trip.flags)])
        self._evidence.add_trip(trip)
        self.reports.reconsider(trip)

    def _blame_the_last_close(self, trip: Trip) -> None:
        last_s, recently_s = self._memory.last_moved_s, self._network.case.switches.operate_s + self.changes.settle_s
        if self._last_close and last_s is not None and (self._memory.sent or trip.seen_s - last_s <= recently_s):
            step, energized = self._last_close
            trip.closed_onto, trip.energized = step.device, set(energized)
            if step.device in trip.devices and not trip.sections:  # what it fed seems to have another supply
                self._memory.failed[step.device] = "closing it tripped"


def _is_normal(state: GridState, device: str) -> bool:
    if switch := state.network.switches.get(device):
        return switch.normally_closed == (device in state.closed)
    return not any(device in moved for moved in (state.shed, state.started, state.held, state.forced, state.groups))
