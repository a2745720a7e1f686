"""Carrying a memory over to another model. What goes by name outlives the model, and what goes by index does not."""

from dataclasses import replace

from gridmend.bus.messages.agent import TagView
from gridmend.control.memory.sections import SectionRecord
from gridmend.control.memory.whole import Memory, SavedGrid, extent, fingerprint
from gridmend.grid.network import Network
from gridmend.grid.state import GridState
from gridmend.grid.topology import sections_at


def for_new_model(old: Memory, network: Network) -> tuple[Memory, str]:
    """With a notice of what has been kept."""
    memory = Memory(model=fingerprint(network), configured_mode=old.configured_mode, mode=old.mode)
    memory.at_s, memory.revision, memory.following = old.at_s, old.revision, old.following
    memory.trips.event_s, memory.forecasts, memory.repaired = old.trips.event_s, old.forecasts, old.repaired
    _carry_devices(old, memory, network)
    _carry_sections(old, memory, network)
    restrictions = memory.restrictions = old.restrictions
    restrictions.tags = [placed_on(network, tag) for tag in restrictions.tags]
    restrictions.shared = {network.find(name) or name for name in restrictions.shared}
    text = "The model has changed. Tags, stops, and the states of the devices and the sections carry over by name."
    named = {
        *(tag.device for tag in restrictions.tags),
        *(block.device for block in restrictions.blocks if block.device),
    }
    if astray := sorted(name for name in named if not network.find(name)):
        restrictions.order(f"model-{memory.model}-{old.revision}", "stop")
        text += f" Stopped: the model has no {', '.join(astray)}. Move each tag to its new device, and set a mode."
    return memory, text


def placed_on(network: Network, tag: TagView) -> TagView:
    """The tag with this model's spelling of its device, and the sections that it bars there."""
    device = network.find(tag.device)
    barred = sorted(sections_at(network, device)) if device and tag.tag == "hot_line" else []
    names = tuple(network.sections[section].name for section in barred)
    return tag.model_copy(update={"device": device or tag.device, "sections": names})


def _carry_devices(old: Memory, memory: Memory, network: Network) -> None:
    """Whatever has moved since is found in the first snapshot, as after any restart."""
    devices, kinds = memory.devices, network.kinds
    devices.failed = {device: why for name, why in old.devices.failed.items() if (device := network.find(name))}
    devices.doubted = {device for name in old.devices.doubted if (device := network.find(name))}
    if old.grid is None or old.grid.opened is None or old.at_s is None:
        return
    resting = old.devices.states | {name: one.state_before for name, one in old.devices.sequences.items()}
    devices.states = {name: state for name, state in resting.items() if name in kinds and state != "free"}
    normal, positions = GridState.normal(network), old.grid.positions
    closed = normal.closed.difference(old.grid.opened) | network.switches.keys() & positions["closed"]
    others = {name: frozenset(positions[name]).intersection(kinds) for name in ("shed", "started", "lost")}
    # The loads' own times go by index. So what is dead has been since the event began, which makes cold load largest.
    began_s = old.at_s if old.trips.event_s is None else old.trips.event_s
    state = normal.at(began_s).moved(False, closed=frozenset(closed), **others)
    held = {name: tap for name, tap in old.grid.held.items() if name in kinds}
    forced = {name: closed for name, closed in old.grid.forced.items() if name in kinds}
    groups = {name: group for name, group in old.grid.groups.items() if name in kinds}
    memory.grid = SavedGrid.of(replace(state, held=held, forced=forced, groups=groups), normal)
    memory.log.heard_s, memory.log.values = old.log.heard_s, old.log.values
    memory.log.positions = memory.grid.abnormal_positions(normal)


def _carry_sections(old: Memory, memory: Memory, network: Network) -> None:
    """A bar follows the line that names its section. Evidence of soundness holds only for an unchanged section."""
    records = memory.sections.records

    def now_called(name: str) -> list[str]:
        branch = network.find(name)
        if name in network.section_numbers or branch not in network.branches or branch is None:
            return [name] * (name in network.section_numbers)
        return [network.sections[section].name for section in sorted(network.sections_of(branch))]

    def bar(name: str, record: SectionRecord) -> None:
        faults = record.faults | (records[name].faults if name in records else {})
        own = extent(network, network.section_numbers[name])
        records[name] = record.model_copy(update={"trip": None, "faults": faults, "extent": own}, deep=True)

    for name, record in old.sections.records.items():
        number = network.section_numbers.get(name)
        if record.state in ("suspect", "on trial"):
            for new_name in {one for line in (name, *record.faults) for one in now_called(line)}:
                bar(new_name, record)
        elif record.state == "sound" and number is not None and record.extent == extent(network, number):
            records.setdefault(name, record.model_copy(update={"trip": None}))
    for name, at_s in old.sections.lines.items():
        if (line := network.find(name)) in network.both_ends and line:
            memory.sections.lines[line] = at_s
        for new_name in now_called(name) if line not in network.both_ends else ():
            bar(new_name, SectionRecord(state="suspect", why="it was faulted", since_s=at_s))
    for device, hold in old.sections.holds.items():
        sections = {new_name for name in hold.sections for new_name in now_called(name)}
        memory.sections.holds[device] = hold.model_copy(update={"sections": sections})
