"""Which devices misbehave, and when."""

from gridmend_sim.scenario import Failure, FailureKind


class Failures:
    def __init__(self, failures: tuple[Failure, ...]) -> None:
        self._failures = failures

    def at(self, now_s: float) -> tuple[Failure, ...]:
        return tuple(failure for failure in self._failures if failure.from_s <= now_s < failure.until_s)

    def devices(self, now_s: float, *kinds: FailureKind) -> set[str]:
        return {failure.device for failure in self.at(now_s) if failure.kind in kinds}

    def delay_s(self, now_s: float, device: str) -> float:
        return sum(each.delay_s for each in self.at(now_s) if each.kind == "slow" and each.device == device)
