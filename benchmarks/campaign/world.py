"""A simulator, agents and an operator in one process, joined by a network that can misbehave."""

import heapq
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path
from random import Random
from typing import Any, Literal

from benchmarks.campaign.gateway import EPOCH_S, Habits, Raw, RealGateway
from benchmarks.campaign.outstation import RtuNews
from benchmarks.campaign.plant import stressed_buses
from benchmarks.campaign.rtus import RtuField
from gridmend.bus.messages.agent import AgentStatus, Answer, Handover, Notice
from gridmend.bus.messages.base import Author, Channel, Message
from gridmend.bus.messages.field import Command
from gridmend.bus.messages.link import Presence
from gridmend.bus.messages.operator import Seen
from gridmend.bus.pointmap.gateway import Gateway
from gridmend.control.controller import Controller
from gridmend.control.execution.jobs import Job, PlanningResult
from gridmend.control.journal.store import Entry, JournalError
from gridmend.control.journal.writer import Store
from gridmend.control.settings import Settings
from gridmend.grid.case import Case
from gridmend.grid.opendss.power_flow import PowerFlow
from gridmend.planning.planner import Planner
from gridmend.service.station import Station
from gridmend_sim.field import Field
from gridmend_sim.plant.latches import LogEntry
from gridmend_sim.scenario import Scenario

MOST_INSTANTS = 30_000
MOST_ROUNDS = 500  # at one instant
_TO_FIELD = (Channel.COMMAND, Channel.REQUEST, Channel.INJECT)
AHEAD_S = 660.0


class Engines:
    """A case, loaded once for any number of runs."""

    def __init__(self, case: Case | Path) -> None:
        self.agent = PowerFlow.load(case)
        self.network = self.agent.network
        self.field, self.planner = PowerFlow(self.network), Planner(PowerFlow(self.network))


@dataclass(frozen=True)
class Weather:
    """What the network does to each message."""

    loss: float = 0.0
    repeat: float = 0.0
    lateness: float = 0.0  # the share of messages that are held up, and so reordered
    late_s: float = 0.0  # by at most this


class KilledError(Exception):
    """The agent's process has died."""


@dataclass
class Notebook:
    """A journal in memory, which can fail or take its agent down with it at the next command."""

    entries: list[Entry] = field(default_factory=list)
    saved: str | None = None
    broken: bool = False
    kill: Literal["before", "after"] | None = None

    def memory(self) -> str | None:
        return self.saved

    def write(self, entries: Sequence[Entry], memory: str | None, durably: bool) -> None:
        if self.broken:
            raise JournalError("the disk is full")
        kill = self.kill if any(entry.kind == "command" for entry in entries) else None
        if kill != "before":
            self.entries += (entry for entry in entries if entry.kind != "input")
            self.saved = memory or self.saved
        if kill:
            self.kill = None
            raise KilledError


@dataclass(eq=False)
class Seat:
    """One installed agent. Its journal outlives its process."""

    name: str
    settings: Settings
    journal: Store | None
    skew_s: float = 0.0
    station: Station | None = None
    restart_s: float | None = 5.0  # how long after a kill it is started again

    @property
    def controller(self) -> Controller | None:
        return self.station and self.station.controller


