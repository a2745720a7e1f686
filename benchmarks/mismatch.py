"""A field heavier than its model: `python -m benchmarks.mismatch [--margins 0 0.25]`.

True load is 20% over the model, and cold load peaks at 2.5 where the case expects 2. The baseline is the plan for the
model as it stands, carried out blind. The simulator's own power flow says how long and how far a limit is exceeded.
"""

import argparse
from pathlib import Path
from typing import Any

from benchmarks.campaign.feeders import PUBLIC
from benchmarks.campaign.world import Engines, World
from gridmend.bus.messages.base import Author
from gridmend.bus.messages.field import Command
from gridmend.bus.messages.operator import SetMode
from gridmend.control.settings import Settings
from gridmend_sim.scenario import Scenario

FAULT_S = 10.0
AFTERMATH_S = 3600.0  # for cold load to decay after the last command


def field(engines: Engines, faults: list[str]) -> World:
    events = [{"at_s": FAULT_S, "action": "fault", "device": name} for name in faults]
    return World(
        engines, Scenario.model_validate({"events": events, "loads": {"scale": 1.2}, "cold_load": {"peak": 2.5}})
    )


def blind(engines: Engines, faults: list[str], outage_s: float) -> dict[str, Any]:
    world, author = field(engines, faults), Author("blind", "blind")
    for number, step in enumerate(engines.planner.plan_faults(faults, outage_s).commands):
        at_s, fields = FAULT_S + step.at_s, {"device": step.device, "action": step.action, "value": step.value}
        command = Command(**author.header(at_s), command_id=f"step{number}", expires_s=at_s + 1, **fields)
        world.at(at_s, lambda command=command: world.publish(command))
    return _outcome(world)


def closed_loop(engines: Engines, faults: list[str], outage_s: float, margin: float) -> dict[str, Any]:
    """The agent watches in shadow mode until the outage has lasted that long."""
    world = field(engines, faults)
    world.add_agent(Settings(mode="shadow", lease_s=0, heartbeat_s=60, margin=margin))
    world.at(FAULT_S + outage_s, lambda: world.ask(SetMode, mode="auto"))
    return _outcome(world)


def _outcome(world: World) -> dict[str, Any]:
    if not (world.run() and world.run(until_s=world.now_s + AFTERMATH_S) and world.run()):
        raise RuntimeError("the run does not end")
    summary = world.field.summary()
    return summary["limits_exceeded"] | {
        "restored_kw": summary["restored_kw"],
        "commands": summary["commands"].get("done", 0),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--case", type=Path, default=PUBLIC / "four_feeder_1069/study_cold.toml")
    parser.add_argument("--fault", nargs="+", default=["Line.d_241_159"])
    parser.add_argument("--outage-s", type=float, default=1800.0)
    parser.add_argument("--margins", nargs="+", type=float, default=[0.0, 0.25])
    options = parser.parse_args()
    run = (Engines(options.case), options.fault, options.outage_s)
    print(f"{'':22}{'over a limit, s':>16}{'loading':>9}{'voltage, pu':>13}{'restored kW':>13}{'commands':>10}")
    for margin in (None, *options.margins):
        name = "first plan, blind" if margin is None else f"agent, margin {margin:g}"
        got = blind(*run) if margin is None else closed_loop(*run, margin)
        excess = f"{got['seconds']:16.0f}{got['loading']:+9.1%}{got['voltage_pu']:13.4f}"
        print(f"{name:22}{excess}{got['restored_kw']:13.0f}{got['commands']:10}", flush=True)


if __name__ == "__main__":
    main()
