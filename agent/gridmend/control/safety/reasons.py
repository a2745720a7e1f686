"""The constraints in an operator's words: why each section is barred or each device out of use, and what lifts that."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

from gridmend.bus.messages.agent import Block, TagView
from gridmend.control.memory.findings import FlagReading, Trip
from gridmend.control.memory.whole import Memory
from gridmend.control.safety.blocks import THE_FIELD
from gridmend.control.safety.constraints import Constraints
from gridmend.control.telemetry.state_estimate import StateEstimate
from gridmend.grid.network import Network
from gridmend.grid.topology import sections_at
from gridmend.planning.load_out import bars_of_the_case
from gridmend.planning.plan import Bars, Reason, Remedy

_DOUBTS: dict[FlagReading, str] = {
    "unread": "has given no good reading since",
    "spoilt": "was up before",
    "late": "rose after it had been read as down",
}


def bars_in_force(memory: Memory, constraints: Constraints, estimate: StateEstimate) -> Bars:
    sections = defaultdict[int, tuple[Reason, ...]](tuple)
    for section, reason in (
        *_of_the_evidence(memory, constraints, estimate),
        *_of_people(memory, constraints, estimate),
    ):
        sections[section] += (reason,)
    tripped = Reason("unavailable", "closing it has tripped", (Remedy("field", "the repair of the fault beyond it"),))
    closes = dict.fromkeys(constraints.never_close, tripped)
    closes |= {line: Reason("faulted", "that line is faulted", (_repair(line),)) for line in constraints.faulted_lines}
    of_the_case = bars_of_the_case(replace(estimate.state, faults=constraints.faulted_lines), estimate.normal)
    devices = dict(_of_devices(memory, constraints, estimate.network))
    return of_the_case | Bars(dict(sections), devices, closes)


def _of_the_evidence(memory: Memory, constraints: Constraints, estimate: StateEstimate) -> Iterator[tuple[int, Reason]]:
    network, findings, evidence = estimate.network, memory.findings, memory.findings.evidence()
    switched_off = memory.shed.union(*memory.manual.values())
    for section in sorted(estimate.dark_sections | findings.suspect):
        repair = (_repair(network.sections[section].name),)
        found = [
            Reason("faulted" if fault.branch else "suspect", fault.why, repair)
            for fault in findings.faults
            if section in fault.sections
        ]
        for trip in (trip for trip in findings.trips if section in trip.suspect | trip.unproven):
            cause = "unproven" if section in trip.unproven else "faulted" if len(trip.suspect) == 1 else "suspect"
            found.append(Reason(cause, _by_flags(network, trip, section), repair))
        if not found and section not in evidence.keys() | switched_off | findings.awaited:
            found.append(Reason("unproven", "the agent has no evidence that it is sound", repair))
        for switch in sorted(constraints.unknown.intersection(network.sections[section].switches)):
            if switch not in estimate.state.closed:
                found.append(Reason("unavailable", f"the position of {switch} is not known", (_position(switch),)))
        yield from ((section, reason) for reason in found)
    for source in sorted(estimate.state.lost):
        reason = Reason("no supply", f"{source} has no supply", (Remedy("field", "the return of that supply"),))
        yield from ((section, reason) for section in sections_at(network, source))


def _of_people(memory: Memory, constraints: Constraints, estimate: StateEstimate) -> Iterator[tuple[int, Reason]]:
    network = estimate.network
    switched_off = [(f"somebody else opened {device}", dead) for device, dead in memory.manual.items()]
    for why, sections in (*switched_off, ("its load was shed", memory.shed)):
        for section in sorted(sections):
            name = network.sections[section].name
            clear = Remedy("clear", f'energizing it by hand, or "gridmend clear {name}"', name)
            yield section, Reason("switched off", why, (clear,))
    for tag in memory.restrictions.tags:
        if tag.tag == "hot_line" and network.find(tag.device):
            reason = Reason("tagged", f"{tag.operator} has a hot-line tag on {tag.device}", (_untag(tag),))
            yield from ((section, reason) for section in sections_at(network, tag.device))
    for cover in constraints.blocks.covers:
        yield from ((section, _blocked_by(cover.block)) for section in cover.sections)


def _of_devices(memory: Memory, constraints: Constraints, network: Network) -> Iterator[tuple[str, Reason]]:
    """Where a device has several reasons, the last counts."""
    for name in constraints.unseen - network.locked:
        yield name, Reason("unavailable", "it is not telemetered", (_position(name),))
    for name in constraints.local - network.locked:
        selector = Remedy("field", f"remote control of {name}")
        yield name, Reason("unavailable", "it is in local control, or has no command point", (selector,))
    for name in constraints.unknown:
        yield name, Reason("unavailable", "its position is not known", (_position(name),))
    for name in constraints.manual:
        yield name, Reason("switched off", "somebody else has switched it", (_declare_working(name),))
    for name in constraints.failed:
        yield name, Reason("unavailable", memory.failed.get(name, "it has failed"), (_declare_working(name),))
    for cover in constraints.blocks.covers:
        yield from ((name, _blocked_by(cover.block)) for name in cover.devices)
    for tag in memory.restrictions.tags:
        if tag.tag == "do_not_operate":
            yield tag.device, Reason("tagged", f"{tag.operator} has a do-not-operate tag on it", (_untag(tag),))


def _by_flags(network: Network, trip: Trip, section: int) -> str:
    event = f"{', '.join(trip.devices[:3])} {'tripped' if trip.lockouts else 'went dark'}"
    readings = ((name, trip.flags.get(name)) for name in network.sections[section].switches)
    doubts = [f"the flag of {name} {_DOUBTS[reading]}" for name, reading in readings if reading and reading in _DOUBTS]
    finding = "put the fault here" if trip.suspect == {section} else "do not rule out a fault here"
    return f"{event}, and {' and '.join(doubts[:3]) or f'the flags {finding}'}"


def _blocked_by(block: Block) -> Reason:
    feeder = f" --feeder {block.device}" if block.device else ""
    if block.operator == THE_FIELD:
        remedy = Remedy("field", "lifting that in the field")
    elif block.kind == "inhibit":
        remedy = Remedy("uninhibit", f'"gridmend inhibit --lift{feeder}"', block.device)
    else:
        remedy = Remedy("feeder_mode", f'"gridmend mode auto{feeder}"', block.device)
    text = block.text.removesuffix(".")
    return Reason("blocked", text if block.kind == "hot_line" else text[:1].lower() + text[1:], (remedy,))


def _repair(name: str) -> Remedy:
    return Remedy("clear", f'a repair report for it, or "gridmend clear {name}"', name)


def _declare_working(device: str) -> Remedy:
    return Remedy("clear", f'"gridmend clear {device}"', device)


def _position(device: str) -> Remedy:
    return Remedy("field", f"a good position from {device}")


def _untag(tag: TagView) -> Remedy:
    return Remedy("untag", f'"gridmend untag {tag.device}" by {tag.operator}', tag.device, tag.operator)
