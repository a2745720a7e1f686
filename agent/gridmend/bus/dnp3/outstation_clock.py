"""The age of an event, from a timestamp that may be wrong."""

import math
import time

TO_REPORT_S = 1.0  # for an outstation to debounce a change and put it in its buffer
_DRIFT = 2e-4  # of a poor crystal


class OutstationClock:
    """An event cannot be older than the last poll that emptied the buffer, whatever its timestamp says.

    The clock is taken to be right until a timestamp shows otherwise. The least delayed one measures the offset. One
    that cannot be true measures it anew: either clock may have been set, or a concentrator may pass on the timestamps
    of several devices.
    """

    def __init__(self) -> None:
        self._offset_s = 0.0  # how far the outstation's clock is ahead of this computer's
        self._measured_at = time.monotonic()
        self._emptied_at = -math.inf

    def reset(self) -> None:
        """The outstation's clock has been set, so it is taken to agree with this computer's."""
        self._offset_s, self._measured_at = 0.0, time.monotonic()

    def buffer_was_emptied(self, polled_at: float) -> None:
        self._emptied_at = max(self._emptied_at, polled_at)

    def age_of_live_event(self, stamp_s: float) -> float | None:
        """None if the timestamp is older than the event can be."""
        now, ahead_s = time.monotonic(), stamp_s - time.time()
        is_too_old = self._offset_s - ahead_s > self._longest_wait_s
        if is_too_old:
            self._offset_s = ahead_s
        else:
            self._offset_s = max(ahead_s, self._offset_s - _DRIFT * (now - self._measured_at))
        self._measured_at = now
        return None if is_too_old else self._offset_s - ahead_s

    @property
    def is_behind(self) -> bool:
        """Its events then look the same as a replay of old ones."""
        return -self._offset_s > self._longest_wait_s

    def age_of_past_event(self, stamp_s: float) -> float | None:
        """Of an event that waited while the outstation went unheard. None if the timestamp is not of that time."""
        age_s = time.time() - (stamp_s - self._offset_s)
        return max(0.0, age_s) if -TO_REPORT_S <= age_s <= self._longest_wait_s else None

    @property
    def _longest_wait_s(self) -> float:
        return time.monotonic() - self._emptied_at + TO_REPORT_S
