"""Fuses that report nothing. The outage system's word on a fault behind one is all that tells that it has blown."""

from gridmend.control.location.evidence import Evidence
from gridmend.control.memory.whole import Memory
from gridmend.control.recorder import Recorder
from gridmend.control.telemetry.points import Points
from gridmend.control.telemetry.state_estimate import StateEstimate
from gridmend.grid.fuses import blowing, fuses_to_replace
from gridmend.grid.steps import Step
from gridmend.grid.topology import newly_live


class SilentFuses:
    def __init__(
        self, recorder: Recorder, memory: Memory, points: Points, estimate: StateEstimate, evidence: Evidence
    ) -> None:
        self._recorder, self._memory, self._points = recorder, memory, points
        self._estimate, self._evidence, self._network = estimate, evidence, estimate.network

    def review(self) -> int:
        """Bring them in line with the faults that are known. It returns how many it has moved."""
        network, findings, moved = self._network, self._memory.findings, 0
        for fault in list(findings.faults) if network.fuses else ():
            fuses = blowing(network, self._estimate.state.supply, fault.sections) if fault.branch else ()
            for fuse in filter(self._is_silent, fuses):
                self._blow(fuse, fault.why, fault.field_s)
                moved += 1
        state = self._estimate.state
        faulted = findings.suspect | state.sections_out_for(findings.lines)
        for fuse in filter(self._is_silent, fuses_to_replace(network, state.closed, state.started, faulted)):
            self._move(Step(state.at_s, "close", fuse))
            self._evidence.note_live(())
            moved += 1
        return moved

    def _blow(self, fuse: str, why: str, field_s: float) -> None:
        network, findings, before = self._network, self._memory.findings, self._estimate.state
        self._move(Step(before.at_s, "trip", fuse))
        after = self._estimate.state
        self._evidence.note_switching(before, field_s, by_agent=False, doubted=())
        findings.sound |= dict.fromkeys(newly_live(network, after.supply, before.supply) - findings.suspect, why)
        kw = network.load_kw[before.served & ~after.served].sum()
        self._recorder.notice("trip", f"The fuse on {fuse} is taken to have blown: {kw:.0f} kW is out.", fuse, "alarm")

    def _move(self, step: Step) -> None:
        self._estimate.apply(step, for_good=True)
        self._recorder.record("step", action=step.action, device=step.device, value=None)

    def _is_silent(self, fuse: str) -> bool:
        return self._points.status[fuse].closed is None
