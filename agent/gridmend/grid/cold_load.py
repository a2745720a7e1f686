"""Cold-load pickup: the delayed exponential."""

import numpy as np
from numpy.typing import ArrayLike

from gridmend.grid.case import ColdLoad
from gridmend.grid.network import Floats

COLD_OVER = 1.01  # cold load lasts while some load draws more than this multiple of its normal demand


def cold_factor(curve: ColdLoad, out_s: ArrayLike, since_s: ArrayLike) -> Floats:
    """Demand as a multiple of normal, `since_s` after a pickup that ended an outage of `out_s`.

    1 + (peak − 1) · min(1, out / full_after) · exp(−max(0, since − delay) / decay)
    """
    out = np.asarray(out_s, dtype=float)
    depth = np.minimum(1.0, out / curve.full_after_s) if curve.full_after_s else np.ones_like(out)
    return np.asarray(1 + (curve.peak - 1) * depth * cold_decay(curve, since_s), dtype=float)


def cold_decay(curve: ColdLoad, since_s: ArrayLike) -> Floats:
    """The share of the extra demand that is left."""
    return np.asarray(np.exp(-np.maximum(0.0, np.asarray(since_s, dtype=float) - curve.delay_s) / curve.decay_s))
