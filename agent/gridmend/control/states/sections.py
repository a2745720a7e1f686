"""The state of each section: why a dead one may be energized, or may not.

A section loses its evidence whenever it goes dead, and must earn it anew. So whatever the agent misses or forgets
leaves a section dead.
"""

import math
from collections.abc import Collection, Iterator, Mapping
from typing import Literal, TypeAlias, get_args

from gridmend.control.memory.sections import TRIAL_S, SectionRecord, SectionState
from gridmend.control.memory.whole import Memory, extent
from gridmend.control.recorder import Recorder
from gridmend.control.states.holds import Holds
from gridmend.control.telemetry.state_estimate import StateEstimate
from gridmend.errors import some
from gridmend.grid.fuses import with_fused_laterals
from gridmend.grid.topology import dead_sections, section_names

Finding: TypeAlias = Literal[
    "it goes dead",
    "the agent switches it off",
    "it is suspected",
    "its flags are awaited",
    "it is shown to be sound",
    "its evidence is lost",
    "it is energized",
    "somebody else energizes it",
    "it holds",
]

# A state that a row does not list stays as it is.
TRANSITIONS: Mapping[Finding, Mapping[SectionState, SectionState]] = {
    "it goes dead": {
        **dict.fromkeys(("live", "unproven", "awaited", "sound"), "unproven"),
        "on trial": "suspect",
    },
    "the agent switches it off": dict.fromkeys(("live", "on trial"), "sound"),
    "it is suspected": dict.fromkeys(get_args(SectionState), "suspect"),
    "its flags are awaited": dict.fromkeys(("unproven", "awaited", "sound", "suspect"), "awaited"),
    "it is shown to be sound": dict.fromkeys(("unproven", "awaited", "sound", "suspect"), "sound"),
    "its evidence is lost": dict.fromkeys(("unproven", "awaited", "sound", "suspect"), "unproven"),
    "it is energized": dict.fromkeys(("unproven", "awaited", "sound"), "live"),
    "somebody else energizes it": {"suspect": "on trial"},
    "it holds": {"on trial": "live"},
}


