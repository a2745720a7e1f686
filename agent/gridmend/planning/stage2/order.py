"""Stage 2, the switching order: the order of stage 1's operations that serves the most weighted energy.

It is the shortest path through the subsets of the operations, from none done to all done.
"""

from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from gridmend.grid.network import Floats
from gridmend.grid.steps import Step
from gridmend.planning.linear.rows import LinearLimits
from gridmend.planning.problem import Problem
from gridmend.planning.stage2.lattice import Lattice, LatticeResult, Positions, bits

WIDTH = 300  # partial orders kept at each length: every subset, for up to ten operations

_Blinks: TypeAlias = tuple[tuple[int, int], ...]  # zones that a transfer has dropped, and how many commands ago


class _Path(NamedTuple):
    lost: float  # weighted kW × commands
    order: tuple[int, ...]
    energized: int  # the zones that have been live
    outcome: LatticeResult


def order_operations(
    problem: Problem, limits: LinearLimits, operations: Sequence[Step], demand: Floats, unsafe: Collection[Positions]
) -> list[Step] | None:
    """The operations in their best order, or None if no order is safe. `demand` is each load's while it is live."""
    preparations = {step: zones for step in operations if (zones := _prepares(problem, step))}
    start = problem.state
    for step in preparations:
        start = start if step.device in problem.network.load_switches else start.after(step)
    lattice = Lattice(problem, limits, start, [step for step in operations if step not in preparations], demand, unsafe)
    order = _shortest_path(lattice, preparations.values())
    return None if order is None else _with_preparations(lattice, order, preparations)


def _prepares(problem: Problem, step: Step) -> int:
    """The dead zones that a command makes ready, if that is all that it does. It is sent just before they go live."""
    network, device = problem.network, step.device
    if device in network.load_switches:
        return bits(network.load_zones[list(network.load_switches[device])].ravel().tolist())
    if device in network.switches:
        if step.action == "close" or problem.exhaustive:
            return 0
        zones = tuple(zone for pole in network.switches[device].poles for zone in pole)
    elif part := network.regulators.get(device) or network.capacitors.get(device):
        zones = network.zones_of(part.nodes)
    else:
        return 0
    return 0 if problem.state.supply.live[list(zones)].any() else bits(zones)


def _shortest_path(lattice: Lattice, preparations: Collection[int]) -> tuple[int, ...] | None:
    problem, first = lattice.problem, lattice[0]
    assert first
    # An override is wanted for the load that is coming, in ways that the limits may not show yet, so it goes early.
    early = [
        step.action != "release"
        and not step.device.startswith(("Line.", "Generator."))
        and not problem.situation.to_normal
        for step in lattice.steps
    ]
    kept = lattice.loaded & (~first.live | bits(np.flatnonzero(problem.pinned).tolist()))
    # A transfer is finished before anything else is begun: a device that stuck meanwhile would leave healthy load out.
    stall = 0.0 if problem.exhaustive else 10 * float(problem.weighted_kw.sum())
    paths: dict[tuple[int, _Blinks], _Path] = {(0, ()): _Path(0.0, (), first.live, first)}
    for left in reversed(range(len(lattice.steps))):
        onward: dict[tuple[int, _Blinks], _Path] = {}
        for (done, blinks), path in paths.items():
            for index, after, aged in _moves(lattice, done, path.outcome, blinks, kept):
                new = after.live & ~path.energized
                waits = sum(bool(zones & new) and not zones & path.energized for zones in preparations) if new else 0
                lost = path.lost + (-1e-3 * (left + 1) if early[index] else (1 + waits) * path.outcome.unserved)
                lost += stall * bool(blinks)
                if (key := (done | 1 << index, aged)) not in onward or lost < onward[key].lost - 1e-9:
                    onward[key] = _Path(lost, (*path.order, index), path.energized | after.live, after)
        ranked = sorted(onward.items(), key=lambda item: item[1].lost + item[1].outcome.unserved * left / 2)
        paths = dict(ranked[: None if problem.exhaustive else WIDTH])
    best = paths.get((lattice.everything, ()))
    return None if best is None or best.outcome.looped else best.order


def _moves(
    lattice: Lattice, done: int, before: LatticeResult, blinks: _Blinks, kept: int
) -> Iterator[tuple[int, LatticeResult, _Blinks]]:
    """Each operation that may come next. A loop lasts one command, and an open transfer no more than `transfer_s`."""
    rules = lattice.problem.network.case.switches
    for index in range(len(lattice.steps)):
        if done >> index & 1 or not (after := lattice[done | 1 << index]) or (before.looped and after.looped):
            continue
        dropped = before.live & ~after.live & lattice.loaded
        if dropped and (rules.transfer != "open" or dropped & kept):
            continue
        aged = tuple((zones & ~after.live, age + 1) for zones, age in (*blinks, (dropped, 0)) if zones & ~after.live)
        if not aged or aged[0][1] * rules.operate_s <= rules.transfer_s + 1e-6:
            yield index, after, aged


def _with_preparations(lattice: Lattice, order: tuple[int, ...], preparations: dict[Step, int]) -> list[Step]:
    """Each preparation goes before the operation that first needs it, and never inside a transfer."""
    steps: list[Step] = []
    first, waiting, done, calm = lattice[0], dict(preparations), 0, 0
    for index in order:
        done |= 1 << index
        outcome = lattice[done]
        assert first and outcome
        due = [step for step, zones in waiting.items() if zones & outcome.live]
        waiting = {step: zones for step, zones in waiting.items() if step not in due}
        steps[calm:calm] = due
        steps.append(lattice.steps[index])
        in_transfer = outcome.looped or first.live & lattice.loaded & ~outcome.live
        calm = calm + len(due) if in_transfer else len(steps)
    return steps + list(waiting)
