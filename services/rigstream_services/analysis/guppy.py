"""Where GuPPy 2.0's arithmetic differs from ours. Only its preset comes here.

Several of these are faults, kept so that old results can be reproduced; docs/presets.md lists them.
"""

import math
import warnings as python_warnings

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, signal

from rigstream_protocols.formats import doric, neurophotometrics, nwb
from rigstream_protocols.formats.model.recording import Recording
from rigstream_protocols.formats.model.stream import Stream
from rigstream_protocols.formats.tables import signal_table
from rigstream_services.analysis.results import SAME_MOMENT, Doubles, MeanAndError, Site
from rigstream_services.analysis.settings import Method
from rigstream_services.processing.photometry import bleaching
from rigstream_services.processing.photometry.line_fit import TUNING, LineFit, StraightLine
from rigstream_services.processing.photometry.transients import quiet_level


def paired(
    recording: Recording,
    stream: Stream,
    times: Doubles,
    values: Doubles,
    other: tuple[Doubles, Doubles] | None,
) -> tuple[Doubles, Doubles, Doubles | None, float]:
    """Times, signal, control and rate. The two are paired by position, and rates are estimated."""
    rate = stream.info.metadata.get("stated_rate") or stream.rate
    if recording.format == neurophotometrics.FORMAT:
        # Every LED takes the times of the shortest wavelength.
        first = min(
            (s for s in recording.streams.values() if s.name.endswith("nm")), key=lambda s: s.name
        )
        times = first.times()
        rate = len(times) / (times[-1] - times[0])
    elif recording.format in (doric.FORMAT, signal_table.DORIC):
        rate = 1 / (times[-1] - times[-2])
    elif recording.format == nwb.FORMAT:
        rate = float(f"{1 / np.median(np.diff(times)):.11g}")
    control = None
    if other is not None:
        # Blank rows at the start of one channel must not shift it against the other.
        late = (
            math.trunc((other[0][0] - times[0]) * stream.rate * 1.001)
            if recording.format != neurophotometrics.FORMAT
            else 0
        )
        times, values, control = (
            times[max(late, 0) :],
            values[max(late, 0) :],
            other[1][max(-late, 0) :],
        )
    count = min(len(times), len(values), len(values if control is None else control))
    return times[:count], values[:count], None if control is None else control[:count], float(rate)


def robust_line(fit: LineFit) -> StraightLine:
    """statsmodels' stop rule has a variance where an SD belongs, so small values stop it early."""

    def deviance(squares: float) -> float:
        variance = squares / (len(fit) - 2)
        return -(TUNING**2) / 6 * fit.room(TUNING * variance) if variance > 1e-150 else 0.0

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


def with_bleaching_term(
    control: Doubles, values: Doubles, used: NDArray[np.bool_] | slice
) -> tuple[StraightLine, Doubles] | None:
    """Its start and its optimiser decide the last digits. None if that gives up."""
    rows = np.arange(len(values), dtype=float)
    rows -= rows[used][0]
    x, y, length = (control[used], rows[used]), values[used], rows[used][-1]

    def model(
        both: tuple[Doubles, Doubles], a: float, b: float, size: float, decay: float
    ) -> Doubles:
        return np.asarray(a + b * both[0] + size * np.exp(np.minimum(-both[1] / decay, 50)))

    line = LineFit(x[0], y).line
    start = [*line, y[0] - line.intercept - line.slope * x[0][0], length / 4]
    bounds = [-np.inf] * 3 + [length / 1000], [np.inf] * 3 + [10 * length]
    found = _curve_fit(model, x, y, start, bounds=bounds)
    return None if found is None else (StraightLine(*found[:2]), model((control, rows), *found))


def exponential_control(site: Site, pieces: list[slice], warnings: list[str]) -> Doubles:
    """With no control: one exponential, from a fixed start, through the raw signal."""

    def model(times: Doubles, level: float, size: float, decay: float) -> Doubles:
        # Where the best curve is nearly straight, even the rounding decides where the search ends.
        return np.asarray(level + size * np.exp(-(1 / decay) * times))

    control = np.full(len(site.times), np.nan)
    for rows in pieces:
        known = ~np.isnan(site.signal[rows])
        times, values = site.times[rows][known], site.signal[rows][known]
        if len(values) < 2:
            continue
        found = (
            _curve_fit(model, times, signal.savgol_filter(values, 101, 3), [5, 50, 60])
            if len(values) > 101
            else None
        )
        with np.errstate(all="ignore"):
            curve = None if found is None else model(site.times[rows], *found)
        if (
            curve is None
            or not np.isfinite(curve).all()
            or not np.ptp(curve) > 1e-9 * np.ptp(values)
        ):
            warnings.append(
                f"GuPPy's exponential cannot be fitted from {times[0]:g} to {times[-1]:g} s, "
                "so the default preset's is used there"
            )
            curve = bleaching.decay(times, values).at(site.times[rows])
        control[rows] = curve
    return control


