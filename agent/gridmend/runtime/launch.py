"""What the command line tells the agent's and the simulator's processes."""

import sys
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ConfigDict


class Joining(BaseModel):
    """Which bus to join, and where to serve metrics. It holds no secret, since it travels on a command line."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    bus: Literal["mqtt", "helics", "dnp3", "modbus"] = "mqtt"
    area: str = "default"
    broker: str | None = None  # under HELICS, an MQTT broker on which operators watch and act
    is_broker_named: bool = True  # or else `broker` is the default
    helics_config: Path | None = None
    helics_broker: str | None = None
    join_s: float = 60.0
    timeout_s: float = 20.0
    metrics_host: str = "127.0.0.1"
    metrics_port: int | None = None


class SimulatorLaunch(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    case: Path
    scenario: Path | None = None
    at: str | None = None  # the time of day at 0 s, in place of the scenario's
    joining: Joining | None = None  # without it, check the files, print a line, and read this from standard input
    out: Path | None = None
    state: Path | None = None
    speed: float | None = None
    scan_s: float | None = None
    until_s: float | None = None
    ends_when_idle: bool = True
    waits_for_agent: bool = False  # in real time too, before time begins
    linger_s: float = 0.0  # simulated time to run on once idle
    story_speed: float | None = None  # in lock step, no faster than this, so that a person can follow
    source_voltage_key: str | None = None
    listen: str = "127.0.0.1"  # as a DNP3 outstation or a Modbus server
    port: int = 0  # or any that is free

    @property
    def command(self) -> list[str]:
        """Nothing imports the simulator, so that the agent cannot learn what only the field knows."""
        return [sys.executable, "-m", "gridmend_sim", self.model_dump_json(exclude_defaults=True)]
