"""What an analysis finds. docs/python.md names the parts that are public."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rigstream_protocols.formats.model.events import Named
from rigstream_protocols.wire.fields import Fields
from rigstream_services.analysis.settings import Measure, Method

Doubles = NDArray[np.float64]
Floats = NDArray[np.float32]
SAME_MOMENT = 1e-9  # seconds; closer times differ only by rounding


def step_of(lags: Doubles) -> float:
    return float(lags[-1] - lags[0]) / (len(lags) - 1)


class DroppedTrial(NamedTuple):
    time: float
    reason: str


class BadStretch(NamedTuple):
    channel: str
    kind: str  # "flat", "saturated" or "not finite"
    start: float
    end: float
    recovered: float  # from when the channel is used again

    def shifted(self, seconds: float) -> "BadStretch":
        return BadStretch(self.channel, self.kind, *(each + seconds for each in self[2:]))


class Occurrences(NamedTuple):
    """One event's times, and those that are already known to be unusable."""

    times: Doubles
    dropped: list[DroppedTrial]


class Transients(NamedTuple):
    times: Doubles
    amplitudes: Doubles
    minutes: float  # of signal in which they were looked for

    @property
    def per_minute(self) -> float:
        return len(self.times) / self.minutes


class MeanAndError(NamedTuple):
    mean: Doubles
    sem: Doubles
    n: NDArray[np.int64]  # at each lag


class Significance(NamedTuple):
    name: str
    lags: Doubles
    estimate: Doubles
    lower: Doubles
    upper: Doubles
    stretches: list[tuple[float, float]]
    counts: list[int]


@dataclass(eq=False, repr=False)
class WindowMeasures:
    """Each array has a value for the mean, then for each trial, and then for each bin."""

    start: float
    end: float
    peak: Doubles
    peak_lag: Doubles
    trough: Doubles
    area: Doubles
    # For each trial only:
    transients: Doubles = field(default_factory=lambda: np.empty(0))
    transient_amplitude: Doubles = field(default_factory=lambda: np.empty(0))
    seconds: Doubles = field(default_factory=lambda: np.empty(0))  # that have signal


@dataclass(eq=False, repr=False)
class EventAverage:
    lags: Doubles
    trials: Floats  # trials x lags, less each one's baseline
    times: Doubles
    baselines: Doubles
    dropped: list[DroppedTrial]
    average: MeanAndError
    bins: dict[str, MeanAndError] = field(default_factory=dict)
    windows: list[WindowMeasures] = field(default_factory=list)

    @property
    def mean(self) -> Doubles:
        return self.average.mean

    @property
    def sem(self) -> Doubles:
        return self.average.sem


@dataclass(eq=False, repr=False)
class Findings:
    """From one measure of one site."""

    transients: Transients
    events: Named[EventAverage] = field(default_factory=Named)
    significance: list[Significance] = field(default_factory=list)


@dataclass(eq=False, repr=False)
class Site:
    name: str
    signal_name: str
    control_name: str | None
    unit: str
    rate: float
    times: Doubles
    signal: Doubles  # smoothed, once it has been preprocessed
    control: Doubles | None
    origin: float  # the first sample's time, plus the trim
    parts: list[int] = field(default_factory=lambda: [0])  # where each joined file begins
    fit: Doubles = field(default_factory=lambda: np.empty(0))
    dff: Doubles = field(default_factory=lambda: np.empty(0))
    zscore: Doubles = field(default_factory=lambda: np.empty(0))
    fits: list[Fields] = field(default_factory=list)  # one for each piece
    artifacts: list[tuple[float, float]] = field(default_factory=list)  # before any were closed
    bad_signal: list[BadStretch] = field(default_factory=list)  # likewise
    closed: list[tuple[float, float]] = field(default_factory=list)  # from when, times moved by
    joins: list[int] = field(default_factory=list)  # samples that do not follow the one before
    findings: dict[Measure, Findings] = field(default_factory=dict)
    bins: dict[str, Doubles] = field(default_factory=dict)
    epochs: list[Fields] = field(default_factory=list)
    covariates: list[Fields] = field(default_factory=list)

    def __repr__(self) -> str:
        return f"<Site {self.name!r}: {len(self.times)} samples at {self.rate:g} Hz>"

    @property
    def transients(self) -> Transients:
        return next(iter(self.findings.values())).transients

    @property
    def events(self) -> Named[EventAverage]:
        return next(iter(self.findings.values())).events

    def trace(self, measure: Measure) -> Doubles:
        return self.dff if measure == "dff" else self.zscore

    def rows(self, start: float, end: float) -> slice:
        """Both ends included."""
        first, last = np.searchsorted(self.times, [start - SAME_MOMENT, end + SAME_MOMENT])
        return slice(int(first), int(last))

    def moved(self, times: Doubles) -> Doubles:
        """From the recording's clock to this site's, which differs once artifacts are closed."""
        if not self.closed:
            return times
        since, shifts = np.array(self.closed).T
        return np.asarray(times + shifts[np.maximum(np.searchsorted(since, times, "right") - 1, 0)])

    def unmoved(self, times: Doubles) -> Doubles:
        if not self.closed:
            return times
        since, shifts = np.array(self.closed).T
        piece = np.searchsorted(since + shifts, times, "right") - 1
        return np.asarray(times - shifts[np.maximum(piece, 0)])


class Correlation(NamedTuple):
    sites: tuple[str, str]  # a peak at a positive lag means that the first follows the second
    event: str
    measure: Measure
    lags: Doubles
    average: MeanAndError


@dataclass(eq=False, repr=False)
class Analysis:
    name: str
    method: Method
    sites: Named[Site]
    correlations: list[Correlation]
    about: Fields  # of the recording
    notes: list[str]  # the choices that were made for the user
    warnings: list[str]

    def __repr__(self) -> str:
        return f"<Analysis of {self.name!r}: {', '.join(self.sites)}>"

    @property
    def summary(self) -> Fields:
        """As in summary.json."""
        from rigstream_services.analysis.outputs.summary import summary_of

        return summary_of(self)
