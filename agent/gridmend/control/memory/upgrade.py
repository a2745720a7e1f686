"""Reading a memory that an earlier release wrote. Each version is brought to the next, as plain JSON."""

import json
import math
from collections.abc import Iterable
from typing import Any, TypeAlias

from gridmend.bus.messages.agent import TagView
from gridmend.control.memory.events import Event
from gridmend.control.memory.new_model import placed_on
from gridmend.control.memory.sections import TRIAL_S, Hold, SectionRecord, SectionState
from gridmend.control.memory.trips import Trip
from gridmend.control.memory.whole import Memory, SavedGrid, extent, fingerprint, former_fingerprint
from gridmend.grid.first_release import former_sections
from gridmend.grid.network import Network
from gridmend.grid.state import GridState
from gridmend.grid.topology import dead_sections, section_names

Fields: TypeAlias = dict[str, Any]


def read_memory(text: str, network: Network) -> Memory:
    """Raises `ValueError` if it is damaged."""
    fields = json.loads(text)
    if not isinstance(fields, dict) or fields.get("version", 1) not in (1, 2):
        return Memory.model_validate_json(text)
    try:
        return _from_version_2(_from_version_1(fields, network) if fields.get("version", 1) == 1 else fields, network)
    except (KeyError, TypeError, IndexError, AttributeError) as error:
        raise ValueError(repr(error)) from None


def with_id(tag: TagView) -> TagView:
    """Version 1 had one tag of a kind on a device, and gave it no ID."""
    return tag if tag.id else tag.model_copy(update={"id": f"{tag.since_s!r}/{tag.tag}/{tag.device}"[:200]})


def _from_version_1(fields: Fields, network: Network) -> Fields:
    """It listed the suspect sections, and took all others that an event had left dead to be sound."""
    tags = [with_id(TagView.model_validate(tag)) for tag in fields["tags"]]
    faults = [incident | {"why": "it was suspect when the agent was upgraded"} for incident in fields["incidents"]]
    never_close = {device: fault["sections"] for fault in faults for device in fault["never_close"]}
    fields["findings"] = {"reports": fields["reports"], "faults": faults, "never_close": never_close}
    if fields["model"] == former_fingerprint(network) != fingerprint(network):
        _renumber(fields, network)
        tags = [placed_on(network, tag) for tag in tags]
    fields["restrictions"] = {"tags": tags, "orders": {f"stop-{fields['at_s']}": "stop"} if fields["stopped"] else {}}
    if fields["grid"] and fields["model"] == fingerprint(network):
        state = SavedGrid.model_validate(fields["grid"]).state(GridState.normal(network))
        if faults or fields["transfer"] or fields["repaired"] or state.lost:
            barred = (*(fault["sections"] for fault in faults), *fields["manual"].values())
            sound = dead_sections(network, state.supply).difference(*barred)
            fields["findings"]["sound"] = dict.fromkeys(sound, "the release before the upgrade put the fault elsewhere")
    return fields


def _renumber(fields: Fields, network: Network) -> None:
    """The model is the same, but its fuses and relays now part sections, and its poles form banks."""
    former, findings, whole = former_sections(network), fields["findings"], network.whole

    def now(sections: Iterable[int]) -> list[int]:
        return sorted(section for number in sections for section in former[number].sections)

    for fault in findings["faults"]:
        branch = fault["branch"] = fault.get("branch") and whole(fault["branch"])
        fault["sections"] = sorted(network.sections_of(branch)) if branch else now(fault["sections"])
    findings["never_close"] = {whole(name): now(sections) for name, sections in findings["never_close"].items()}
    fields["manual"] = {whole(name): now(sections) for name, sections in fields["manual"].items()}
    fields["failed"] = {whole(name): why for name, why in fields["failed"].items()}
    fields["doubted"], fields["lockouts"] = list(map(whole, fields["doubted"])), list(map(whole, fields["lockouts"]))
    for step in (*fields["transfer"], *([fields["sent"]["command"]] if fields["sent"] else [])):
        step["device"] = whole(step["device"])
    if grid := fields["grid"]:
        closed = network.normally_closed.difference(network.marked).union(map(whole, grid["positions"]["closed"]))
        grid["positions"]["closed"] = sorted(closed)
    fields["model"] = fingerprint(network)


