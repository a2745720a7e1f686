"""A field that differs from the model: `python -m benchmarks.model_error [--only village] [--margins 0 0.25]`.

True load is 20% over the model, and cold load peaks at 2.5 where the case expects 2. Switching begins half an hour
after the fault, so that the peak is full, and each run lasts until half an hour after its last command. "Blind"
carries out the plan that the model gives, at its times. The agent runs in closed loop, with each margin in turn.
"""

import argparse
from dataclasses import dataclass
from pathlib import Path

from benchmarks.public_feeders import FEEDERS
from benchmarks.simulation import carry_out
from gridmend import demo
from gridmend.bus.messages.base import Author, Message
from gridmend.bus.messages.operator import Seen, SetMode
from gridmend.control.controller import Controller
from gridmend.control.settings import Settings
from gridmend.grid.case import read_case
from gridmend.grid.opendss.power_flow import PowerFlow
from gridmend.planning.planner import Planner
from gridmend_sim.field import Field
from gridmend_sim.scenario import Scenario

FAULT_S, OUTAGE_S, AFTERWARDS_S = 10.0, 1800.0, 1800.0
LOAD_SCALE, EXPECTED_PEAK, TRUE_PEAK = 1.2, 2.0, 2.5
DEADLINE_S = 3600.0  # never reached, so that a busy machine gives the same plans
CASES = {
    "village": (Path(__file__).resolve().parents[1] / "configs" / "case.toml", ("Line.n1_n2",)),
    "demo": (demo.CASE, ("Line.alder_6",)),
    "1069-bus": (FEEDERS / "four_feeder_1069" / "study_cold.toml", ("Line.d_241_159",)),
}


@dataclass(frozen=True)
class Result:
    restored_kw: float
    seconds: float  # for which any limit was exceeded
    loading: float  # the most, as a share of the rating
    voltage_pu: float

    @classmethod
    def of(cls, field: Field) -> "Result":
        summary = field.summary()
        exceeded = {key: value for key, value in summary["limits_exceeded"].items() if key != "protection"}
        return cls(summary["restored_kw"], **exceeded)


class Trial:
    def __init__(self, path: Path, faults: tuple[str, ...], points: str = "all") -> None:
        case = read_case(path)
        cold_load = case.cold_load.model_copy(update={"peak": EXPECTED_PEAK})
        planning = case.planning.model_copy(update={"deadline_s": DEADLINE_S})
        self._truth = PowerFlow.load(case.model_copy(update={"cold_load": cold_load, "planning": planning}))
        self._model, self._planner = PowerFlow(self._truth.network), Planner(PowerFlow(self._truth.network))
        self._faults, self._points = faults, points

    def blind(self) -> Result:
        field = self._field(fault_s=0)
        plan = self._planner.plan_faults(self._faults, OUTAGE_S)
        carry_out(field, plan.steps, plan.steps[-1].at_s + AFTERWARDS_S)
        return Result.of(field)

    def closed_loop(self, margin: float) -> Result:
        field = self._field(FAULT_S)
        agent = Controller(self._model, Settings(mode="shadow", lease_s=0, margin=margin), session="agent")
        go_s, now_s = FAULT_S + OUTAGE_S, 0.0
        while now_s <= go_s or not agent.idle or now_s < field.log[-1].step.at_s + AFTERWARDS_S:
            self._exchange(field, agent, now_s, [_go_ahead(agent, now_s)] if now_s == go_s else [])
            wakes = (field.wake_s, agent.wake_s, go_s)
            now_s = min(wake_s for wake_s in wakes if wake_s is not None and wake_s > now_s)
        return Result.of(field)

    def _exchange(self, field: Field, agent: Controller, now_s: float, heard: list[Message]) -> None:
        """Until neither has more to say at this instant."""
        heard += field.step(now_s)
        while heard or (agent.wake_s is not None and agent.wake_s <= now_s):
            heard = field.step(now_s, agent.step(now_s, heard))
            if job := agent.take_job():
                agent.finish(job.run(self._planner))

    def _field(self, fault_s: float) -> Field:
        scenario = {
            "events": [{"at_s": fault_s, "action": "fault", "device": name} for name in self._faults],
            "loads": {"scale": LOAD_SCALE},
            "cold_load": {"peak": TRUE_PEAK},
            "telemetry": {"points": self._points},
        }
        return Field(self._truth, Scenario.model_validate(scenario), "field")


def _go_ahead(agent: Controller, now_s: float) -> SetMode:
    header = Author("operator", "operator").header(now_s)
    return SetMode(**header, id="go", operator="benchmark", mode="auto", seen=Seen.of(agent.status))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--margins", nargs="+", type=float, default=[0, 0.25])
    parser.add_argument("--points", choices=("all", "minimal"), default="all", help="what the field telemeters")
    options = parser.parse_args()
    print(f"{'':22}{'restored kW':>12}{'exceeded s':>12}{'overload':>10}{'voltage pu':>12}")
    for name in options.only:
        trial = Trial(*CASES[name], options.points)
        for margin in (None, *options.margins):
            label, run = (
                ("blind", trial.blind()) if margin is None else (f"margin {margin:g}", trial.closed_loop(margin))
            )
            figures = f"{run.restored_kw:12.0f}{run.seconds:12.0f}{run.loading:10.1%}{run.voltage_pu:12.4f}"
            print(f"{name:9}{label:13}{figures}", flush=True)


if __name__ == "__main__":
    main()
