"""A field with an RTU at each device, and each agent as its master. Outage reports still come through the gateway."""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from functools import partial
from random import Random
from typing import TYPE_CHECKING

from benchmarks.campaign.gateway import ANALOGS, Habits, Key, RealGateway, Reboot, RtuHabits
from benchmarks.campaign.outstation import Outstation, Reading, RtuNews, Session
from gridmend.bus.messages.base import Message
from gridmend.bus.messages.field import Command
from gridmend.bus.rtu.address import Rtu
from gridmend.bus.rtu.exchange import MAY_NOT_WRITE, TOO_LATE, Control, ControlResult, Refresh
from gridmend.control.settings import Settings
from gridmend.service.station import Station

if TYPE_CHECKING:
    from benchmarks.campaign.world import Seat, World

IDLE_POLL_S = 10.0  # a poll that finds nothing is handed on only this often, which keeps a storm quick
TIMEOUT_S = 2.0
_TABLES = {"dnp3": ("bi", "ai", "bo", "ao"), "modbus": ("discrete", "input", "coil", "holding")}


@dataclass
class _Master:
    """Of one run of one agent."""

    station: Station
    sessions: dict[Rtu, Session]
    why_not_connect: str = "it has only just started"
    commands: dict[str, Command] = field(default_factory=dict)  # the last for each device


