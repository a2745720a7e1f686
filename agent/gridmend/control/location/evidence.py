"""Keeping the evidence: why each dead section may be energized, or may not.

A section loses its evidence whenever it goes dead, and must earn it anew. So whatever the agent misses or forgets
leaves a section dead.
"""

from collections.abc import Collection

from gridmend.control.location.surroundings import lines_at_fault
from gridmend.control.memory.findings import Fault, Trip
from gridmend.control.memory.whole import Memory
from gridmend.control.recorder import Recorder
from gridmend.control.telemetry.state_estimate import StateEstimate
from gridmend.errors import some
from gridmend.grid.fuses import blowing, with_fused_laterals
from gridmend.grid.state import GridState
from gridmend.grid.topology import dead_sections, newly_live, section_names

TRIAL_S = 60.0  # a suspect section that somebody else energizes must hold for this long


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
        held = findings.suspect.intersection(energized_by_others)
        if held := held - self._behind_fuses(held):
            findings.on_trial_s |= dict.fromkeys(held, self._recorder.now_s)
            self.release(held, f"{self.listed(held)} has been energized and holds, so it is no longer suspect.", None)
        dead = dead_sections(self._network, supply)
        findings.sound = {section: why for section, why in findings.sound.items() if section in dead}
        findings.dead_since_s = {one: at_s for one, at_s in findings.dead_since_s.items() if one in dead}
        self._memory.shed &= dead
        outage = self._estimate.dark_sections
        self._take_from_trips({one for trip in findings.trips for one in trip.sections - outage - trip.suspect})

    def add_trip(self, trip: Trip) -> None:
        findings = self._memory.findings
        self._take_from_trips({one for old in findings.trips for one in trip.sections & old.sections - old.suspect})
        findings.trips.append(trip)
        if trip.lockouts or trip.suspect:
            self._estimate.begin_fault()
        self.announce()

    def take_as_shed(self, trip: Trip) -> None:
        """The trip was load shedding, and no fault. What it left dead is for an operator to bring back."""
        self._memory.shed |= trip.sections & self._estimate.dark_sections
        self._memory.findings.trips.remove(trip)
        self.record()
        text = f"{some(trip.devices)} opened under an inhibit with no fault flag. That load is shed, and stays off."
        self._recorder.notice("switching", text, trip.devices[0], "alarm")

    def suspect(self, sections: Collection[int], why: str, field_s: float, branch: str | None = None) -> None:
        self._memory.findings.faults.append(Fault(sections=set(sections), why=why, field_s=field_s, branch=branch))

    def blame_line(self, line: str, field_s: float) -> None:
        """The fault is on a line with a switch at each end. While that is open, both its sides may be energized."""
        lines = self._memory.findings.lines
        is_new, lines[line] = line not in lines, max(field_s, lines.get(line, field_s))
        if is_new:
            self.changed_at, self._memory.repaired = self._recorder.author.sequence, False
            self.record()
            self._recorder.notice("located", f"The fault is on {line}.", line, "warning")

    def release_line(self, line: str, text: str) -> None:
        del self._memory.findings.lines[line]
        self.release((), text, None, line)

    def place(self, branch: str, sections: Collection[int], why: str, field_s: float) -> None:
        """The fault is known to be on this branch."""
        self.suspect(sections, why, field_s, branch)
        self.changed_at = self._recorder.author.sequence
        self.record()

    def announce(self) -> None:
        """Say where the fault is, if that has changed."""
        findings = self._memory.findings
        for trip in findings.trips:
            for section, line in lines_at_fault(self._network, trip).items():
                take_from(trip, {section})
                findings.sound[section] = f"the fault is on {line}"
                self.blame_line(line, trip.field_s)
            if trip.closed_onto and (struck := trip.energized & trip.suspect):
                findings.never_close.setdefault(trip.closed_onto, set()).update(struck)
        before, suspect = self._announced, findings.suspect
        if suspect == before:
            return
        self.record()
        if added := suspect - before:
            self.changed_at, self._memory.repaired = self._recorder.author.sequence, False
            opening = "Also suspect:" if before else "Suspect:" if len(added) > 1 else "The fault is in"
            text = f"{opening} the {'sections' if len(added) > 1 else 'section'} of {self.listed(added)}."
            self._recorder.notice("located", text, level="warning")
        if ruled_out := before - suspect:
            self._recorder.notice("located", f"A flag that has come since rules out {self.listed(ruled_out)}.")

    def clear(self, section: int, operator: str) -> bool:
        """An operator answers for this one section. False if nothing held it dead."""
        if section not in self.held():
            return False
        name = self._network.sections[section].name
        self.release({section}, f"The section of {name} is cleared.", f"{operator} has cleared it")
        return True

    def forget(self) -> None:
        """It cannot be sure that it knows all that has happened, so all that is dead stays dead."""
        findings = self._memory.findings
        self._take_from_trips({section for trip in findings.trips for section in trip.sections - trip.suspect})
        for trip in findings.trips:
            trip.watched = set()
        findings.sound = {}

    def held(self) -> frozenset[int]:
        """The sections that only a repair or a clear releases."""
        findings = self._memory.findings
        unproven = self._estimate.dark_sections - findings.evidence().keys()
        return findings.suspect.union(unproven, self._memory.shed, *self._memory.manual.values())

    def release(self, sections: Collection[int], text: str, evidence: str | None, branch: str | None = None) -> None:
        """Their fused laterals go with them, but for one with a fault of its own."""
        memory, findings = self._memory, self._memory.findings
        with_laterals = with_fused_laterals(self._network, sections, self._estimate.state.closed)
        sections = (with_laterals - findings.placed).union(sections)
        self._take_from_trips(sections)
        for fault in findings.faults:
            fault.sections.difference_update(sections)
        findings.faults = [fault for fault in findings.faults if fault.sections]
        for dead in memory.manual.values() if branch is None else ():
            dead.difference_update(sections)
        if branch is None:  # a repair is no word that load may come back
            memory.shed.difference_update(sections)
        if evidence:
            findings.sound |= dict.fromkeys(self._estimate.dark_sections.intersection(sections), evidence)
        memory.repaired = True
        self._estimate.begin_repair()
        self.record()
        self._recorder.notice("repaired", text, branch)

    def _behind_fuses(self, sections: frozenset[int]) -> frozenset[int]:
        """Those of them that have a reported fault. That such a one seems live shows nothing: its fuse has blown."""
        state, reported = self._estimate.state, sections & self._memory.findings.placed
        return frozenset(one for one in reported if blowing(state.network, state.supply, [one]))

    def _take_from_trips(self, sections: Collection[int]) -> None:
        findings = self._memory.findings
        for trip in findings.trips:
            take_from(trip, sections)
        findings.trips = [trip for trip in findings.trips if trip.sections]

    def record(self) -> None:
        """Put what is now suspect in the journal."""
        findings = self._memory.findings
        suspect = self._announced = findings.suspect
        findings.never_close = {name: at & suspect for name, at in findings.never_close.items() if at & suspect}
        self._recorder.record("located", sections=[*section_names(self._network, suspect), *sorted(findings.lines)])

    def listed(self, sections: Collection[int]) -> str:
        return some(section_names(self._network, sections), most=6)


def take_from(trip: Trip, sections: Collection[int]) -> None:
    for part in (trip.sections, trip.suspect, trip.unproven, trip.awaited):
        part.difference_update(sections)
