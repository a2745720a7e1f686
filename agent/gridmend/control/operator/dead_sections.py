"""For an operator: why each dead section stays dead, and what would release it."""

from collections.abc import Iterator
from dataclasses import replace

from gridmend.bus.messages.agent import DeadSection
from gridmend.bus.messages.base import MAX_TEXT_CHARS
from gridmend.control.memory.findings import FlagReading, Trip
from gridmend.control.memory.whole import Memory
from gridmend.control.safety.constraints import Constraints
from gridmend.control.telemetry.state_estimate import StateEstimate
from gridmend.grid.network import Network
from gridmend.grid.topology import sections_at
from gridmend.planning.isolation import fault_area

MOST_LISTED = 200
_DOUBTS: dict[FlagReading, str] = {
    "unread": "has given no good reading since",
    "spoilt": "was up before",
    "late": "rose after it had been read as down",
}


def explain_dead(memory: Memory, constraints: Constraints, estimate: StateEstimate) -> tuple[DeadSection, ...]:
    network, evidence, listed = estimate.network, memory.findings.evidence(), []
    barred = constraints.barred(estimate.state)
    area = fault_area(replace(estimate.state, faults=constraints.faulted_lines), constraints.suspect)
    for number in sorted(estimate.dark_sections | memory.findings.suspect):
        section = network.sections[number]
        is_free = number in evidence and number not in barred
        holds = [] if is_free else list(_holds(number, number in evidence, memory, constraints, estimate))
        if number in area and not holds:
            holds = [("no switch parts it from a faulted section or line", "the repair of that")]
        why = "; ".join(why for why, _ in holds) or f"it is sound, as {evidence.get(number, 'it is live')}"
        release = "; and ".join(dict.fromkeys(release for _, release in holds))
        texts = {"why": why[:MAX_TEXT_CHARS], "release": release[:MAX_TEXT_CHARS]}
        listed.append(DeadSection(section=section.name, kw=round(section.load_kw, 3), **texts))
    return tuple(sorted(listed, key=lambda dead: not dead.release)[:MOST_LISTED])


def _holds(
    section: int, has_evidence: bool, memory: Memory, constraints: Constraints, estimate: StateEstimate
) -> Iterator[tuple[str, str]]:
    """Each thing that keeps the section dead, with what would lift it."""
    network, findings = estimate.network, memory.findings
    clear = f'"gridmend clear {network.sections[section].name}"'
    repair = f"a repair report for it, or {clear}"
    reasons = [fault.why for fault in findings.faults if section in fault.sections]
    reasons += [_by_flags(network, trip, section) for trip in findings.trips if section in trip.suspect | trip.unproven]
    opened = [device for device, dead in memory.manual.items() if section in dead]
    yield from ((why, repair) for why in reasons)
    yield from ((f"somebody else opened {device}", f"energizing it by hand, or {clear}") for device in opened)
    if section in memory.shed:
        yield "its load was shed", f"energizing it by hand, or {clear}"
    if section in findings.awaited:
        yield "its flags have not been read since the trip", "the field's answer to a poll"
    elif not reasons and not opened and not has_evidence and section not in memory.shed:
        yield "the agent has no evidence that it is sound", repair
    for source in sorted(estimate.state.lost):
        if section in sections_at(network, source):
            yield f"{source} has no supply", "the return of that supply"
    for tag in memory.restrictions.tags:
        if network.sections[section].name in tag.sections:
            yield (
                f"{tag.operator} has a hot-line tag on {tag.device}",
                f'"gridmend untag {tag.device}" by {tag.operator}',
            )
    for block, sections in constraints.blocks.barring:
        if section in sections:
            yield block.text.removesuffix("."), "lifting that"
    for switch in sorted(constraints.unknown.intersection(network.sections[section].switches) - estimate.state.closed):
        yield f"the position of {switch} is not known", f"a good position from {switch}"


def _by_flags(network: Network, trip: Trip, section: int) -> str:
    event = f"{', '.join(trip.devices[:3])} {'tripped' if trip.lockouts else 'went dark'}"
    readings = ((name, trip.flags.get(name)) for name in network.sections[section].switches)
    doubts = [f"the flag of {name} {_DOUBTS[reading]}" for name, reading in readings if reading and reading in _DOUBTS]
    return f"{event}, and {' and '.join(doubts[:3]) or 'the flags do not rule out a fault here'}"
