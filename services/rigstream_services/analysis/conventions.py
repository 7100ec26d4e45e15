"""The steps of an analysis that GuPPy does differently, as every other preset does them."""

import math
import warnings

import numpy as np
from numpy.typing import NDArray
from scipy import signal

from rigstream_protocols.formats.model.recording import Recording
from rigstream_protocols.formats.model.stream import Stream
from rigstream_services.analysis.results import (
    SAME_MOMENT,
    CorrectedSite,
    Doubles,
    DropReason,
    Floats,
    MeanAndError,
    RecordedSite,
    TimeSeries,
    step_of,
)
from rigstream_services.analysis.settings import Measure, Method, Pair
from rigstream_services.processing.photometry.line_fit import LineFit, StraightLine
from rigstream_services.processing.photometry.transients import quiet_level
from rigstream_services.processing.statistics import bootstrap
from rigstream_services.processing.trials import BEFORE_START, GAP, UNFINISHED

BRIDGED = 0.2  # seconds of missing samples that do not count as a gap
QUIET_FROM = 2000  # samples of a window, which are plenty for its quiet level
PROMINENCE = 0.75  # of the threshold: how far the trace must dip between two transients
MOST_MISSING = 0.1  # of a window's samples, if it is to have a peak and an area
Peaks = tuple[NDArray[np.intp], Doubles]  # rows, and amplitudes
Paired = tuple[Doubles, Doubles, Doubles | None, float]  # times, signal, control and rate


