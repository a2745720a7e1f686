"""Drawing a gateway's habits at random, for one storm."""

from collections.abc import Callable, Sequence
from random import Random

from benchmarks.campaign.gateway import FLAG, Habits, Key


def draw_habits(
    random: Random,
    has: Callable[[str, float], bool],
    switches: Sequence[str],
    lines: Sequence[str],
    fault_s: float,
    soon: Callable[[], float],
) -> Habits:
    """`switches` and `lines` are those near the first fault. `has` draws a trouble by its chance, and notes it."""
    habits = Habits(
        form=random.choice(["plain", "plain", "json", "iso", "kepware"]),
        stamps=random.choice(["read", "change"]),
        reporting="cyclic" if has("cyclic gateway", 0.06) else "by exception" if has("no refresh", 0.08) else "polled",
    )
    habits.retains = habits.reporting == "by exception" or has("retained points", 0.2)

    def some(*quantities: str) -> list[Key]:
        return [(random.choice(switches), random.choice(quantities)) for _ in range(random.randint(1, 3))]

    if has("late points", 0.25):
        habits.late_s = {key: random.choice([0.5, 1.5, 4, 9, 25]) for key in some(FLAG, FLAG, "closed", "lockout")}
    if has("lost points", 0.2):
        habits.lost, habits.loss = set(some(FLAG, "closed", "lockout")), random.choice([0, 0.02, 0.05])
    if has("repeated points", 0.2):
        habits.repeat = random.uniform(0.05, 0.3)
    if has("reordered points", 0.2):
        habits.reorder = random.uniform(0.05, 0.3)
    for trouble, points in (("silent", habits.silent), ("frozen", habits.frozen), ("bad-quality", habits.bad)):
        if has(f"{trouble} points", 0.1):
            points |= {key: random.choice([12, fault_s - 1, soon()]) for key in some(FLAG, FLAG, FLAG, "lockout")}
    if has("unmapped points", 0.08):
        habits.unmapped = set(some(FLAG, FLAG, "lockout"))
    habits.latching = has("flags that never reset", 0.12)
    if has("flags latched from before", 0.15):
        habits.latched = {device: random.choice([0.001, fault_s - 20, fault_s - 5]) for device, _ in some(FLAG)}
    if has("self-resetting flags", 0.2):
        chosen = switches if random.random() < 0.5 else [device for device, _ in some(FLAG)]
        habits.reset_s = dict.fromkeys(chosen, random.choice([0.1, 1, 5, 30]))
    if has("old repair", 0.2):
        habits.old_repair = random.choice(lines)
    if habits.is_stamped and has("replayed points", 0.25):
        habits.replays_s = [random.choice([fault_s - 15, soon()])]
    if habits.is_stamped and has("gateway's clock", 0.2):
        habits.skew_s = random.choice([-3600, -20, 20, 3600])
    if has("gateway restart", 0.12):
        habits.restarts = [(soon(), random.choice([1, 10, 45]))]
    return habits