class World:
    def __init__(self, engines: Engines, scenario: Scenario, weather: Weather | None = None, seed: int = 0) -> None:
        self.engines, self.network, self.scenario = engines, engines.network, scenario
        self.weather, self._random = weather or Weather(), Random(seed)
        self.now_s = 0.0
        self.field = Field(engines.field, scenario, "field-0")
        self.seats: list[Seat] = []
        self.plan: Callable[[Job], PlanningResult] = lambda job: job.run(engines.planner)
        self.plan_s = 0.0  # the simulated time that planning takes
        self.watchers: list[Callable[[Message], None]] = []  # each hears what the agents say, as they say it
        self.onlookers: list[Callable[[LogEntry], None]] = []  # each sees what happens in the field
        self.lose: Callable[[Message], bool] = lambda _: False
        self.said: list[tuple[float, Message]] = []  # by agents and operators, with the true time
        self.status: AgentStatus | None = None  # the latest of the agent in charge, or of any if none is
        self.keeps_history = True
        self.upsets_s: list[float] = []  # when a process died
        self.gateway: RealGateway | None = None
        self._rtus: RtuField | None = None  # the same, if it is a field of RTUs
        self._seen = 0  # entries of the field's log
        self.delivered: list[tuple[float, Seat, Message | Raw]] = []  # all that has reached a running agent
        self.known_at: dict[str, int] = {}  # how much of that had come when each command left
        self.stressed: dict[Notice, set[int]] = {}  # the buses that truly are, at each alarm of an overload
        self._heard: list[Message] = []
        self._operator = Author("console", "console-0")
        self._serial = count(1)
        self._timers: list[tuple[float, int, Callable[[], object]]] = []
        self._beats: list[tuple[float, int, float, Callable[[], object]]] = []  # timers that never end
        self._wire: list[tuple[float, int, Seat | None, Message | Raw | RtuNews]] = []  # None is the field
        self._down_until_s = self._timed_s = 0.0

    def add_gateway(self, habits: Habits) -> None:
        """From now on the field speaks only through this. Call it before any agent is added."""
        self.gateway = (RtuField if habits.usual_rtu else RealGateway)(self, habits, Random(self._random.random()))
        self._rtus = self.gateway if habits.usual_rtu else None

    @property
    def is_broker_down(self) -> bool:
        return self.now_s < self._down_until_s

    def add_agent(
        self, settings: Settings, journal: Store | None = None, skew_s: float = 0.0, start_s: float = 0.0
    ) -> Seat:
        settings = self._rtus.for_rtus(settings) if self._rtus else settings
        self.seats.append(
            seat := Seat(f"agent{len(self.seats) + 1}", settings, journal, skew_s + EPOCH_S * bool(self.gateway))
        )
        if start_s:
            self.at(start_s, lambda: self.start(seat))
        else:
            self.start(seat)
        return seat

    def start(self, seat: Seat) -> None:
        session = f"{self._random.getrandbits(24):06x}-{seat.name}"
        controller = Controller(self.engines.agent, seat.settings, session, seat.journal, seat.name)
        seat.station = Station(controller, session, Gateway(self.gateway.point_map, session) if self.gateway else None)
        self._give_retained(seat)
        self._tend_rtus()

    def kill(self, seat: Seat) -> None:
        if seat.station:
            seat.station = None
            self.upsets_s.append(self.now_s)
            if seat.restart_s is not None:
                self.at(self.now_s + seat.restart_s, lambda: self.start(seat))

    def restart_field(self) -> None:
        self.field = Field(self.engines.field, self.scenario, f"field-{next(self._serial)}", saved=self.field.save())

    def restart_broker(self, down_s: float) -> None:
        """All that is on the wire is lost. Clients come back to some old messages, as if those had been retained."""
        self._down_until_s = self.now_s + down_s
        self._wire = sorted(item for item in self._wire if isinstance(item[3], RtuNews))
        self.upsets_s.append(self.now_s)
        self._tend_rtus()

        def come_back() -> None:
            self._tend_rtus()
            self.publish(
                Presence(
                    sender="simulator", session=self.field.session, sequence=0, time_s=0, role="field", online=True
                )
            )
            for seat in self.seats:
                if seat.station and seat.station.gateway:
                    seat.station.gateway.doubt_all(self.now_s + seat.skew_s)
                    self._give_retained(seat)
            for message in self._random.sample(self._heard, min(6, len(self._heard))):
                self.publish(message)

        self.at(self._down_until_s, come_back)

    def at(self, at_s: float, action: Callable[[], object]) -> None:
        heapq.heappush(self._timers, (at_s, next(self._serial), action))

    def every(self, period_s: float, action: Callable[[], object]) -> None:
        heapq.heappush(self._beats, (self.now_s + period_s, next(self._serial), period_s, action))

    def deliver(self, raw: Raw, late_s: float) -> None:
        """From the gateway to each agent."""
        for seat in self.seats if self.now_s >= self._down_until_s else ():
            heapq.heappush(self._wire, (self.now_s + late_s, next(self._serial), seat, raw))

    def tell_agent(self, seat: Seat, news: RtuNews) -> None:
        heapq.heappush(self._wire, (self.now_s, next(self._serial), seat, news))

    def tell_field(self, message: Message | Raw) -> None:
        heapq.heappush(self._wire, (self.now_s, next(self._serial), None, message))

    def ask(self, kind: Callable[..., Message], **fields: Any) -> Any:
        """Send an operator's request, on the strength of the latest status."""
        seen = Seen.of(self.status) if self.status else None
        header = self._operator.header(self.now_s)
        request = kind(**header, **({"id": f"ask{next(self._serial)}", "operator": "pat", "seen": seen} | fields))
        self.said.append((self.now_s, request))
        self.publish(request)
        return request

    def publish(self, message: Message) -> None:
        if self.now_s < self._down_until_s or self.lose(message):
            return
        if (
            self.keeps_history
            and message.channel != Channel.AGENT
            and getattr(message, "kind", "") != "snapshot_request"
        ):
            self._heard.append(message)
        weather, random = self.weather, self._random
        others = [seat for seat in self.seats if seat.name != message.sender]
        for receiver in [None] if message.channel in _TO_FIELD else others:
            for _ in range((random.random() >= weather.loss) + (random.random() < weather.repeat)):
                late_s = random.uniform(0, weather.late_s) if random.random() < weather.lateness else 0.0
                heapq.heappush(self._wire, (self.now_s + late_s, next(self._serial), receiver, message))

    def run(self, until_s: float | None = None, limit_s: float = 50_000.0) -> bool:
        """Go on to a time, or else until nobody has anything left to do. False if that has not come by the limit."""
        for _ in range(MOST_INSTANTS):
            self._settle()
            if self.now_s >= until_s if until_s is not None else self._is_over():
                return True
            if self.now_s > limit_s:
                return False
            times = [self.field.wake_s, *(queue[0][0] for queue in (self._timers, self._beats, self._wire) if queue)]
            times += [seat.station.wake_s - seat.skew_s for seat in self.seats if seat.station]
            self.now_s = max(self.now_s + 1e-6, min(times + ([] if until_s is None else [until_s])))
        return False

    def heard(self, kind: type[Any]) -> list[Any]:
        return [message for _, message in self.said if isinstance(message, kind)]

    def _is_over(self) -> bool:
        running = [seat.controller for seat in self.seats if seat.controller]
        leaders = [one for one in running if one.status.in_charge or one.status.mode == "shadow"]
        is_quiet = not self._timers and all(isinstance(item[3], AgentStatus | Handover | Raw) for item in self._wire)
        if self.gateway:  # a change takes a while to get through, and the agent is idle meanwhile
            is_quiet &= self.now_s > max(self.gateway.changed_s, self._timed_s) + 10
        return self.field.idle and is_quiet and bool(leaders or not running) and all(one.idle for one in leaders)

    def _settle(self) -> None:
        for _ in range(MOST_ROUNDS):
            while self._timers and self._timers[0][0] <= self.now_s:
                self._timed_s = self.now_s
                heapq.heappop(self._timers)[2]()
            while self._beats and self._beats[0][0] <= self.now_s:
                _, _, period_s, action = heapq.heappop(self._beats)
                self.every(period_s, action)
                action()
            inboxes: dict[Seat | None, list[Any]] = {}
            while self._wire and self._wire[0][0] <= self.now_s:
                _, _, receiver, message = heapq.heappop(self._wire)
                if self.gateway and receiver is None and isinstance(message, Raw):
                    self.gateway.hear_agent(message)
                else:
                    inboxes.setdefault(receiver, []).append(message)
            if None in inboxes or self.field.wake_s <= self.now_s:
                for message in self.field.step(self.now_s, inboxes.get(None, ())):
                    (self.gateway.hear_plant if self.gateway else self.publish)(message)
                self._show_onlookers()
                if not inboxes.keys() - {None} and self._wire and self._wire[0][0] <= self.now_s:
                    continue  # what the field says at an instant reaches an agent before its timers fire
            for seat in self.seats:
                self._step(seat, inboxes.get(seat, []))
            if not any(queue and queue[0][0] <= self.now_s for queue in (self._timers, self._wire)):
                return
        raise RuntimeError(f"messages never stop at {self.now_s} s")

    def _step(self, seat: Seat, inbox: list[Message | Raw | RtuNews]) -> None:
        station = seat.station
        if station is None or not (inbox or station.wake_s <= self.now_s + seat.skew_s + 1e-6):
            return
        clock_s = self.now_s + seat.skew_s
        clock_s = station.wake_s if 0 < station.wake_s - clock_s <= 1e-6 else clock_s  # a large clock rounds
        if self.keeps_history:
            items = (one for item in inbox for one in (item.points if isinstance(item, RtuNews) else (item,)))
            self.delivered += ((self.now_s, seat, item) for item in items)
        for raw in inbox:
            if station.gateway and isinstance(raw, Raw):
                station.gateway.receive(raw.address, raw.payload, clock_s, raw.retained)
            elif isinstance(raw, RtuNews):
                station.gateway.hear_rtu(raw.news, clock_s)
        try:
            for outbox in station.step(clock_s, [message for message in inbox if isinstance(message, Message)]):
                self._send(station, outbox)
                if self._rtus:
                    self._rtus.serve(seat, outbox)
        except KilledError:
            self.kill(seat)
            return
        if job := station.controller.take_job():
            outcome = self.plan(job)
            self.at(self.now_s + self.plan_s, lambda: station.controller.finish(outcome))

    def _send(self, station: Station, outbox: list[Message]) -> None:
        for address, payload in station.gateway.take_writes() if station.gateway else ():
            if self.now_s >= self._down_until_s:
                self.tell_field(Raw(address, payload))
        for message in outbox:
            if isinstance(message, AgentStatus) and (message.in_charge or not self._has_leader()):
                self.status = message
            if self.keeps_history and isinstance(message, Command | Notice | Answer | AgentStatus):
                self.said.append((self.now_s, message))
            if self.keeps_history and isinstance(message, Command):
                self.known_at.setdefault(message.command_id, len(self.delivered))
            if self.keeps_history and isinstance(message, Notice) and message.event == "overload":
                self.stressed[message] = self._stressed_buses()
            for watcher in self.watchers:
                watcher(message)
            if not station.gateway or message.channel == Channel.AGENT:
                self.publish(message)

    def _stressed_buses(self) -> set[int]:
        """Now, or within the time by which the agent moves load ahead of an overload."""
        field, state = self.field, self.field.state
        flows, later = [field.flow], state.at(state.at_s + AHEAD_S)
        if state.forecast:
            demand = later.demand() * field.load_scale * later.load_shape / state.load_shape
            flows.append(self.engines.planner.power_flow.solve(later, demand, field.flow.controls))
        return set().union(*(stressed_buses(flow, state.groups) for flow in flows))

    def _show_onlookers(self) -> None:
        entries, self._seen = self.field.log[self._seen :], len(self.field.log)
        for entry in entries:
            for onlooker in self.onlookers:
                onlooker(entry)

    def _tend_rtus(self) -> None:
        for seat in self.seats if self._rtus else ():
            if seat.station:
                self._rtus.tend(seat)

    def _give_retained(self, seat: Seat) -> None:
        for raw in self.gateway.retained() if self.gateway else ():
            heapq.heappush(self._wire, (self.now_s, next(self._serial), seat, raw))

    def _has_leader(self) -> bool:
        return any(seat.controller and seat.controller.status.in_charge for seat in self.seats)
