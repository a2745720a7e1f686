"""What a run of the simulator needs on either bus: its pace, its end, its saved state and its files."""

import json
import logging
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

from gridmend.bus.clock import Pacer, next_instant
from gridmend.bus.messages.base import Message
from gridmend.bus.messages.field import SnapshotRequest
from gridmend.bus.mqtt.client import new_session
from gridmend.bus.transport import Transport, Turn
from gridmend.errors import InputError
from gridmend.files import read_text
from gridmend.grid.forecast.forecast import Forecast
from gridmend.grid.opendss.power_flow import PowerFlow
from gridmend.runtime.launch import SimulatorLaunch
from gridmend.runtime.lifetime import RunError
from gridmend.runtime.metrics import Gauge
from gridmend_sim.field import Field
from gridmend_sim.scenario import Scenario, read_scenario

HEAD_START_S = 0.003
MOST_SNAPSHOTS = 8
PATIENCE_S = 7200.0  # simulated time, beyond the longest wait of a plan, for the agent to finish

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

log = logging.getLogger(__name__)


class SolverThread(ThreadPoolExecutor):
    """In real time, power flows run here so that no scan waits for one.

    Each begins just after the step that asked for it has sent its messages, since it would slow them on their way.
    """

    def __init__(self) -> None:
        super().__init__(max_workers=1, thread_name_prefix="power-flow")
        self.on_solved: Callable[[], None] = lambda: None
        self.answering = threading.Lock()

    def submit(
        self, fn: Callable[Arguments, Result], /, *args: Arguments.args, **kwargs: Arguments.kwargs
    ) -> Future[Result]:
        def solve() -> Result:
            with self.answering:
                pass
            time.sleep(HEAD_START_S)
            return fn(*args, **kwargs)

        future = super().submit(solve)
        future.add_done_callback(lambda _: self.on_solved())
        return future


class Run:
    def __init__(self, launch: SimulatorLaunch) -> None:
        power_flow = PowerFlow.load(launch.case)
        scenario = read_scenario(launch.scenario, power_flow.network) if launch.scenario else Scenario()
        if launch.at is not None:
            Forecast.of(power_flow.network, launch.at, "--at")
            scenario = scenario.model_copy(update={"at": launch.at})
        self.launch, self.solver = launch, SolverThread()
        worker = self.solver if launch.speed else None
        self.field = Field(power_flow, scenario, new_session(), launch.scan_s, _recall(launch.state), worker)
        self.pacer: Pacer | None = None
        self._saved_revision = self._active_revision = self.field.revision
        self._steps = len(self.field.log)
        self._start_s = self._moved_s = self.field.now_s
        self._quiet_s: float | None = None
        self._started = time.monotonic()

    def start(self) -> None:
        """The agent is there, or is not waited for: time begins to pass."""
        self._started = time.monotonic()
        if self.launch.speed:
            self.pacer = Pacer(self.launch.speed, self.field.scan_s, self.field.now_s)
        log.info("running", extra={"at_s": self.field.now_s, "speed": self.launch.speed})

    @property
    def wake_s(self) -> float:
        until_s = self.launch.until_s
        return next_instant(self.field.wake_s if until_s is None else min(self.field.wake_s, until_s))

    def take_turn(self, turn: Turn, transport: Transport) -> None:
        """The state is on disk before anyone hears of it, so a restart never takes a move back."""
        field, now_s = self.field, turn.now_s
        began_s = self.pacer.now_s if self.pacer else now_s
        with self.solver.answering:
            outbox = field.step(now_s, _with_few_snapshots(turn.messages))
            if self.launch.state and field.revision != self._saved_revision:
                self._save(self.launch.state)
            transport.send(outbox)
        if self.pacer:
            self.pacer.record(now_s, began_s)
        for entry in field.log[self._steps :]:
            log.info(str(entry.step), extra=entry.step.to_dict())
            self._steps, self._moved_s, self._quiet_s = self._steps + 1, now_s, None
        if not field.idle or field.revision != self._active_revision:
            self._active_revision, self._quiet_s = field.revision, None
        if field.idle and self._quiet_s is None:
            self._quiet_s = now_s

    def is_over(self, agent_idle_s: float | None) -> bool:
        """`agent_idle_s` is the time up to which the agent had heard the field when it said that it was idle."""
        now_s, launch = self.field.now_s, self.launch
        if launch.until_s is not None:
            return now_s >= launch.until_s
        if not launch.ends_when_idle or self._quiet_s is None:
            return False
        if agent_idle_s is not None and agent_idle_s >= self._quiet_s:
            return now_s >= self._moved_s + launch.linger_s
        if now_s > self._quiet_s + self.field.network.case.planning.horizon_s + PATIENCE_S:
            raise RunError(f"The agent has not finished, though nothing has happened since {self._quiet_s:g} s.")
        return False

    def finish(self) -> None:
        self.solver.shutdown()
        field = self.field
        field.step(field.now_s)  # takes in the last power flow
        wall_s = time.monotonic() - self._started
        timing: dict[str, Any] = {"wall_s": round(wall_s, 3), "speed": round((field.now_s - self._start_s) / wall_s, 3)}
        if self.pacer:
            timing["pacing"] = self.pacer.summary()
        files = field.outputs()
        files["summary.json"] |= timing
        log.info("finished", extra={key: value for key, value in files["summary.json"].items() if key != "version"})
        if self.launch.state:
            self._save(self.launch.state)
        if out := self.launch.out:
            for name, content in files.items():
                _write(out / name, content, indent=None if name == "measured.json" else 1)

    def readings(self) -> Iterator[Gauge]:
        latest = self.field.latest
        yield Gauge("sim_time_seconds", "Simulated time", self.field.now_s)
        yield Gauge("sim_steps_total", "Events and commands carried out", self._steps)
        yield Gauge("sim_served_kw", "The normal kW of all served load", latest.served_kw)
        yield Gauge("sim_v_min_pu", "The lowest voltage", latest.v_min_pu)
        if pacer := self.pacer:
            jitters = {f"{share:g}": pacer.jitter_ms(share) / 1e3 for share in (0.5, 0.99, 1.0)}
            yield Gauge("sim_scans_total", "Scans that were due", pacer.scans)
            yield Gauge("sim_overruns_total", "Scans that ended after the next was due", pacer.overruns)
            yield Gauge("sim_jitter_seconds", "How late scans start", jitters, "quantile")

    def _save(self, path: Path) -> None:
        _write(path, self.field.save())
        self._saved_revision = self.field.revision


def _with_few_snapshots(inbox: Sequence[Message]) -> list[Message]:
    """A request is small and its answer large, so a flood of them is thinned. Whoever is passed over asks again."""
    requests = [id(message) for message in inbox if isinstance(message, SnapshotRequest)]
    passed_over = set(requests[:-MOST_SNAPSHOTS])
    return [message for message in inbox if id(message) not in passed_over]


def _recall(path: Path | None) -> dict[str, Any] | None:
    if path is None or not path.exists():
        return None
    try:
        saved = json.loads(read_text(path, max_mb=256))
    except (json.JSONDecodeError, RecursionError):
        saved = None
    if not isinstance(saved, dict):
        raise InputError(f"{path}: not a state that the simulator saved.")
    return saved


def _write(path: Path, content: dict[str, Any], indent: int | None = None) -> None:
    """All or nothing, even if the process is killed."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        partial.write_text(json.dumps(content, indent=indent) + "\n", encoding="utf-8")
        partial.replace(path)
    except OSError as error:
        raise RunError(f"{path}: cannot write: {error.strerror}.") from None