def _from_version_2(fields: Fields, network: Network) -> Memory:
    """It had no sequence of events and no states. Its sections went by index, which means nothing in another model."""
    findings = fields["findings"]
    memory = Memory.model_validate(
        fields
        | {
            "version": 3,
            "devices": {"failed": fields["failed"], "doubted": fields["doubted"]},
            "sections": {"lines": findings.get("lines", {})},
            "trips": {"event_s": fields.get("event_s")},
            "reports": {"latest": findings["reports"], "waiting": findings.get("waiting", [])},
        }
    )
    is_same_model = memory.model == fingerprint(network)
    if is_same_model:
        _upgrade_devices(fields, memory, network)
        _upgrade_sections(fields, memory, network)
    for fault in (fault for fault in findings["faults"] if fault.get("branch")):
        branch = fault["branch"]
        for name in section_names(network, fault["sections"]) if is_same_model else (branch,):
            record = SectionRecord(state="suspect", why=fault["why"], since_s=fault["field_s"])
            memory.sections.records.setdefault(name, record).faults[branch] = fault["field_s"]
    return memory


def _upgrade_devices(fields: Fields, memory: Memory, network: Network) -> None:
    normal, log, states = GridState.normal(network), memory.log, memory.devices.states
    log.heard_s = fields.get("heard_s") or memory.at_s
    log.values = {"fault_flag": fields.get("flags", {}), "lockout": dict.fromkeys(fields["lockouts"], True)}
    if memory.grid:
        memory.grid = SavedGrid.of(memory.grid.state(normal), normal)
        log.positions = memory.grid.abnormal_positions(normal)
    for name in (name for name in log.positions if network.kinds[name].takes_commands):
        states[name] = "locked out" if name in fields["lockouts"] else "moved by the agent"
    for name in fields["manual"]:
        states[name] = "moved by somebody else"
    for name, rose_s in fields.get("flags_rose_s", {}).items():
        explained_s = fields["findings"].get("spent_s", {}).get(name, -math.inf)
        rise = {
            "device": name,
            "point": "fault_flag",
            "value": True,
            "at_s": rose_s,
            "heard_s": rose_s,
            "is_read": True,
        }
        log.events[name] = [Event.model_validate(rise | {"explained_s": rose_s if explained_s >= rose_s else None})]
    if memory.sent:
        log.session = memory.sent.command.field_session
        if (before_s := fields["sent"].get("changed_before_s")) is not None and memory.sent.moved_s is None:
            log.stamps = {"position": {memory.sent.command.device: before_s}}


def _upgrade_sections(fields: Fields, memory: Memory, network: Network) -> None:
    """From the weakest word on a section to the strongest, each in place of the one before."""
    findings, records = fields["findings"], memory.sections.records
    dead_since_s = {int(section): at_s for section, at_s in findings.get("dead_since_s", {}).items()}

    def put(sections: Iterable[int], state: SectionState, why: str, at_s: float = -math.inf, **more: Any) -> None:
        for section in sections:
            name = network.sections[section].name
            since_s = max(at_s, dead_since_s.get(section, at_s), records[name].since_s if name in records else at_s)
            records[name] = SectionRecord(
                state=state, why=why, since_s=since_s, extent=extent(network, section), **more
            )

    put(dead_since_s, "unproven", "")
    for section, why in findings.get("sound", {}).items():
        put([int(section)], "sound", why)
    trips = list(enumerate(findings.get("trips", []), start=1))
    for number, trip in trips:
        flags = {name: "ambiguous" if reading == "spoilt" else reading for name, reading in trip["flags"].items()}
        new = {"number": number, "flags": flags, "energized": section_names(network, trip["energized"])}
        memory.trips.trips.append(Trip.model_validate(trip | new | {"reclosed_s": -math.inf}))
        why = f"the flags since {', '.join(trip['devices'][:3])} opened put no fault here"
        put(trip["sections"], "sound", why, trip["field_s"], trip=number)
    memory.trips.count = len(trips)
    for state in ("awaited", "unproven", "suspect"):
        for number, trip in trips:
            is_located = state == "suspect" and len(trip[state]) == 1
            finding = "put the fault here" if is_located else "do not rule out a fault here"
            why = f"{', '.join(trip['devices'][:3])} tripped, and the flags {finding}"
            put(trip[state], state, why, trip["field_s"], trip=number, is_located=is_located)
    for section, at_s in findings.get("on_trial_s", {}).items():
        put([int(section)], "on trial", "", trial_ends_s=at_s + TRIAL_S)
    for fault in findings["faults"]:
        put(fault["sections"], "suspect", fault["why"], fault["field_s"])
    for device, sections in findings["never_close"].items():
        for name in records.keys() & section_names(network, sections):
            records[name].tripped_by.add(device)
    holds = {device: (sections, f"Somebody else opened {device}") for device, sections in fields["manual"].items()}
    for device, (sections, why) in (holds | {"": (fields.get("shed", []), "Its load was shed")}).items():
        if sections:
            memory.sections.holds[device] = Hold(sections=set(section_names(network, sections)), why=why)
