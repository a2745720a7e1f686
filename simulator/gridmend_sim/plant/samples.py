"""The true course of a run, free of noise and delay, for the report."""

from dataclasses import dataclass, field

SAMPLE_S = 10.0
MOST_SCAN_SAMPLES = 2000


@dataclass(frozen=True)
class Sample:
    at_s: float
    steps: int  # how many steps had been carried out
    served_kw: float  # the normal kW of all served load
    restored_kw: float
    cold_kw: float  # drawn on top of normal
    v_min_pu: float
    v_max_pu: float
    max_loading: float
    most_loaded: str
    feeder_kw: dict[str, float]  # into each feeder head and out of each started generator
    feeder_kvar: dict[str, float]
    converged: bool
    voltage_excess_pu: float  # beyond the band, or beyond where the model or a trip had already put it
    loading_excess: float  # the same for lines, transformers and generators, as a share of the rating
    protection_excess: float = 0.0  # the same for pickups and reach, as a share of the limit


@dataclass
class Excess:
    """How long and how far any limit was exceeded."""

    seconds: float = 0.0
    voltage_pu: float = 0.0
    loading: float = 0.0
    protection: float = 0.0


@dataclass
class Series:
    """A sample after every step, and a bounded number between steps: a long run has those further apart."""

    at_steps: list[Sample] = field(default_factory=list)
    at_scans: list[Sample] = field(default_factory=list)
    spacing_s: float = SAMPLE_S
    latest: Sample | None = None
    excess: Excess = field(default_factory=Excess)

    @property
    def samples(self) -> list[Sample]:
        return sorted([*self.at_steps, *self.at_scans], key=lambda sample: (sample.steps, sample.at_s))

    def add(self, sample: Sample) -> None:
        before, self.latest, excess = self.latest, sample, self.excess
        if before and (before.voltage_excess_pu or before.loading_excess or before.protection_excess):
            excess.seconds += max(0.0, sample.at_s - before.at_s)
        excess.voltage_pu = max(excess.voltage_pu, sample.voltage_excess_pu)
        excess.loading = max(excess.loading, sample.loading_excess)
        excess.protection = max(excess.protection, sample.protection_excess)
        if before is None or sample.steps != before.steps:
            self.at_steps.append(sample)
        elif sample.at_s >= max(kept.at_s for kept in (self.at_steps[-1], *self.at_scans[-1:])) + self.spacing_s:
            self.at_scans.append(sample)
            if len(self.at_scans) > MOST_SCAN_SAMPLES:
                self.at_scans, self.spacing_s = self.at_scans[::2], 2 * self.spacing_s
