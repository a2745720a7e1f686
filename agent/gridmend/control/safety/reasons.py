"""The constraints in an operator's words: why each section is barred or each device out of use, and what lifts that."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

from gridmend.bus.messages.agent import Block, TagView
from gridmend.control.memory.devices import DeviceState
from gridmend.control.safety.blocks import THE_FIELD
from gridmend.control.safety.constraints import Constraints, Survey
from gridmend.grid.state import GridState
from gridmend.grid.topology import sections_at
from gridmend.planning.load_out import bars_of_the_case
from gridmend.planning.plan import Bars, Reason, Remedy

WHY_LEFT_ALONE: dict[DeviceState, str] = {
    "moved by somebody else": "somebody else has switched it",
    "undone": "somebody has undone the agent's command to it",
    "perhaps undone": "somebody may have undone the agent's command to it",
    "reads open": "it has opened by itself while dead, or its RTU has failed",
}


def bars_in_force(survey: Survey, constraints: Constraints, state: GridState) -> Bars:
    """For the present state, or for the one that the isolation will leave."""
    sections = defaultdict[int, tuple[Reason, ...]](tuple)
    for section, reason in (*_of_the_readings(survey, constraints, state), *_of_people(survey, constraints)):
        sections[section] += (reason,) * (reason not in sections[section])
    of_the_case = bars_of_the_case(replace(state, faults=constraints.faulted_lines), survey.estimate.normal)
    return of_the_case | Bars(dict(sections), dict(_of_devices(survey, constraints)), dict(_of_closes(constraints)))


def _of_the_readings(survey: Survey, constraints: Constraints, state: GridState) -> Iterator[tuple[int, Reason]]:
    network, states = state.network, survey.sections
    for section in sorted(survey.estimate.dark_sections | states.suspect):
        record, repair = states.record_of(section), (_repair(network.sections[section].name),)
        if record and record.state == "suspect":
            yield section, Reason("faulted" if record.faults or record.is_located else "suspect", record.why, repair)
        elif section in constraints.unproven:
            why = record.why if record and record.state == "unproven" else ""
            yield section, Reason("unproven", why or "the agent has no evidence that it is sound", repair)
        for switch in sorted(constraints.unknown.intersection(network.sections[section].switches) - state.closed):
            yield section, Reason("unavailable", f"the position of {switch} is not known", (_position(switch),))
    for section, reading in constraints.voltages.back_fed.items():
        remedy = Remedy("field", "finding what feeds it, or mending that reading")
        yield section, Reason("unavailable", f"something else feeds it: {reading}", (remedy,))
    for section, switch in constraints.not_isolated(state):
        why = f"nothing shows that {switch} is open, and it would not be safe to energize if that is closed"
        yield section, Reason("not isolated", why, (_declare_working(switch),), element=switch)
    for source in sorted(state.lost):
        reason = Reason("no supply", f"{source} has no supply", (Remedy("field", "the return of that supply"),))
        yield from ((section, reason) for section in sections_at(network, source))


def _of_people(survey: Survey, constraints: Constraints) -> Iterator[tuple[int, Reason]]:
    network, holds = survey.estimate.network, survey.sections.holds
    for device, hold in holds.by_device.items():
        why = hold.why if hold.why.startswith(device) else hold.why[:1].lower() + hold.why[1:]
        for section in sorted(holds.at(device) & constraints.held):
            name = network.sections[section].name
            clear = Remedy("clear", f'energizing it by hand, or "gridmend clear {name}"', name)
            yield section, Reason("switched off", why, (clear,))
    for tag in survey.memory.restrictions.tags:
        if tag.tag == "hot_line" and network.find(tag.device):
            reason = Reason("tagged", f"{tag.operator} has a hot-line tag on {tag.device}", (_untag(tag),))
            yield from ((section, reason) for section in sections_at(network, tag.device))
    for cover in constraints.blocks.covers:
        yield from ((section, _blocked_by(cover.block)) for section in cover.sections)


def _of_devices(survey: Survey, constraints: Constraints) -> Iterator[tuple[str, Reason]]:
    """Where a device has several reasons, the last counts."""
    network, devices = survey.estimate.network, survey.devices
    for name in constraints.unseen - network.locked:
        yield name, Reason("unavailable", "it is not telemetered", (_position(name),))
    for name in constraints.local - network.locked:
        selector = Remedy("field", f"remote control of {name}")
        yield name, Reason("unavailable", "it is in local control, or has no command point", (selector,))
    for name in constraints.unknown:
        yield name, Reason("unavailable", "its position is not known", (_position(name),))
    for name in constraints.left_alone - constraints.may_isolate:
        why = WHY_LEFT_ALONE.get(devices.resting_state(name), WHY_LEFT_ALONE["moved by somebody else"])
        yield name, Reason("switched off", why, (_declare_working(name),))
    for name in constraints.failed:
        yield name, Reason("unavailable", devices.failed.get(name, "it has failed"), (_declare_working(name),))
    for cover in constraints.blocks.covers:
        yield from ((name, _blocked_by(cover.block)) for name in cover.devices)
    for tag in survey.memory.restrictions.tags:
        kind = tag.tag.replace("_", "-")
        for relay in (relay for relay in network.relays.values() if relay.switch == tag.device):
            yield relay.name, Reason("tagged", f"{tag.operator} has a {kind} tag on {tag.device}", (_untag(tag),))
        if tag.tag == "do_not_operate":
            yield tag.device, Reason("tagged", f"{tag.operator} has a {kind} tag on it", (_untag(tag),))


def _of_closes(constraints: Constraints) -> Iterator[tuple[str, Reason]]:
    for name in constraints.single_phased:
        remedy = Remedy("field", "resetting that lockout")
        yield name, Reason("unavailable", "its feeder has a lockout, and may have lost a pole", (remedy,))
    for name, reading in constraints.voltages.no_supply.items():
        remedy = Remedy("field", "the return of that supply, or mending that reading")
        yield name, Reason("unavailable", f"its supply is in doubt: {reading}", (remedy,))
    for name in constraints.never_close:
        remedy = Remedy("field", "the repair of the fault beyond it")
        yield name, Reason("unavailable", "closing it has tripped", (remedy,))
    for line in constraints.faulted_lines:
        yield line, Reason("faulted", "that line is faulted", (_repair(line),))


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
