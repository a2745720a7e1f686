"""Simulated time beside the wall clock: the simulator sets the pace, and the agent follows."""

import math
import time
from collections import Counter
from collections.abc import Callable
from typing import Any

from gridmend.bus.messages.link import Tick


def next_instant(time_s: float) -> float:
    """The first whole millisecond that is no earlier. Both buses keep to these, so both give the same times."""
    nearest = round(time_s, 3)
    return nearest if nearest >= time_s else round(nearest + 0.001, 3)


class Pacer:
    """Ties simulated time to the wall clock, and records how well the scans keep up.

    A scan's jitter is how late it starts. It overruns if it ends after the next is due, or is left out altogether.
    """

    def __init__(self, speed: float, scan_s: float, start_s: float, wall: Callable[[], float] = time.monotonic) -> None:
        self.speed, self.scans, self.overruns = speed, 0, 0
        self._scan_s, self._start_s, self._wall, self._started = scan_s, start_s, wall, wall()
        self._last_scan = self._scan_number(start_s)
        self._jitters_ms: Counter[float] = Counter()

    @property
    def now_s(self) -> float:
        return self._start_s + (self._wall() - self._started) * self.speed

    def wait_s(self, until_s: float) -> float:
        """The wall time that is left until a simulated time."""
        return max(0.0, (until_s - self.now_s) / self.speed)

    def record(self, stepped_s: float, began_s: float) -> None:
        """Note a step to the time `stepped_s`, which began when `now_s` was `began_s` and has just ended."""
        if (scan := self._scan_number(stepped_s)) <= self._last_scan:
            return
        late_ms = 1e3 * max(0.0, began_s - (self._last_scan + 1) * self._scan_s) / self.speed
        self._jitters_ms[float(f"{late_ms:.3g}")] += 1  # three digits keep the table small for ever
        self.overruns += scan - self._last_scan - 1 + (self._scan_number(self.now_s) > scan)
        self.scans += scan - self._last_scan
        self._last_scan = scan

    def jitter_ms(self, share: float) -> float:
        """The jitter that this share of the scans stayed within."""
        jitters = sorted(self._jitters_ms.items())
        rank = share * sum(count for _, count in jitters)
        for jitter_ms, count in jitters:
            if (rank := rank - count) <= 0:
                return jitter_ms
        return 0.0

    def summary(self) -> dict[str, Any]:
        jitter = {"median": self.jitter_ms(0.5), "p99": self.jitter_ms(0.99), "max": self.jitter_ms(1.0)}
        counts = {"scans": self.scans, "overruns": self.overruns}
        return {"speed": self.speed, "scan_s": self._scan_s, **counts, "jitter_ms": jitter}

    def _scan_number(self, time_s: float) -> int:
        return math.floor(time_s / self._scan_s + 1e-6)


class FollowingClock:
    """The agent's time: a simulator's, or Unix time beside a real field. It stands until it knows which.

    It never runs backwards. If a simulator starts again from an earlier time, this clock goes on from where it was,
    and the controller sees a field whose clock is off.
    """

    def __init__(self, start_s: float = 0.0, wall: Callable[[], float] = time.monotonic) -> None:
        self.speed = 0.0
        self.is_set = False
        self._wall = wall
        self._anchor_s, self._anchored = start_s, wall()
        self._latest_s, self._lead_s = start_s, 0.0
        self._session: str | None = None
        self._is_unix_time = False

    def read(self) -> float:
        passed_s = (self._wall() - self._anchored) * self.speed
        self._latest_s = max(self._latest_s, round(self._anchor_s + passed_s, 3) if self.speed else self._anchor_s)
        return self._latest_s

    def follow(self, tick: Tick) -> None:
        if tick.session != self._session:
            self._session, self._lead_s = tick.session, max(0.0, self.read() - tick.time_s)
        self._anchor(tick.time_s + self._lead_s, tick.speed or 0.0)
        self._is_unix_time = False

    def catch_up(self, session: str, time_s: float) -> None:
        """Between ticks, a message from a running simulator shows that it is at least this late."""
        if self.speed and session == self._session and time_s + self._lead_s > self.read():
            self._anchor(time_s + self._lead_s, self.speed)

    def follow_the_wall(self) -> None:
        """From now on it is monotonic, so setting the computer's clock cuts no wait short."""
        self._anchor(max(time.time(), self.read()), 1.0)
        self._is_unix_time = True

    @property
    def wall_lead_s(self) -> float:
        """How far the computer's clock is ahead of this one, as after a step. It is 0 beside a simulator."""
        return time.time() - self.read() if self._is_unix_time else 0.0

    def run_at(self, speed: float) -> None:
        """For a simulator whose ticks do not come."""
        self._anchor(self.read(), speed)

    def simulators_time(self, time_s: float) -> float:
        """The first of the simulator's instants at which this clock has reached a time."""
        instant_s = next_instant(time_s - self._lead_s)
        return instant_s if instant_s + self._lead_s >= time_s else instant_s + 0.001

    def _anchor(self, time_s: float, speed: float) -> None:
        self._anchor_s, self._anchored, self.speed, self.is_set = time_s, self._wall(), speed, True
