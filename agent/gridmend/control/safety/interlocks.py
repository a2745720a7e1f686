"""The checks before every command. They share no code with the planner, so that its mistakes stop here.

Each takes a move and says what is wrong with it, or None.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass

from gridmend.control.safety.constraints import Constraints
from gridmend.errors import some
from gridmend.grid.state import GridState
from gridmend.grid.steps import Step
from gridmend.grid.topology import Supply, newly_live, trace

_ROUNDING_S = 1e-6


@dataclass(frozen=True, eq=False)
class Move:
    step: Step
    before: GridState
    after: GridState
    later: tuple[GridState, ...]  # after each further step of the same transfer
    constraints: Constraints
    last_moved_s: float | None
    relieving: bool  # an overload must be cleared, at the cost of load if need be
    exceeded: Callable[[bool], str | None]  # solves the result in AC, for the limits of protection or for the others

    @property
    def closes(self) -> bool:
        return self.step.action in ("close", "start")

    @property
    def is_dead(self) -> bool:
        return is_dead(self.step.device, self.before)

    @property
    def clears_a_live_fault(self) -> bool:
        cleared = self.before.network.zone_section[self.before.supply.live & ~self.after.supply.live]
        return not self.constraints.faulted(self.before).isdisjoint(cleared.tolist())


def is_dead(device: str, state: GridState) -> bool:
    """Whether it is a switch with no supply on either side."""
    switch = state.network.switches.get(device)
    return switch is not None and not any(state.supply.live[zone] for pole in switch.poles for zone in pole)


def locked_device(move: Move) -> str | None:
    return "the device is locked" if move.step.device in move.before.network.locked else None


def do_not_operate_tag(move: Move) -> str | None:
    return "the device has a do-not-operate tag" if move.step.device in move.constraints.do_not_operate else None


def local_control(move: Move) -> str | None:
    return "the device is in local control" if move.step.device in move.constraints.local else None


def untrusted_device(move: Move) -> str | None:
    device, constraints = move.step.device, move.constraints
    if device in constraints.unknown or device in constraints.unseen:
        return "the device's position is not known"
    return "the device has failed" if device in constraints.failed else None


def operators_switching(move: Move) -> str | None:
    """A switch that somebody else has closed may still be opened to isolate a fault."""
    constraints, device = move.constraints, move.step.device
    may_isolate = device in constraints.may_isolate and bool(constraints.faulted(move.before))
    if device in constraints.left_alone and not (may_isolate and (move.is_dead or move.clears_a_live_fault)):
        return "an operator has switched the device"
    held = constraints.held | constraints.without_supply
    return _energizes(move, move.before.supply, move.after.supply, held, "switched-out")


def close_that_tripped(move: Move) -> str | None:
    return "closing it has tripped before" if move.closes and move.step.device in move.constraints.never_close else None


def spacing(move: Move) -> str | None:
    least_s = move.before.network.case.switches.operate_s - _ROUNDING_S
    too_soon = move.last_moved_s is not None and move.step.at_s - move.last_moved_s < least_s
    return "it follows the last operation too soon" if too_soon else None


def faulted_section(move: Move) -> str | None:
    if move.closes and move.step.device in move.constraints.faulted_lines:
        return "the line is faulted"
    return _energizes(move, move.before.supply, move.after.supply, move.constraints.faulted(move.after), "faulted")


def no_evidence(move: Move) -> str | None:
    """Nothing says that the section is faulted, and nothing shows that it is sound."""
    return _energizes(move, move.before.supply, move.after.supply, move.constraints.unproven, "unproven")


def hot_line_tag(move: Move) -> str | None:
    return _energizes(move, move.before.supply, move.after.supply, move.constraints.hot, "tagged")


def utility_block(move: Move) -> str | None:
    """An inhibit, a hot-line tag in the field, or a feeder that is off or only gives help."""
    blocks = move.constraints.blocks
    if move.step.device in blocks.devices:
        return "the device is under an inhibit, a hot-line tag or its feeder's mode"
    return _energizes(move, move.before.supply, move.after.supply, blocks.sections, "blocked")


def loop(move: Move) -> str | None:
    """A closed transfer may parallel two substation feeders, if its very next step parts them."""
    if not _makes_loop(move, move.before.supply, move.after.supply):
        return None
    may_parallel = move.before.network.case.switches.transfer == "closed" and not move.after.started
    is_parted = bool(move.later) and move.later[0].supply.loops <= move.before.supply.loops
    return None if may_parallel and is_parted and not move.before.new_loops else "it closes a loop or joins two sources"


def unknown_position(move: Move) -> str | None:
    """Sections and loops again, with each switch or generator of unknown position taken as closed or running."""
    network, constraints = move.before.network, move.constraints
    switches, units = constraints.unknown & network.switches.keys(), constraints.unknown & network.generators.keys()
    if move.closes and (doubted := constraints.may_be_open & move.after.supply.loops - move.before.supply.loops):
        return f"it would feed a fault if {min(doubted)} has tripped unheard"
    if not move.closes or (switches <= move.after.closed and units <= move.after.started):
        return None
    before, after = (trace(network, s.closed | switches, s.started | units, s.lost) for s in (move.before, move.after))
    hazards = constraints.hazards(move.after) | constraints.held
    hazards = hazards.union(*map(network.sections_of, constraints.faulted_lines & switches))
    if _energizes(move, before, after, hazards, "") or (
        _makes_loop(move, before, after) and after.loops & constraints.unknown
    ):
        return "it is unsafe if a device whose position is not known is closed"
    return None


def unproven_boundary(move: Move) -> str | None:
    """Sections and loops again, with each switch taken as closed whose position went to zero as its supply failed."""
    network, doubtful = move.before.network, move.constraints.may_be_closed
    if not (move.closes and doubtful):
        return None
    before, after = (trace(network, s.closed | doubtful, s.started, s.lost) for s in (move.before, move.after))
    if (
        _energizes(move, before, after, move.constraints.hazards(move.after), "")
        or doubtful & after.loops - before.loops
    ):
        return f"it is unsafe if {some(sorted(doubtful))} is closed, and nothing shows that it is open"
    return None


def voltages(move: Move) -> str | None:
    """Where they are measured, they must be live on the source side and dead on the other."""
    readings = move.constraints.voltages
    if move.closes and (reading := readings.no_supply.get(move.step.device)):
        return f"its supply is in doubt: {reading}"
    back_fed = sorted(newly_live(move.before.network, move.before.supply, move.after.supply) & readings.back_fed.keys())
    return f"something else feeds that section: {readings.back_fed[back_fed[0]]}" if back_fed else None


def missing_phase(move: Move) -> str | None:
    if move.closes and move.step.device in move.constraints.single_phased:
        return "its feeder may have lost a pole"
    partly = move.after.partly_fed & ~move.before.partly_fed
    return f"{move.after.network.loads[partly.argmax()].name} would lack a phase" if partly.any() else None


def interruption(move: Move) -> str | None:
    """Live load goes off only to clear a fault or an overload, or for an open transfer that ends in time."""
    before, network = move.before, move.before.network
    dropped, rules = before.served & ~move.after.served, network.case.switches
    if not dropped.any() or move.relieving or move.clears_a_live_fault:
        return None
    kw = f"{network.load_kw[dropped].sum():.0f} kW"
    if rules.transfer != "open":
        return f"it drops {kw}, and the case allows no open transfer"
    if (dropped & before.restored).any():
        return f"it drops {kw}, some of it just restored"
    for state in move.later:
        if state.at_s - move.step.at_s <= rules.transfer_s + _ROUNDING_S:
            dropped = dropped & ~state.served
    return f"it drops {kw} for more than {rules.transfer_s:g} s" if dropped.any() else None


def limits(move: Move) -> str | None:
    return move.exceeded(False)


def protection(move: Move) -> str | None:
    """Load must not trip a relay, and every live bus must be in reach of one."""
    return move.exceeded(True)


INTERLOCKS: tuple[Callable[[Move], str | None], ...] = (
    locked_device,
    do_not_operate_tag,
    local_control,
    untrusted_device,
    operators_switching,
    close_that_tripped,
    spacing,
    faulted_section,
    no_evidence,
    hot_line_tag,
    utility_block,
    loop,
    unknown_position,
    unproven_boundary,
    voltages,
    missing_phase,
    interruption,
    limits,
    protection,
)


@dataclass(frozen=True)
class Refusal:
    interlock: str
    step: Step
    why: str


def refusal(move: Move) -> Refusal | None:
    for interlock in INTERLOCKS:
        if why := interlock(move):
            return Refusal(interlock.__name__, move.step, why)
    return None


def _energizes(move: Move, before: Supply, after: Supply, sections: Collection[int], kind: str) -> str | None:
    network = move.before.network
    hit = sorted(newly_live(network, before, after).intersection(sections))
    return f"it energizes the {kind} section of {network.sections[hit[0]].name}" if hit else None


def _makes_loop(move: Move, before: Supply, after: Supply) -> bool:
    """A mesh that the model has in its normal state may be energized again."""
    switches = move.before.network.switches
    gained = after.loops - before.loops
    is_abnormal = any(name not in switches or not switches[name].normally_closed for name in gained)
    return move.closes and (is_abnormal or move.step.device in after.loops)
