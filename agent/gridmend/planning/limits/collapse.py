"""How much a weak feeder can carry before its voltage collapses, or its regulators no longer settle."""

import numpy as np

from gridmend.grid.network import Floats
from gridmend.planning.limits.snapshot import Snapshot
from gridmend.planning.linear.candidate_paths import Route
from gridmend.planning.linear.rows import BankTerm, LinearLimit


def collapse_limit(at: Snapshot, demand: Floats) -> LinearLimit | None:
    """Σ 2 (r̃·P + x̃·Q) ≤ what it is under this demand, from the source to the tie where that is most.

    Regulators and capacitors are left out: they hide how weak the feeder is. None if no tie has been closed.
    """
    ties = (route for route in at.paths.routes if route.parent and route.device not in at.problem.state.closed)
    return max((_drop_to(at, tie, demand) for tie in ties), key=lambda limit: limit.room, default=None)


def _drop_to(at: Snapshot, tie: Route, demand: Floats) -> LinearLimit:
    phases = [at.linear.drop(at.paths.path_to(feed.entry)[0]) for feed in tie.entrance.feeds]
    sensitivity = at.linear.sensitivity(np.mean(phases, axis=0))
    drop = float(at.effects(sensitivity)[: at.linear.first_capacitor] @ np.append(demand, at.state.der_output))
    banks = dict.fromkeys(at.network.capacitors, BankTerm(0.0, local_closed=False, output=0.0))
    return at.timed(LinearLimit(("collapse", tie.way), sensitivity, drop, zone=tie.zones[0], via=tie.way, banks=banks))
