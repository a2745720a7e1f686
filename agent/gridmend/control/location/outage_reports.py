"""What an outage system says: where a fault is, and that it is repaired. Its word may be late, old or repeated."""

from collections.abc import Collection

from gridmend.bus.messages.field import OutageReport
from gridmend.control.location.flags import joined
from gridmend.control.location.trips import Trips
from gridmend.control.memory.trips import Trip
from gridmend.control.memory.whole import Memory
from gridmend.control.recorder import Recorder
from gridmend.control.states.sections import SectionStates
from gridmend.control.telemetry.link import FieldLink
from gridmend.control.telemetry.state_estimate import StateEstimate
from gridmend.grid.topology import first_zones

MOST_WAITING = 1000
SAME_TIME_S = 5.0  # an outage system's word may come this much before the trip's


class OutageReports:
    def __init__(
        self,
        recorder: Recorder,
        memory: Memory,
        link: FieldLink,
        estimate: StateEstimate,
        sections: SectionStates,
        trips: Trips,
    ) -> None:
        self._recorder, self._memory, self._link, self._estimate = recorder, memory, link, estimate
        self._sections, self._trips, self._network = sections, trips, estimate.network

    def hear(self, report: OutageReport) -> None:
        waiting = self._memory.reports.waiting
        if len(waiting) < MOST_WAITING:
            waiting.append(report)

    def take(self) -> None:
        """Call this once the events are read, so that a trip is located before the word on it is used."""
        records = self._memory.reports
        reports, records.waiting = records.waiting, []
        for report in reports:
            self._take_report(report)

    def reconsider(self, trip: Trip) -> None:
        """Reports may have been heard before the trip that they follow."""
        for report in list(self._memory.reports.latest.values()):
            if report.action == "repair" and report.happened_s > trip.field_s:
                self._repair(report.device, report.happened_s)
            is_just_in = report.time_s > trip.began_s + self._link.offset_s  # when its section still seemed live
            if report.action == "fault" and report.is_old and is_just_in:
                self._place(report.device, report.happened_s, only_if_dead=True)
            elif report.action == "fault" and report.happened_s >= trip.field_s - SAME_TIME_S:
                self._show_protection(self._network.sections_of(report.device))

    def _take_report(self, report: OutageReport) -> None:
        branch, reports = self._network.find(report.device), self._memory.reports.latest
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
        states, sections = self._sections, self._network.sections_of(branch)
        is_known = any(branch in record.faults for _, record in states.records())
        is_line = branch in self._network.both_ends
        if is_known or (only_if_dead and self._estimate.dark_sections.isdisjoint(sections)):
            return
        if not states.has_fault:
            self._estimate.begin_event()
        if not sections <= states.suspect and branch not in states.faulted_lines:
            self._memory.repaired = False
            self._estimate.begin_fault()
        why = f"the outage system puts the fault on {branch}"
        for trip in self._trips.standing:
            if trip.field_s > field_s + SAME_TIME_S or "late" in trip.flags.values():
                continue  # it may be about another fault
            seen_as = self._fed_by(branch, trip) if is_line else sections
            self._show_protection(states.of_trip(trip.number).intersection(seen_as))
            suspect = states.of_trip(trip.number, "suspect")
            area = joined(self._network, seen_as, suspect, trip.closed.difference(trip.devices))
            states.change(area if is_line else area - sections, "it is shown to be sound", why)
        if is_line:
            states.blame_line(branch, field_s)
            states.write_suspects()
            return
        states.place_fault(branch, why, field_s)
        text = f"The outage system puts the fault on {branch}, in the section of {states.listed(sections)}."
        self._recorder.notice("located", text, branch, "warning")

    def _show_protection(self, sections: Collection[int]) -> None:
        """There has been a fault in these sections, so the lockout that left them dead needs no flag to explain it."""
        holds = self._sections.holds
        for device in holds.in_doubt:
            if holds.doubt_at(device) == "no sign of a fault" and not holds.at(device).isdisjoint(sections):
                holds.lift(device)

    def _fed_by(self, line: str, trip: Trip) -> frozenset[int]:
        """To the flags, a fault on a line with a switch at each end is one in the section that it feeds."""
        zones = first_zones(self._network, self._trips.supply_before(trip), line)
        return frozenset(self._network.zone_section[zones].tolist())

    def _repair(self, branch: str, field_s: float) -> None:
        """It releases the branch's own section, if it is newer than all that holds that dead. No person's hold ends."""
        states, sections = self._sections, self._network.sections_of(branch)
        at_s = field_s - self._link.offset_s
        if branch in states.faulted_lines:
            if states.faulted_lines[branch] <= field_s:
                states.release_line(branch, f"{branch} is repaired.", at_s)
            return
        if branch in self._network.both_ends:
            return  # it is in neither of the sections beside it
        if len(sections) > 1 and not sections <= states.suspect:
            return  # a fault on a switch makes both its sides suspect, so this was work on the switch itself
        has_ended = states.end_fault(branch, field_s)
        barred = states.suspect | states.those("unproven", "awaited") - states.holds.sections()
        standing = {one for one, record in states.records() if record.faults or record.since_s > field_s}
        released = sections & barred - standing
        if released or has_ended:
            states.release(released, f"{branch} is repaired", f"{branch} is repaired.", branch, at_s)
