"""How far one state is past each row, and what each load adds to that."""

from typing import NamedTuple

import numpy as np

from gridmend.grid.network import Floats, Indices
from gridmend.planning.linear.candidate_paths import CandidatePaths
from gridmend.planning.linear.rows import LinearLimit, LinearLimits


class Excess(NamedTuple):
    over: Floats  # by row; negative where there is room
    by_load: Floats  # by row and load
    zone: Indices  # by row, the zone that must be live for it to hold, or -1
    limits: list[LinearLimit]


def excess_of(limits: LinearLimits, paths: CandidatePaths, demand: Floats) -> Excess:
    """In the state whose present routes these are."""
    linear, state, rows = paths.linear, paths.state, limits.rows(paths)
    drawn = [row.drawn(paths.slots.spread(demand, 1.0)) for row in rows]
    by_load = [paths.slots.by_shunt(one)[: linear.first_der] for one in drawn]
    room = np.array([row.limit.room_with(state) for row in rows])
    return Excess(
        np.array([one.sum() for one in drawn]) - room,
        np.array(by_load, dtype=float).reshape(len(rows), linear.first_der),
        np.array([row.limit.zone for row in rows], dtype=np.intp),
        [row.limit for row in rows],
    )
