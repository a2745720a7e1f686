"""Anderson acceleration, for an iteration x ← f(x) that is slow, or that swings about its solution."""

from collections import deque

import numpy as np

from gridmend.grid.network import Phasors

_DEPTH = 4  # a feeder has few slow modes: its voltage, and its unbalance


class Anderson:
    def __init__(self) -> None:
        self._results, self._changes = deque[Phasors](maxlen=_DEPTH + 1), deque[Phasors](maxlen=_DEPTH + 1)

    def next(self, result: Phasors, change: Phasors) -> Phasors:
        """From f(x) and f(x) − x: the mix of the last results whose changes most nearly cancel."""
        self._results.append(result)
        self._changes.append(change)
        if len(self._results) < 2 or not np.isfinite(change).all():
            return result
        steps = np.diff(np.array(self._changes), axis=0).view(float)
        shares = np.linalg.lstsq(steps @ steps.T, steps @ change.view(float), rcond=1e-10)[0]
        return np.asarray(result - shares @ np.diff(np.array(self._results), axis=0))
