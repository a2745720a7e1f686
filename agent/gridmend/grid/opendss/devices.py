"""The model's own switchgear: the lines that are switches, the relays and fuses on them, and where each stands."""

from collections import defaultdict
from dataclasses import dataclass, field

from gridmend.grid.case import Case, matches
from gridmend.grid.opendss.engine import Engine

_PROTECTION = ("Relay.", "Recloser.", "Fuse.")
_OTHER_CONTROLS = (
    *("RegControl.", "CapControl.", "InvControl.", "ExpControl.", "StorageController.", "GenDispatcher."),
    *("UPFCControl.", "ESPVLControl."),
)
_CONTROLS_OFF = -1  # the engine's number for that control mode


@dataclass
class Switchgear:
    """All that the model and the case put on one branch."""

    is_contact: bool = False  # `switch=yes`: it has no length
    is_included: bool = False  # by `switches.include`
    has_both_ends: bool = False
    has_relay: bool = False  # or a recloser's control
    has_fuse: bool = False
    is_locked: bool = False
    terminals: set[int] = field(default_factory=set)  # at which a relay, fuse or control opens it, from 0
    protection: list[str] = field(default_factory=list)  # its relays, reclosers and fuses

    @property
    def is_fuse(self) -> bool:
        return self.has_fuse and not self.has_relay


def take_over_switchgear(engine: Engine, case: Case) -> dict[str, Switchgear]:
    """Find the switches, and idle their controls in the positions that the script ends in.

    Call it before the mode is set: that resets each control, and so moves its switch. From here on Gridmend decides
    what trips and moves, and no trial power flow blows a fuse.
    """
    gear = _read_controls(engine)
    rules, element = case.switches, engine.CktElement
    named = (*rules.include, *rules.open, *rules.both_ends)
    for index in range(engine.Lines.Count()):
        engine.Lines.Idx(index + 1)
        name, is_contact = element.Name(), engine.Lines.IsSwitch()
        is_named = bool(named) and matches(name, named)
        if not (is_contact or is_named or name in gear):
            continue
        on_line = gear[name]
        on_line.is_contact, on_line.is_included = is_contact, matches(name, rules.include)
        on_line.has_both_ends = matches(name, rules.both_ends)
        if on_line.is_fuse and not (is_contact or is_named or element.Enabled()):
            del gear[name]  # a lateral that is left out of the model
        elif matches(name, rules.open) or not element.Enabled():
            element.Enabled(True)
            element.Open(1, 0)
    engine("makebuslist")
    return dict(gear)


def disabled_links(engine: Engine) -> tuple[str, ...]:
    """The disabled lines whose buses are both in the model. Such a line is often a tie."""
    disabled = set(engine.Lines.AllNames()).difference(line.Name() for line in engine.Lines)
    buses, found = set(engine.Circuit.AllBusNames()) if disabled else set(), []
    for name in sorted(disabled):
        engine.Lines.Name(name)
        if buses.issuperset(bus.partition(".")[0].lower() for bus in engine.CktElement.BusNames()):
            found.append(f"Line.{name}")
    return tuple(found)


def _read_controls(engine: Engine) -> defaultdict[str, Switchgear]:
    gear, names = defaultdict[str, Switchgear](Switchgear), engine.Circuit.AllElementNames()
    regulators = {control.Transformer().lower() for control in engine.RegControls}
    controls = _enabled(engine, names, (*_PROTECTION, "SwtControl."))
    for control in controls:
        engine.Circuit.SetActiveElement(control)
        kind, _, short = engine.Properties.Value("SwitchedObj").lower().partition(".")
        is_fuse = control.startswith("Fuse.")
        if kind == "line" or (kind == "transformer" and is_fuse and short not in regulators):
            on_branch = gear[f"{kind.title()}.{short}"]
            on_branch.terminals.add(min(int(engine.Properties.Value("SwitchedTerm")), 2) - 1)
            on_branch.protection += [control] * control.startswith(_PROTECTION)
            on_branch.has_fuse |= is_fuse
            on_branch.has_relay |= control.startswith(("Relay.", "Recloser."))
            on_branch.is_locked |= control.startswith("SwtControl.") and engine.Properties.Value("Lock") == "Yes"
    _enable(engine, [name for name in controls if name.startswith(_PROTECTION)], False)
    if switch_controls := [name for name in controls if name.startswith("SwtControl.")]:
        _carry_out_orders(engine, _enabled(engine, names, _OTHER_CONTROLS))
        _enable(engine, switch_controls, False)
    return gear


def _carry_out_orders(engine: Engine, others: list[str]) -> None:
    """A `SwtControl` moves its switch only in the next solve, which the script may not ask for."""
    if engine.Solution.ControlMode() != _CONTROLS_OFF:
        _enable(engine, others, False)
        engine.Solution.SampleControlDevices()
        engine.CtrlQueue.DoAllQueue()
        _enable(engine, others, True)


def _enabled(engine: Engine, names: list[str], classes: tuple[str, ...]) -> list[str]:
    wanted = (name for name in names if name.startswith(classes))
    return [name for name in wanted if engine.Circuit.SetActiveElement(name) >= 0 and engine.CktElement.Enabled()]


def _enable(engine: Engine, names: list[str], enabled: bool) -> None:
    for name in names:
        engine.Circuit.SetActiveElement(name)
        engine.CktElement.Enabled(enabled)
