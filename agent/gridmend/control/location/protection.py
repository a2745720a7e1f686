"""What follows from a trip: the devices' states, the suspect sections, and the doubt whether it was a person."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from gridmend.control.location.flags import locate
from gridmend.control.location.moves import Move
from gridmend.control.location.signs import FaultSigns
from gridmend.control.location.surroundings import (
    around_dead_switches,
    beyond_open_switches,
    may_be_back_fed,
    on_the_way_to,
)
from gridmend.control.location.trips import Trips
from gridmend.control.memory.trips import Trip
from gridmend.control.memory.whole import Memory
from gridmend.control.recorder import Recorder
from gridmend.control.states.devices import DeviceStates
from gridmend.control.states.sections import SectionStates
from gridmend.control.telemetry.points import Points
from gridmend.control.telemetry.state_estimate import StateEstimate
from gridmend.errors import some
from gridmend.grid.device_kinds import GENERATOR, SWITCH
from gridmend.grid.state import GridState
from gridmend.grid.topology import live_sections, newly_live, section_names, switches_behind


@dataclass(frozen=True)
class LastClose:
    """A close by the agent, which the next trip may be put down to."""

    device: str
    sent_s: float
    energized: frozenset[int]


class Protection:
    def __init__(
        self,
        recorder: Recorder,
        memory: Memory,
        points: Points,
        estimate: StateEstimate,
        devices: DeviceStates,
        sections: SectionStates,
        signs: FaultSigns,
        trips: Trips,
    ) -> None:
        self._recorder, self._memory, self._points, self._estimate = recorder, memory, points, estimate
        self._devices, self._sections, self._signs, self._trips = devices, sections, signs, trips
        self._network, self._holds = estimate.network, sections.holds

    def note_trip(self, moves: Sequence[Move], began_s: float, before: GridState, close: LastClose | None) -> Trip:
        """These devices have opened together, and the state has just changed from `before`."""
        network, states, after = self._network, self._sections, self._estimate.state
        dropped, was_suspect = newly_live(network, after.supply, before.supply), states.suspect
        # Where a known fault has been energized again, the flags that it raised before have not been able to rise.
        reused = on_the_way_to(network, before.supply, was_suspect & dropped - states.placed)
        back_fed = set() if reused else self._flags_before_a_back_feed(moves, before, close)
        # Where flags have risen anew, those that have not did not carry the current.
        is_silent = not any(self._signs.at(name, began_s) for name in back_fed)
        trip = self._trips.begin(moves, began_s, before, back_fed if back_fed and is_silent else reused)
        trip.may_be_closed_again = len(back_fed) > 1
        if close:
            trip.closed_onto, trip.energized = close.device, set(section_names(network, close.energized))
        for record, section in ((states.record_of(one), one) for one in was_suspect & dropped):
            states.change({section}, "it is suspected", record.why if record else "", trip.field_s)
        if close:
            states.blame_close(close.device, close.energized & was_suspect)
        self._trips.locate(trip, dropped - was_suspect)
        self._suspect_the_surroundings(trip, before, close)
        is_faulted = bool(states.suspect & dropped)
        states.vouch(dropped, _cause_in_words(moves, trip))
        for move in moves:
            self._note_device(move, trip, is_faulted)
            self._hold_if_in_doubt(move, trip)
        if close and close.device in trip.devices and not dropped:  # what it fed seems to have another supply
            self._devices.fail(close.device, "closing it tripped")
        if trip.lockouts or is_faulted:
            self._estimate.begin_fault()
        return trip

    def note_bus_lockout(self, move: Move) -> None:
        """A feeder's breaker has opened with its substation's bus."""
        device = move.device
        self._devices.change(device, "it locks out" if move.lockout else "it opens by itself while dead")
        if not move.lockout:
            self._holds.place(device, (), f"{device} read open as its bus tripped, with no lockout", "moved unasked")
        self._recorder.notice("trip", f"{device} has tripped with its substation's bus.", device, "alarm")

    def note_lockout_while_closed(self, device: str) -> None:
        self._devices.change(device, "it locks out and reads closed")
        text = (
            f"{device} has locked out and still reads closed. One or two poles may be open, with load on the others. "
            "The agent moves no load to or from what it feeds, until it opens or its lockout is reset."
        )
        self._recorder.notice("trip", text, device, "alarm")

    def review_doubts(self) -> None:
        """A flag or a lockout that has come since may show that it was protection."""
        for device in sorted(self._holds.in_doubt):
            doubt, trips = self._holds.doubt_at(device), [one for one in self._trips.standing if device in one.devices]
            has_signs = doubt == "no sign of a fault" and trips and self._trips.is_shown_by_its_signs(trips[-1], device)
            if has_signs or (doubt == "no lockout" and self._points.status[device].lockout):
                self._holds.lift(device)
                sign = "A flag" if has_signs else "Its lockout"
                self._recorder.notice("trip", f"{sign} has come since, and shows that {device} tripped.", device)

    def _flags_before_a_back_feed(self, moves: Sequence[Move], before: GridState, close: LastClose | None) -> set[str]:
        """The agent's close has tripped at once, next to a suspect section whose flag a generator may have raised.

        Then the fault is just before that flag, and the flags that lead there are still up from the first trip.
        """
        network, found = self._network, set[str]()
        if not close or not any(move.device == close.device and self._signs.is_at_once(move.event) for move in moves):
            return found
        for trip in (trip for trip in self._trips.standing if not trip.closed_onto and close.device in trip.devices):
            supply = self._trips.supply_before(trip)
            for section in self._sections.of_trip(trip.number, "suspect"):
                switch, zone = supply.parent.get(network.sections[section].zones[0], ("", 0))
                has_no_direction = trip.flags.get(switch) == "up" and self._points.status[switch].fault_reverse is None
                if has_no_direction and may_be_back_fed(network, supply, trip, switch, self._points):
                    found |= on_the_way_to(network, before.supply, close.energized & {int(network.zone_section[zone])})
        return found

    def _suspect_the_surroundings(self, trip: Trip, before: GridState, close: LastClose | None) -> None:
        states, after, sent = self._sections, self._estimate.state, self._memory.sent
        closing = sent.command.device if sent and sent.moved_s is None and sent.command.action == "close" else None
        found = [
            *beyond_open_switches(
                before,
                after,
                states.of_trip(trip.number, "suspect"),
                self._points,
                may_have_closed=lambda name: name == closing or self._signs.at(name, trip.began_s),
            ),
            *around_dead_switches(trip, before),
            *self._behind_unfinished_sequences(trip, before),
        ]
        if close and trip.in_a_gap:  # a flag may have risen and reset itself while the agent was not listening
            unseen = close.energized - live_sections(self._network, after.supply) - states.suspect
            found.append(
                (set(unseen), f"closing {close.device} onto it has tripped, and its flags were not heard in time")
            )
        for sections, why in found:
            states.change(sections, "it is suspected", why, trip.field_s)

    def _behind_unfinished_sequences(self, trip: Trip, before: GridState) -> Iterator[tuple[set[int], str]]:
        """A recloser that closes with no supply, or just before it loses that, has not shown its fault to be gone."""
        for device in (name for name in trip.flags if name not in trip.devices):
            if shot := self._devices.last_shot(device):
                # A flag that is up from before, or that has no good value, says nothing.
                status, flags = self._points.status, dict[str, bool | None]()
                for name in (device, *switches_behind(self._network, before.supply, device)):
                    is_down = status[name].flag is False and status[name].flag_quality == "good"
                    flags[name] = self._signs.at(name, shot.began.at_s) or (False if is_down else None)
                if any(flags.values()) or (flags[device] is None and self._network.can_trip(device)):
                    sections = locate(self._network, before.supply, [device], flags.get)
                    yield sections, f"{device} lost its supply while it was reclosing, so its fault may still be there"

    def _note_device(self, move: Move, trip: Trip, is_faulted: bool) -> None:
        kind = self._network.kinds[move.device]
        if kind.takes_commands or move.device in self._network.fuses:
            self._devices.change(move.device, "it locks out")
        if kind is GENERATOR and not is_faulted:
            self._devices.fail(move.device, "it tripped")

    def _hold_if_in_doubt(self, move: Move, trip: Trip) -> None:
        """A lockout alone is also what a person's opening gives, and so is an opening after which none comes."""
        device, signs = move.device, self._signs
        if self._network.kinds[device] is not SWITCH:
            return
        sections = self._trips.cut_off_by(device, self._estimate.state)
        is_at_once = signs.is_at_once(move.event)
        # With no lockout point, a recloser that stays open after a slow shot looks just like a person's opening.
        is_after_a_shot = move.shot_before or (move.upstream_shot and not move.is_within(move.upstream_shot))
        is_unproven_shot = is_after_a_shot and not is_at_once and not signs.at(device, move.event.at_s)
        needs_a_lockout = move.lockout is False or self._points.status[device].reclosing or is_unproven_shot
        if not move.lockout and (needs_a_lockout or not self._network.can_trip(device)):
            why = f"{device} opened on a fault and has stayed open with no lockout, so a person may have opened it"
            self._holds.place(device, sections, why, "no lockout")
        elif not (is_at_once and not move.shot_before) and not self._trips.is_shown_by_its_signs(trip, device):
            why = f"{device} is locked out with no new fault flag, so a person may have opened it"
            self._holds.place(device, sections, why, "no sign of a fault")
        elif signs.is_long_after_its_flag(move.began):
            why = f"{device} opened unseen, well after its flag rose, so a person may have opened it"
            self._holds.place(device, sections, why, "moved unasked")


def _cause_in_words(moves: Sequence[Move], trip: Trip) -> str:
    devices = some(trip.devices)
    if not trip.lockouts:
        return f"{devices} lost its supply"
    signs = [*["a lockout"] * any(move.lockout for move in moves), *["a new flag"] * trip.is_flagged]
    return f"{devices} tripped" + f", with {' and '.join(signs)}" * bool(signs)
