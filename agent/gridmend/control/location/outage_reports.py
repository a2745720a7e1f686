"""What an outage system says: where a fault is, and that it is repaired. Its word may be late, old or repeated."""

from gridmend.bus.messages.field import OutageReport
from gridmend.control.location.evidence import Evidence, take_from
from gridmend.control.location.flags import TRUSTED_S, joined
from gridmend.control.memory.findings import Trip
from gridmend.control.memory.whole import Memory
from gridmend.control.recorder import Recorder
from gridmend.control.telemetry.state_estimate import StateEstimate
from gridmend.grid.topology import first_zones, trace

MOST_WAITING = 1000
SAME_TIME_S = 5.0  # an outage system's word may come this much before the trip's


class OutageReports:
    def __init__(self, recorder: Recorder, memory: Memory, estimate: StateEstimate, evidence: Evidence) -> None:
        self._recorder, self._memory, self._estimate, self._evidence = recorder, memory, estimate, evidence
        self._network = estimate.network

    def hear(self, report: OutageReport) -> None:
        waiting = self._memory.findings.waiting
        if len(waiting) < MOST_WAITING:
            waiting.append(report)

    def take(self) -> None:
        """Call this once the state is up to the points, so that a trip is located before the word on it is used."""
        findings = self._memory.findings
        reports, findings.waiting = findings.waiting, []
        for report in reports:
            self._take_report(report)

    def reconsider(self, trip: Trip) -> None:
        """Reports may have been heard before the trip that they follow."""
        for report in list(self._memory.findings.reports.values()):
            if report.action == "repair" and report.happened_s > trip.field_s:
                self._repair(report.device, report.happened_s)
            is_just_in = report.time_s > trip.field_s - TRUSTED_S  # and was passed over, as its section seemed live
            if report.action == "fault" and report.is_old and is_just_in:
                self._place(report.device, report.happened_s, only_if_dead=True)

    def _take_report(self, report: OutageReport) -> None:
        branch, reports = self._network.find(report.device), self._memory.findings.reports
        if branch not in self._network.branches or branch is None:
            self._recorder.counters["unknown_names"] += 1
            return
        last = reports.get(branch)
        if last and (last.report_id == report.report_id or report.happened_s < last.happened_s):
            return
        reports[branch] = report.model_copy(update={"device": branch})
        self._recorder.record("report", action=report.action, device=branch)
        if report.action == "fault":
            self._place(branch, report.happened_s, only_if_dead=report.is_old)
        else:
            self._repair(branch, report.happened_s)

    def _place(self, branch: str, field_s: float, only_if_dead: bool) -> None:
        """The outage system's word settles what the flags left open around that branch."""
        findings, sections = self._memory.findings, self._network.sections_of(branch)
        is_known = any(fault.branch == branch for fault in findings.faults)
        is_line = branch in self._network.both_ends
        if is_known or (only_if_dead and self._estimate.dark_sections.isdisjoint(sections)):
            return
        if not findings.has_fault:
            self._estimate.begin_event()
        if not sections <= findings.suspect and branch not in findings.lines:
            self._memory.repaired = False
            self._estimate.begin_fault()
        why = f"the outage system puts the fault on {branch}"
        for trip in findings.trips:
            if trip.field_s > field_s + SAME_TIME_S or "late" in trip.flags.values():
                continue  # it may be about another fault
            seen_as = self._fed_by(branch, trip) if is_line else sections
            area = joined(self._network, seen_as, trip.suspect, trip.closed.difference(trip.devices))
            take_from(trip, area)
            findings.sound |= dict.fromkeys(area if is_line else area - sections, why)
        findings.trips = [trip for trip in findings.trips if trip.sections]
        if is_line:
            self._evidence.blame_line(branch, field_s)
            self._evidence.record()
            return
        self._evidence.place(branch, sections, why, field_s)
        text = f"The outage system puts the fault on {branch}, in the section of {self._evidence.listed(sections)}."
        self._recorder.notice("located", text, branch, "warning")

    def _fed_by(self, line: str, trip: Trip) -> frozenset[int]:
        """To the flags, a fault on a line with a switch at each end is one in the section that it feeds."""
        network = self._network
        zones = first_zones(network, trace(network, trip.closed, trip.started, trip.lost), line)
        return frozenset(network.zone_section[zones].tolist())

    def _repair(self, branch: str, field_s: float) -> None:
        """It releases the branch's own section, if it is newer than all that holds that dead."""
        findings, sections = self._memory.findings, self._network.sections_of(branch)
        if branch in findings.lines:
            if findings.lines[branch] <= field_s:
                self._evidence.release_line(branch, f"{branch} is repaired.")
            return
        if branch in self._network.both_ends:
            return  # it is in neither of the sections beside it
        if len(sections) > 1 and not sections <= findings.suspect:
            return  # a fault on a switch makes both its sides suspect, so this was work on the switch itself
        ended = [fault for fault in findings.faults if fault.branch == branch and fault.field_s <= field_s]
        findings.faults = [fault for fault in findings.faults if fault not in ended]
        standing = [fault.sections for fault in findings.faults if fault.branch or fault.field_s > field_s]
        standing += [trip.sections for trip in findings.trips if trip.field_s > field_s]
        standing.append({one for one, at_s in findings.dead_since_s.items() if at_s > field_s and not ended})
        # What an operator has switched off is for an operator to release.
        switched_out = frozenset[int]().union(*self._memory.manual.values()) - findings.suspect
        released = (sections if ended else sections & self._evidence.held() - switched_out).difference(*standing)
        if released or ended:
            self._evidence.release(released, f"{branch} is repaired.", f"{branch} is repaired", branch)
