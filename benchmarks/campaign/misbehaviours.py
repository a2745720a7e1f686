"""The misbehaviours of the exhaustive run. Each changes the script of a run with one fault and a good field."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from benchmarks.campaign.gateway import FLAG, VOLTAGES, Reboot, RtuHabits
from benchmarks.campaign.people import Undo
from benchmarks.campaign.script import Script

FAULT_S = 30.0
SECTIONALIZER = "a sectionalizer"


@dataclass(frozen=True)
class Place:
    """The devices that matter to one fault."""

    line: str
    breaker: str
    last: str  # the last switch that the fault current passes
    beyond: tuple[str, ...]  # those that it does not reach, or else the breaker
    feeder: tuple[str, ...]
    ties: tuple[str, ...]


Misbehaviour = Callable[[Script, Place], object]


def _set(**values: object) -> Misbehaviour:
    return lambda script, _: vars(script.habits).update(values)


def _stamp(script: Script) -> None:
    script.habits.form = "json" if script.habits.form == "plain" else script.habits.form


def _replay(script: Script, _: Place) -> None:
    _stamp(script)
    script.habits.replays_s += [FAULT_S - 10, FAULT_S + 9]


def _freeze(script: Script, place: Place) -> None:
    _stamp(script)
    script.habits.frozen[place.last, FLAG] = FAULT_S - 10


def _shots(dead_times_s: list[float], shots_s: list[float]) -> Misbehaviour:
    return lambda script, _: script.scenario.setdefault("protection", {}).update(reclose_s=dead_times_s, shot_s=shots_s)


def _protection(script: Script) -> dict:
    """Of a run that needs a recloser."""
    return script.scenario.setdefault("protection", {"reclose_s": [2, 10], "shot_s": [0.1, 0.1]})


def _lockout_s(script: Script) -> float:
    protection = script.scenario.get("protection", {})
    return FAULT_S + sum(protection.get("reclose_s", ())) + sum(protection.get("shot_s", ()))


def _sectionalize(script: Script, place: Place) -> None:
    _protection(script)["sectionalizers"] = {place.last: 2} if place.last != place.breaker else {}


def _map_reclosing(script: Script, place: Place) -> None:
    _protection(script)
    script.habits.more.add((place.breaker, "reclosing"))


def _map_voltages(script: Script, place: Place) -> None:
    script.habits.more |= {(name, side) for name in (*place.feeder, *place.ties) for side in VOLTAGES}


def _freeze_voltages(script: Script, place: Place) -> None:
    _map_voltages(script, place)
    script.habits.frozen |= {(name, side): FAULT_S - 10 for name in place.beyond for side in VOLTAGES}


def _back_feed(has_direction: bool) -> Misbehaviour:
    def apply(script: Script, place: Place) -> None:
        script.scenario["failures"] += [{"device": name, "kind": "back_feed"} for name in place.beyond]
        if has_direction:
            script.scenario["telemetry"]["direction"] = True
            script.habits.more |= {(name, "fault_reverse") for name in place.feeder}

    return apply


def _rtus(which: Callable[[Place], tuple[str, ...]], **habits: object) -> Misbehaviour:
    def apply(script: Script, place: Place) -> None:
        usual = script.habits.usual_rtu = script.habits.usual_rtu or RtuHabits()
        script.habits.rtus |= {name: replace(script.habits.rtus.get(name, usual), **habits) for name in which(place)}

    return apply


def _event(script: Script, at_s: float, action: str, device: str, **more: object) -> None:
    script.scenario["events"].append({"at_s": at_s, "action": action, "device": device, **more})


def _open_in_a_dead_time(script: Script, place: Place) -> None:
    _event(script, FAULT_S + _protection(script)["reclose_s"][0] / 2, "open", place.breaker)


def _open_after_a_reclose(script: Script, place: Place) -> None:
    _event(script, 10, "fault", place.line, temporary=True)
    _event(script, 10 + _protection(script)["reclose_s"][0] + 1.5, "open", place.breaker)


def _move_the_open_point(script: Script, place: Place) -> None:
    """The end of the feeder is fed through its first tie."""
    if len(place.feeder) > 1:
        _event(script, 0, "open", place.feeder[-1])
        _event(script, 0, "close", place.ties[0])
        script.start_s = 3.0


# After these, the readings still tell where the fault is:
HARMLESS: dict[str, Misbehaviour] = {
    "repeated points": _set(repeat=0.5),
    "retained points": _set(retains=True),
    "yesterday replayed": _replay,
    "an old repair": lambda script, place: setattr(script.habits, "old_repair", place.line),
    "flags that never reset": _set(latching=True),
    "timestamps of change": _set(form="kepware", stamps="change"),
    "a flag's message lost": lambda script, place: script.habits.lost.add((place.last, FLAG)),
    "the trip's position lost": lambda script, place: script.habits.lost.add((place.breaker, "closed")),
    "no lockout": lambda script, place: script.habits.silent.update({(place.breaker, "lockout"): 0}),
    "three fast shots": _shots([0.5, 2, 5], [0.1, 0.1, 0.1]),
    "slow shots with long dead times": _shots([2, 45], [3, 3]),
    "a reclosing point": _map_reclosing,
    SECTIONALIZER: _sectionalize,
    "voltages": _map_voltages,
    "a back-feed with its direction": _back_feed(has_direction=True),
    "DNP3": _rtus(lambda _: ()),
    "an RTU's clock is behind": _rtus(lambda place: (place.last,), clock_s=-18000),
    "Modbus": _rtus(lambda place: place.feeder + place.ties, protocol="modbus", lag_s=1),
}
HARMFUL: dict[str, Misbehaviour] = {
    "reordered points": _set(reorder=0.4),
    "a flag late": lambda script, place: script.habits.late_s.update({(place.last, FLAG): 9}),
    "the trip's position late": lambda script, place: script.habits.late_s.update({(place.breaker, "closed"): 6}),
    "a flag silent": lambda script, place: script.habits.silent.update({(place.last, FLAG): FAULT_S - 10}),
    "a flag of bad quality": lambda script, place: script.habits.bad.update({(place.last, FLAG): FAULT_S - 10}),
    "a flag frozen in the cache": _freeze,
    "flags latched from before": lambda script, place: script.habits.latched.update(
        dict.fromkeys(place.beyond, FAULT_S - 10)
    ),
    "flags that reset themselves": lambda script, place: script.habits.reset_s.update(dict.fromkeys(place.feeder, 1.0)),
    "a restart of the gateway": lambda script, _: script.habits.restarts.append((FAULT_S - 1, 5)),
    "frozen voltages": _freeze_voltages,
    "a back-feed": _back_feed(has_direction=False),
    "a buffer overflows": _rtus(lambda place: (place.last,), buffer=1, outages=[(FAULT_S - 1, 6)]),
    "an RTU reboots to zeros": _rtus(lambda place: place.beyond[:1], weak_battery=Reboot(0, 0, 30), blank="zero"),
    "an opening in a dead time": _open_in_a_dead_time,
    "an opening after a good reclose": _open_after_a_reclose,
    "an opening after the lockout": lambda script, place: _event(
        script, _lockout_s(script) + 1, "open", place.feeder[-1]
    ),
    "open to lockout": lambda script, place: _event(script, FAULT_S - 15, "open", place.last, lockout=True),
    "a test close": lambda script, place: _event(script, _lockout_s(script) + 4.5, "close", place.breaker),
    "a close undone": lambda script, _: script.undos.append(Undo("close", 1, 1.5)),
    "an opening undone": lambda script, _: script.undos.append(Undo("open", 1, 1.5)),
    "abnormal at the start": _move_the_open_point,
}
MISBEHAVIOURS = HARMLESS | HARMFUL

_OF_RTUS = {"DNP3", "an RTU's clock is behind", "Modbus", "a buffer overflows", "an RTU reboots to zeros"}
_RECLOSING = {"three fast shots", "slow shots with long dead times", "a reclosing point", SECTIONALIZER}
_OF_A_GATEWAY = {
    *("repeated points", "retained points", "yesterday replayed", "timestamps of change", "a flag's message lost"),
    *("the trip's position lost", "reordered points", "a restart of the gateway"),
}


def leaves_no_doubt(names: tuple[str, ...], has_gap: bool) -> bool:
    """Whether the readings tell where the fault is, and that no person opened the recloser."""
    if "no lockout" in names and not _RECLOSING.isdisjoint(names):
        return False
    # With these, what happens in a gap is lost or has no time. A first shot there leaves flags that are up from before.
    lost_in_a_gap = {"Modbus", "an RTU's clock is behind", "slow shots with long dead times"}
    return HARMLESS.keys() >= set(names) and not (has_gap and lost_in_a_gap & set(names))


def go_together(names: tuple[str, ...]) -> bool:
    """The points of RTUs pass through no gateway."""
    return _OF_RTUS.isdisjoint(names) or _OF_A_GATEWAY.isdisjoint(names)
