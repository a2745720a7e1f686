"""Drawing the people who switch in a storm, and when."""

from benchmarks.campaign.dice import FIRST_FAULT_S, Dice
from benchmarks.campaign.people import Undo
from benchmarks.campaign.script import Script

PEOPLE = (
    *("operator's switching", "opening in a dead time", "opening after a good reclose", "opening after a lockout"),
    *("opening in the middle of the plan", "open to lockout", "test close", "undone step", "abnormal at the start"),
)
START_S = 6.0  # of an agent that is to find the positions abnormal


def draw_people(dice: Dice, script: Script) -> None:
    random, lockout_s, recloser = dice.random, dice.trips_s[-1], dice.protectors[-1]
    if "sectionalizer" in dice.troubles:
        recloser = dice.protectors[-2]

    def opens(at_s: float, switch: str) -> None:
        can_lock_out = dice.network.switches[switch].protective
        dice.event(at_s, "open", switch, lockout=can_lock_out and random.random() < 0.3)

    if dice.has("operator's switching", 0.1):
        opens(dice.soon() - random.choice([0, 20]), random.choice(dice.near))
    if dice.recloses_s and dice.has("opening in a dead time", 0.1):
        shot = random.randrange(len(dice.recloses_s))
        at_s = random.uniform(dice.trips_s[shot] + 0.05, dice.recloses_s[shot] - 0.05)
        opens(at_s, random.choice([recloser, random.choice(dice.closed)]))
    if dice.holds_s and dice.has("opening after a good reclose", 0.2):
        opens(dice.holds_s + random.choice([0.5, 1.5, 4, 12]), random.choice([recloser, *dice.path]))
    if dice.has("opening after a lockout", 0.06):
        opens(lockout_s + random.choice([0.3, 1, 1, 3]), random.choice(dice.closed))
    if dice.has("opening in the middle of the plan", 0.05):
        opens(lockout_s + random.uniform(4, 25), random.choice(dice.closed))
    if dice.has("open to lockout", 0.03):
        dice.event(FIRST_FAULT_S - random.uniform(1, 25), "open", random.choice(dice.protectors), lockout=True)
    if dice.has("test close", 0.07):
        switch = random.choice([dice.protectors[-1], dice.protectors[-1], random.choice(dice.near)])
        dice.event(lockout_s + random.uniform(1, 30), "close", switch)
    if dice.has("undone step", 0.09):
        action, after_s = random.choice(["open", "close", "close"]), random.choice([0.5, 2, 4, 12, 60])
        script.undos.append(Undo(action, random.choice([1, 1, 2]), after_s, dice.has("undone in its absence", 0.35)))
    if dice.has("abnormal at the start", 0.07):
        _move_the_open_point(dice)
        script.start_s = START_S
    if dice.has("questions are answered", 0.5):
        script.answer_s = random.choice([3, 15, 45])


def _move_the_open_point(dice: Dice) -> None:
    """A tie is closed, and a switch on the loop that it makes is opened. With no such tie, a switch is just open."""
    network, feeding, random = dice.network, dice.normal.feeding, dice.random
    tie = network.switches[random.choice(dice.ties)]
    one, other = (set(feeding.get(zone, ())) for zone in tie.poles[0])
    on_the_loop = [name for name in sorted(one ^ other) if network.is_operable(name)]
    whole = [name for name in on_the_loop if len(network.switches[name].poles) == len(tie.poles)]
    if whole and not tie.normally_closed and random.random() < 0.8:
        dice.event(0, "open", random.choice(whole))
        dice.event(0, "close", tie.name)
    else:
        dice.event(0, "open", random.choice(dice.closed))
