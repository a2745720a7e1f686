"""Keeping the evidence: why each dead section may be energized, or may not.

A section loses its evidence whenever it goes dead, and must earn it anew. So whatever the agent misses or forgets
leaves a section dead.
"""

from collections.abc import Collection

from gridmend.bus.messages.field import OutageReport
from gridmend.control.location.flags import TRUSTED_S, joined
from gridmend.control.memory.findings import Fault, Trip
from gridmend.control.memory.whole import Memory
from gridmend.control.recorder import Recorder
from gridmend.control.telemetry.state_estimate import StateEstimate
from gridmend.grid.state import GridState
from gridmend.grid.topology import dead_sections, newly_live, section_names

TRIAL_S = 60.0  # a suspect section that somebody else energizes must hold for this long
MOST_WAITING = 1000
SAME_TIME_S = 5.0  # an outage system's word may come this much before the trip's


class Evidence:
    def __init__(self, recorder: Recorder, memory: Memory, estimate: StateEstimate) -> None:
        self._recorder, self._memory, self._estimate = recorder, memory, estimate
        self._network = estimate.network
        self.changed_at = -1  # the agent's sequence number when a section last went dead or became suspect
        self._announced = memory.findings.suspect

    def note_switching(self, before: GridState, field_s: float, by_agent: bool, doubted: Collection[int]) -> None:
        """The state has just changed from `before`, at this time on the field's clock.

        The `doubted` sections may have been dead already, from a trip that nobody has reported.
        """
        network, findings, supply = self._network, self._memory.findings, self._estimate.state.supply
        dropped, energized = newly_live(network, supply, before.supply), newly_live(network, before.supply, supply)
        for section in dropped:
            findings.sound.pop(section, None)
            findings.dead_since_s[section] = field_s
            if by_agent and section not in doubted:
                findings.sound[section] = "the agent itself switched it off"
        if dropped and not by_agent:
            self.changed_at = self._recorder.author.sequence
        now_s = self._recorder.now_s
        findings.on_trial_s = {one: at_s for one, at_s in findings.on_trial_s.items() if now_s < at_s + TRIAL_S}
        if failed := findings.on_trial_s.keys() & dropped if not by_agent else None:
            self.suspect(failed, "it was suspect, and went dead again soon after it was energized", field_s)
        carrying = {switch for switch, _ in supply.parent.values()} | self._estimate.state.started
        for trip in findings.trips if energized else ():
            trip.watched -= carrying

    def note_live(self, energized_by_others: Collection[int]) -> None:
        """Once all the changes of a moment are in: forget what is live, and take what holds to be sound."""
        findings, supply = self._memory.findings, self._estimate.state.supply
        if held := findings.suspect.intersection(energized_by_others):
            findings.on_trial_s |= dict.fromkeys(held, self._recorder.now_s)
            self._release(held, f"{self._listed(held)} has been energized and holds, so it is no longer suspect.", None)
        dead = dead_sections(self._network, supply)
        findings.sound = {section: why for section, why in findings.sound.items() if section in dead}
        findings.dead_since_s = {one: at_s for one, at_s in findings.dead_since_s.items() if one in dead}
        outage = self._estimate.dark_sections
        self._take_from_trips({one for trip in findings.trips for one in trip.sections - outage - trip.suspect})

    def add_trip(self, trip: Trip) -> None:
        findings = self._memory.findings
        self._take_from_trips({one for old in findings.trips for one in trip.sections & old.sections - old.suspect})
        findings.trips.append(trip)
        if trip.lockouts or trip.suspect:
            self._estimate.begin_fault()
        self.announce()
        for report in list(findings.reports.values()):  # the repair may have been heard before the trip
            if report.action == "repair" and report.happened_s > trip.field_s:
                self._repair(report.device, report.happened_s)
            is_just_in = report.time_s > trip.field_s - TRUSTED_S  # and was passed over, as its section seemed live
            if report.action == "fault" and report.is_old and is_just_in:
                self._place(report.device, report.happened_s, only_if_dead=True)

    def suspect(self, sections: Collection[int], why: str, field_s: float, branch: str | None = None) -> None:
        self._memory.findings.faults.append(Fault(sections=set(sections), why=why, field_s=field_s, branch=branch))

    def announce(self) -> None:
        """Say where the fault is, if that has changed."""
        findings = self._memory.findings
        for trip in findings.trips:
            if trip.closed_onto and (struck := trip.energized & trip.suspect):
                findings.never_close.setdefault(trip.closed_onto, set()).update(struck)
        before, suspect = self._announced, findings.suspect
        if suspect == before:
            return
        self._record()
        if added := suspect - before:
            self.changed_at, self._memory.repaired = self._recorder.author.sequence, False
            opening = "Also suspect:" if before else "Suspect:" if len(added) > 1 else "The fault is in"
            text = f"{opening} the {'sections' if len(added) > 1 else 'section'} of {self._listed(added)}."
            self._recorder.notice("located", text, level="warning")
        if ruled_out := before - suspect:
            self._recorder.notice("located", f"A flag that has come since rules out {self._listed(ruled_out)}.")

    def hear(self, report: OutageReport) -> None:
        waiting = self._memory.findings.waiting
        if len(waiting) < MOST_WAITING:
            waiting.append(report)

    def take_reports(self) -> None:
        """Call this once the state is up to the points, so that a trip is located before the word on it is used."""
        findings = self._memory.findings
        reports, findings.waiting = findings.waiting, []
        for report in reports:
            self._take_report(report)

    def clear(self, section: int, operator: str) -> bool:
        """An operator answers for this one section. False if nothing held it dead."""
        if section not in self._held():
            return False
        name = self._network.sections[section].name
        self._release({section}, f"The section of {name} is cleared.", f"{operator} has cleared it")
        return True

    def forget(self) -> None:
        """It cannot be sure that it knows all that has happened, so all that is dead stays dead."""
        findings = self._memory.findings
        self._take_from_trips({section for trip in findings.trips for section in trip.sections - trip.suspect})
        for trip in findings.trips:
            trip.watched = set()
        findings.sound = {}

    def resume(self) -> None:
        """The memory has been replaced by another agent's."""
        self._record()

    def _held(self) -> frozenset[int]:
        """The sections that only a repair or a clear releases."""
        findings = self._memory.findings
        unproven = self._estimate.dark_sections - findings.evidence().keys()
        return findings.suspect.union(unproven, *self._memory.manual.values())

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
        if is_known or (only_if_dead and self._estimate.dark_sections.isdisjoint(sections)):
            return
        if not findings.suspect:
            self._estimate.begin_event()
        if not sections <= findings.suspect:
            self._memory.repaired = False
            self._estimate.begin_fault()
        why = f"the outage system puts the fault on {branch}"
        for trip in findings.trips:
            if trip.field_s > field_s + SAME_TIME_S or "late" in trip.flags.values():
                continue  # it may be about another fault
            area = joined(self._network, sections, trip.suspect, trip.closed.difference(trip.devices))
            _take_from(trip, area)
            findings.sound |= dict.fromkeys(area - sections, why)
        findings.trips = [trip for trip in findings.trips if trip.sections]
        self.suspect(sections, why, field_s, branch)
        self.changed_at = self._recorder.author.sequence
        self._record()
        text = f"The outage system puts the fault on {branch}, in the section of {self._listed(sections)}."
        self._recorder.notice("located", text, branch, "warning")

    def _repair(self, branch: str, field_s: float) -> None:
        """It releases the branch's own section, if it is newer than all that holds that dead."""
        findings, sections = self._memory.findings, self._network.sections_of(branch)
        if len(sections) > 1 and not sections <= findings.suspect:
            return  # a fault on a switch makes both its sides suspect, so this was work on the switch itself
        ended = [fault for fault in findings.faults if fault.branch == branch and fault.field_s <= field_s]
        findings.faults = [fault for fault in findings.faults if fault not in ended]
        standing = [fault.sections for fault in findings.faults if fault.branch or fault.field_s > field_s]
        standing += [trip.sections for trip in findings.trips if trip.field_s > field_s]
        standing.append({one for one, at_s in findings.dead_since_s.items() if at_s > field_s and not ended})
        # What an operator has switched off is for an operator to release.
        switched_out = frozenset[int]().union(*self._memory.manual.values()) - findings.suspect
        released = (sections if ended else sections & self._held() - switched_out).difference(*standing)
        if released or ended:
            self._release(released, f"{branch} is repaired.", f"{branch} is repaired", branch)

    def _release(self, sections: Collection[int], text: str, evidence: str | None, branch: str | None = None) -> None:
        memory, findings = self._memory, self._memory.findings
        self._take_from_trips(sections)
        for fault in findings.faults:
            fault.sections.difference_update(sections)
        findings.faults = [fault for fault in findings.faults if fault.sections]
        for dead in memory.manual.values() if branch is None else ():
            dead.difference_update(sections)
        if evidence:
            findings.sound |= dict.fromkeys(self._estimate.dark_sections.intersection(sections), evidence)
        memory.repaired = True
        self._estimate.begin_repair()
        self._record()
        self._recorder.notice("repaired", text, branch)

    def _take_from_trips(self, sections: Collection[int]) -> None:
        findings = self._memory.findings
        for trip in findings.trips:
            _take_from(trip, sections)
        findings.trips = [trip for trip in findings.trips if trip.sections]

    def _record(self) -> None:
        findings = self._memory.findings
        suspect = self._announced = findings.suspect
        findings.never_close = {name: at & suspect for name, at in findings.never_close.items() if at & suspect}
        self._recorder.record("located", sections=list(section_names(self._network, suspect)))

    def _listed(self, sections: Collection[int]) -> str:
        return listed(section_names(self._network, sections))


def listed(names: tuple[str, ...]) -> str:
    return ", ".join(names[:6]) + (f" and {len(names) - 6} more" if len(names) > 6 else "")


def _take_from(trip: Trip, sections: Collection[int]) -> None:
    for part in (trip.sections, trip.suspect, trip.unproven, trip.awaited):
        part.difference_update(sections)
