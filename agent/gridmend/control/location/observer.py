"""Reading the sequence of events: each move goes into the state of the grid, and to whoever judges its cause."""

import math
from collections.abc import Collection, Iterator, Sequence

from gridmend.control.location.fuses import SilentFuses
from gridmend.control.location.moves import SLOWEST_SHOT_S, Episode, Move, Moves
from gridmend.control.location.other_hands import OtherHands
from gridmend.control.location.outage_reports import OutageReports
from gridmend.control.location.protection import LastClose, Protection
from gridmend.control.location.signs import FaultSigns
from gridmend.control.location.trips import Trips
from gridmend.control.location.unheard import UnheardTrips
from gridmend.control.memory.events import Event
from gridmend.control.memory.whole import Memory
from gridmend.control.recorder import Recorder
from gridmend.control.settings import Settings
from gridmend.control.states.devices import DeviceStates
from gridmend.control.states.sections import SectionStates
from gridmend.control.telemetry.link import FieldLink
from gridmend.control.telemetry.points import Points
from gridmend.control.telemetry.sequence import SAME_TIME_S, SequenceOfEvents
from gridmend.control.telemetry.state_estimate import StateEstimate, is_unfinished
from gridmend.control.telemetry.voltages import Voltages
from gridmend.errors import load_in_words
from gridmend.grid.device_kinds import SOURCE, SWITCH
from gridmend.grid.fuses import blowing
from gridmend.grid.state import GridState
from gridmend.grid.steps import Step
from gridmend.grid.topology import devices_before, first_zones, live_sections, newly_live, sections_behind


