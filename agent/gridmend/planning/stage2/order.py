"""Stage 2, the switching order: the order of stage 1's operations that serves the most weighted energy.

It is the shortest path through the subsets of the operations, from none done to all done. That keeps the paper's
(16c) to (16j): each switch of stage 1's moves once, one at a time, and no other does.
"""

from collections.abc import Collection, Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gridmend.grid.network import Floats
from gridmend.grid.steps import Step
from gridmend.planning.linear.rows import LinearLimits
from gridmend.planning.problem import Problem, is_override
from gridmend.planning.stage2.lattice import Lattice, LatticeResult, Positions, bits

WIDTH = 300  # partial orders kept at each length: every subset, for up to ten operations
_HASTE = 1e-3  # weighted kW. It only breaks ties


class _Blink(NamedTuple):
    """Zones that a transfer has dropped."""

    zones: int
    commands_ago: int


class _Order(NamedTuple):
    """Some of the operations, in the best order that is known for them."""

    indexes: tuple[int, ...]
    done: int  # the same, as bits
    outcome: LatticeResult
    blinks: tuple[_Blink, ...]  # the oldest first
    energized: int  # the zones that have been live
    lost: float  # weighted kW × commands


def order_operations(
    problem: Problem, limits: LinearLimits, operations: Sequence[Step], demand: Floats, unsafe: Collection[Positions]
) -> list[Step] | None:
    """The operations in their best order, or None if no order is safe. `demand` is each load's while it is live."""
    preparations = {step: zones for step in operations if (zones := _prepares(problem, step))}
    start = problem.state
    for step in preparations:
        start = start if step.device in problem.network.load_switches else start.after(step)
    lattice = Lattice(problem, limits, start, [step for step in operations if step not in preparations], demand, unsafe)
    order = _best_order(lattice, preparations.values())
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


def _best_order(lattice: Lattice, preparations: Collection[int]) -> tuple[int, ...] | None:
    """Lengthen each partial order by one operation at a time. Of those that come to the same state, keep the best."""
    start, moves = lattice[0], _Moves(lattice, preparations)
    assert start
    orders = [_Order((), 0, start, (), start.live, 0.0)]
    for left in reversed(range(len(lattice.steps))):
        best: dict[Hashable, _Order] = {}
        for longer in (longer for order in orders for longer in moves.after(order)):
            rival = best.get((longer.done, longer.blinks))
            if not rival or longer.lost < rival.lost - 1e-9:
                best[longer.done, longer.blinks] = longer
        # The most promising: what is still out is taken to come back evenly over the operations that are left.
        orders = sorted(best.values(), key=lambda order: order.lost + order.outcome.unserved * left / 2)
        orders = orders if lattice.problem.exhaustive else orders[:WIDTH]
    return next((order.indexes for order in orders if not order.blinks and not order.outcome.looped), None)


class _Moves:
    """Which operation may come next, and the energy that is lost while it is carried out."""

    def __init__(self, lattice: Lattice, preparations: Collection[int]) -> None:
        problem, start = lattice.problem, lattice[0]
        assert start
        self._lattice, self._preparations, self._rules = lattice, preparations, problem.network.case.switches
        self._never_dropped = lattice.loaded & (~start.live | bits(np.flatnonzero(problem.pinned).tolist()))
        # A transfer is finished before anything else is begun: a device that stuck would leave healthy load out.
        self._in_transfer = 0.0 if problem.exhaustive else 10 * float(problem.weighted_kw.sum())
        # An override is wanted for the load that is coming, in ways that the rows may not show, so it goes early.
        self._is_early = [
            is_override(problem.network, step.device) and step.action != "release" and not problem.situation.to_normal
            for step in lattice.steps
        ]

    def after(self, order: _Order) -> Iterator[_Order]:
        for index in range(len(self._lattice.steps)):
            done = order.done | 1 << index
            if done == order.done or not (outcome := self._lattice[done]):
                continue
            if order.outcome.looped and outcome.looped:  # a loop lasts one command
                continue
            if (blinks := self._blinks(order, outcome)) is not None:
                lost = order.lost + self._loss(order, index, outcome)
                yield _Order((*order.indexes, index), done, outcome, blinks, order.energized | outcome.live, lost)

    def _blinks(self, order: _Order, outcome: LatticeResult) -> tuple[_Blink, ...] | None:
        """None if it drops load that it may not, or keeps some out for longer than `transfer_s`."""
        dropped, rules = order.outcome.live & ~outcome.live & self._lattice.loaded, self._rules
        if not (dropped or order.blinks):
            return ()
        if dropped and (rules.transfer != "open" or dropped & self._never_dropped):
            return None
        older = (_Blink(zones & ~outcome.live, ago + 1) for zones, ago in (*order.blinks, (dropped, 0)))
        blinks = tuple(blink for blink in older if blink.zones)
        return None if blinks and blinks[0].commands_ago * rules.operate_s > rules.transfer_s + 1e-6 else blinks

    def _loss(self, order: _Order, index: int, outcome: LatticeResult) -> float:
        """What is out stays so for this command, and for each preparation that it calls for."""
        stalled = self._in_transfer if order.blinks else 0.0
        if self._is_early[index]:
            return stalled + _HASTE * len(order.indexes)
        new = outcome.live & ~order.energized
        due = sum(bool(zones & new) and not zones & order.energized for zones in self._preparations) if new else 0
        return stalled + (1 + due) * order.outcome.unserved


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
