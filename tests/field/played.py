"""The village of `rig.py` on simulated time, behind a point map, with people and reclosers beside the agent."""

import csv
import heapq
from itertools import count

from benchmarks.campaign.world import Notebook
from gridmend.bus.messages.agent import AgentStatus, Answer, Notice
from gridmend.bus.messages.base import Author
from gridmend.bus.messages.operator import Seen
from gridmend.bus.pointmap.gateway import Gateway
from gridmend.bus.pointmap.point_map import read_point_map
from gridmend.control.controller import Controller
from gridmend.control.settings import Settings
from gridmend.service.station import Station
from tests.control.rig import VILLAGE, engines
from tests.field.rig import BREAKERS, LOAD_KW, SWITCHES, Village

NORTH, SW1, SW2, TIE = "north_breaker", "north_sw1", "north_sw2", "tie"


class Played(Village):
    """`operate` is the agent's hand, and is judged. `move` is anybody else's."""

    def __init__(self, folder, points=(), without=(), case=VILLAGE, payload="", journal=None):
        super().__init__(lambda text: None)
        self.points = {point: value for point, value in (self.points | dict(points)).items() if point not in without}
        self.folder, self.case, self.payload, self.journal = folder, case, payload, journal or Notebook()
        self.now_s, self.station, self.status, self.said = 1_700_000_000.0, None, None, []
        self.keep_dead, self.dark, self.wrong = set(), set(), []  # `dark` are breakers on a dead bus
        self.after, self.unheeded = {}, []  # what happens once after a command, and commands that come too late
        self._timers, self._serial, self._inbox, self._desk = [], count(), [], Author("desk", "desk-1")
        self._beat()

    def start(self, kw_scale=1, **settings):
        rows = [("", "refresh", "poll"), ("", "heartbeat", "beat"), ("", "repair", "repair"), ("", "fault", "fault")]
        for name, quantity in self.points:
            device = name if "." in name else f"Line.{name}"
            rows.append((device, quantity, f"{name}/{quantity}", "", kw_scale if quantity == "kw" else ""))
        rows += [(f"Line.{name}", "command", f"{name}/command", self.payload) for name in SWITCHES]
        with (self.folder / "points.csv").open("w", newline="") as file:
            csv.writer(file).writerows([("device", "quantity", "address", "payload", "scale"), *rows])
        session, power_flow = f"agent-{next(self._serial)}", engines(self.case).agent
        point_map = read_point_map(self.folder / "points.csv", power_flow.network)
        settings = Settings(**{"mode": "auto", "lease_s": 0, "meters": point_map.meters} | settings)
        controller = Controller(power_flow, settings, session, self.journal, "agent")
        self.station = Station(controller, session, Gateway(point_map, session))
        return self.wait(20)

    def kill(self):
        self.station = None

    def later(self, seconds, action, *arguments):
        heapq.heappush(self._timers, (self.now_s + seconds, next(self._serial), action, arguments))

    def wait(self, seconds):
        end_s = self.now_s + seconds
        while True:
            while self._timers[0][0] <= self.now_s:
                _, _, action, arguments = heapq.heappop(self._timers)
                action(*arguments)
            self._step()
            if self.now_s >= end_s:
                return self
            wake_s = min(end_s, self._timers[0][0], self.station.wake_s if self.station else end_s)
            self.now_s = max(self.now_s + 0.001, wake_s)

    def send(self, address, payload):
        if self.station:
            self.station.gateway.receive(address, payload, self.now_s)

    def ask(self, kind, **fields):
        """An operator's request. It gives the answer."""
        header = self._desk.header(self.now_s)
        request = kind(**header, id=f"ask{header['sequence']}", operator="pat", seen=Seen.of(self.status), **fields)
        self._inbox.append(request)
        self.wait(0)
        return next(one for one in self.said if isinstance(one, Answer) and one.request == request.id)

    @property
    def question(self):
        return self.status.plan.question if self.status.awaiting else ""

    @property
    def alarms(self):
        return [one.text for one in self.said if isinstance(one, Notice) and one.level == "alarm"]

    def entries(self, kind):
        return [entry.payload for entry in self.journal.entries if entry.kind == kind]

    def ends_with(self, served_kw, after_s=200):
        self.wait(after_s)
        assert (self.wrong, self.served_kw) == ([], served_kw)

    def changed(self, switch, quantity):
        self.send(f"{switch}/{quantity}", str(int(self.points[switch, quantity])))

    def set(self, switch, quantity, value):
        if (switch, quantity) in self.points:
            super().set(switch, quantity, value)

    def flags(self, *switches, up=True):
        for name in switches:
            self.set(name, "fault_flag", up)

    def paths(self):
        return {section: path for section, path in super().paths().items() if self.dark.isdisjoint(path)}

    def move(self, switch, close, lockout=False):
        self.set(switch, "closed", close)
        self.set(switch, "lockout", lockout)
        self._protect() if close else self.meter()

    def meter(self):
        for breaker in BREAKERS:
            self.set(breaker, "kw", sum(LOAD_KW[one] for one, path in self.paths().items() if path[:1] == [breaker]))

    def shots(self, section, dead_times_s, closed_s=0.1):
        """The recloser opens on a fault there, and closes again after each dead time."""
        path = self.paths()[section]
        for dead_s in dead_times_s:
            self.flags(*path)
            self.set(path[0], "reclosing", True)
            self.move(path[0], False)
            self.wait(dead_s)
            self.move(path[0], True)
            self.set(path[0], "reclosing", False)
            self.wait(closed_s)

    def operate(self, switch, close):
        command, before = f"{'close' if close else 'open'} {switch}", self.paths().keys()
        self.commands.append(command)
        if command in self.unheeded:
            self.unheeded.remove(command)
            return
        self.set(switch, "closed", close)
        if close:
            self.set(switch, "lockout", False)
        now = self.paths()
        if (now.keys() - before) & (self.faults | self.keep_dead):
            self.wrong.append(command)
        if not self._protect() and not self.latching:
            self.flags(*sorted({name for path in now.values() for name in path}), up=False)
        self.after.pop(command, lambda: None)()

    def _protect(self):
        fed = [path for section, path in self.paths().items() if section in self.faults]
        for path in fed:
            self.flags(*path)
            self.move(path[0], False, lockout=True)
        self.meter()
        return bool(fed)

    def _beat(self):
        self.send("beat", "1")
        self.later(2, self._beat)

    def _resend(self):
        for point in self.points:
            self.changed(*point)

    def _step(self):
        if not (station := self.station):
            return
        inbox, self._inbox = self._inbox, []
        for outbox in station.step(self.now_s, inbox):
            self.said += outbox
            self.status = next((one for one in reversed(outbox) if isinstance(one, AgentStatus)), self.status)
            for address, payload in station.gateway.take_writes():
                if address == "poll":
                    self.later(0.05, self._resend)
                else:
                    self.later(0.05, self.operate, address.split("/")[0], payload.startswith("1"))
        if job := station.controller.take_job():
            self.later(0.05, station.controller.finish, job.run(engines(self.case).planner))
