"""One seed, one storm: faults, and a random mix of everything else that can go wrong."""

from datetime import datetime
from random import Random
from typing import Any

from benchmarks.campaign.gateway import EPOCH_S
from benchmarks.campaign.habits import draw_habits
from benchmarks.campaign.script import Request, Script, Upset
from benchmarks.campaign.world import Engines, Weather, World
from gridmend.bus.messages.operator import Inhibit, SetFeederMode, Uninhibit
from gridmend.control.settings import Settings
from gridmend.grid.state import GridState
from gridmend.grid.topology import clearing_devices, feeder_heads, zone_feeders
from gridmend_sim.scenario import Scenario

FIRST_FAULT_S = 40.0
REPAIR_S = 700.0
STORMS_PER_FAULT = 4  # they share their faults, and so the run with nothing failing
_BLOCKS = {
    "hot-line tag in the field": "tag",
    "inhibit in the field": "inhibit",
    "inhibit": "inhibit",
    "feeder off": "off",
    "feeder only helps": "help",
}
_CALM = Settings(mode="auto", lease_s=0, heartbeat_s=60)


def calm_world(engines: Engines, faults: list[dict[str, Any]]) -> World:
    """The same faults, with nothing failing."""
    world = World(engines, Scenario.model_validate({"events": faults, **_usual_tables(engines)}))
    world.add_agent(_CALM)
    return world


def _usual_tables(engines: Engines) -> dict[str, Any]:
    """The time of day is that on the clock of an agent behind a gateway."""
    zone = engines.network.case.forecast.zone
    return {"telemetry": {"scan_s": 20}, "at": zone and f"{datetime.fromtimestamp(EPOCH_S, zone):%H:%M:%S}"}


