"""How much a weak feeder can carry before its voltage collapses, or its regulators no longer settle."""

from dataclasses import replace

import numpy as np

from gridmend.grid.network import Floats
from gridmend.planning.limits.snapshot import Snapshot
from gridmend.planning.linear.candidate_paths import Route
from gridmend.planning.linear.rows import LinearLimit


def collapse_limit(at: Snapshot, demand: Floats) -> LinearLimit | None:
    """Σ 2 (r̃·P + x̃·Q) ≤ what it is under this demand, from the source to the tie where that is most.

    Regulators are left out, as they hide how weak the feeder is. None if no tie has been closed.
    """
    ties = (route for route in at.paths.routes if route.parent and route.device not in at.problem.state.closed)
    return max((_drop_to(at, tie, demand) for tie in ties), key=lambda limit: limit.room, default=None)


def _drop_to(at: Snapshot, tie: Route, demand: Floats) -> LinearLimit:
    phases = [at.linear.drop(at.paths.path_to(feed.entry)[0]) for feed in tie.entrance.feeds]
    sensitivity = at.linear.sensitivity(np.mean(phases, axis=0))
    effects = at.effects(sensitivity)
    limit = at.fit(LinearLimit(("collapse", tie.way), sensitivity, zone=tie.zones[0], via=tie.way), effects, 0)
    return replace(limit, room=float(effects @ np.concatenate([demand, at.draw[len(demand) :]])))
