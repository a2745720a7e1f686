"""The plan to offer an operator when cold load bars the way back after a repair, however it is staged."""

from collections.abc import Callable
from dataclasses import replace

from gridmend.grid.limits.waiver import Waiver
from gridmend.planning.plan import Plan, Situation

MOST_WAIVERS = 4  # one is usual. An overload may bring a voltage out of its band too, on either side
# Shares of the excess that closing everything at once would give. Staged pickups may need no more than one of these.
SMALLER_SHARES = (0.25, 0.5)


def way_back(plan: Callable[[Situation], Plan], situation: Situation) -> Plan:
    """A plan that keeps every limit, if any does something. Or else one that exceeds as few as it can, by the least."""
    within = last = plan(situation)
    waivers: tuple[Waiver, ...] = ()
    while not within.commands and len(waivers) < MOST_WAIVERS:
        if not (wanted := [waiver for waiver in last.waivers_wanted if waiver not in waivers]):
            break
        waivers += (wanted[0],)
        last = plan(replace(situation, waivers=waivers))
        if last.exceeds and last.verdict.ok and last.restored_kw > within.restored_kw:
            lessened = (tuple(waiver.lessened(share) for waiver in waivers) for share in SMALLER_SHARES)
            gentler = (plan(replace(situation, waivers=smaller)) for smaller in lessened)
            return next((one for one in gentler if one.verdict.ok and one.restored_kw >= last.restored_kw), last)
    return within
