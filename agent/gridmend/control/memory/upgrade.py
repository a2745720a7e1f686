"""Reading a memory that an earlier release wrote, or that was written for another model."""

import json
from dataclasses import replace
from typing import Any

from gridmend.bus.messages.agent import TagView
from gridmend.control.memory.findings import Fault
from gridmend.control.memory.whole import Memory, fingerprint, former_fingerprint
from gridmend.grid.first_release import former_sections
from gridmend.grid.network import Network
from gridmend.grid.state import GridState
from gridmend.grid.topology import dead_sections, sections_at


def read_memory(text: str, network: Network) -> Memory:
    """Raises `ValueError` if it is damaged."""
    fields = json.loads(text)
    if not isinstance(fields, dict) or fields.get("version", 1) != 1:
        return Memory.model_validate_json(text)
    try:
        return _from_version_1(fields, network)
    except (KeyError, TypeError) as error:
        raise ValueError(repr(error)) from None


def for_new_model(old: Memory, network: Network) -> tuple[Memory, str]:
    """What goes by name carries over. The rest goes by index, so what is dead stays dead. With it, a notice."""
    memory = Memory(model=fingerprint(network), configured_mode=old.configured_mode, mode=old.mode)
    memory.at_s, memory.revision, memory.following = old.at_s, old.revision, old.following
    memory.failed = {device: why for name, why in old.failed.items() if (device := network.find(name))}
    memory.doubted = {device for name in old.doubted if (device := network.find(name))}
    restrictions = memory.restrictions = old.restrictions
    restrictions.tags = [placed_on(network, tag) for tag in restrictions.tags]
    restrictions.shared = {network.find(name) or name for name in restrictions.shared}
    for fault in old.findings.faults:
        if branch := network.find(fault.branch or ""):
            memory.findings.faults.append(fault.model_copy(update={"sections": set(sections_at(network, branch))}))
    lines = {device: at_s for name, at_s in old.findings.lines.items() if (device := network.find(name))}
    for line, at_s in lines.items():
        if line in network.both_ends:
            memory.findings.lines[line] = at_s
        else:
            memory.findings.faults.append(
                Fault(sections=set(sections_at(network, line)), why="it was faulted", field_s=at_s)
            )
    text = "The model has changed. Tags, stops and failed devices carry over by name."
    memory.event_s, memory.forecasts = old.event_s, old.forecasts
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


def with_id(tag: TagView) -> TagView:
    """Version 1 had one tag of a kind on a device, and gave it no ID."""
    return tag if tag.id else tag.model_copy(update={"id": f"{tag.since_s!r}/{tag.tag}/{tag.device}"[:200]})


def _from_version_1(fields: dict[str, Any], network: Network) -> Memory:
    """It listed the suspect sections, and took all others that an event had left dead to be sound."""
    memory = Memory.model_validate(fields | {"version": 2})
    findings = memory.findings = memory.findings.model_validate({"reports": fields["reports"]})
    memory.restrictions.tags = [with_id(TagView.model_validate(tag)) for tag in fields["tags"]]
    if fields["stopped"]:
        memory.restrictions.order(f"stop-{memory.at_s}", "stop")
    for incident in fields["incidents"]:
        fault = Fault.model_validate(incident | {"why": "it was suspect when the agent was upgraded"})
        findings.faults.append(fault)
        findings.never_close |= {device: set(fault.sections) for device in incident["never_close"]}
    if memory.model == former_fingerprint(network) != fingerprint(network):
        _renumber(memory, network)
    if memory.grid and memory.model == fingerprint(network):
        state = memory.grid.state(GridState.normal(network))
        if findings.faults or memory.transfer or memory.repaired or state.lost:
            sound = dead_sections(network, state.supply).difference(findings.suspect, *memory.manual.values())
            findings.sound = dict.fromkeys(sound, "the release before the upgrade put the fault elsewhere")
    return memory


def _renumber(memory: Memory, network: Network) -> None:
    """The model is the same, but its fuses and relays now part sections, and its poles form banks."""
    former, findings, whole = former_sections(network), memory.findings, network.whole

    def now(sections: set[int]) -> set[int]:
        return {section for number in sections for section in former[number].sections}

    for fault in findings.faults:
        fault.branch = fault.branch and whole(fault.branch)
        fault.sections = set(network.sections_of(fault.branch)) if fault.branch else now(fault.sections)
    findings.never_close = {whole(name): now(sections) for name, sections in findings.never_close.items()}
    memory.manual = {whole(name): now(sections) for name, sections in memory.manual.items()}
    memory.failed = {whole(name): why for name, why in memory.failed.items()}
    memory.doubted, memory.lockouts = set(map(whole, memory.doubted)), set(map(whole, memory.lockouts))
    memory.restrictions.tags = [placed_on(network, tag) for tag in memory.restrictions.tags]
    memory.transfer = [replace(step, device=whole(step.device)) for step in memory.transfer]
    if sent := memory.sent:
        sent.command = sent.command.model_copy(update={"device": whole(sent.command.device)})
    if grid := memory.grid:
        closed = network.normally_closed.difference(network.marked).union(map(whole, grid.positions["closed"]))
        grid.positions["closed"] = sorted(closed)
    memory.model = fingerprint(network)