class SectionStates:
    def __init__(self, recorder: Recorder, memory: Memory, estimate: StateEstimate) -> None:
        self._recorder, self._memory, self._estimate = recorder, memory, estimate
        self._network = estimate.network
        self.holds = Holds(memory, self._network)
        self.changed_at = -1  # the agent's sequence number when a section last went dead or became suspect
        self._announced = self.suspect
        self.note_the_unknown()

    @property
    def suspect(self) -> frozenset[int]:
        return self.those("suspect")

    @property
    def faulted_lines(self) -> Mapping[str, float]:
        """Those with a switch at each end, each with when it was faulted. Both sides of an open one may be live."""
        return self._memory.sections.lines

    @property
    def has_fault(self) -> bool:
        return bool(self.suspect or self.faulted_lines)

    @property
    def placed(self) -> frozenset[int]:
        """The sections of the faults whose branch is known."""
        return frozenset(section for section, record in self.records() if record.faults)

    @property
    def never_close(self) -> frozenset[str]:
        """The devices that were closed onto a fault which still stands."""
        return frozenset(device for _, record in self.records() for device in record.tripped_by)

    def records(self) -> Iterator[tuple[int, SectionRecord]]:
        numbers = self._network.section_numbers
        return ((numbers[name], record) for name, record in self._memory.sections.records.items())

    def record_of(self, section: int) -> SectionRecord | None:
        return self._memory.sections.records.get(self._network.sections[section].name)

    def those(self, *states: SectionState) -> frozenset[int]:
        return frozenset(section for section, record in self.records() if record.state in states)

    def of_trip(self, number: int, *states: SectionState) -> frozenset[int]:
        """Those whose state the flags of this trip decide."""
        own = ((section, record) for section, record in self.records() if record.trip == number)
        return frozenset(section for section, record in own if not states or record.state in states)

    def evidence(self) -> dict[int, str]:
        """For each dead section that is sound, why it is taken to be so."""
        return {section: record.why for section, record in self.records() if record.state == "sound"}

    def change(
        self,
        sections: Collection[int],
        finding: Finding,
        why: str = "",
        field_s: float = -math.inf,
        trip: int | None = None,
    ) -> None:
        """The one place where a state changes. With `trip`, that trip's flags may change it again."""
        records = self._memory.sections.records
        for section in sorted(sections):
            name, record = self._network.sections[section].name, self.record_of(section)
            state = TRANSITIONS[finding].get(record.state if record else "live")
            if state == "live":
                del records[name]
            elif state:
                record = record or SectionRecord(state=state, since_s=field_s, extent=extent(self._network, section))
                record.state, record.why, record.trip = state, why, trip
                record.since_s, record.trial_ends_s = max(record.since_s, field_s), self._recorder.now_s + TRIAL_S
                if state != "suspect":
                    record.faults, record.tripped_by, record.is_located = {}, set(), False
                records[name] = record

    def note_the_unknown(self) -> None:
        """A dead section of which the memory says nothing is unproven."""
        self.change([one for one in self._estimate.dark_sections if not self.record_of(one)], "it goes dead")

    def note_dropped(self, sections: Collection[int], field_s: float) -> None:
        """They have gone dead, and not by the agent's hand."""
        on_trial = self.those("on trial").intersection(sections)
        self.change(sections, "it goes dead", field_s=field_s)
        self.change(on_trial, "it is suspected", "it was suspect, and went dead again soon after it was energized")
        if sections:
            self.changed_at = self._recorder.author.sequence

    def vouch(self, sections: Collection[int], cause: str) -> None:
        """Note why these sections went dead, or what shows that no person is keeping them so."""
        for record in filter(None, map(self.record_of, sections)):
            record.cause = cause

    def note_live(self) -> None:
        """Call this once all the moves of one event are in."""
        dead = dead_sections(self._network, self._estimate.state.supply)
        self.change([section for section, _ in self.records() if section not in dead], "it is energized")
        self.change([section for section, record in self.records() if self._has_held(record)], "it holds")
        self.holds.release(self.holds.sections() - dead)

    def put_on_trial(self, sections: Collection[int]) -> None:
        """Somebody else has energized these suspect sections, and nothing has tripped."""
        was_the_fault = any(
            record.is_located or record.faults for record in filter(None, map(self.record_of, sections))
        )
        self.change(self._with_laterals(sections), "somebody else energizes it")
        text = f"{self.listed(sections)} has been energized. It is sound if it holds for {TRIAL_S:g} s."
        # Unless that was the fault, nothing has been repaired, and so restored load may not be moved again.
        self._tell_of_release(text, at_s=math.inf if was_the_fault or not self.has_fault else -math.inf)

    def place_fault(self, branch: str, why: str, field_s: float) -> None:
        sections = self._network.sections_of(branch)
        self.change(sections, "it is suspected", why, field_s)
        for record in filter(None, map(self.record_of, sections)):
            record.faults[branch] = field_s
        self.changed_at = self._recorder.author.sequence
        self.write_suspects()

    def end_fault(self, branch: str, repaired_s: float) -> bool:
        """True if a fault was known on this branch, from before its repair."""
        ended = [record for _, record in self.records() if record.faults.get(branch, math.inf) <= repaired_s]
        for record in ended:
            del record.faults[branch]
        return bool(ended)

    def note_located(self, suspect: Collection[int], is_located: bool) -> None:
        for record in filter(None, map(self.record_of, suspect)):
            record.is_located = is_located

    def blame_close(self, device: str, sections: Collection[int]) -> None:
        for record in filter(None, map(self.record_of, self.suspect.intersection(sections))):
            record.tripped_by.add(device)

    def blame_line(self, line: str, field_s: float) -> None:
        lines = self._memory.sections.lines
        is_new, lines[line] = line not in lines, max(field_s, lines.get(line, field_s))
        if is_new:
            self.changed_at, self._memory.repaired = self._recorder.author.sequence, False
            self.write_suspects()
            self._recorder.notice("located", f"The fault is on {line}.", line, "warning")

    def release_line(self, line: str, text: str, at_s: float = math.inf) -> None:
        del self._memory.sections.lines[line]
        self._tell_of_release(text, line, at_s)

    def release(
        self, sections: Collection[int], why: str, text: str, branch: str | None = None, at_s: float = math.inf
    ) -> None:
        self.change(self._with_laterals(sections), "it is shown to be sound", why)
        self.note_live()
        self._tell_of_release(text, branch, at_s)

    def clear(self, section: int, operator: str) -> bool:
        """An operator answers for this one section. False if nothing held it dead."""
        if section not in self.those("suspect", "unproven", "awaited") | self.holds.sections():
            return False
        self.holds.release(self._with_laterals({section}))
        name, why = self._network.sections[section].name, f"{operator} has cleared it"
        self.vouch({section}, why)
        self.release({section}, why, f"The section of {name} is cleared.")
        return True

    def forget(self) -> None:
        """The agent cannot be sure that it knows all that has happened, so all that is dead stays dead."""
        self.change(self.those("unproven", "awaited", "sound"), "its evidence is lost")
        for _, record in self.records():
            record.trip = None

    def announce(self) -> None:
        """Say where the fault is, if that has changed."""
        before, suspect = self._announced, self.suspect
        if suspect == before:
            return
        self.write_suspects()
        if added := suspect - before:
            self.changed_at, self._memory.repaired = self._recorder.author.sequence, False
            is_located = any(record.is_located for section, record in self.records() if {section} == added)
            opening = "Also suspect:" if before else "The fault is in" if is_located else "Suspect:"
            text = f"{opening} the {'sections' if len(added) > 1 else 'section'} of {self.listed(added)}."
            self._recorder.notice("located", text, level="warning")
        if ruled_out := before - suspect:
            self._recorder.notice("located", f"A flag that has come since rules out {self.listed(ruled_out)}.")

    def write_suspects(self) -> None:
        """Put what is now suspect in the journal."""
        self._announced = self.suspect
        names = section_names(self._network, self._announced)
        self._recorder.record("located", sections=[*names, *sorted(self.faulted_lines)])

    def listed(self, sections: Collection[int]) -> str:
        return some(section_names(self._network, sections), most=6)

    def _has_held(self, record: SectionRecord) -> bool:
        return record.state == "on trial" and self._recorder.is_due(record.trial_ends_s)

    def _with_laterals(self, sections: Collection[int]) -> frozenset[int]:
        """Fused laterals go with their main line, but for one with a fault of its own."""
        return (with_fused_laterals(self._network, sections, self._estimate.state.closed) - self.placed).union(sections)

    def _tell_of_release(self, text: str, branch: str | None = None, at_s: float = math.inf) -> None:
        self._memory.repaired = True
        self._estimate.begin_repair(at_s)
        self.write_suspects()
        self._recorder.notice("repaired", text, branch)
