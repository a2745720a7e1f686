"""Fuses that report nothing. The outage system's word on a fault behind one is all that tells that it has blown."""

from gridmend.control.recorder import Recorder
from gridmend.control.states.sections import SectionStates
from gridmend.control.telemetry.points import Points
from gridmend.control.telemetry.state_estimate import StateEstimate
from gridmend.grid.fuses import blowing, fuses_to_replace
from gridmend.grid.steps import Step
from gridmend.grid.topology import newly_live


class SilentFuses:
    def __init__(self, recorder: Recorder, points: Points, estimate: StateEstimate, sections: SectionStates) -> None:
        self._recorder, self._points = recorder, points
        self._estimate, self._sections, self._network = estimate, sections, estimate.network

    def review(self) -> int:
        """Bring them in line with the faults that are known. It returns how many it has moved."""
        network, sections, moved = self._network, self._sections, 0
        if not network.fuses:
            return moved
        for section, record in [(section, record) for section, record in sections.records() if record.faults]:
            for fuse in filter(self._is_silent, blowing(network, self._estimate.state.supply, [section])):
                self._blow(fuse, record.why, max(record.faults.values()))
                moved += 1
        state = self._estimate.state
        faulted = sections.suspect | state.sections_out_for(sections.faulted_lines)
        for fuse in filter(self._is_silent, fuses_to_replace(network, state.closed, state.started, faulted)):
            self._move(Step(state.at_s, "close", fuse))
            sections.note_live()
            moved += 1
        return moved

    def _blow(self, fuse: str, why: str, field_s: float) -> None:
        network, sections, before = self._network, self._sections, self._estimate.state
        self._move(Step(before.at_s, "trip", fuse))
        after = self._estimate.state
        dropped = newly_live(network, after.supply, before.supply)
        sections.note_dropped(dropped, field_s)
        sections.change(dropped - sections.suspect, "it is shown to be sound", why)
        kw = network.load_kw[before.served & ~after.served].sum()
        self._recorder.notice("trip", f"The fuse on {fuse} is taken to have blown: {kw:.0f} kW is out.", fuse, "alarm")

    def _move(self, step: Step) -> None:
        self._estimate.apply(step, for_good=True)
        self._recorder.record("step", action=step.action, device=step.device, value=None)

    def _is_silent(self, fuse: str) -> bool:
        return self._points.status[fuse].closed is None
