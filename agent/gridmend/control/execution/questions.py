"""Where the readings fit both a fault and a person, the agent asks. To approve the plan that follows is to say yes."""

from collections.abc import Collection, Iterable, Mapping
from itertools import accumulate
from typing import TypeAlias

from gridmend.bus.messages.base import MAX_TEXT_CHARS
from gridmend.control.safety.constraints import Survey
from gridmend.grid.state import GridState
from gridmend.grid.steps import Step
from gridmend.grid.topology import newly_live

Asked: TypeAlias = Mapping[str, frozenset[int]]  # each device at which a person may have acted, and the sections


class Questions:
    def __init__(self, survey: Survey) -> None:
        self._survey, self._holds, self._devices = survey, survey.sections.holds, survey.devices

    @property
    def open(self) -> frozenset[str]:
        return self._holds.in_doubt

    def raised_by(self, steps: Collection[Step]) -> Asked:
        """Just what an operator must answer for, if these steps are to be taken."""
        before = self._survey.estimate.state
        states = accumulate(steps, GridState.after, initial=before)
        energized = frozenset[int]().union(*(newly_live(before.network, before.supply, one.supply) for one in states))
        unproven = self._survey.constraints().not_isolated(before)
        devices = {switch for section, switch in unproven if section in energized}.union(step.device for step in steps)
        asked = {name: energized & self._holds.at(name) for name in sorted(self.open)}
        return {name: sections for name, sections in asked.items() if sections or name in devices}

    def in_words(self, asked: Asked) -> str:
        return " ".join(self._question(device, sections) for device, sections in asked.items())[:MAX_TEXT_CHARS]

    def say_yes(self, asked: Asked, operator: str) -> None:
        for device in self.open.intersection(asked):
            self._survey.sections.vouch(asked[device], f"{operator} has said that nobody is keeping it dead")
            self._holds.release(asked[device], only_at=device)
            self._devices.change(device, "an operator says yes")

    def say_no(self, devices: Iterable[str]) -> None:
        for device in devices:
            self._holds.confirm(device)

    def _question(self, device: str, sections: frozenset[int]) -> str:
        asked = [f"{device} is open"] * (self._devices.state(device) == "reads open")
        asked += [f"nobody is keeping {self._survey.sections.listed(sections)} dead"] * bool(sections)
        asked = asked or [f"the agent may operate {device}"]
        return f"{self._holds.by_device[device].why}. Is it certain that {', and that '.join(asked)}?"
