"""The faults that stand: added by a lockout or an outage system's report, and removed by a repair."""

from collections.abc import Collection, Iterable

from gridmend.bus.messages.field import OutageReport
from gridmend.control.location.flags import SuspectArea
from gridmend.control.memory import Incident, Memory
from gridmend.control.recorder import Recorder
from gridmend.control.telemetry.state_estimate import StateEstimate
from gridmend.grid.network import Network


class Incidents:
    def __init__(self, recorder: Recorder, memory: Memory, estimate: StateEstimate) -> None:
        self._recorder, self._memory, self._estimate = recorder, memory, estimate
        self._network = estimate.network
        self.added_at = -1  # the agent's sequence number when it last located a fault

    def add(self, area: SuspectArea, field_s: float, closed_onto: str | None, across: set[int]) -> None:
        """A fault that the flags put somewhere in these sections, or on an open switch to those `across` it."""
        memory = self._memory
        found = Incident(sections=across | area.sections, across=across, field_s=field_s, flagged=area.flagged)
        memory.repaired = False
        explaining = [one for one in memory.incidents if one.branch and one.sections & found.sections]
        explaining += [one for one in memory.incidents if (one.sections, one.field_s) == (found.sections, field_s)]
        if explaining:
            found = explaining[0]
        else:
            memory.incidents.append(found)
            opening = "The fault is in" if len(found.sections) == 1 else "The fault is in one of"
            self._announce(found, opening if area.flagged else "No flag rules out a second fault in")
        if closed_onto:
            found.never_close.add(closed_onto)
        self._estimate.state = self._estimate.state.new_event(fault=True)
        for report in list(memory.reports.values()):  # the repair may have been heard before the trip
            if report.action == "repair" and _time_s(report) > field_s:
                self.repair(report.device, _time_s(report))

    def widen(self, sections: Collection[int]) -> None:
        """A flag has come after the fault was located."""
        incident = self._memory.incidents[-1]
        if not incident.branch and not incident.sections.issuperset(sections):
            incident.sections.update(sections)
            self._announce(incident, "A late flag widens the fault to")

    def report(self, report: OutageReport) -> None:
        branch = self._network.find(report.device)
        if branch not in self._network.branches or branch is None:
            self._recorder.counters["unknown_names"] += 1
            return
        last = self._memory.reports.get(branch)
        if last and (last.report_id == report.report_id or _time_s(report) < _time_s(last)):
            return
        self._memory.reports[branch] = report.model_copy(update={"device": branch})
        self._recorder.record("report", action=report.action, device=branch)
        if report.action == "fault":
            self._locate(branch, _time_s(report))
        else:
            self.repair(branch, _time_s(report))

    def repair(self, branch: str, field_s: float) -> None:
        """One repair ends one fault: the one reported on this branch, or else the narrowest that may be on it."""
        earlier = [one for one in self._memory.incidents if one.field_s <= field_s]
        ended = [one for one in earlier if one.branch == branch]
        for section in () if ended else sorted(self._network.sections_of(branch)):  # a tie trips on both its sides
            if possible := [one for one in earlier if not one.branch and section in one.sections - one.across]:
                narrowest = min(possible, key=lambda one: len(one.sections))
                # A fault that was closed onto has been located twice.
                ended += [one for one in possible if one is narrowest or one.never_close or narrowest.never_close]
        if ended:
            self._end(ended, f"{branch} is repaired.", branch)

    def clear(self, sections: Collection[int], why: str, device: str | None = None) -> bool:
        """End every fault that may be in these sections."""
        ended = [one for one in self._memory.incidents if not one.sections.isdisjoint(sections)]
        if ended:
            self._end(ended, why, device)
        return bool(ended)

    def found_sound(self, sections: Collection[int]) -> None:
        """Somebody else energized these sections and nothing tripped."""
        for incident in [one for one in self._memory.incidents if not one.sections.isdisjoint(sections)]:
            sound = section_names(self._network, incident.sections.intersection(sections))
            text = f"{_listed(sound)} has been energized and holds, so it is no longer suspect."
            if incident.sections.issubset(sections):
                self._end([incident], text, None)
            else:
                incident.sections.difference_update(sections)
                self._record()
                self._recorder.notice("located", text, level="warning")

    def _locate(self, branch: str, field_s: float) -> None:
        memory, sections = self._memory, self._network.sections_of(branch)
        if any(one.branch == branch for one in memory.incidents):
            return
        found = Incident(sections=set(sections), field_s=field_s, branch=branch)
        matching = [one for one in memory.incidents if not one.branch and (one.sections - one.across) & sections]
        if matching:
            located = min(matching, key=lambda one: len(one.sections))
            found.never_close, found.field_s = located.never_close, min(field_s, located.field_s)
            memory.incidents.remove(located)
        else:
            if not memory.incidents:
                self._estimate.begin_event()
            memory.repaired = False
            self._estimate.state = self._estimate.state.new_event(fault=True)
        memory.incidents.append(found)
        self._announce(found, f"The outage system puts the fault on {branch}, in")

    def _end(self, ended: list[Incident], text: str, device: str | None) -> None:
        """What was suspect only for want of a flag is cleared with the last fault that the same trip did show."""
        rest = [one for one in self._memory.incidents if all(one is not other for other in ended)]
        over = {one.field_s for one in ended if one.flagged} - {one.field_s for one in rest if one.flagged}
        self._memory.incidents = [one for one in rest if one.field_s not in over]
        self._memory.repaired = True
        self._estimate.state = self._estimate.state.new_event()
        self._record()
        self._recorder.notice("repaired", text, device)

    def _record(self) -> None:
        suspect = {section for incident in self._memory.incidents for section in incident.sections}
        self._recorder.record("located", sections=list(section_names(self._network, suspect)))

    def _announce(self, incident: Incident, opening: str) -> None:
        names = section_names(self._network, incident.sections)
        self.added_at = self._recorder.author.sequence
        self._record()
        noun = "section" if len(names) == 1 else "sections"
        self._recorder.notice("located", f"{opening} the {noun} of {_listed(names)}.", incident.branch, "warning")


def section_names(network: Network, sections: Iterable[int]) -> tuple[str, ...]:
    return tuple(network.sections[section].name for section in sorted(sections))


def _listed(names: tuple[str, ...]) -> str:
    return ", ".join(names[:6]) + (f" and {len(names) - 6} more" if len(names) > 6 else "")


def _time_s(report: OutageReport) -> float:
    return report.time_s if report.at_s is None else report.at_s
