"""The state of each device: whose hand moved it last, or what its protection is doing."""

from collections.abc import Collection, Mapping
from typing import Literal, TypeAlias, get_args

from gridmend.control.memory.devices import DeviceState, ReclosingSequence, Shot
from gridmend.control.memory.whole import Memory

Happening: TypeAlias = Literal[
    "it follows a command",
    "it opens on a fault",
    "it locks out",
    "it locks out and reads closed",
    "its lockout resets",
    "it moves with no command",
    "it opens by itself while dead",
    "it is shown to be open",
    "it locks out while open",
    "a command's outcome goes unseen",
    "an operator says yes",
    "it is handed back",
]


def _from_any(state: DeviceState) -> dict[DeviceState, DeviceState]:
    return dict.fromkeys(get_args(DeviceState), state)


# A state that a row does not list stays as it is. A recloser that holds goes back to the state that it had before.
TRANSITIONS: Mapping[Happening, Mapping[DeviceState, DeviceState]] = {
    "it follows a command": _from_any("moved by the agent"),
    "it opens on a fault": _from_any("reclosing"),
    "it locks out": _from_any("locked out"),
    "it locks out and reads closed": _from_any("partly open"),
    "its lockout resets": {"partly open": "free"},
    "it moves with no command": _from_any("moved by somebody else")
    | {"moved by the agent": "undone", "undone": "undone"},
    "it opens by itself while dead": _from_any("reads open"),
    "it is shown to be open": {"reads open": "moved by somebody else"},
    "it locks out while open": dict.fromkeys(("free", "moved by the agent", "reads open"), "moved by somebody else"),
    "a command's outcome goes unseen": _from_any("perhaps undone"),
    "an operator says yes": {"reads open": "moved by somebody else", "perhaps undone": "free"},
    "it is handed back": _from_any("free"),
}
LEFT_ALONE: tuple[DeviceState, ...] = ("moved by somebody else", "undone", "perhaps undone", "reads open")


class DeviceStates:
    def __init__(self, memory: Memory) -> None:
        self._memory = memory
        self.handed_back = 0  # grows each time that a device which was left alone may be used again

    @property
    def failed(self) -> Mapping[str, str]:
        return self._memory.devices.failed

    @property
    def doubted(self) -> frozenset[str]:
        return frozenset(self._memory.devices.doubted)

    def state(self, device: str) -> DeviceState:
        return self._memory.devices.states.get(device, "free")

    def resting_state(self, device: str) -> DeviceState:
        """For a recloser in its sequence, the state that it will have if it holds."""
        sequence = self._memory.devices.sequences.get(device)
        return sequence.state_before if sequence else self.state(device)

    def those(self, *states: DeviceState) -> frozenset[str]:
        """The devices that rest in any of these states."""
        return frozenset(name for name in self._memory.devices.states if self.resting_state(name) in states)

    def last_shot(self, device: str) -> Shot | None:
        """Of a recloser that has closed again, and does not yet count as holding."""
        sequence = self._memory.devices.sequences.get(device)
        return sequence.last_shot if sequence else None

    def change(self, device: str, happening: Happening) -> None:
        records, before = self._memory.devices, self.resting_state(device)
        after = TRANSITIONS[happening].get(before)
        if after is None:
            return
        if after == "reclosing":
            records.sequences.setdefault(device, ReclosingSequence(state_before=before))
        else:
            records.sequences.pop(device, None)
        self.handed_back += before in LEFT_ALONE and after == "free"
        self._set(device, after)

    def note_shot(self, shot: Shot) -> None:
        self.change(shot.opened.device, "it opens on a fault")
        self._memory.devices.sequences[shot.opened.device].last_shot = shot

    def end_sequences(self, reclosed_before_s: float) -> None:
        """The reclosers that have been closed since then hold."""
        sequences = self._memory.devices.sequences
        for device, sequence in list(sequences.items()):
            if sequence.last_shot and sequence.last_shot.closed.heard_s < reclosed_before_s:
                self._set(device, sequences.pop(device).state_before)

    def fail(self, device: str, why: str, is_doubted: bool = False) -> None:
        """It gets no more commands. If `is_doubted`, its reported position is not believed either."""
        self._memory.devices.failed[device] = why
        if is_doubted:
            self._memory.devices.doubted.add(device)

    def mend(self, devices: Collection[str]) -> None:
        records = self._memory.devices
        records.failed = {name: why for name, why in records.failed.items() if name not in devices}
        records.doubted.difference_update(devices)

    def _set(self, device: str, state: DeviceState) -> None:
        self._memory.devices.states[device] = state
        if state == "free":
            del self._memory.devices.states[device]