def _curve_fit(
    model: object, x: object, y: Doubles, start: list[float], **options: object
) -> list[float] | None:
    with np.errstate(all="ignore"), python_warnings.catch_warnings():
        python_warnings.simplefilter("ignore")
        try:
            return list(optimize.curve_fit(model, x, y, start, **options)[0])  # type: ignore[call-overload]
        except RuntimeError:
            return None


def zscore_baseline(site: Site, kept: Doubles, method: Method) -> Doubles:
    """Both ends are left out. With artifacts closed up, rows are still picked by the old times."""
    assert method.zscore_period is not None
    start, end = method.zscore_period
    rows = site.rows(start + 2 * SAME_MOMENT, end - 2 * SAME_MOMENT)
    return (kept if method.artifact_mode == "join" else site.dff)[rows]


def transients_by_mad(
    values: Doubles, block: int, method: Method
) -> list[tuple[NDArray[np.intp], Doubles]]:
    """Fixed blocks, with all below the threshold set to zero, and every ripple counted."""
    found = []
    for first in range(0, len(values), block):
        own = values[first : first + block]
        level, spread = quiet_level(own, method.transient_quiet)
        high = np.where(own > level + method.transient_threshold * spread, own, 0)
        peaks = 1 + np.flatnonzero((high[1:-1] > high[:-2]) & (high[1:-1] > high[2:]))
        found.append((first + peaks, own[peaks] - level))
    return found


def _reach(site: Site, method: Method) -> tuple[int, int]:
    return -round(method.window[0] * site.rate), round(method.window[1] * site.rate)


def lags(site: Site, method: Method) -> Doubles:
    """Stretched by one step."""
    (first, last), steps = method.window, max(1, sum(_reach(site, method)))
    return np.linspace(first, last + (last - first) / steps, steps + 1)


def too_early(site: Site, at: float, method: Method) -> str | None:
    reach = abs((method.baseline or method.window)[0])
    return f"within {reach:g} s of the start" if at - site.origin < reach - SAME_MOMENT else None


def trial(site: Site, trace: Doubles, at: float, method: Method) -> Doubles:
    """Found by time x rate, and begun one sample early."""
    before, after = _reach(site, method)
    rows = (
        round((at - site.origin) * site.rate) - before - 1 + np.arange(max(1, before + after) + 1)
    )
    return np.where((rows >= 0) & (rows < len(trace)), trace.take(rows, mode="clip"), np.nan)


def with_its_error(average: MeanAndError, rows: int) -> MeanAndError:
    """The SD by n, over the root of all rows, even those that are empty at a lag."""
    spread = np.where(average.n == 1, 0, average.sem * np.sqrt(np.maximum(average.n - 1, 0)))
    return average._replace(sem=spread / math.sqrt(max(rows, 1)))


def peak_and_area(lags: Doubles, row: Doubles, start: float, end: float) -> tuple[float, ...]:
    """The end is left out, on an axis of float32. One missing value spoils them all."""
    coarse = lags.astype(np.float32)
    inside = slice(*np.searchsorted(coarse, np.array([start, end], np.float32)))
    x, y = lags[inside], row[inside].astype(float)
    if not len(y) or np.isnan(y).any():
        return (np.nan,) * 4
    return y.max(), x[y.argmax()], y.min(), np.diff(x) @ (y[1:] + y[:-1]) / 2


def correlated(a: Doubles, b: Doubles) -> Doubles:
    """Scaled by its own largest value, so that every trial reaches 1."""
    if np.isnan(a + b).any():
        return np.full(2 * len(a) - 1, np.nan)
    product = signal.correlate(a, b, method="fft")
    return np.asarray(product / (np.abs(product).max() or np.nan))


def significant_samples(method: Method) -> float:
    return 2 * method.smooth_samples + 1