class Storm:
    def __init__(self, engines: Engines, seed: int) -> None:
        self._engines, self._network, self._random, self.seed = (
            engines,
            engines.network,
            Random(seed // STORMS_PER_FAULT),
            seed,
        )
        self.troubles: list[str] = []
        self._events: list[dict[str, Any]] = []
        self._failures: list[dict[str, Any]] = []
        self._tables = _usual_tables(engines)
        self._draw_faults()
        self.faults, self._random = list(self._events), Random(f"storm {seed}")
        self.script = self._draw_script()

    def build(self) -> World:
        return self.script.build(self._engines)

    def _draw_script(self) -> Script:
        if has_gateway := self.seed % 2 == 1:
            self.troubles.append("gateway")
        self._draw_devices()
        self._draw_grid()
        self._draw_field()
        if self._has("repair", 0.3):
            for fault in self.faults:
                self._event(REPAIR_S + self._random.choice([0, 0, 12, 200]), "repair", fault["device"])
        requests = self._draw_blocks()
        script = Script(
            self.seed, {"seed": self.seed, "events": self._events, "failures": self._failures, **self._tables}
        )
        random = self._random
        weather = Weather(*(random.uniform(0, 0.15) for _ in range(3)), late_s=random.choice([0.3, 3, 15]))
        script.weather = weather if self._has("bad network", 0.3) else None
        if has_gateway:
            lines = [self.faults[0]["device"], *self._near_lines[:1]]
            script.habits = draw_habits(random, self._has, self._near, lines, FIRST_FAULT_S, self._soon)
        self._draw_agents(script)
        self._draw_operator(script)
        script.requests += [Request(at_s, kind.__name__, fields) for at_s, kind, fields in requests]
        return script

    def _has(self, trouble: str, chance: float) -> bool:
        if drawn := self._random.random() < chance:
            self.troubles.append(trouble)
        return drawn

    def _event(self, at_s: float, action: str, device: str, **more: Any) -> None:
        self._events.append({"at_s": round(at_s, 1), "action": action, "device": device, **more})

    def _soon(self) -> float:
        """A moment at which the agent is likely to be busy."""
        return FIRST_FAULT_S + self._random.uniform(-3, self._random.choice([15, 40, 120]))

    def _draw_faults(self) -> None:
        network, random = self._network, self._random
        supply = GridState.normal(network).supply
        feeder = zone_feeders(network, supply, feeder_heads(network))
        lines = [
            section.branches[0]
            for number, section in enumerate(network.sections)
            if section.branches and section.branches[0].startswith("Line.")
            if (devices := clearing_devices(network, supply, [number])) and network.sources.keys().isdisjoint(devices)
        ]
        # Most sections are laterals, where a fault leaves nothing to restore.
        through = [
            name for name in lines if any(len(network.sections[s].switches) > 1 for s in network.sections_of(name))
        ]
        first = random.choice(through if through and random.random() < 0.9 else lines)
        self._event(FIRST_FAULT_S, "fault", first)

        def feeders_of(branch: str) -> set[str | None]:
            return {feeder.get(network.sections[section].zones[0]) for section in network.sections_of(branch)}

        # Trouble matters most on the faulted feeder and its ties.
        self._near = [name for name in network.switches if feeders_of(name) & feeders_of(first)]
        self._near_lines = [name for name in lines if feeders_of(name) == feeders_of(first)]
        self._ties = [name for name in self._near if not network.switches[name].normally_closed] or self._near
        for trouble, chance, at_s, choices in (
            ("simultaneous fault", 0.12, FIRST_FAULT_S, lines),
            ("second fault", 0.25, self._soon() + 3, lines),
            ("fault in the dead area", 0.15, FIRST_FAULT_S + 1, self._near_lines),
            ("faulted switch", 0.04, self._soon(), [name for name in self._near if not name.endswith("_breaker")]),
        ):
            fresh = [name for name in choices if all(event["device"] != name for event in self._events)]
            if fresh and self._has(trouble, chance):
                self._event(at_s, "fault", random.choice(fresh))

    def _draw_devices(self) -> None:
        random = self._random
        chances = {"stuck": 0.3, "silent": 0.15, "slow": 0.15, "local": 0.12, "offline": 0.08, "mute": 0.12}
        chances |= {"missed_flag": 0.06, "false_flag": 0.06, "bad_flag": 0.1, "no_flag": 0.08}
        for kind, chance in chances.items():
            if self._has(kind, chance):
                for _ in range(random.randint(1, 2)):
                    device = random.choice(self._near if "flag" in kind or random.random() < 0.6 else self._ties)
                    from_s = round(self._soon(), 1) if random.random() < 0.3 else 0
                    delay_s = random.choice([4, 15, 18] if kind == "slow" else [15])
                    self._failures.append({"device": device, "kind": kind, "from_s": from_s, "delay_s": delay_s})
                    if kind == "mute" and not self._network.switches[device].normally_closed and random.random() < 0.7:
                        self._hide_a_closed_tie(device, from_s)
        for unit in self._network.generators:
            if self._has("generator fails to start", 0.15):
                self._failures.append({"device": unit, "kind": "no_start"})
            elif self._has("generator trips", 0.15):
                self._event(self._soon() + 40, "trip", unit)

    def _hide_a_closed_tie(self, tie: str, from_s: float) -> None:
        self.troubles.append("unseen switching")
        self._event(max(from_s, FIRST_FAULT_S) + 0.5, "close", tie)

    def _draw_grid(self) -> None:
        random, network = self._random, self._network
        if self._has("operator's switching", 0.15):
            self._event(self._soon() - random.choice([0, 20]), "open", random.choice(self._near))
        if self._has("loss of supply", 0.07):
            source, at_s = random.choice(list(network.sources)), self._soon()
            self._event(at_s, "trip", source)
            if random.random() < 0.6:
                self._event(at_s + random.uniform(20, 600), "repair", source)
        if self._has("reclosing", 0.25):
            self._tables["protection"] = {"reclose_s": [2, 5]}
            spare = [name for name in self._near_lines if all(fault["device"] != name for fault in self.faults)]
            if spare:
                self._event(self._soon() - 10, "fault", random.choice(spare), temporary=True)
        if self._has("outage system", 0.15):
            self._tables["outage_system"] = {"locate_s": random.choice([0, 8, 90])}
        if self._has("load step", 0.08):
            self._event(self._soon() + 100, "load", "*", value=random.uniform(1.1, 1.4))

    def _draw_field(self) -> None:
        random, telemetry = self._random, self._tables["telemetry"]
        if self._has("wrong model", 0.15):
            self._tables["loads"] = {"scale": random.uniform(0.8, 1.2), "error": 0.1}
            self._tables["cold_load"] = {"peak": self._network.case.cold_load.peak * random.uniform(1, 1.25)}
        if self._has("noise", 0.1):
            telemetry["noise"] = 0.01
        if "gateway" not in self.troubles and self._has("minimal telemetry", 0.12):
            telemetry["points"] = "minimal"
        if self._has("delay and travel", 0.15):
            telemetry["delay_s"] = random.choice([0.2, 1.0])
            self._tables["devices"] = {"travel_s": random.choice([0.5, 2.0]), "start_s": 8}

    def _draw_blocks(self) -> list[tuple[float, Any, dict[str, Any]]]:
        """Those of the field become events, and the operators' are returned. They have dice of their own."""
        random, requests = Random(f"blocks {self.seed}"), []
        if random.random() > 0.2:
            return requests
        self.troubles.append(kind := random.choice(list(_BLOCKS)))
        head, at_s = random.choice(feeder_heads(self._network)), random.choice([20, random.uniform(35, 80)])
        lifted_s = at_s + random.uniform(20, 300) if random.random() < 0.4 else None
        if kind.endswith("in the field"):
            device = random.choice(self._near) if _BLOCKS[kind] == "tag" else head
            self._event(at_s, _BLOCKS[kind], device)
            if lifted_s:
                self._event(lifted_s, f"un{_BLOCKS[kind]}", device)
        elif kind == "inhibit":
            feeder = {"feeder": random.choice([head, head, None])}
            requests += [(at_s, Inhibit, feeder), *[(lifted_s, Uninhibit, feeder)] * bool(lifted_s)]
        else:
            requests.append((at_s, SetFeederMode, {"feeder": head, "mode": _BLOCKS[kind]}))
        return requests

    def _draw_agents(self, script: Script) -> None:
        random = self._random
        mode = "advisory" if self._has("advisory", 0.15) else "shadow" if self._has("shadow", 0.02) else "auto"
        is_pair = self._has("two agents", 0.15)
        script.settings = {"mode": mode, "lease_s": 15 * is_pair, "heartbeat_s": 5 if is_pair else 60}
        script.skews_s = [
            random.uniform(-1e4, 1e4) if self._has("clock skew", 0.25) else 0.0 for _ in range(1 + is_pair)
        ]
        script.plan_s = random.choice([0, 0, 1.5, 12])
        script.has_faulty_planner = self._has("faulty planner", 0.25)
        script.victim = random.choice(range(1 + is_pair))
        if self._has("kill", 0.25):
            script.restart_s = random.choice([1, 8, 60, *[None] * is_pair])
            for _ in range(random.randint(1, 3)):
                script.upsets.append(Upset(self._soon(), random.choice(["kill now", "kill before", "kill after"])))
        if self._has("journal fails", 0.06):
            at_s = self._soon()
            script.upsets += [Upset(at_s, "journal fails"), Upset(at_s + random.uniform(1, 40), "journal works")]
        if self._has("broker restart", 0.12):
            down_s = random.choice([1, 10, 45])
            script.upsets.append(Upset(self._soon(), "broker", down_s))
        if self._has("simulator restart", 0.08):
            script.upsets.append(Upset(self._soon(), "simulator"))

    def _draw_operator(self, script: Script) -> None:
        random, requests = self._random, script.requests
        for tag, choices in (("hot_line", self._near_lines), ("do_not_operate", self._near + self._ties)):
            if self._has(tag, 0.2):
                device, at_s = random.choice(choices), random.choice([25.0, self._soon()])
                requests.append(Request(at_s, "Tag", {"device": device, "tag": tag}))
                if self._has("second crew", 0.3):
                    requests.append(Request(at_s + 1, "Tag", {"device": device, "tag": tag, "operator": "kim"}))
                if random.random() < 0.3:
                    requests.append(Request(at_s + random.uniform(20, 300), "Untag", {"device": device}))
        if self._has("stop", 0.1):
            requests.append(Request(at_s := self._soon(), "Stop"))
            requests.append(Request(at_s + random.uniform(2, 90), "SetMode", {"mode": script.settings["mode"]}))
