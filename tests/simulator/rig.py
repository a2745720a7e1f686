"""A simulated field with a scripted agent, on the village of configs/village.dss.

north_breaker - 600 kW - north_sw1 - 800 kW - north_sw2 - 700 kW - tie (open) - 800 kW - south_sw1 - 900 kW
"""

from functools import cache

from gridmend.bus.messages.base import Author
from gridmend.bus.messages.field import Command, CommandResult, Injection, SnapshotRequest, Telemetry
from gridmend.grid.opendss.power_flow import PowerFlow
from gridmend_sim.field import Field
from gridmend_sim.scenario import Scenario
from tests.support import ROOT, feeder

VILLAGE = ROOT / "configs" / "case.toml"
BREAKER, SW1, SW2, TIE = "Line.north_breaker", "Line.north_sw1", "Line.north_sw2", "Line.tie"
STANDBY = "Generator.standby"


@cache
def power_flow(name=None):
    return PowerFlow.load(feeder(name) if name else VILLAGE)


def event(at_s, action, device, **more):
    return {"at_s": at_s, "action": action, "device": device, **more}


def failure(device, kind, **more):
    return {"device": device, "kind": kind, **more}


FAULT = event(10, "fault", "Line.n3_n4")


class Rig:
    """`status` and `measured` are what a listener has made of the telemetry so far."""

    def __init__(self, *events, case=None, session="field-1", saved=None, worker=None, **scenario):
        scenario = Scenario.model_validate({"events": events, **scenario})
        self.field = Field(power_flow(case), scenario, session, saved=saved, worker=worker)
        self.agent = Author("agent", "agent-1")
        self.heard, self.status, self.measured, self.loads = [], {}, {}, {}
        self.send()

    def send(self, *messages):
        return self._step(self.field.now_s, messages)

    def until(self, at_s):
        """Step whenever the field asks to, and return what it said."""
        said = []
        while self.field.wake_s < at_s:
            said += self._step(self.field.wake_s, ())
        return said + self._step(at_s, ())

    def order(self, action, device, author=None, **more):
        header = (author or self.agent).header(self.field.now_s)
        defaults = {"command_id": f"{header['session']}-{header['sequence']}", "expires_s": self.field.now_s + 5}
        return Command(**header, device=device, action=action, **defaults | more)

    def command(self, at_s, action, device, **more):
        """The results that come at once."""
        self.until(at_s)
        return of_kind(self.send(self.order(action, device, **more)), CommandResult)

    def ask(self, *devices):
        request = SnapshotRequest(**self.agent.header(self.field.now_s), request_id="asked", devices=devices)
        return self.send(request)

    def inject(self, action, device, injection_id=None):
        header = self.agent.header(self.field.now_s)
        return self.send(
            Injection(**header, injection_id=injection_id or str(header["sequence"]), action=action, device=device)
        )

    def having(self, point):
        return {name for name, points in self.status.items() if points.get(point)}

    @property
    def log(self):
        return [(step.at_s, step.action, step.device) for step in self.field.executed]

    def _step(self, now_s, inbox):
        said = self.field.step(now_s, inbox)
        self.heard += said
        for message in of_kind(said, Telemetry):
            for known, news in ((self.status, message.status), (self.measured, message.measurements)):
                for name, points in news.items():
                    known[name] = known.get(name, {}) | points.model_dump(exclude_none=True)
            if message.loads:
                self.loads |= zip(message.loads.names, message.loads.kw, strict=True)
        return said


def of_kind(messages, kind):
    return [message for message in messages if isinstance(message, kind)]


def outcomes(results):
    return [result.refusal or result.outcome for result in results]
