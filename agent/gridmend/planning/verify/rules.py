"""The rules of a safe plan that need no power flow."""

from collections.abc import Iterator

from gridmend.grid.network import Mask
from gridmend.grid.state import GridState
from gridmend.grid.steps import Step
from gridmend.grid.topology import live_sections
from gridmend.planning.plan import Situation

_SLACK_S = 1e-6


def broken_by(step: Step, before: GridState, after: GridState, situation: Situation, last_s: float) -> Iterator[str]:
    """What is wrong with one command. `last_s` is the time of the command before it."""
    yield from _check_device(step, after, situation)
    if step.at_s - last_s < after.network.case.switches.operate_s - _SLACK_S:
        yield "follows the last command too soon"
    yield from _check_energized(before, after, situation)
    yield from _check_loops(step, before, after)
    if (partly := after.partly_fed & ~before.partly_fed).any():
        yield f"{after.network.loads[int(partly.argmax())].name} is fed on only some of its phases"
    if not situation.relieve:
        yield from _check_interruptions(before, after)
        yield from _check_transfer_time(before.at(step.at_s), situation)


def broken_at_rest(state: GridState, situation: Situation) -> Iterator[str]:
    yield from _check_energized(state, state, situation)
    if state.new_loops:
        yield "a loop stays closed"
    if not situation.relieve:
        yield from _check_transfer_time(state, situation)


def _check_device(step: Step, state: GridState, situation: Situation) -> Iterator[str]:
    network = state.network
    if step.device in network.locked or step.device in situation.unavailable:
        yield "operates a device that is locked or unavailable"
    if step.action in ("close", "start") and step.device in situation.never_close:
        yield "closes a device that must not close"
    if step.action == "close" and step.device in state.faults & network.both_ends:
        yield "closes a faulted line"
    if step.action == "set" and step.device in network.relays:
        if step.value is None or not 1 <= step.value <= len(network.relays[step.device].groups):
            yield "the relay has no such setting group"
    elif step.action == "set":
        low, high = network.regulators[step.device].taps
        if step.value is None or not low <= step.value <= high:
            yield "the regulator has no such tap"


def _check_energized(before: GridState, after: GridState, situation: Situation) -> Iterator[str]:
    network = after.network
    for section in sorted(live_sections(network, after.supply) & (after.faulted_sections | situation.suspect)):
        yield f"the faulted section of {network.sections[section].name} is energized"
    newly_live = set(network.zone_section[after.supply.live & ~before.supply.live].tolist())
    for section in sorted(newly_live & situation.tagged):
        yield f"the tagged section of {network.sections[section].name} is energized"
    for name in sorted(after.lost):
        if network.bus_section[network.sources[name].bus] in newly_live:
            yield f"{name} is fed backwards"


def _check_loops(step: Step, before: GridState, after: GridState) -> Iterator[str]:
    if after.new_loops or (step.action in ("close", "start") and step.device in after.supply.loops):
        may_parallel = after.network.case.switches.transfer == "closed" and not after.started and not before.new_loops
        if not may_parallel and (step.action in ("close", "start") or before.new_loops <= after.new_loops):
            yield "closes a loop or joins two sources"


def _check_interruptions(before: GridState, after: GridState) -> Iterator[str]:
    dropped = before.served & ~after.served
    if dropped.any() and after.network.case.switches.transfer != "open":
        yield f"drops {_kw(after, dropped)}, and the case allows no open transfer"
    if (dropped & before.restored).any():
        yield f"drops {_kw(after, dropped & before.restored)} that was just restored"


def _check_transfer_time(state: GridState, situation: Situation) -> Iterator[str]:
    """Load that was off before the plan began is not held against it."""
    ours = state.blinking & ~(situation.state.blinking & (state.changed_at_s == situation.state.changed_at_s))
    late = ours & (state.at_s - state.changed_at_s > state.network.case.switches.transfer_s + _SLACK_S)
    if late.any():
        yield f"{_kw(state, late)} dropped for a transfer stays out too long"


def _kw(state: GridState, loads: Mask) -> str:
    return f"{state.network.load_kw[loads].sum():.0f} kW"