class Observer:
    def __init__(
        self,
        recorder: Recorder,
        settings: Settings,
        memory: Memory,
        link: FieldLink,
        points: Points,
        events: SequenceOfEvents,
        voltages: Voltages,
        estimate: StateEstimate,
        devices: DeviceStates,
        sections: SectionStates,
    ) -> None:
        self._recorder, self._memory, self._link, self._points, self._events = recorder, memory, link, points, events
        self._estimate, self._devices, self._sections, self._network = estimate, devices, sections, estimate.network
        signs = self._signs = FaultSigns(link, points, events, estimate)
        trips = self.trips = Trips(recorder, memory, self._network, link, points, events, signs, sections)
        self._moves = Moves(recorder, settings, memory, link, points, events, estimate, devices, signs)
        self._protection = Protection(recorder, memory, points, estimate, devices, sections, signs, trips)
        self.other_hands = OtherHands(recorder, memory, points, voltages, estimate, devices, sections, trips)
        self.unheard = UnheardTrips(recorder, link, points, devices)
        self.reports = OutageReports(recorder, memory, link, estimate, sections, trips)
        self._fuses = SilentFuses(recorder, points, estimate, sections)
        self.uncommanded = 0  # counts the moves that the agent did not command
        self._last_close: LastClose | None = None

    def read_events(self, rivals_devices: Collection[str]) -> bool:
        """Bring the states up to the sequence of events. False while protection has yet to finish."""
        if unread := self._events.unread():
            if self._infer_unseen_trips(unread):
                unread = self._events.unread()
            if (episode := self._moves.episode(unread)) is None:
                return False
            self._read(episode, unread, rivals_devices)
            self._events.mark_read()
        if self.trips.follow(self._estimate.state):
            self._recorder.record("flags", flags=[dict(trip.flags) for trip in self.trips.standing])
            self._sections.announce()
        self._protection.review_doubts()
        self._devices.end_sequences(self._recorder.now_s - SLOWEST_SHOT_S)
        self.unheard.ask()
        return True

    def review(self) -> None:
        """Call this once the reports and the requests are taken."""
        self.uncommanded += self._fuses.review()
        self.other_hands.review()
        if self._sections.those("on trial"):
            self._sections.note_live()

    def resume(self) -> None:
        """The memory has been replaced by another agent's."""
        self._last_close = None
        self.uncommanded += 1

    def _infer_unseen_trips(self, unread: Sequence[Event]) -> bool:
        """An open device that locks out anew, with fault current or a close in flight, has closed and tripped."""
        sent, found = self._memory.sent, False
        moved = {event.device for event in unread if event.point == "position"}
        for event in (one for one in unread if one.point == "lockout" and one.value):
            device, kind = event.device, self._network.kinds[event.device]
            is_open = kind.takes_commands and not kind.position_in(self._estimate.state, device)
            is_closing = sent and sent.moved_s is None and sent.command.device == device
            if is_open and device not in moved and (is_closing or self._signs.at(device, event.at_s)):
                self._events.infer_close_and_trip(device, event.at_s, event.in_a_gap)
                moved.add(device)
                found = True
        return found

    def _read(self, episode: Episode, unread: Sequence[Event], rivals_devices: Collection[str]) -> None:
        network, estimate, sections = self._network, self._estimate, self._sections
        self.unheard.note(unread, estimate.state)
        self._note_shots(episode)
        if episode.moves:
            sections.note_live()
            live_before = live_sections(network, estimate.state.supply)
            for together in self._groups(episode.moves):
                self._note_moves(together, rivals_devices)
            estimate.advance(self._recorder.now_s)
            self._note_what_holds(episode.moves, live_sections(network, estimate.state.supply) - live_before)
            sections.note_live()
            sections.announce()
            estimate.follow_controls(self._points.status, any(move.cause == "protection" for move in episode.moves))
        moved = {move.device for move in episode.moves if move.event.value is False}
        for device in sorted({event.device for event in unread if event.point == "lockout"} - moved):
            self._note_lockout(device)

    def _note_shots(self, episode: Episode) -> None:
        ended = {move.device for move in episode.moves}
        for shot in episode.shots:
            device, on_the_way = shot.opened.device, self._signs.on_the_way(shot.opened.device)
            self._signs.explain(on_the_way, self._signs.began_s(shot.began), shot.closed.latest_s)
            self.unheard.explain(on_the_way)
            if device not in ended:
                self._devices.note_shot(shot)
        reclosed = {shot.opened.device for shot in episode.shots}
        for device in sorted(reclosed - ended):
            before = devices_before(self._network, self._estimate.state.supply, device)
            if self._network.can_trip(device) or reclosed.isdisjoint(before):  # or its RTU went blank in a dead time
                self._recorder.notice("reclosed", f"{device} has reclosed.", device)

    def _groups(self, moves: Sequence[Move]) -> Iterator[list[Move]]:
        """Each move by itself, but for trips at the same time."""
        group: list[Move] = []
        for move in moves:
            first = group[0] if group else None
            if first and not (
                first.cause == move.cause == "protection"
                and move.event.at_s <= first.event.latest_s + SAME_TIME_S
                and all(other.device != move.device for other in group)
            ):
                yield group
                group = []
            group.append(move)
        yield group

    def _note_moves(self, together: list[Move], rivals_devices: Collection[str]) -> None:
        move = together[0]
        if move.cause == "command":
            self._note_command(move)
            return
        self.uncommanded += 1
        trips = [one for one in together if one.cause == "protection" and self._has_carried_current(one)]
        if trips:
            self._note_trip(trips)
        for move in (one for one in together if not any(one is trip for trip in trips)):
            self._note_switching(move, is_rivals=move.device in rivals_devices)

    def _has_carried_current(self, move: Move) -> bool:
        """A switch that was dead cannot have tripped, unless its own flag says that current came from somewhere."""
        if self._network.kinds[move.device] is not SWITCH:
            return True
        supply, switch = self._estimate.state.supply, self._network.switches[move.device]
        is_live = bool(first_zones(self._network, supply, move.device)) or supply.live[list(switch.poles[0])].any()
        return bool(is_live) or self._signs.at(move.device, move.began.at_s)

    def _note_command(self, move: Move) -> None:
        memory, sent, before = self._memory, self._memory.sent, self._estimate.state
        assert sent is not None
        step = sent.step(max(self._time_s(move.event, drops_load=False), sent.command.time_s))
        may_be_dead = sections_behind(self._network, before.supply, self.unheard.may_be_open(before) - {step.device})
        dropped = self._apply(step, sent.for_good)
        self._sections.change(dropped - may_be_dead, "the agent switches it off", "the agent itself switched it off")
        self._sections.vouch(dropped, f"the agent opened {step.device}")
        self._sections.change(dropped & may_be_dead, "it goes dead", field_s=self._field_s(move.event))
        self._devices.change(step.device, "it follows a command")
        sent.moved_s = memory.last_moved_s = step.at_s
        state, steps = self._estimate.state, [*memory.transfer, step]
        energized = newly_live(self._network, before.supply, state.supply)
        self._last_close = LastClose(step.device, sent.command.time_s, energized) if move.event.value is True else None
        memory.transfer = steps if is_unfinished(state, steps) else []

    def _note_switching(self, move: Move, is_rivals: bool) -> None:
        memory, device, kind, before = self._memory, move.device, self._network.kinds[move.device], self._estimate.state
        assert not isinstance(move.event.value, str | float)
        step = kind.step_to(move.event.value, self._time_s(move.event, drops_load=move.event.value is False), device)
        if move.cause == "bus lockout":
            step = Step(step.at_s, "trip", device)
        self._note_dropped(self._apply(step, for_good=True), move)
        if kind is SOURCE:
            memory.repaired = True
            self._recorder.notice("supply", f"{device} has supply again.", device)
            return
        memory.last_moved_s = max(step.at_s, -math.inf if memory.last_moved_s is None else memory.last_moved_s)
        if move.cause == "bus lockout":
            self._protection.note_bus_lockout(move)
        elif is_rivals:
            self._devices.change(device, "it follows a command")
        else:
            is_last = move.event is self._events.of(device, "position")[-1]
            self.other_hands.note_move(move, step, before, is_last)

    def _note_trip(self, moves: Sequence[Move]) -> None:
        network, estimate, before = self._network, self._estimate, self._estimate.state
        began_s = min(self._signs.began_s(move.began) for move in moves)
        close = self._close_before(moves)
        if close and any(move.device == close.device for move in moves):  # which ended any earlier opening
            began_s = max(began_s, close.sent_s)
        times_s = {move.device: self._time_s(move.began, drops_load=True) for move in moves}
        if not self._sections.has_fault and not before.lost:
            estimate.begin_event()
            self.other_hands.begin_event()
            self.trips.begin_event(min(times_s.values()))
        on_the_way, lost = [name for move in moves for name in self._signs.on_the_way(move.device)], {}
        for move in moves:
            served = estimate.state.served
            self._note_dropped(self._apply(Step(times_s[move.device], "trip", move.device), for_good=True), move)
            loads = served & ~estimate.state.served
            lost[move.device] = load_in_words(network.load_kw[loads].sum(), network.customers_of(loads))
        trip = self._protection.note_trip(moves, began_s, before, close)
        self._signs.explain([name for name in on_the_way if name not in trip.flags], began_s)
        self.unheard.explain(on_the_way)
        for name, load in lost.items():
            if hold := self._sections.holds.by_device.get(name):
                self._recorder.notice("trip", f"{hold.why}: {load} is out.", name, "alarm")
            elif name in trip.lockouts or (trip.is_flagged and not trip.lockouts):
                self._recorder.notice("trip", f"{name} has tripped and locked out: {load} is out.", name, "alarm")
            else:
                self._recorder.notice("supply", f"{name} has lost its supply: {load} is out.", name, "alarm")
        self._recorder.record("flags", flags=[dict(trip.flags)])
        self._sections.announce()
        self.reports.reconsider(trip)

    def _close_before(self, moves: Sequence[Move]) -> LastClose | None:
        """The agent's last command, if that was a close which may have caused these trips."""
        last_s, recently_s = self._memory.last_moved_s, self._network.case.switches.operate_s + self._link.settle_s
        is_recent = last_s is not None and min(move.began.heard_s for move in moves) - last_s <= recently_s
        return self._last_close if self._memory.sent or is_recent else None

    def _note_what_holds(self, moves: Sequence[Move], energized: frozenset[int]) -> None:
        """Somebody else may have energized what was suspect, and nothing has tripped."""
        network, sections, supply = self._network, self._sections, self._estimate.state.supply
        closes = [move.device for move in moves if move.cause == "unasked" and move.event.value is True]
        held = sections.suspect & energized if closes else frozenset()
        # That a section with a reported fault seems live shows nothing, if a fuse would have blown for it.
        if held := held - {one for one in held & sections.placed if blowing(network, supply, [one])}:
            sections.put_on_trial(held)
        for line in self._estimate.state.closed.intersection(closes, sections.faulted_lines):
            if live_sections(network, supply).issuperset(network.sections_of(line)):
                sections.release_line(line, f"{line} has been energized and holds.")

    def _note_lockout(self, device: str) -> None:
        """Its lockout has changed, and it has not opened."""
        lockouts = self._events.of(device, "lockout")
        if self._network.kinds[device] is not SWITCH:
            return
        if not lockouts[-1].value:
            self._devices.change(device, "its lockout resets")
        elif device not in self._estimate.state.closed:
            self._note_lockout_while_open(device, lockouts[-1])
        elif self._events.switching(device)[-1].point == "lockout":
            self._protection.note_lockout_while_closed(device)

    def _note_lockout_while_open(self, device: str, lockout: Event) -> None:
        """A recloser may lock out as it follows a command to open, but not after that."""
        moved_s = max((event.latest_s for event in self._events.of(device, "position")), default=-math.inf)
        is_ours = self._devices.state(device) == "moved by the agent"
        if not is_ours or lockout.at_s > moved_s + self._link.together_s:
            self.other_hands.note_lockout(device)

    def _apply(self, step: Step, for_good: bool) -> frozenset[int]:
        """It gives the sections that go dead."""
        before = self._estimate.state
        self._estimate.apply(step, for_good)
        self._recorder.record("step", action=step.action, device=step.device, value=step.value)
        after: GridState = self._estimate.state
        if newly_live(self._network, before.supply, after.supply):
            self.trips.stop_watching(after)
        return newly_live(self._network, after.supply, before.supply)

    def _note_dropped(self, sections: frozenset[int], move: Move) -> None:
        self._sections.note_dropped(sections, self._field_s(move.event))
        self._sections.vouch(sections, f"{move.device} {'opened' if move.cause == 'unasked' else 'tripped'}")
        if move.event.value is False and not self._link.simulated:
            self._estimate.loads.undo_recent_falls(self._recorder.now_s)

    def _field_s(self, event: Event) -> float:
        return event.heard_s + self._link.offset_s if event.field_s is None else event.field_s

    def _time_s(self, event: Event, drops_load: bool) -> float:
        """When a move happened. If the field does not say, the guess makes cold load larger."""
        if not drops_load:
            return event.latest_s
        if event.at_s == -math.inf:
            return event.heard_s - self._network.case.cold_load.full_after_s
        return event.at_s - self._link.round_trip_s
