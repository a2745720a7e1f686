"""One seed, one storm: faults, and a random mix of everything else that can go wrong."""

from datetime import datetime
from random import Random
from typing import Any

from benchmarks.campaign.dice import FIRST_FAULT_S, WELL_BEHAVED, Dice
from benchmarks.campaign.draw_people import PEOPLE, draw_people
from benchmarks.campaign.draw_protection import draw_protection
from benchmarks.campaign.draw_scada import draw_gateway, draw_rtus
from benchmarks.campaign.gateway import EPOCH_S
from benchmarks.campaign.script import Request, Script, Upset
from benchmarks.campaign.world import Engines, Weather, World
from gridmend.control.settings import Settings
from gridmend.grid.topology import feeder_heads
from gridmend_sim.scenario import Scenario

REPAIR_S = 700.0
STORMS_PER_FAULT = 4  # they share their faults, and so the run with nothing failing
_BLOCKS = {
    "hot-line tag in the field": "tag",
    "inhibit in the field": "inhibit",
    "inhibit": "inhibit",
    "feeder off": "off",
    "feeder only helps": "help",
}
# In the full mix one trouble often hides another, by keeping the agent from acting. So some storms draw from fewer.
_GOOD_FIELD = dict.fromkeys(WELL_BEHAVED, 0.4) | dict.fromkeys(("voltages", "no reclosing point", "sectionalizer"), 1)
_GOOD_FIELD |= {"reclosing": 1.5, "temporary fault": 1, "questions are answered": 1}
_LACKS = ("no lockout point", "self-resetting flags", "flags that never reset", "back-feed", "kill", "two agents")
_RTUS = ("RTU's clock", "small event buffer", "RTU's link", "RTU reboots", "weak battery")
_MIXES = (  # each with its share of the storms
    (None, 60),
    (_GOOD_FIELD, 10),
    (_GOOD_FIELD | dict.fromkeys(PEOPLE, 2.5) | dict.fromkeys((*_LACKS, "undone in its absence"), 1), 20),
    (_GOOD_FIELD | dict.fromkeys((*_LACKS, *_RTUS, "undone step", "undone in its absence"), 1.5), 10),
)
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
        self._engines, dice = engines, Dice(engines.network, Random(seed // STORMS_PER_FAULT))
        _draw_more_faults(dice)
        self.faults, self.troubles = list(dice.events), dice.troubles
        dice.random, dice.tables = Random(f"storm {seed}"), _usual_tables(engines)
        self.script = _draw_script(dice, seed, self.faults)

    def build(self) -> World:
        return self.script.build(self._engines)


def _draw_script(dice: Dice, seed: int, faults: list[dict[str, Any]]) -> Script:
    random, script = dice.random, Script(seed, {})
    dice.chances = random.choices(*zip(*_MIXES, strict=True))[0]
    link = random.choices([None, "gateway", "RTUs"], [35, 35, 30])[0]
    dice.troubles += [link] * bool(link)
    draw_protection(dice)
    _draw_devices(dice)
    draw_people(dice, script)
    _draw_grid(dice)
    _draw_field(dice, has_point_map=bool(link))
    for fault in faults if dice.has("repair", 0.3) else ():
        dice.event(REPAIR_S + random.choice([0, 0, 12, 200]), "repair", fault["device"])
    _draw_blocks(dice, script)
    if dice.has("bad network", 0.3):
        script.weather = Weather(*(random.uniform(0, 0.15) for _ in range(3)), late_s=random.choice([0.3, 3, 15]))
    if link:
        script.habits = draw_gateway(dice) if link == "gateway" else draw_rtus(dice)
    _draw_agents(dice, script)
    _draw_operator(dice, script)
    script.scenario = {"seed": seed, "events": dice.events, "failures": dice.failures, **dice.tables}
    return script


def _draw_more_faults(dice: Dice) -> None:
    for trouble, chance, at_s, choices in (
        ("simultaneous fault", 0.12, FIRST_FAULT_S, dice.lines),
        ("second fault", 0.25, dice.soon() + 3, dice.lines),
        ("fault in the dead area", 0.15, FIRST_FAULT_S + 1, dice.near_lines),
        ("faulted switch", 0.04, dice.soon(), [name for name in dice.near if not name.endswith("_breaker")]),
    ):
        fresh = [name for name in choices if all(event["device"] != name for event in dice.events)]
        if fresh and dice.has(trouble, chance):
            dice.event(at_s, "fault", dice.random.choice(fresh))


def _draw_devices(dice: Dice) -> None:
    random = dice.random
    chances = {"stuck": 0.3, "silent": 0.15, "slow": 0.15, "local": 0.12, "offline": 0.08, "mute": 0.12}
    chances |= {"missed_flag": 0.06, "false_flag": 0.06, "bad_flag": 0.1, "no_flag": 0.08}
    for kind, chance in chances.items():
        if dice.has(kind, chance):
            for _ in range(random.randint(1, 2)):
                device = random.choice(dice.near if "flag" in kind or random.random() < 0.6 else dice.ties)
                from_s = round(dice.soon(), 1) if random.random() < 0.3 else 0
                delay_s = random.choice([4, 15, 18] if kind == "slow" else [15])
                dice.fail(device, kind, from_s=from_s, delay_s=delay_s)
                if kind == "mute" and not dice.network.switches[device].normally_closed and random.random() < 0.7:
                    _hide_a_closed_tie(dice, device, from_s)
    for unit in dice.network.generators:
        if dice.has("generator fails to start", 0.15):
            dice.fail(unit, "no_start")
        elif dice.has("generator trips", 0.15):
            dice.event(dice.soon() + 40, "trip", unit)


def _hide_a_closed_tie(dice: Dice, tie: str, from_s: float) -> None:
    dice.troubles.append("unseen switching")
    dice.event(max(from_s, FIRST_FAULT_S) + 0.5, "close", tie)


def _draw_grid(dice: Dice) -> None:
    random, network = dice.random, dice.network
    if dice.has("loss of supply", 0.07):
        source, at_s = random.choice(list(network.sources)), dice.soon()
        dice.event(at_s, "trip", source)
        if random.random() < 0.6:
            dice.event(at_s + random.uniform(20, 600), "repair", source)
    if dice.has("outage system", 0.15):
        dice.tables["outage_system"] = {"locate_s": random.choice([0, 8, 90])}
    if dice.has("load step", 0.08):
        dice.event(dice.soon() + 100, "load", "*", value=random.uniform(1.1, 1.4))


def _draw_field(dice: Dice, has_point_map: bool) -> None:
    random, telemetry = dice.random, dice.tables["telemetry"]
    if dice.has("wrong model", 0.15):
        dice.tables["loads"] = {"scale": random.uniform(0.8, 1.2), "error": 0.1}
        dice.tables["cold_load"] = {"peak": dice.network.case.cold_load.peak * random.uniform(1, 1.25)}
    if dice.has("noise", 0.1):
        telemetry["noise"] = 0.01
    if not has_point_map and dice.has("minimal telemetry", 0.12):
        telemetry["points"] = "minimal"
    if dice.has("delay and travel", 0.15):
        telemetry["delay_s"] = random.choice([0.2, 1.0])
        dice.tables["devices"] = {"travel_s": random.choice([0.5, 2.0]), "start_s": 8}


def _draw_blocks(dice: Dice, script: Script) -> None:
    """Those of the field become events, and the operators' become requests."""
    random, requests = dice.random, script.requests
    if random.random() > 0.2 or dice.chances:
        return
    dice.troubles.append(kind := random.choice(list(_BLOCKS)))
    head, at_s = random.choice(feeder_heads(dice.network)), random.choice([20, random.uniform(35, 80)])
    lifted_s = at_s + random.uniform(20, 300) if random.random() < 0.4 else None
    if kind.endswith("in the field"):
        device = random.choice(dice.near) if _BLOCKS[kind] == "tag" else head
        dice.event(at_s, _BLOCKS[kind], device)
        if lifted_s:
            dice.event(lifted_s, f"un{_BLOCKS[kind]}", device)
    elif kind == "inhibit":
        feeder = {"feeder": random.choice([head, head, None])}
        requests += [Request(at_s, "Inhibit", feeder), *[Request(lifted_s, "Uninhibit", feeder)] * bool(lifted_s)]
    else:
        requests.append(Request(at_s, "SetFeederMode", {"feeder": head, "mode": _BLOCKS[kind]}))


def _draw_agents(dice: Dice, script: Script) -> None:
    random = dice.random
    mode = "advisory" if dice.has("advisory", 0.15) else "shadow" if dice.has("shadow", 0.02) else "auto"
    is_pair = dice.has("two agents", 0.15)
    script.settings = {"mode": mode, "lease_s": 15 * is_pair, "heartbeat_s": 5 if is_pair else 60}
    script.skews_s = [random.uniform(-1e4, 1e4) if dice.has("clock skew", 0.25) else 0.0 for _ in range(1 + is_pair)]
    script.plan_s = random.choice([0, 0, 1.5, 12])
    script.has_faulty_planner = dice.has("faulty planner", 0.25)
    script.victim = random.choice(range(1 + is_pair))
    if dice.has("kill", 0.25):
        script.restart_s = random.choice([1, 8, 60, *[None] * is_pair])
        for _ in range(random.randint(1, 3)):
            script.upsets.append(Upset(dice.soon(), random.choice(["kill now", "kill before", "kill after"])))
    if dice.has("journal fails", 0.06):
        at_s = dice.soon()
        script.upsets += [Upset(at_s, "journal fails"), Upset(at_s + random.uniform(1, 40), "journal works")]
    if dice.has("broker restart", 0.12):
        down_s = random.choice([1, 10, 45])
        script.upsets.append(Upset(dice.soon(), "broker", down_s))
    if dice.has("simulator restart", 0.08):
        script.upsets.append(Upset(dice.soon(), "simulator"))


def _draw_operator(dice: Dice, script: Script) -> None:
    random, requests = dice.random, script.requests
    for tag, choices in (("hot_line", dice.near_lines), ("do_not_operate", dice.near + dice.ties)):
        if dice.has(tag, 0.2):
            device, at_s = random.choice(choices), random.choice([25.0, dice.soon()])
            requests.append(Request(at_s, "Tag", {"device": device, "tag": tag}))
            if dice.has("second crew", 0.3):
                requests.append(Request(at_s + 1, "Tag", {"device": device, "tag": tag, "operator": "kim"}))
            if random.random() < 0.3:
                requests.append(Request(at_s + random.uniform(20, 300), "Untag", {"device": device}))
    if dice.has("stop", 0.1):
        requests.append(Request(at_s := dice.soon(), "Stop"))
        requests.append(Request(at_s + random.uniform(2, 90), "SetMode", {"mode": script.settings["mode"]}))
