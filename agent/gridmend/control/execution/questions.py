"""Where the readings fit both a fault and a person, the agent asks. To approve the plan that follows is to say yes."""

from collections.abc import Collection, Iterable
from functools import reduce

from gridmend.bus.messages.base import MAX_TEXT_CHARS
from gridmend.control.safety.constraints import Survey
from gridmend.grid.state import GridState
from gridmend.grid.steps import Step
from gridmend.grid.topology import newly_live


class Questions:
    """Each is about the device at which a person may have acted."""

    def __init__(self, survey: Survey) -> None:
        self._survey, self._holds, self._devices = survey, survey.sections.holds, survey.devices

    @property
    def open(self) -> frozenset[str]:
        return self._holds.in_doubt

    def touched_by(self, steps: Iterable[Step]) -> tuple[str, ...]:
        """Those to which these steps need a yes."""
        before, steps = self._survey.estimate.state, list(steps)
        energized = newly_live(before.network, before.supply, reduce(GridState.after, steps, before).supply)
        unproven = self._survey.constraints().not_isolated(before)
        boundaries = {switch for section, switch in unproven if section in energized}
        needed = boundaries.union(step.device for step in steps)
        return tuple(name for name in sorted(self.open) if name in needed or energized & self._holds.at(name))

    def in_words(self, devices: Iterable[str]) -> str:
        return " ".join(map(self._holds.question, devices))[:MAX_TEXT_CHARS]

    def say_yes(self, devices: Collection[str], operator: str) -> None:
        for device in self.open.intersection(devices):
            self._survey.sections.vouch(self._holds.at(device), f"{operator} has said that nobody is keeping it dead")
            self._holds.lift(device)
            self._devices.change(device, "an operator says yes")

    def say_no(self, devices: Collection[str]) -> None:
        for device in devices:
            self._holds.confirm(device)
