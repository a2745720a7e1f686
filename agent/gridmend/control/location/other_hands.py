"""Somebody else's switching. What they have switched stays as it is, and what that has cut off stays dead."""

from gridmend.control.location.moves import Move
from gridmend.control.location.trips import Trips
from gridmend.control.memory.whole import Memory
from gridmend.control.recorder import Recorder
from gridmend.control.states.devices import DeviceStates
from gridmend.control.states.sections import SectionStates
from gridmend.control.telemetry.points import Points
from gridmend.control.telemetry.state_estimate import StateEstimate
from gridmend.control.telemetry.voltages import Voltages
from gridmend.grid.device_kinds import SWITCH
from gridmend.grid.state import GridState
from gridmend.grid.steps import Step
from gridmend.grid.topology import dead_sections, newly_live


class OtherHands:
    def __init__(
        self,
        recorder: Recorder,
        memory: Memory,
        points: Points,
        voltages: Voltages,
        estimate: StateEstimate,
        devices: DeviceStates,
        sections: SectionStates,
        trips: Trips,
    ) -> None:
        self._recorder, self._memory, self._points, self._voltages = recorder, memory, points, voltages
        self._estimate, self._devices, self._sections, self._trips = estimate, devices, sections, trips
        self._network, self._holds = estimate.network, sections.holds

    def note_move(self, move: Move, step: Step, before: GridState, is_last: bool) -> None:
        """The state has just changed from `before` by this step. It `is_last` unless the device has moved since."""
        device, devices = step.device, self._devices
        dropped = newly_live(self._network, self._estimate.state.supply, before.supply)
        is_opening, has_failed = step.action in ("open", "stop"), device in devices.failed
        is_dead_opening = is_opening and self._was_dead(move, before)
        devices.mend({device})
        if has_failed:
            self._recorder.notice("switching", f"{device}, which had failed, has moved: {step}.", device, "warning")
        elif devices.state(device) == "reads open":
            self._recorder.notice("switching", f"{device} reads closed again.", device, "warning")
        elif not is_dead_opening:
            self._recorder.notice("switching", f"Somebody else has switched: {step}.", device, "warning")
        if not is_opening and is_last:
            self._holds.lift_unless_confirmed(device)
        if has_failed and not is_opening:  # a late answer to an opening looks just like a person's hand
            devices.change(device, "it follows a command")
        elif is_dead_opening:
            self._note_dead_opening(move, dropped)
        else:
            devices.change(device, "it moves with no command")
            if is_opening:
                self._hold_dead(device, dropped | self._trips.cut_off_by(device, self._estimate.state))
            elif devices.state(device) == "undone":
                self._ask(device, self._around(device), f"Somebody has undone the agent's command to {device}")

    def note_lockout(self, device: str) -> None:
        """A switch that was open already has locked out, with no fault current."""
        if self._devices.state(device) in ("free", "moved by the agent"):
            self._ask(device, self._around(device), f"{device} has been locked out while it was open")
        self._devices.change(device, "it locks out while open")

    def note_unseen_outcome(self, step: Step) -> None:
        """The agent's command shows no effect. It was lost, or else it was carried out and somebody has undone it."""
        state, device = self._estimate.state, step.device
        fed = newly_live(self._network, state.supply, state.after(step).supply)
        self._devices.change(device, "a command's outcome goes unseen")
        why = f"The command to {step} was lost, or somebody undid it while the agent could not see"
        self._ask(device, fed or self._around(device), why)

    def review(self) -> None:
        devices, holds, state = self._devices, self._holds, self._estimate.state
        for device in devices.those("reads open"):
            if self._voltages.show_open(device):
                devices.change(device, "it is shown to be open")
        for device in list(holds.by_device):
            if not holds.at(device) and devices.state(device) not in ("reads open", "perhaps undone"):
                holds.lift(device)
        self._hand_back(devices.those("moved by somebody else"))
        if not (self._sections.has_fault or state.lost or self._estimate.dark_sections):
            self._hand_back(devices.those("moved by the agent"))

    def begin_event(self) -> None:
        """What somebody undid in an earlier outage says nothing of this one."""
        if not self._estimate.dark_sections:
            self._hand_back(self._devices.those("undone", "perhaps undone"))

    def _hand_back(self, devices: frozenset[str]) -> None:
        """Each of them that is as in the model again, and holds nothing dead."""
        for device in sorted(devices):
            kind = self._network.kinds[device]
            position = kind.position_in(self._estimate.state, device)
            is_locked_out = self._points.status[device].lockout and not position
            is_busy = is_locked_out or self._holds.at(device) or self._devices.state(device) == "reclosing"
            if position == kind.position_in(self._estimate.normal, device) and not is_busy:
                self._devices.change(device, "it is handed back")
                self._holds.lift(device)

    def _was_dead(self, move: Move, before: GridState) -> bool:
        if self._network.kinds[move.device] is not SWITCH:
            return False
        is_live = before.supply.live[
            [zone for pole in self._network.switches[move.device].poles for zone in pole]
        ].any()
        return move.upstream_shot is not None or not is_live

    def _note_dead_opening(self, move: Move, dropped: frozenset[int]) -> None:
        """It may be a person, a loop scheme or a sectionalizer. Or the RTU has lost its supply, and reads all zeros."""
        device, point = move.device, self._points.status[move.device]
        why = f"{device} opened with no command while it was dead"
        if point.flag or point.lockout:
            self._devices.change(device, "it moves with no command")
        else:
            self._devices.change(device, "it opens by itself while dead")
            self._trips.distrust(device, move.event.heard_s)
            why += ", or its RTU has failed and it is still closed"
            if closes := [
                trip.closed_onto for trip in self._trips.standing if trip.closed_onto and device in trip.flags
            ]:
                why += f". Closing {closes[-1]} has already tripped once"
        self._ask(device, dropped | self._trips.cut_off_by(device, self._estimate.state), why)

    def _hold_dead(self, device: str, sections: frozenset[int]) -> None:
        self._holds.place(device, sections, f"Somebody else opened {device}")
        if sections:
            names = self._sections.listed(sections)
            text = f"{device} is open with no sign of a fault. What is dead stays so until it is cleared: {names}."
            self._recorder.notice("switching", text, device, "alarm")

    def _ask(self, device: str, sections: frozenset[int], why: str) -> None:
        self._holds.place(device, sections, why, "moved unasked")
        kept = f" The agent keeps {self._sections.listed(sections)} dead until an operator answers for it."
        self._recorder.notice("switching", f"{why}.{kept * bool(sections)}", device, "alarm")

    def _around(self, device: str) -> frozenset[int]:
        """The dead sections that it touches or normally feeds."""
        switch, dead = self._network.switches.get(device), dead_sections(self._network, self._estimate.state.supply)
        return self._trips.normally_fed(device).union(switch.sections if switch else ()) & dead
