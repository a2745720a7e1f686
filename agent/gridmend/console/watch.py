"""What the console knows, built from the messages that it hears. It does no I/O, and time is passed in."""

import math
from collections import deque
from dataclasses import replace
from itertools import count
from typing import Any

from gridmend.bus.messages import agent, field
from gridmend.bus.messages.base import Message
from gridmend.bus.messages.link import Presence, Role
from gridmend.bus.pole_banks import PoleBanks, updated
from gridmend.display.drawing.diagram import picture
from gridmend.display.meters import MeterValues
from gridmend.grid.network import Network
from gridmend.grid.state import GridState
from gridmend.grid.steps import Step

STALE_S = 10.0  # of silence, although asked
MOST_EVENTS = 500
MOST_POINTS = 4000
POINT_S = 2.0  # between points of the curves while nothing is switched


class Watch:
    def __init__(self, network: Network) -> None:
        self.network, self.meters = network, MeterValues(network)
        self.state, self._banks = GridState.normal(network), PoleBanks(network)
        self.devices: dict[str, field.Status] = {}
        self.status: agent.AgentStatus | None = None
        self.telemetry: field.Telemetry | None = None  # the latest
        self.needs_snapshot = True
        self.heard_s: dict[Role, float] = {}  # on the caller's clock
        self.gone: set[Role] = set()
        self.events = deque[dict[str, Any]](maxlen=MOST_EVENTS)
        self.points = deque[dict[str, Any]](maxlen=MOST_POINTS)
        self._serial = count(1)  # of events and points, so that a page asks only for new ones
        self._sequence: tuple[str, int] | None = None
        self._sections = {section.name: index for index, section in enumerate(network.sections)}
        self._has_snapshot = False
        self._faulted_s: dict[str, float] = {}  # when this console last faulted each line, on the field's clock

    def hear(self, message: Message, now_s: float) -> None:
        match message:
            case field.Telemetry() if self._in_order(message):
                self._alive("field", now_s)
                self._take(self._banks.joined(message))
            case field.CommandResult() | field.InjectionResult():
                self._in_order(message)
            case field.OutageReport(action="repair") if line := self.network.find(message.device):
                if message.happened_s >= self._faulted_s.get(line, math.inf):  # the field repeats old reports
                    self.mark_fault("repair", line, message.happened_s)
            case agent.AgentStatus() if self._leads(message, now_s):
                self._alive("agent", now_s)
                self.status = message
                if self.network.fuses:
                    self.state = self._positioned()
            case agent.Notice():
                self.log(message.level, message.text, self.network.find(message.device or ""), message.time_s)
            case Presence(online=False):
                known = self.status if message.role == "agent" else self.telemetry
                if known and known.session == message.session and message.role not in self.gone:
                    self.gone.add(message.role)
                    self.log("alarm", f"The {message.role} has left the bus.")

    def log(self, level: agent.Level, text: str, device: str | None = None, at_s: float | None = None) -> None:
        at_s = self.time_s if at_s is None else at_s
        self.events.append({"serial": next(self._serial), "at_s": at_s, "level": level, "text": text, "device": device})

    def mark_fault(self, action: str, device: str, at_s: float) -> None:
        """Only the console that injected a fault knows its line. The agent knows the section."""
        if action in ("fault", "repair") and device in self.network.branches:
            self.state = self.state.after(Step(self.state.at_s, "fault" if action == "fault" else "repair", device))
            self._faulted_s[device] = at_s

    @property
    def time_s(self) -> float:
        return max((message.time_s for message in (self.telemetry, self.status) if message), default=0.0)

    def link(self, role: Role, now_s: float) -> dict[str, Any]:
        if role not in self.heard_s or (role == "field" and not self._has_snapshot):
            return {"state": "waiting", "age_s": None}
        age_s = now_s - self.heard_s[role]
        return {"state": "lost" if role in self.gone else "stale" if age_s > STALE_S else "live", "age_s": age_s}

    def picture(self, state: GridState | None = None) -> dict[str, Any]:
        suspect, tags = (self.status.suspect, self.status.tags) if self.status else ((), ())
        tagged = [name for tag in tags for name in tag.sections]
        tagged += [name for block in self.status.blocks for name in block.sections] if self.status else []
        indices = ({self._sections[name] for name in names if name in self._sections} for names in (suspect, tagged))
        return picture(state or self.state, *indices)

    def preview(self, index: int) -> dict[str, Any] | None:
        """The grid as it will be once the plan's steps up to this one are done."""
        steps, state = self.status.plan.steps if self.status and self.status.plan else (), self.state
        if not 0 <= index < len(steps):
            return None
        for step in steps[: index + 1]:
            device = self.network.find(step.device)
            if step.state in ("pending", "approved", "sent") and device in self.network.commandable:
                state = state.after(Step(state.at_s, step.action, device, step.value))
        return self.picture(state)

    def view(self, now_s: float, after: int) -> dict[str, Any]:
        """All that the page shows, but of events and points only those past the serial number `after`."""
        return {
            "time_s": self.time_s,
            "links": {"field": self.link("field", now_s), "agent": self.link("agent", now_s)},
            "simulated": bool(self.telemetry and self.telemetry.simulated),
            "status": self.status.model_dump() if self.status else None,
            "picture": self.picture(),
            "doubtful": [name for name, status in self.devices.items() if status.quality != "good"],
            "lockouts": [name for name, status in self.devices.items() if status.lockout],
            "groups": self._groups(),
            "now": self._point() if self._has_snapshot else None,
            "events": [event for event in self.events if event["serial"] > after],
            "points": [point for point in self.points if point["serial"] > after],
        }

    def details(self, name: str) -> dict[str, Any]:
        status, measurement = self.devices.get(name), self.meters.points.get(name)
        return {
            "status": status.model_dump() if status else {},
            "measurement": measurement.model_dump() if measurement else {},
            "loading": self.meters.loading.get(name),
            "rated": self.meters.rated_element(name),
        }

    def _alive(self, role: Role, now_s: float) -> None:
        self.heard_s[role] = now_s
        self.gone.discard(role)

    def _in_order(self, message: Message) -> bool:
        """A late message is dropped. After a gap or a restart, positions may have been missed."""
        session, sequence = self._sequence or ("", 0)
        if message.session == session and message.sequence <= sequence:
            return False
        self.needs_snapshot |= (message.session, message.sequence) != (session, sequence + 1)
        self._sequence = message.session, message.sequence
        return True

    def _leads(self, status: agent.AgentStatus, now_s: float) -> bool:
        """Of two agents, the console follows the one in charge."""
        if self.status is None:
            return True
        if status.session == self.status.session:
            return status.sequence > self.status.sequence
        return status.in_charge or self.link("agent", now_s)["state"] != "live"

    def _take(self, telemetry: field.Telemetry) -> None:
        if self.telemetry and telemetry.session != self.telemetry.session and telemetry.time_s < self.telemetry.time_s:
            self.points.clear()  # a new run, on a clock of its own
            self.state = GridState.normal(self.network)
        if telemetry.scope == "snapshot":
            self.needs_snapshot, self._has_snapshot = False, True
        self.telemetry, before = telemetry, self.state
        self.meters.hear(telemetry)
        for written, status in telemetry.status.items():
            if name := self.network.find(written):
                self.devices[name] = updated(self.devices.get(name), status)
        if telemetry.status:
            self.state = self._positioned()
        switched = before.served.tobytes() != self.state.served.tobytes()
        if self._has_snapshot and (
            switched or not self.points or telemetry.time_s >= self.points[-1]["at_s"] + POINT_S
        ):
            self.points.append(self._point() | {"serial": next(self._serial), "at_s": telemetry.time_s})

    def _positioned(self) -> GridState:
        network, normal = self.network, GridState.normal(self.network)
        on = {name for name, status in self.devices.items() if status.closed}
        off = {name for name, status in self.devices.items() if status.closed is False}
        groups = {name: group for name, group in self._groups().items() if group != 1}
        return replace(normal, faults=self.state.faults, groups=groups).moved(
            False,
            closed=(normal.closed - off - self._blown()) | on.intersection(network.switches),
            shed=frozenset(off.intersection(network.load_switches)),
            started=frozenset(on.intersection(network.generators)),
            lost=frozenset(off.intersection(network.sources)),
        )

    def _groups(self) -> dict[str, int]:
        """The setting group of each relay that reports one, or has only one."""
        relays = self.network.relays
        only = {name: 1 for name, relay in relays.items() if len(relay.groups) == 1}
        read = ((name, self.devices[name].group) for name in relays if name in self.devices)
        return only | {name: group for name, group in read if group is not None}

    def _blown(self) -> frozenset[str]:
        """No telemetry tells of a fuse, so this is the agent's word."""
        return self.network.fuses.intersection(self.status.blown_fuses if self.status else ())

    def _point(self) -> dict[str, Any]:
        flows, loading, load_kw = self.meters.feeder_kw, self.meters.loading, self.network.load_kw
        cold_kw = self.status.cold_kw if self.status else {}
        return {
            "at_s": self.time_s,
            "served_kw": float(load_kw[self.state.served].sum()),
            "out_kw": float(load_kw[self.state.outaged].sum()),
            "served_customers": self.network.customers_of(self.state.served),
            "out_customers": self.network.customers_of(self.state.outaged),
            "v_min_pu": self.meters.v_min_pu,
            "feeders": {
                name: {"kw": kw, "cold_kw": min(cold_kw.get(name, 0.0), max(kw, 0.0)), "loading": loading.get(name)}
                for name, kw in flows.items()
            },
        }
