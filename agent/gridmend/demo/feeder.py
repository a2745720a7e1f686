"""The equipment on one generated feeder: phases, customers, switches, capacitors and PV."""

from collections import Counter
from dataclasses import dataclass, field
from random import Random

from gridmend.demo.streets import Corner, FeederRoute

_KW_FOR_EACH_HOME = 4.5
_BUSINESS_SHARE = 0.3
_HOSPITAL_SHARE = 0.09


@dataclass(eq=False)
class UtilityPole:
    """A bus, with the span that feeds it and what hangs on it."""

    bus: str
    corner: Corner
    parent: "UtilityPole | None"
    phase: int = 0  # 0 for all three
    switch: str = ""  # the span's name, if it is a switch
    load: str = ""  # "homes", "business" or "hospital"
    kw: float = 0.0
    pv_kw: float = 0.0
    capacitor_kvar: float = 0.0
    children: list["UtilityPole"] = field(default_factory=list)

    @property
    def customers(self) -> int:
        return max(1, round(self.kw / _KW_FOR_EACH_HOME)) if self.load == "homes" else 1

    def beyond(self) -> list["UtilityPole"]:
        """This pole and all that it feeds."""
        return [self, *(pole for child in self.children for pole in child.beyond())]

    def carried_kw(self) -> float:
        return sum(pole.kw for pole in self.beyond())


def equip(name: str, route: FeederRoute, load_kw: float, hospital: bool, random: Random) -> list[UtilityPole]:
    """The feeder's poles, its head first and parents before their children."""
    at = {route.head: UtilityPole(f"{name}_1", route.head, None, switch=f"{name}_breaker")}
    for corner, before in route.parent.items():
        at[corner] = UtilityPole(f"{name}_{len(at) + 1}", corner, at[before])
        at[before].children.append(at[corner])
    poles = list(at.values())
    trunk = [pole for pole in poles if pole.corner in route.trunk]
    laterals = [child for pole in trunk for child in pole.children if child.corner not in route.trunk]
    _add_customers(poles, trunk, load_kw, hospital, random)
    _balance_phases(laterals)
    _add_switches(name, trunk, laterals, sections=min(8, 3 + len(poles) // 12))
    for pole, kvar in zip(random.sample(trunk[1:], 2), (600, 300), strict=True):
        pole.capacitor_kvar = kvar
    homes = [pole for pole in poles if pole.load == "homes"]
    for pole in random.sample(homes, -(-len(homes) // 25)):
        pole.pv_kw = round(pole.kw * random.uniform(0.5, 1.0))
    return poles


def _add_customers(
    poles: list[UtilityPole], trunk: list[UtilityPole], load_kw: float, hospital: bool, random: Random
) -> None:
    """Businesses take three phases from the trunk. Homes fill the laterals, and the trunk too if those are few."""
    businesses = random.sample(trunk[1:], max(2, len(trunk) // 4))
    homes = poles[len(trunk) :] if len(poles) > 3 * len(trunk) else [p for p in poles[1:] if p not in businesses]
    shares = {"homes": 1 - _BUSINESS_SHARE - hospital * _HOSPITAL_SHARE, "business": _BUSINESS_SHARE}
    groups = {"homes": homes, "business": businesses}
    if hospital:
        farthest = max(businesses, key=trunk.index)
        businesses.remove(farthest)
        farthest.load, farthest.kw = "hospital", round(load_kw * _HOSPITAL_SHARE)
    for kind, group in groups.items():
        sizes = [random.uniform(0.4, 1.6) for _ in group]
        for pole, size in zip(group, sizes, strict=True):
            pole.load, pole.kw = kind, round(load_kw * shares[kind] * size / sum(sizes), 1)


def _balance_phases(laterals: list[UtilityPole]) -> None:
    """Each lateral, largest first, goes to the lightest phase. One that is too heavy for a phase stays on three."""
    on_phase = Counter({1: 0, 2: 0, 3: 0})
    waiting = list(laterals)
    while waiting:
        lateral = max(waiting, key=UtilityPole.carried_kw)
        waiting.remove(lateral)
        if lateral.carried_kw() > 330:
            waiting += lateral.children
            continue
        phase = min(on_phase, key=on_phase.__getitem__)
        on_phase[phase] += round(lateral.carried_kw())
        for pole in lateral.beyond():
            pole.phase = phase


def _add_switches(name: str, trunk: list[UtilityPole], laterals: list[UtilityPole], sections: int) -> None:
    """Sectionalizers cut the trunk into like loads, the one at half load is a recloser, and one guards a lateral."""
    total_kw = trunk[0].carried_kw()
    cuts: list[UtilityPole] = []

    def uncut_kw(pole: UtilityPole) -> float:
        return pole.kw + sum(uncut_kw(child) for child in pole.children if child not in cuts)

    for pole in reversed(trunk[2:]):
        spans_a_line = any(child not in cuts for child in pole.children)
        if spans_a_line and uncut_kw(pole) >= 0.75 * total_kw / sections:
            cuts.insert(0, pole)
    if cuts:
        recloser = min(cuts, key=lambda pole: abs(pole.carried_kw() - total_kw / 2))
        recloser.switch = f"{name}_recloser"
        cuts.remove(recloser)
    guarded = sorted((pole for pole in laterals if pole.phase and pole.children), key=UtilityPole.carried_kw)[-1:]
    for number, pole in enumerate(cuts + guarded, start=1):
        pole.switch = f"{name}_sw{number}"
