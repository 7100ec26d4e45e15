"""What the stages of an analysis return. docs/python.md names the parts that are public."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rigstream_protocols.formats.model.events import Named
from rigstream_protocols.names import counted, some_of
from rigstream_services.analysis.settings import Measure, Method, Pair
from rigstream_services.analysis.summary import (
    CovariateSummary,
    EpochSummary,
    FitSummary,
    RecordingSummary,
)
from rigstream_services.runtime.settings import BadSetting

Doubles = NDArray[np.float64]
Floats = NDArray[np.float32]
TimeSeries = tuple[Doubles, Doubles]  # times, and values
SAME_MOMENT = 1e-9  # seconds; closer times differ only by rounding


def step_of(lags: Doubles) -> float:
    """The seconds between evenly spaced lags."""
    return float(lags[-1] - lags[0]) / (len(lags) - 1)


class DropReason(NamedTuple):
    """Why an event is no trial: one of the shared `DROP_REASONS`, and how a report words it."""

    kind: str
    wording: str

    def at(self, time: float) -> "DroppedTrial":
        """Apply it to the event at this time."""
        dropped = DroppedTrial(time, self.wording)
        dropped.kind = self.kind
        return dropped


class _TimeAndReason(NamedTuple):
    time: float
    reason: str


class DroppedTrial(_TimeAndReason):
    """An event that gave no trial. It unpacks as `time, reason`.

    Attributes
    ----------
    time : float
        When it happened, in seconds on the recording's clock.
    reason : str
        Why it was dropped, such as "within 2 s of the last kept event".
    kind : str
        The name under which `peth` counts such a reason, such as "hold-off".
    """

    kind: str


class BadStretch(NamedTuple):
    """A period in which one channel is flat, saturated or not finite."""

    channel: str
    kind: str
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
    """The transients that were found at one site.

    Attributes
    ----------
    times : numpy.ndarray
        The time of each peak, in seconds.
    amplitudes : numpy.ndarray
        The height of each, in the unit of the measure that was analysed.
    minutes : float
        How much signal was searched.
    per_minute : float
        Their mean rate.
    """

    times: Doubles
    amplitudes: Doubles
    minutes: float

    def __repr__(self) -> str:
        return f"<Transients: {len(self.times)} in {self.minutes:.3g} minutes>"

    @property
    def per_minute(self) -> float:
        """The mean number of transients in a minute."""
        return len(self.times) / self.minutes


class MeanAndError(NamedTuple):
    """The mean of trials or animals at each lag, its standard error, and how many there were."""

    mean: Doubles
    sem: Doubles
    n: NDArray[np.int64]


class CurveKey(NamedTuple):
    """What a mean is the mean of."""

    site: str
    measure: Measure
    event: str
    trials: str  # "all", or a bin's label


class Significance(NamedTuple):
    """The confidence band of a mean or a difference, and the stretches in which it excludes 0."""

    name: str
    lags: Doubles
    estimate: Doubles
    lower: Doubles
    upper: Doubles
    stretches: list[Pair]
    counts: list[int]


@dataclass(eq=False, repr=False)
class WindowMeasures:
    """What was measured in one window of lags: for the mean, each trial, and then each bin."""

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
    """One site's trials around one event, and their mean.

    Attributes
    ----------
    lags : numpy.ndarray
        Seconds from the event, one for each column of `trials`.
    trials : numpy.ndarray
        Trials by lags, each less its own baseline, with NaN where there is no signal.
    times : numpy.ndarray
        The time of each trial's event, in seconds.
    mean, sem : numpy.ndarray
        The mean of the trials at each lag, and its standard error.
    dropped : list of DroppedTrial
        The events that gave no trial.
    """

    lags: Doubles
    trials: Floats
    times: Doubles
    baselines: Doubles
    dropped: list[DroppedTrial]
    average: MeanAndError
    bins: dict[str, MeanAndError]
    windows: list[WindowMeasures] = field(default_factory=list)

    def __repr__(self) -> str:
        trials, span = (
            counted(len(self.times), "trial"),
            f"{self.lags[0]:.3g} to {self.lags[-1]:.3g}",
        )
        return f"<EventAverage: {trials} from {span} s, {len(self.dropped)} dropped>"

    @property
    def mean(self) -> Doubles:
        """The mean of the trials at each lag."""
        return self.average.mean

    @property
    def sem(self) -> Doubles:
        """The standard error of the mean at each lag."""
        return self.average.sem


class MeasureResults(NamedTuple):
    """What was found in one measure of one site: in its dF/F, or in its z-score."""

    transients: Transients
    events: Named[EventAverage]
    significance: list[Significance]


@dataclass(eq=False, repr=False)
class RecordedSite:
    """A site's signal and control on one time axis, as they were loaded."""

    name: str
    signal_name: str
    control_name: str | None
    unit: str
    rate: float
    times: Doubles
    signal: Doubles
    control: Doubles | None
    origin: float  # the first sample's time, plus the trim
    parts: list[int]  # the row at which each joined file begins
    bad_signal: list[BadStretch]  # on the recording's clock

    def __repr__(self) -> str:
        size = f"{len(self.times)} samples at {self.rate:g} Hz"
        return f"<{type(self).__name__} {self.name!r}: {size}>"

    def rows(self, start: float, end: float) -> slice:
        """Find the samples from `start` to `end` seconds, with both ends included."""
        first, last = np.searchsorted(self.times, [start - SAME_MOMENT, end + SAME_MOMENT])
        return slice(int(first), int(last))

    def required_rows(self, period: Pair, what: str) -> slice:
        """Find the samples of a period that the user gave, and raise BadSetting if it has none."""
        rows, first = self.rows(*period), self.times[0]
        if rows.stop - rows.start < 1:
            hint = "; --zero-start counts from the first sample" if first > period[1] else ""
            raise BadSetting(
                f"{what}, {period[0]:g} to {period[1]:g} s, has no samples; the signal lasts from "
                f"{first:.10g} to {self.times[-1]:.10g} s{hint}"
            )
        return rows


