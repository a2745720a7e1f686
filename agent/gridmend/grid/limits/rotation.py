"""Phase rotation. A three-phase motor runs backwards on a supply whose phases come in the other order."""

import numpy as np

from gridmend.grid.flow import Flow
from gridmend.grid.network import Floats, Phasors

_LEAST_AREA = 0.1  # of the three voltages' triangle, doubled: it is 2.6 at 1 pu


def rotation_of(volts_pu: Phasors) -> Floats:
    """Of three phases, along the last axis: +1 for a-b-c, -1 for a-c-b, and 0 where they are dead."""
    first, second, third = np.moveaxis(volts_pu, -1, 0)
    area = ((second - first) * (third - first).conj()).imag
    return np.asarray(np.sign(area) * (np.abs(area) > _LEAST_AREA))


def reversing_switches(normal: Flow) -> frozenset[str]:
    """The open switches whose two sides have opposite rotations. A dead side is taken as a-b-c by its node numbers."""
    network, found = normal.network, set()
    for name, switch in network.switches.items():
        if not switch.normally_closed and len(switch.poles) == 3:
            sides = np.array(network.branches[name].conductors).T
            near, far = rotation_of(normal.phase_angles[sides])
            if near * far < 0:
                found.add(name)
    return frozenset(found)
