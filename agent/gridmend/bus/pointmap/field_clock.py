"""The field's timestamps beside the agent's clock. The two need not agree."""

import math

HISTORY_S = 60.0  # a change that is older than this when it arrives is history, and not news
PROOF_S = 3.0  # another offset must hold for this long, with the field's clock running, before it is believed
_JITTER_S = 1.5
_DRIFT = 2e-4  # of a poor crystal
_FORGET_S = 300.0


class FieldClock:
    """It takes the least delayed timestamp as the measure of the offset."""

    def __init__(self) -> None:
        self.offset_s = 0.0  # how far the field's clock is ahead
        self.epoch = 0  # grows when the field's clock is found to have been set
        self._sampled_s: float | None = None
        self._rival: tuple[float, float] | None = None  # another offset, and since when

    def hear(self, stamp_s: float, now_s: float) -> None:
        sample_s = stamp_s - now_s
        if self._sampled_s is None and sample_s >= -HISTORY_S:
            self.offset_s, self._sampled_s = sample_s, now_s
        elif self._sampled_s is not None and abs(sample_s - self.offset_s) <= HISTORY_S:
            self.offset_s = max(sample_s, self.offset_s - _DRIFT * (now_s - self._sampled_s))
            self._sampled_s, self._rival = now_s, None
        elif self._rival is None or sample_s > self._rival[0] + _JITTER_S or now_s > self._rival[1] + _FORGET_S:
            self._rival = (sample_s, now_s)
        elif sample_s >= self._rival[0] - _JITTER_S and now_s >= self._rival[1] + PROOF_S:
            self.offset_s, self._sampled_s, self._rival = max(sample_s, self._rival[0]), now_s, None
            self.epoch += 1

    def vouch(self) -> None:
        """A point has shown that the old timestamps were a replay, and that the clock has not been set back."""
        self._rival = None

    def age_s(self, stamp_s: float | None, now_s: float) -> float:
        """0 where there is no timestamp, or one from the future."""
        return max(0.0, now_s - ((math.inf if stamp_s is None else stamp_s) - self.offset_s))
