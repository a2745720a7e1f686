"""Sections that a person holds dead, or may. Each hold goes by the device at which the person acted."""

from collections.abc import Collection, Mapping

from gridmend.control.memory.sections import Doubt, Hold
from gridmend.control.memory.whole import Memory
from gridmend.grid.network import Network
from gridmend.grid.topology import section_names


class Holds:
    def __init__(self, memory: Memory, network: Network) -> None:
        self._memory, self._network = memory, network

    @property
    def by_device(self) -> Mapping[str, Hold]:
        return self._memory.sections.holds

    @property
    def in_doubt(self) -> frozenset[str]:
        """The devices of those that an operator can lift by answering a question."""
        return frozenset(device for device, hold in self.by_device.items() if hold.doubt)

    def sections(self, but_for: Collection[str] = ()) -> frozenset[int]:
        return frozenset[int]().union(*(self.at(device) for device in self.by_device if device not in but_for))

    def at(self, device: str) -> frozenset[int]:
        hold = self.by_device.get(device)
        return frozenset(self._network.section_numbers[name] for name in hold.sections) if hold else frozenset()

    def doubt_at(self, device: str) -> Doubt | None:
        return hold.doubt if (hold := self.by_device.get(device)) else None

    def place(self, device: str, sections: Collection[int], why: str, doubt: Doubt | None = None) -> None:
        """It adds to an earlier one at the same device, and a doubt never weakens that."""
        names, earlier = set(section_names(self._network, sections)), self.by_device.get(device)
        if earlier and doubt and not earlier.doubt:
            earlier.sections |= names
        elif names or doubt:
            names |= earlier.sections if earlier else set()
            self._memory.sections.holds[device] = Hold(sections=names, why=why, doubt=doubt)

    def lift(self, device: str) -> None:
        self._memory.sections.holds.pop(device, None)

    def confirm(self, device: str) -> None:
        """An operator has said no to the question."""
        if hold := self.by_device.get(device):
            hold.doubt, hold.is_confirmed = None, True

    def lift_unless_confirmed(self, device: str) -> None:
        """The device has been closed again. That does not take back an operator's no."""
        if (hold := self.by_device.get(device)) and not hold.is_confirmed:
            self.lift(device)

    def release(self, sections: Collection[int], only_at: str | None = None) -> None:
        names = section_names(self._network, sections) if self.by_device else ()
        for device, hold in self.by_device.items():
            if only_at in (None, device):
                hold.sections.difference_update(names)