class Conventions:
    """A method's settings, with the arithmetic that goes with them.

    The stages of the analysis call this wherever presets differ in more than their settings.
    `GuppyConventions` overrides it, and `pipeline.conventions_of` chooses between the two.
    """

    both_measures: tuple[Measure, Measure] = ("dff", "zscore")
    separates_parts = True  # no fit and no trial reaches across a join
    refuses_negative_fit = True
    pairs_animals = True  # those that are on both sides of a comparison
    baseline_tolerance = SAME_MOMENT
    bridged_by_rise = BRIDGED

    def __init__(self, method: Method) -> None:
        self.method = method

    @property
    def measures(self) -> tuple[Measure, ...]:
        """The measures to analyse. The first is the one at the top of a summary."""
        return self.both_measures if self.method.measure == "both" else (self.method.measure,)

    @property
    def joined_start(self) -> float | None:
        """The time at which a trace of joined pieces begins, or None if it keeps its own."""
        return None

    def paired(
        self, recording: Recording, stream: Stream, own: TimeSeries, control: TimeSeries | None
    ) -> Paired:
        """Put the control on the signal's times, which differ from its own when LEDs take turns."""
        times = own[0]
        if control is None or np.array_equal(times, control[0]):
            return *own, None if control is None else control[1], stream.rate
        its_times, values = control
        reach = 1.01 * (its_times[-1] - its_times[0]) / max(len(its_times) - 1, 1)
        known = np.flatnonzero(~np.isnan(values))
        found = np.interp(times, its_times[known], values[known])
        # One lost frame of the control need not cost the signal's.
        edges = np.concatenate([[-np.inf], its_times[known], [np.inf]])
        after = np.searchsorted(edges, times)
        found[np.minimum(times - edges[after - 1], edges[after] - times) > reach] = np.nan
        return *own, found, stream.rate

    def substitute_control(
        self, site: RecordedSite, pieces: list[slice]
    ) -> tuple[Doubles | None, list[str]]:
        """Make the curve, if any, that is fitted in place of a missing control, and warnings."""
        return None, []

    def robust_line(self, fit: LineFit) -> StraightLine:
        """Refit a line with bisquare weights, until it settles."""
        return fit.robust()

    def fit_with_bleaching_term(
        self, control: Doubles, values: Doubles, used: NDArray[np.bool_] | slice
    ) -> tuple[StraightLine, Doubles] | None:
        """Fit the line and the exponential at once, or return None to have them fitted in turn."""
        return None

    def zscore_baseline(self, site: RecordedSite, dff: Doubles, period: Pair) -> Doubles:
        """Take the values of dF/F that give a baseline z-score its mean and SD."""
        return dff[site.rows(*period)]

    def peaks_above_quiet(
        self, values: Doubles, block: int, stretches: list[slice], rate: float
    ) -> list[Peaks]:
        """Find transients above a level that moves smoothly. Ripples on one of them count once."""
        method, block = self.method, min(block, len(values))
        firsts = np.unique(np.minimum(np.arange(0, len(values), block), len(values) - block))
        windows = (values[at : at + block : max(1, block // QUIET_FROM)] for at in firsts)
        levels, spreads = np.array(
            [quiet_level(each, method.transient_quiet) for each in windows]
        ).T
        found = []
        for rows in stretches:
            own = values[rows]
            peaks = signal.find_peaks(own)[0]
            level, spread = (
                np.interp(peaks + rows.start, firsts + block / 2, each)
                for each in (levels, spreads)
            )
            heights, least = own[peaks] - level, method.transient_threshold * spread
            high = heights > least
            peaks, heights, least = peaks[high], heights[high], least[high]
            with warnings.catch_warnings():  # a flat top as wide as the window is left out
                warnings.filterwarnings("ignore", "some peaks have a")
                bases = signal.peak_prominences(own, peaks, 2 * block + 1)
                widths = signal.peak_widths(own, peaks, 0.5, bases)[0]
            kept = (bases[0] > PROMINENCE * least) & (widths >= method.transient_width * rate)
            found.append((rows.start + peaks[kept], heights[kept]))
        return found

    def seconds_searched(self, site: CorrectedSite, known: int) -> float:
        """The duration that the rate of transients refers to, if `known` samples have signal."""
        return known / site.rate

    def lags(self, rate: float) -> Doubles:
        """The lags of a trial, which are whole samples and cover the window."""
        start, end = self.method.window
        return np.arange(math.floor(start * rate + 1e-6), math.ceil(end * rate - 1e-6) + 1) / rate

    def drop_reason(self, site: CorrectedSite, trace: Doubles, at: float) -> DropReason | None:
        """Say why an event that lies inside the recording gives no trial, if it gives none."""
        reach = BRIDGED / 2 + 1.5 / site.rate
        if np.isnan(trace[site.rows(at - reach, at + reach)]).all():
            return DropReason(GAP, "in a gap of the signal")
        row, (before, after) = site.rows(at, at).start, self.method.frames
        if (before or after) and not before <= row < len(trace) - after:
            kind = BEFORE_START if row < before else UNFINISHED
            return DropReason(kind, "too near an end of the recording")
        return None

    def trial(
        self, site: CorrectedSite, trace: Doubles, at: float, lags: Doubles, part: slice
    ) -> Doubles:
        """Interpolate one trial, with NaN where there is no signal, and outside `part`."""
        near = site.rows(at + lags[0], at + lags[-1])
        own = slice(max(part.start, near.start - 1), min(part.stop, near.stop + 1))
        if own.stop <= own.start:
            return np.full(len(lags), np.nan)
        # As places among the samples, so that a lag which falls on one needs no neighbours.
        since = site.times[own] - at
        places = np.interp(lags, since, np.arange(len(since), dtype=float))
        whole = np.rint(places)
        places = np.where(np.abs(places - whole) < 1e-5, whole, places)
        trial = np.interp(places, np.arange(len(since)), trace[own])
        trial[(lags < since[0] - 1e-7) | (lags > since[-1] + 1e-7)] = np.nan
        return np.asarray(trial)

    def average(self, rows: Floats | Doubles) -> MeanAndError:
        """Average trials or animals at each lag."""
        return MeanAndError(*bootstrap.mean_and_error(rows))

    def peak_and_area(
        self, lags: Doubles, row: Doubles, start: float, end: float
    ) -> tuple[float, ...]:
        """Measure the peak, its lag, the trough, and the area right up to both edges."""
        inside = slice(*np.searchsorted(lags, [start - SAME_MOMENT, end + SAME_MOMENT]))
        missing = np.isnan(row[inside])
        if not len(missing) or missing.mean() > MOST_MISSING:
            return (np.nan,) * 4
        x, y = lags[inside][~missing], row[inside][~missing].astype(float)
        near = slice(max(inside.start - 1, 0), inside.stop + 1)
        known = ~np.isnan(row[near])
        edges = np.interp([start, end], lags[near][known], row[near][known])
        steps, heights = np.diff([start, *x[[0, -1]], end]), (edges + y[[0, -1]]) / 2
        area = np.diff(x) @ (y[1:] + y[:-1]) / 2 + steps[[0, 2]] @ heights
        return y.max(), x[y.argmax()], y.min(), area

    def cross_correlation(self, a: Doubles, b: Doubles) -> Doubles:
        """Correlate two trials, scaled so that lag 0 is Pearson's r of the samples they share."""
        known = ~np.isnan(a + b)
        if known.sum() < 3 or not (size := a[known].std() * b[known].std() * known.sum()):
            return np.full(2 * len(a) - 1, np.nan)
        a, b = (np.where(known, each - each[known].mean(), 0) for each in (a, b))
        return np.asarray(signal.correlate(a, b, method="fft") / size)

    def confidence_band(self, sides: list[np.ndarray]) -> bootstrap.ConfidenceBand:
        """Estimate the band of one side's mean, or of the difference between two."""
        return bootstrap.widened_band(sides, self.method.alpha, self.method.resamples)

    def fewest_significant_lags(self, lags: Doubles) -> float:
        """How many lags in a row a significant stretch must have."""
        return self.method.significant_for / step_of(lags)
