"""One storm, told in the order of time."""

from collections.abc import Iterator
from dataclasses import MISSING, fields, is_dataclass
from typing import Any

from benchmarks.campaign.gateway import VOLTAGES, Raw
from benchmarks.campaign.history import moves
from benchmarks.campaign.holds import Holds
from benchmarks.campaign.plant import Plant
from benchmarks.campaign.script import Script
from benchmarks.campaign.world import World
from gridmend.bus.messages.agent import AgentStatus, Notice
from gridmend.bus.messages.field import Command, OutageReport, Telemetry

Line = tuple[float, str]
_OF_MANY = ("no_lockout", "no_reclosing", "back_feed")  # failures that are told in one line
_POINTS = ("closed", "lockout", "reclosing", "fault_flag", "fault_reverse", "local", "hot_line", "inhibit")


def setting(script: Script, world: World) -> Iterator[str]:
    """The feeders, and all that was drawn."""
    network, normal = world.network, Plant(world.network)
    for switch in network.switches.values() if len(network.switches) < 40 else ():
        sides = sorted(switch.poles[0], key=lambda zone: len(normal.feeding.get(zone, ())))
        names = [network.sections[network.zone_section[zone]].name for zone in sides]
        kinds = {"tie": not switch.normally_closed, "trips": switch.protective, "locked": switch.name in network.locked}
        kinds |= {kind: switch.name in getattr(network, kind) for kind in ("fuses", "banks", "both_ends")}
        yield f"  {switch.name:26} {names[0]} -> {names[1]}  {' '.join(kind for kind in kinds if kinds[kind])}"
    scenario = dict(script.scenario)
    failures = scenario.pop("failures", [])
    lacking = {kind: [one["device"] for one in failures if one["kind"] == kind] for kind in _OF_MANY}
    yield from (f"  {kind}: {' '.join(devices)}" for kind, devices in lacking.items() if devices)
    events = sorted(scenario.pop("events"), key=lambda event: event["at_s"])
    for one in events + [one for one in failures if one["kind"] not in _OF_MANY]:
        yield "  " + " ".join(f"{key}={_brief(value)}" for key, value in one.items() if value)
    yield f"  {_brief(scenario)}"
    for name, value in _unusual(script).items():
        if name == "habits":
            yield from (f"  habits.{key}: {_brief(habit)}" for key, habit in _unusual(value).items() if key != "rtus")
            yield from (f"  RTU of {device}: {_brief(rtu)}" for device, rtu in value.rtus.items())
        elif name not in ("scenario", "seed"):
            yield f"  {name}: {_brief(value)}"


def story(world: World, with_wire: bool) -> Iterator[str]:
    lines = [*_field(world), *(_wire(world) if with_wire else ()), *_said(world)]
    lines += _flags(world) if with_wire else ()
    lines += [(at_s, "A process has died, or the broker.") for at_s in world.upsets_s]
    return (f"{at_s:8.2f} {text}" for at_s, text in sorted(lines, key=lambda line: line[0]))


def _field(world: World) -> Iterator[Line]:
    holds = Holds(world.network)
    for move in moves(world.field):
        holds.note(move)
        hold = holds.by_switch.get(move.step.device)
        kept = sorted(world.network.sections[one].name for one in hold.sections) if hold and hold.move is move else []
        yield move.step.at_s, f"FIELD {move.step} ({move.by})" + f", to keep dead: {', '.join(kept)}" * bool(kept)


def _said(world: World) -> Iterator[Line]:
    question = ""
    for at_s, message in world.said:
        if isinstance(message, Notice):
            yield at_s, f"{message.sender} {message.text}"
        elif isinstance(message, Command):
            yield at_s, f"{message.sender} SENDS {message.action} {message.device}"
        elif isinstance(message, AgentStatus) and message.plan and message.plan.question != question:
            question = message.plan.question
            yield from [(at_s, f"{message.sender} ASKS {question}")] * bool(question)
        elif hasattr(message, "operator"):
            asked = message.model_dump(include={"device", "tag", "plan", "mode", "feeder"}, exclude_none=True)
            yield at_s, f"OPERATOR {message.kind} {' '.join(asked.values())}"


def _flags(world: World) -> Iterator[Line]:
    """What each agent made of the flags."""
    for seat in world.seats:
        for entry in (entry for entry in getattr(seat.journal, "entries", ()) if entry.kind == "flags"):
            yield entry.at_s - seat.skew_s, f"    {seat.name} reads the flags as {_brief(entry.payload['flags'])}"


def _wire(world: World) -> Iterator[Line]:
    """Each status point and voltage that differs from the last that the same agent was given."""
    told: dict[tuple[str, str, str], str] = {}
    normal = Plant(world.network).on
    for at_s, seat, item in world.delivered:
        for device, quantity, value, remark in _points(at_s, item):
            key = (seat.name, device, quantity)
            usual = (
                "1" if quantity == "group" or (quantity == "closed" and world.network.whole(device) in normal) else "0"
            )
            is_opening_value = key not in told and at_s < 10 and (value == usual or quantity in VOLTAGES)
            if told.get(key) != value and not is_opening_value:
                yield at_s, f"    wire to {seat.name}: {device} {quantity} = {value}{remark}"
            told[key] = value


def _points(at_s: float, item: object) -> Iterator[tuple[str, str, str, str]]:
    def stamp(stamp_s: float | None) -> str:
        return f", stamped {stamp_s:.2f}" if stamp_s is not None and abs(stamp_s - at_s) > 0.005 else ""

    if isinstance(item, Raw) and item.key and item.key[1] != "kw":
        value = "lost" if item.value is None else _brief(item.value) if item.good else "bad"
        value = ("live" if item.value > 0.5 else "0") if item.key[1] in VOLTAGES and item.good else value
        remarks = {"retained": item.retained, "rebooted": item.is_blank}
        remark = stamp(item.stamp_s) + "".join(f", {word}" for word in remarks if remarks[word])
        yield *item.key, value + " and a gap" * item.has_lost_events, remark
    elif isinstance(item, OutageReport):
        yield item.device, "report", item.action, stamp(item.happened_s)
    elif isinstance(item, Telemetry):
        for device, status in item.status.items():
            for point in (point for point in _POINTS if getattr(status, point) is not None):
                quality = status.flag_quality if point.startswith("fault") else status.quality
                yield (
                    device,
                    point,
                    _brief(getattr(status, point)) if quality == "good" else quality,
                    stamp(item.time_s),
                )


def _unusual(record: Any) -> dict[str, Any]:
    defaults = {
        one.name: one.default if one.default_factory is MISSING else one.default_factory() for one in fields(record)
    }
    return {name: getattr(record, name) for name, default in defaults.items() if getattr(record, name) != default}


def _brief(value: Any) -> str:
    if is_dataclass(value):
        return _brief(_unusual(value))
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_brief(key)}: {_brief(one)}" for key, one in value.items()) + "}"
    if isinstance(value, list | set):
        return "[" + ", ".join(map(_brief, sorted(value) if isinstance(value, set) else value)) + "]"
    if isinstance(value, tuple):
        return " ".join(map(_brief, value))
    return f"{round(value, 2):g}" if isinstance(value, float | bool) else str(value)
