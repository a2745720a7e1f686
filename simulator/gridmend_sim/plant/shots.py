"""Reclosing shot by shot: when a recloser opens and closes, and when a sectionalizer has counted out."""

from collections.abc import Collection
from dataclasses import replace

from gridmend.grid.case import matches
from gridmend.grid.network import Network
from gridmend_sim.plant.latches import Latches, RecloserMove, Reclosing
from gridmend_sim.scenario import Protection

TO_SECTIONALIZE_S = 0.5  # from the interruption, or half the dead time if that is less


class Shots:
    """A recloser stays closed in the grid's lasting state until it locks out."""

    def __init__(self, network: Network, protection: Protection, latches: Latches) -> None:
        self._protection, self._latches = protection, latches
        self.sectionalizers = {
            name: count
            for pattern, count in protection.sectionalizers.items()
            for name in network.operable
            if any(matches(pole, (pattern,)) for pole in network.pole_names(name))
        }

    @property
    def closed_onto_faults(self) -> set[str]:
        return {name for name, sequence in self._latches.reclosing.items() if sequence.is_closed}

    def trip(self, now_s: float, device: str, faults: Collection[str], passed: Collection[str]) -> bool:
        """Begin a dead time, if a shot is left. `passed` are the switches behind it that carried the fault current."""
        latches, dead_times_s = self._latches, self._protection.reclose_s
        if not latches.reclosing:
            latches.counts.clear()
        sequence = latches.reclosing.get(device, Reclosing(device, now_s, now_s, holds=False))
        if sequence.shots == len(dead_times_s):
            return False
        dead_s = dead_times_s[sequence.shots]
        self._move(now_s, replace(sequence, until_s=now_s + dead_s, is_closed=False))
        for branch in latches.temporary.keys() & faults:
            latches.temporary[branch] = max(0, latches.temporary[branch] - 1)
        for name in sorted(self.sectionalizers.keys() & passed):
            latches.counts[name] = latches.counts.get(name, 0) + 1
            if latches.counts[name] == self.sectionalizers[name]:
                latches.sectionalizing[name] = now_s + min(TO_SECTIONALIZE_S, dead_s / 2)
        return True

    def close(self, now_s: float, device: str) -> None:
        sequence = self._latches.reclosing[device]
        until_s = now_s + self._protection.shot_s[sequence.shots]
        self._move(now_s, replace(sequence, until_s=until_s, shots=sequence.shots + 1, is_closed=True))

    def hold(self, now_s: float, device: str) -> None:
        self._latches.momentary.append(replace(self._latches.reclosing.pop(device), until_s=now_s, holds=True))

    def take_sectionalizer(self, now_s: float) -> str | None:
        """One that is due to open."""
        due = next((name for name, at_s in self._latches.sectionalizing.items() if at_s <= now_s), None)
        if due:
            del self._latches.sectionalizing[due]
        return due

    def _move(self, now_s: float, sequence: Reclosing) -> None:
        latches, device = self._latches, sequence.device
        latches.reclosing[device], latches.changed_at_s[device] = sequence, now_s
        latches.recloser_moves.append(RecloserMove(now_s, device, sequence.is_closed, len(latches.log)))
