"""Drawing a storm's protection: reclosers, sectionalizers, the points that they lack, and back-feed."""

from benchmarks.campaign.dice import FIRST_FAULT_S, Dice

_DEAD_TIMES_S = ([0.3, 0.3, 0.5, 1, 2], [0.5, 2, 2, 5, 10, 20], [2, 5, 10, 15, 30, 45])  # first, second, and later


def draw_protection(dice: Dice) -> None:
    random = dice.random
    if dice.has("reclosing", 0.45):
        _draw_shots(dice)
        if dice.has("no reclosing point", 0.5):
            for name in dice.near:
                dice.fail(name, "no_reclosing")
    if dice.has("no lockout point", 0.12):
        for name in dice.near if random.random() < 0.5 else dice.protectors[-1:]:
            dice.fail(name, "no_lockout")
    if dice.has("flags with a direction", 0.2):
        dice.tables["telemetry"]["direction"] = True
    if dice.has("back-feed", 0.25 if "flags with a direction" in dice.troubles else 0.04):
        _draw_back_feed(dice)


def _draw_shots(dice: Dice) -> None:
    random, network = dice.random, dice.network
    count = random.choice([1, 2, 2, 3, 3, 3, 4])
    dead_times_s = [random.choice(_DEAD_TIMES_S[min(shot, 2)]) for shot in range(count)]
    fast = random.randint(0, count)
    shots_s = [0.1 if shot < fast else random.choice([0.6, 1.5, 3, 4]) for shot in range(count)]
    protection = dice.tables["protection"] = {"reclose_s": dead_times_s, "shot_s": shots_s}
    for dead_s, shot_s in zip(dead_times_s, shots_s, strict=True):
        dice.recloses_s.append(dice.trips_s[-1] + dead_s)
        dice.trips_s.append(dice.recloses_s[-1] + shot_s)
    with_relays = {relay.switch for relay in network.relays.values()}
    last = dice.protectors[-1]
    if len(dice.protectors) > 1 and last not in with_relays | network.both_ends and dice.has("sectionalizer", 0.4):
        protection["sectionalizers"] = {last: (interruptions := random.randint(1, count))}
        del dice.trips_s[interruptions:], dice.recloses_s[interruptions:]
    spare = [name for name in dice.near_lines if all(event["device"] != name for event in dice.events)]
    if spare and dice.has("temporary fault", 0.45):
        interruptions = random.randint(1, count)
        lasts_s = sum(dead_times_s[:interruptions]) + sum(shots_s[: interruptions - 1])
        at_s = random.choice([max(12.0, FIRST_FAULT_S - lasts_s - random.uniform(1, 15)), dice.soon() - 10])
        dice.event(at_s, "fault", random.choice(spare), temporary=True, interruptions=interruptions)
        dice.holds_s = at_s + lasts_s


def _draw_back_feed(dice: Dice) -> None:
    """Each switch between a generator and its substation sees that generator's current."""
    network, feeding = dice.network, dice.normal.feeding
    zones = [int(network.node_zone[unit.nodes[0]]) for unit in (*network.ders, *network.generators.values())]
    paths = [[name for name in feeding.get(zone, ()) if name in dice.near] for zone in zones]
    for name in dice.random.choice([path for path in paths if path] or [[]]):
        dice.fail(name, "back_feed")