class RtuField(RealGateway):
    def __init__(self, world: "World", habits: Habits, random: Random) -> None:
        self._units: dict[str, int] = {}
        self._counts = Counter[tuple[str, str]]()
        super().__init__(world, habits, random)
        inputs, points = defaultdict(dict), [point for point in self.point_map.points if point.rtu]
        for point in (point for point in points if not point.is_output):
            inputs[world.network.whole(point.device)][point.device, point.quantity] = point.rtu_address
        self._outputs = {point.rtu_address: point.device for point in points if point.is_output}
        self._outstations = {
            device: Outstation(next(iter(own.values())).rtu, self._habits_of(device), own)
            for device, own in inputs.items()
        }
        self._masters: dict[Seat, _Master] = {}
        self._due: set[Outstation] = set()
        self._on_battery: set[str] = set()
        world.every(IDLE_POLL_S, self._poll_all)
        for outstation in self._outstations.values():
            for at_s, until_s in outstation.away:
                self._watch_link(outstation, at_s, until_s)
            for reboot in outstation.habits.reboots:
                world.at(reboot.at_s, partial(self._reboot, outstation, reboot))

    def for_rtus(self, settings: Settings) -> Settings:
        """As the agent sets itself up when its map has RTUs."""
        lag_s = max(rtu.options.poll_s for rtu in self.point_map.rtus.values()) + 0.25
        return settings.model_copy(update={"least_expire_s": self.point_map.in_flight_s + 4, "lag_s": lag_s})

    def blank_during(self, device: str) -> list[tuple[float, float]]:
        outstation = self._outstations.get(device)
        return outstation.blank if outstation and outstation.habits.blank == "zero" else []

    def unheard_during(self, device: str) -> list[tuple[float, float]]:
        outstation = self._outstations.get(device)
        return outstation.away + outstation.blank if outstation else []

    def hear_plant(self, message: Message) -> None:
        world = self._world
        for device, habits in self.habits.rtus.items():
            if reboot := habits.weak_battery:
                if world.field.state.supply.live[list(world.network.switches[device].poles[0])].any():
                    self._on_battery.discard(device)
                elif device not in self._on_battery:
                    self._on_battery.add(device)
                    world.at(world.now_s + reboot.at_s, partial(self._reboot, self._outstations[device], reboot))
        super().hear_plant(message)

    def serve(self, seat: "Seat", outbox: list[Message]) -> None:
        """After each batch that an agent sends."""
        master = self.tend(seat)
        master.commands |= {message.device: message for message in outbox if isinstance(message, Command)}
        requests = master.station.gateway.take_rtu_requests()
        for request in requests:
            if isinstance(request, Refresh):
                master.sessions[request.rtu].asked_s = request.asked_s
                self._poll_soon(master.sessions[request.rtu].outstation, within_s=0.05)
            else:
                self._world.tell_agent(seat, RtuNews(self._control(seat, master, request)))
        if any(isinstance(request, Refresh) for request in requests):
            self._scan()

    def tend(self, seat: "Seat") -> _Master:
        """An agent keeps off the RTUs while it stands by, or has no broker."""
        if seat not in self._masters or self._masters[seat].station is not seat.station:
            self._masters[seat] = _Master(seat.station, {one.rtu: Session(one) for one in self._outstations.values()})
        master, stands_by = self._masters[seat], seat.controller.stands_by
        why = (
            "the agent has no broker" if self._world.is_broker_down else "another agent has the connection" * stands_by
        )
        master.station.gateway.names_the_blind = not stands_by
        if why != master.why_not_connect:
            master.why_not_connect = why
            for session in master.sessions.values():
                if why:
                    self._tell(seat, session.lose(why))
                else:
                    self._poll_soon(session.outstation, within_s=0.05)
        return master

    def _control(self, seat: "Seat", master: _Master, control: Control) -> ControlResult:
        session, now_s = master.sessions[control.address.rtu], self._world.now_s
        send_by_s = control.expires_s - self.point_map.rtus[control.address.rtu].in_flight_s(control.address)
        if not seat.controller.in_charge:
            return ControlResult.unsent(control, MAY_NOT_WRITE)
        if not session.is_live or session.outstation.is_away(now_s):
            return ControlResult.unsent(control, session.why_lost or "there is no connection")
        if now_s + seat.skew_s > send_by_s:
            return ControlResult.unsent(control, TOO_LATE)
        command = master.commands[self._outputs[control.address]]
        self._operate(command.command_id, command.device, command.action, command.value)
        self._world.at(now_s + 0.02, self._scan)
        return ControlResult(control, "accepted")

    def _send(self, key: Key) -> None:
        if not key[0]:
            super()._send(key)
            return
        now_s, cached, habits = self._world.now_s, self._cache[key], self.habits
        is_bad = now_s >= min(habits.bad.get(key, math.inf), habits.silent.get(key, math.inf))
        outstation = self._outstations[self._world.network.whole(key[0])]
        outstation.wire(now_s, Reading(key, 0 if is_bad else cached.value, cached.good and not is_bad))
        if key[1] != "kw" or now_s < self.changed_s + IDLE_POLL_S / 2:  # a drift of the load can wait
            self._poll_soon(outstation)

    def send_all(self) -> None:
        for key in [key for key in self._cache if not key[0]]:
            self._send(key)

    def _poll_soon(self, outstation: Outstation, within_s: float | None = None) -> None:
        now_s, lag_s = self._world.now_s, outstation.habits.lag_s
        if within_s is not None:
            self._world.at(now_s + within_s, partial(self._poll, outstation))
        elif outstation not in self._due:
            self._due.add(outstation)
            is_polled = outstation.habits.protocol == "modbus"
            at_s = (math.floor(now_s / lag_s) + 1) * lag_s if is_polled else now_s + lag_s
            self._world.at(at_s, partial(self._poll, outstation))

    def _poll_all(self) -> None:
        self._scan()
        for outstation in self._outstations.values():
            self._poll(outstation)

    def _poll(self, outstation: Outstation) -> None:
        self._due.discard(outstation)
        if not outstation.is_away(self._world.now_s) and (sessions := self._sessions(outstation)):
            for seat, session in sessions:
                self._tell(seat, session.poll(self._world.now_s))
            outstation.events, outstation.why_events_are_lost = [], ""

    def _time_out(self, outstation: Outstation) -> None:
        for seat, session in self._sessions(outstation) if outstation.is_away(self._world.now_s) else ():
            self._tell(seat, session.lose(f"it did not answer in {TIMEOUT_S:g} s"))

    def _sessions(self, outstation: Outstation) -> list[tuple["Seat", Session]]:
        running = ((seat, master) for seat, master in self._masters.items() if seat.station is master.station)
        return [(seat, master.sessions[outstation.rtu]) for seat, master in running if not master.why_not_connect]

    def _watch_link(self, outstation: Outstation, at_s: float, until_s: float) -> None:
        self._world.at(at_s + TIMEOUT_S, partial(self._time_out, outstation))
        self._world.at(until_s, partial(self._poll, outstation))

    def _reboot(self, outstation: Outstation, reboot: Reboot) -> None:
        def come_to() -> None:
            outstation.read_inputs(world.now_s)
            self._poll_soon(outstation)

        world = self._world
        outstation.reboot(world.now_s, reboot.down_s, reboot.blank_s)
        self._watch_link(outstation, *outstation.away[-1])
        world.at(outstation.blank[-1][1], come_to)

    def _tell(self, seat: "Seat", news: list[RtuNews]) -> None:
        for one in news:
            self._world.tell_agent(seat, one)

    def _habits_of(self, device: str) -> RtuHabits:
        return self.habits.rtus.get(device, self.habits.usual_rtu)

    def _row(self, key: Key) -> dict[str, str]:
        if not key[0]:
            return super()._row(key)
        device = self._world.network.whole(key[0])
        habits, unit = self._habits_of(device), self._units.setdefault(device, len(self._units))
        is_number = key[1] in (*ANALOGS, "group", "group_command")
        table = _TABLES[habits.protocol][2 * key[1].endswith("command") + is_number]
        self._counts[device, table] += 2
        options = ["type=float32"] * (table == "input") + [f"poll_s={habits.lag_s}"] * (habits.protocol == "modbus")
        address = f"{habits.protocol}://rtu{unit}.invalid/1/{table}/{self._counts[device, table]}"
        return {"address": address, "rtu_options": " ".join(options)}
