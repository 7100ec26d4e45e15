"""The steps of an analysis as GuPPy 2.0 does them.

Several of these are faults, kept so that old results can be reproduced; docs/presets.md lists them.
"""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, signal

from rigstream_protocols.formats import doric, neurophotometrics, nwb
from rigstream_protocols.formats.model.recording import Recording
from rigstream_protocols.formats.model.stream import Stream
from rigstream_protocols.formats.tables import signal_table
from rigstream_services.analysis.conventions import Conventions, Paired, Peaks
from rigstream_services.analysis.results import (
    SAME_MOMENT,
    CorrectedSite,
    Doubles,
    DropReason,
    Floats,
    MeanAndError,
    RecordedSite,
    TimeSeries,
)
from rigstream_services.analysis.settings import Pair
from rigstream_services.processing.photometry import bleaching
from rigstream_services.processing.photometry.line_fit import TUNING, LineFit, StraightLine
from rigstream_services.processing.photometry.transients import quiet_level
from rigstream_services.processing.statistics import bootstrap
from rigstream_services.processing.trials import BEFORE_START


class GuppyConventions(Conventions):
    """GuPPy's arithmetic. Each docstring here says how it differs from ours."""

    both_measures = ("zscore", "dff")
    separates_parts = refuses_negative_fit = pairs_animals = False
    baseline_tolerance = bridged_by_rise = 0.0

    @property
    def joined_start(self) -> float:
        """A joined trace begins at the trim, whatever its clock was."""
        return self.method.trim

    def paired(
        self, recording: Recording, stream: Stream, own: TimeSeries, control: TimeSeries | None
    ) -> Paired:
        """Signal and control are paired by position, and some formats' rates are estimated."""
        (times, values), rate = own, stream.info.metadata.get("stated_rate") or stream.rate
        # Blank rows at the start of one channel must not shift it against the other.
        late = math.trunc((control[0][0] - times[0]) * stream.rate * 1.001) if control else 0
        if recording.format == neurophotometrics.FORMAT:
            # Every LED takes the times of the shortest wavelength.
            leds = (each for each in recording.streams.values() if each.name.endswith("nm"))
            times, late = min(leds, key=lambda each: each.name).times(), 0
            rate = len(times) / (times[-1] - times[0])
        elif recording.format in (doric.FORMAT, signal_table.DORIC):
            rate = 1 / (times[-1] - times[-2])
        elif recording.format == nwb.FORMAT:
            rate = float(f"{1 / np.median(np.diff(times)):.11g}")
        times, values = times[max(late, 0) :], values[max(late, 0) :]
        other = control[1][max(-late, 0) :] if control else values
        count = min(len(times), len(values), len(other))
        return times[:count], values[:count], other[:count] if control else None, float(rate)

    def substitute_control(
        self, site: RecordedSite, pieces: list[slice]
    ) -> tuple[Doubles | None, list[str]]:
        """One exponential through the raw signal, from a fixed start, stands in for a control."""
        if site.control is not None or self.method.bleaching not in ("shared", "term"):
            return None, []
        control, failures = np.full(len(site.times), np.nan), []
        for rows in pieces:
            known = ~np.isnan(site.signal[rows])
            times, values = site.times[rows][known], site.signal[rows][known]
            if len(values) < 2:
                continue
            if (curve := _exponential(times, values, site.times[rows])) is None:
                failures.append(
                    f"GuPPy's exponential cannot be fitted from {times[0]:g} to {times[-1]:g} s, "
                    "so the default preset's is used there"
                )
                curve = bleaching.decay(times, values).at(site.times[rows])
            control[rows] = curve
        return control, failures

    def robust_line(self, fit: LineFit) -> StraightLine:
        """The rule for stopping has a variance where an SD belongs, so small values stop early."""

        def deviance(squares: float) -> float:
            variance = squares / (len(fit) - 2)
            if variance <= 1e-150:
                return 0.0
            return -(TUNING**2) / 6 * fit.bisquare_sum(TUNING * variance)

        last = deviance(fit.refit(math.inf))
        for _ in range(49):
            before = fit.line
            if not (scale := fit.scale()):
                break
            now = deviance(fit.refit(TUNING * scale))
            # Over millions of samples rounding alone can keep the deviance moving.
            if abs(now - last) <= 1e-8 or np.allclose(fit.line, before, rtol=1e-11, atol=0):
                break
            last = now
        return fit.line

    def fit_with_bleaching_term(
        self, control: Doubles, values: Doubles, used: NDArray[np.bool_] | slice
    ) -> tuple[StraightLine, Doubles] | None:
        """All is fitted at once, from GuPPy's own start, which decides the last digits."""
        rows = np.arange(len(values), dtype=float)
        rows -= rows[used][0]
        x, y, length = (control[used], rows[used]), values[used], rows[used][-1]

        def model(both: TimeSeries, a: float, b: float, size: float, decay: float) -> Doubles:
            return np.asarray(a + b * both[0] + size * np.exp(np.minimum(-both[1] / decay, 50)))

        line = LineFit(x[0], y).line
        start = [*line, y[0] - line.intercept - line.slope * x[0][0], length / 4]
        bounds = [-np.inf] * 3 + [length / 1000], [np.inf] * 3 + [10 * length]
        found = _curve_fit(model, x, y, start, bounds=bounds)
        return None if found is None else (StraightLine(*found[:2]), model((control, rows), *found))

    def zscore_baseline(self, site: RecordedSite, dff: Doubles, period: Pair) -> Doubles:
        """Both ends are left out. With artifacts closed up, the old times still pick the rows."""
        rows = site.rows(period[0] + 2 * SAME_MOMENT, period[1] - 2 * SAME_MOMENT)
        return (dff[~np.isnan(dff)] if self.method.artifact_mode == "join" else dff)[rows]

    def peaks_above_quiet(
        self, values: Doubles, block: int, stretches: list[slice], rate: float
    ) -> list[Peaks]:
        """The blocks are fixed, all below the threshold is set to zero, and every ripple counts."""
        found = []
        for first in range(0, len(values), block):
            own = values[first : first + block]
            level, spread = quiet_level(own, self.method.transient_quiet)
            high = np.where(own > level + self.method.transient_threshold * spread, own, 0)
            peaks = 1 + np.flatnonzero((high[1:-1] > high[:-2]) & (high[1:-1] > high[2:]))
            found.append((first + peaks, own[peaks] - level))
        return found

    def seconds_searched(self, site: CorrectedSite, known: int) -> float:
        """Artifacts and gaps count too."""
        return float(site.times[-1] - site.times[0])

    def lags(self, rate: float) -> Doubles:
        """The lags are stretched by one step."""
        start, end = self.method.window
        steps = max(1, round(end * rate) - round(start * rate))
        return np.linspace(start, end + (end - start) / steps, steps + 1)

    def drop_reason(self, site: CorrectedSite, trace: Doubles, at: float) -> DropReason | None:
        """Drop an event only if its baseline would begin before the recording."""
        reach = abs((self.method.baseline or self.method.window)[0])
        is_early = at - site.origin < reach - SAME_MOMENT
        return DropReason(BEFORE_START, f"within {reach:g} s of the start") if is_early else None

    def trial(
        self, site: CorrectedSite, trace: Doubles, at: float, lags: Doubles, part: slice
    ) -> Doubles:
        """The event is found by time x rate, and the trial begins one sample early."""
        first = round((at - site.origin) * site.rate) + round(self.method.window[0] * site.rate) - 1
        rows = first + np.arange(len(lags))
        return np.where((rows >= 0) & (rows < len(trace)), trace.take(rows, mode="clip"), np.nan)

    def average(self, rows: Floats | Doubles) -> MeanAndError:
        """The error is the SD by n over the root of all rows, even those empty at a lag."""
        mean, sem, n = super().average(rows)
        spread = np.where(n == 1, 0, sem * np.sqrt(np.maximum(n - 1, 0)))
        return MeanAndError(mean, spread / math.sqrt(max(len(rows), 1)), n)

    def peak_and_area(
        self, lags: Doubles, row: Doubles, start: float, end: float
    ) -> tuple[float, ...]:
        """The end is left out, on an axis of float32. One missing value spoils all four."""
        coarse = lags.astype(np.float32)
        inside = slice(*np.searchsorted(coarse, np.array([start, end], np.float32)))
        x, y = lags[inside], row[inside].astype(float)
        if not len(y) or np.isnan(y).any():
            return (np.nan,) * 4
        return y.max(), x[y.argmax()], y.min(), np.diff(x) @ (y[1:] + y[:-1]) / 2

    def cross_correlation(self, a: Doubles, b: Doubles) -> Doubles:
        """Each trial's is scaled by its own largest value, so that it reaches 1."""
        if np.isnan(a + b).any():
            return np.full(2 * len(a) - 1, np.nan)
        product = signal.correlate(a, b, method="fft")
        return np.asarray(product / (np.abs(product).max() or np.nan))

    def confidence_band(self, sides: list[np.ndarray]) -> bootstrap.ConfidenceBand:
        """The bootstrap's band is not widened."""
        return bootstrap.bca_band(sides, self.method.alpha, self.method.resamples)

    def fewest_significant_lags(self, lags: Doubles) -> float:
        """A stretch must be longer than the smoothing."""
        return 2 * self.method.smooth_samples + 1


@np.errstate(all="ignore")
def _exponential(times: Doubles, values: Doubles, wanted: Doubles) -> Doubles | None:
    """Fit one exponential, and give its values at the `wanted` times, or None if that fails."""

    def model(times: Doubles, level: float, size: float, decay: float) -> Doubles:
        # Where the best curve is nearly straight, even the rounding decides where the search ends.
        return np.asarray(level + size * np.exp(-(1 / decay) * times))

    if len(values) <= 101:
        return None
    if not (found := _curve_fit(model, times, signal.savgol_filter(values, 101, 3), [5, 50, 60])):
        return None
    curve = model(wanted, *found)
    return curve if np.isfinite(curve).all() and np.ptp(curve) > 1e-9 * np.ptp(values) else None


def _curve_fit(
    model: Callable[..., Doubles], x: Any, y: Doubles, start: list[float], **options: Any
) -> list[float] | None:
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return list(optimize.curve_fit(model, x, y, start, **options)[0])
        except RuntimeError:
            return None