@dataclass(eq=False, repr=False)
class CorrectedSite(RecordedSite):
    """A site after preprocessing: its channels are smoothed, and it has a dF/F and a z-score."""

    fit: Doubles
    dff: Doubles
    zscore: Doubles
    fits: list[FitSummary]  # one for each piece
    artifacts: list[Pair]  # on the recording's clock
    joins: list[int]  # samples that do not follow the one before
    closed: list[Pair]  # where artifacts were closed up: from when, and by how much, times moved

    def trace(self, measure: Measure) -> Doubles:
        """Return `dff` or `zscore`, by its name."""
        return self.dff if measure == "dff" else self.zscore

    def to_site_clock(self, times: Doubles) -> Doubles:
        """Move times from the recording's clock to this site's, which skips closed artifacts."""
        if not self.closed:
            return times
        since, shifts = np.array(self.closed).T
        return np.asarray(times + shifts[np.maximum(np.searchsorted(since, times, "right") - 1, 0)])

    def to_recording_clock(self, times: Doubles) -> Doubles:
        """Move times from this site's clock back to the recording's."""
        if not self.closed:
            return times
        since, shifts = np.array(self.closed).T
        piece = np.searchsorted(since + shifts, times, "right") - 1
        return np.asarray(times - shifts[np.maximum(piece, 0)])


@dataclass(eq=False, repr=False)
class Site(CorrectedSite):
    """The traces of one recording site, and what was found in them.

    The traces have one value for each of `times`, and NaN where signal is missing or left out.

    Attributes
    ----------
    name : str
        The site's name.
    rate : float
        Samples per second.
    times : numpy.ndarray
        The time of each sample, in seconds.
    signal : numpy.ndarray
        The sensor's channel, smoothed.
    control : numpy.ndarray or None
        The control channel, smoothed, if there is one.
    fit : numpy.ndarray
        The signal as it would be without activity.
    dff : numpy.ndarray
        dF/F, in percent.
    zscore : numpy.ndarray
        The z-score of `dff`.
    transients : Transients
        The transients in the measure that was analysed, or in the first of both.
    events : dict of str to EventAverage
        The trials of that measure around each event.
    """

    findings: dict[Measure, MeasureResults]
    bins: dict[str, Doubles]  # the columns of bins.csv
    epochs: list[EpochSummary]
    covariates: list[CovariateSummary]

    @property
    def transients(self) -> Transients:
        """The transients in the first measure that was analysed."""
        return next(iter(self.findings.values())).transients

    @property
    def events(self) -> Named[EventAverage]:
        """The trials around each event, in the first measure that was analysed."""
        return next(iter(self.findings.values())).events


class CrossCorrelation(NamedTuple):
    """The mean cross-correlation of two sites' trials around one event."""

    sites: tuple[str, str]  # a peak at a positive lag means that the first follows the second
    event: str
    measure: Measure
    lags: Doubles
    average: MeanAndError


@dataclass(eq=False, repr=False)
class Analysis:
    """The results of one photometry recording, as `rigstream.analyze` returns them.

    Attributes
    ----------
    name : str
        The name of the recording's file or folder.
    sites : dict of str to Site
        Each site's traces, transients and trials.
    notes : list of str
        The choices that were made for you, such as which channel is a control.
    warnings : list of str
        What may make the results wrong or incomplete.
    summary : dict
        The main results as plain numbers and text, as in summary.json.
    """

    name: str
    method: Method
    sites: Named[Site]
    correlations: list[CrossCorrelation]
    notes: list[str]
    warnings: list[str]
    summary: RecordingSummary

    def __repr__(self) -> str:
        return f"<Analysis of {self.name!r}: {some_of([*self.sites])}>"


@dataclass(frozen=True, repr=False)
class Outcome:
    """How one recording, or one group, fared in `rigstream.analyze_batch`.

    Attributes
    ----------
    name : str
        Its name. A group's begins with "groups/".
    folder : pathlib.Path
        Where its results are.
    status : {"done", "skipped", "failed"}
        It is skipped if its results were up to date already.
    error : str or None
        Why it failed.
    notes : list of str
        The choices that were made for you.
    warnings : list of str
        What may make the results wrong or incomplete.
    """

    name: str
    folder: Path
    status: Literal["done", "skipped", "failed"]
    error: str | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    checksums: dict[str, str] = field(default_factory=dict)

    def __repr__(self) -> str:
        details = self.error or counted(len(self.warnings), "warning")
        return f"<Outcome of {self.name!r}: {self.status}, {details}>"
