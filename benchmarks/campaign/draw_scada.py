"""Drawing the habits of a storm's gateway, or of its RTUs."""

from dataclasses import replace

from benchmarks.campaign.dice import FIRST_FAULT_S, Dice
from benchmarks.campaign.gateway import FLAG, VOLTAGES, Habits, Key, Reboot, RtuHabits


def draw_gateway(dice: Dice) -> Habits:
    random, has, soon = dice.random, dice.has, dice.soon
    habits = Habits(
        form=random.choice(["plain", "plain", "json", "iso", "kepware"]),
        stamps=random.choice(["read", "change"]),
        reporting="cyclic" if has("cyclic gateway", 0.06) else "by exception" if has("no refresh", 0.08) else "polled",
    )
    habits.retains = habits.reporting == "by exception" or has("retained points", 0.2)
    _draw_points(dice, habits)
    if has("late points", 0.25):
        late = _some(dice, FLAG, FLAG, "closed", "lockout")
        habits.late_s |= {key: random.choice([0.5, 1.5, 4, 9, 25]) for key in late}
    if has("lost points", 0.2):
        habits.lost, habits.loss = set(_some(dice, FLAG, "closed", "lockout")), random.choice([0, 0.02, 0.05])
    if has("repeated points", 0.2):
        habits.repeat = random.uniform(0.05, 0.3)
    if has("reordered points", 0.2):
        habits.reorder = random.uniform(0.05, 0.3)
    for trouble, points in (("silent", habits.silent), ("frozen", habits.frozen), ("bad-quality", habits.bad)):
        if has(f"{trouble} points", 0.1):
            keys = _some(dice, FLAG, FLAG, FLAG, "lockout")
            points |= {key: random.choice([12, FIRST_FAULT_S - 1, soon()]) for key in keys}
    if has("old repair", 0.2):
        habits.old_repair = random.choice([dice.first, *dice.near_lines[:1]])
    if habits.is_stamped and has("replayed points", 0.25):
        habits.replays_s = [random.choice([FIRST_FAULT_S - 15, soon()])]
    if habits.is_stamped and has("gateway's clock", 0.2):
        habits.skew_s = random.choice([-3600, -20, 20, 3600])
    if has("gateway restart", 0.12):
        habits.restarts = [(soon(), random.choice([1, 10, 45]))]
    return habits


def draw_rtus(dice: Dice) -> Habits:
    random, has, soon = dice.random, dice.has, dice.soon
    dnp3, modbus = RtuHabits("dnp3", 0.05), RtuHabits("modbus", random.choice([0.5, 1, 2]), blank="zero")
    kinds = random.choice([[dnp3], [dnp3], [modbus], [dnp3, modbus]])
    dice.troubles += ["Modbus"] * (modbus in kinds)
    habits = Habits(usual_rtu=kinds[0])
    for name in dice.near:
        kind = random.choice(kinds)
        lag_s = kind.lag_s if kind is modbus else random.choice([0.02, 0.05, 0.2, 0.8])
        habits.rtus[name] = replace(kind, lag_s=lag_s, clock_steps=[], outages=[], reboots=[])
    _draw_points(dice, habits)

    def some() -> list[RtuHabits]:
        return [habits.rtus[name] for name in random.sample(dice.near, random.randint(1, min(3, len(dice.near))))]

    def reboot(at_s: float, rtu: RtuHabits) -> Reboot:
        rtu.blank = random.choice(["zero", "zero", "bad"] if rtu.protocol == "modbus" else ["zero", "bad", "bad"])
        return Reboot(at_s, random.choice([0, 1, 5, 20]), random.choice([0, 3, 30, 90]))

    for rtu in some() if has("RTU's clock", 0.35) else ():
        rtu.clock_s = random.choice([-18000, -90, -3, 3, 90, 3600])
        rtu.clock_steps += [(soon(), random.choice([-rtu.clock_s, 60, -60]))] * (random.random() < 0.4)
    for rtu in (habits.rtus.values() if random.random() < 0.3 else some()) if has("small event buffer", 0.25) else ():
        rtu.buffer = random.choice([1, 2, 4, 8])
    for rtu in some() if has("RTU's link", 0.3) else ():
        rtu.outages.append((random.choice([FIRST_FAULT_S - 5, soon()]), random.choice([1, 8, 30, 150])))
    for rtu in some()[:1] if has("RTU reboots", 0.12) else ():
        rtu.reboots.append(reboot(soon(), rtu))
    for rtu in some() if has("weak battery", 0.25) else ():
        rtu.weak_battery = reboot(random.choice([0, 0, 1, 8]), rtu)
    if has("bad-quality points", 0.1):
        habits.bad |= {key: random.choice([12, soon()]) for key in _some(dice, FLAG, FLAG, "lockout")}
    return habits


def _draw_points(dice: Dice, habits: Habits) -> None:
    """Which points the map has, and how the flags reset."""
    random, has, network = dice.random, dice.has, dice.network
    habits.unmapped = {(one["device"], "lockout") for one in dice.failures if one["kind"] == "no_lockout"}
    if "reclosing" in dice.troubles and "no reclosing point" not in dice.troubles:
        habits.more |= {(name, "reclosing") for name in dice.near if network.switches[name].protective}
    if "flags with a direction" in dice.troubles:
        habits.more |= {(name, "fault_reverse") for name in dice.near}
    if has("voltages", 0.4):
        _draw_voltages(dice, habits)
    if has("unmapped points", 0.08):
        habits.unmapped |= set(_some(dice, FLAG, FLAG, "lockout"))
        habits.unmapped |= {(name, "fault_reverse") for name, quantity in habits.unmapped if quantity == FLAG}
    habits.latching = has("flags that never reset", 0.12)
    if has("flags latched from before", 0.15):
        times_s = [0.001, FIRST_FAULT_S - 20, FIRST_FAULT_S - 5]
        habits.latched = {device: random.choice(times_s) for device, _ in _some(dice, FLAG)}
    if has("self-resetting flags", 0.2):
        chosen = dice.near if random.random() < 0.5 else [device for device, _ in _some(dice, FLAG)]
        habits.reset_s = dict.fromkeys(chosen, random.choice([0.1, 1, 5, 30]))


def _draw_voltages(dice: Dice, habits: Habits) -> None:
    random, share = dice.random, dice.random.choice([0.3, 1.0])
    keys = [(name, side) for name in dice.near for side in VOLTAGES if random.random() < share]
    habits.more |= set(keys)

    def some() -> list[Key]:
        return random.sample(keys, min(len(keys), random.randint(1, 3)))

    if dice.has("late voltages", 0.2):
        habits.late_s |= {key: random.choice([1.5, 4, 9, 25]) for key in some()}
    for trouble, points in (("frozen", habits.frozen), ("bad-quality", habits.bad)):
        if dice.has(f"{trouble} voltages", 0.15):
            points |= {key: random.choice([12, dice.soon()]) for key in some()}


def _some(dice: Dice, *quantities: str) -> list[Key]:
    random = dice.random
    return [(random.choice(dice.near), random.choice(quantities)) for _ in range(random.randint(1, 3))]
