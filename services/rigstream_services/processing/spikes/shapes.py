"""What waveforms say about a response."""

import numpy as np
from numpy.typing import NDArray

from rigstream_services.processing.spans import Integers
from rigstream_services.processing.spikes.detections import Detections, waveform_reach

Floats = NDArray[np.float32]

FEWEST = 5  # waveforms for a mean
ALIKE_IN_SIZE, SAME = 1.4, 0.98  # a ratio, and a correlation
SPIKE_WIDTHS = (0.00006, 0.00045)  # seconds, at half the trough's depth
LARGEST_LEAD, LARGEST_REBOUND = 0.6, 2.2  # times that depth, before and after it
ARTIFACT_WOBBLE = 0.1  # how much one pulse's artifact may differ in size from the next


def mean_waveform(found: Detections) -> Floats | None:
    """Return the mean of the complete waveforms, or None if they are too few."""
    known = found.waveforms[np.isfinite(found.waveforms).all(axis=1)]
    return np.asarray(known.mean(axis=0), np.float32) if len(known) >= FEWEST else None


def comparable(spontaneous: Detections, row: int, amplitude: float) -> Floats | None:
    """Average the spontaneous spikes that are most likely to be the same neuron's."""
    own = spontaneous.rows == row
    ratios = np.abs(spontaneous.amplitudes) / max(abs(amplitude), 1e-9)
    alike = (ratios < ALIKE_IN_SIZE) & (ratios > 1 / ALIKE_IN_SIZE)
    for which in (own & alike, own, np.ones_like(own)):
        if (mean := mean_waveform(spontaneous.picked(which))) is not None:
            return mean
    return None


def are_the_same(one: Floats, other: Floats) -> bool:
    """Whether two waveforms are alike in both size and shape."""
    sizes = np.ptp(one), np.ptp(other)
    return bool(max(sizes) < ALIKE_IN_SIZE * min(sizes)) and (correlation(one, other) or 0) >= SAME


def correlation(one: Floats | None, other: Floats | None) -> float | None:
    """Return the correlation of two waveforms, or None if either is missing or constant."""
    if one is None or other is None or not (one.std() and other.std()):
        return None
    return float(np.corrcoef(one, other)[0, 1])


def least_rebound(sos: NDArray[np.float32], rate: float) -> float:
    """Return a share of its peak by which any spike at least swings back after this filter.

    It is 0.26 from 600 Hz and 0.17 from 300 Hz, where real cortical spikes gave 0.38 and 0.34.
    """
    if not len(sos):
        return 0.0
    from scipy.signal import sosfilt  # slow to import, and not always needed

    ms = np.arange(-round(0.001 * rate), round(0.001 * rate)) * 1000 / rate
    narrow = np.exp(-((ms / 0.14) ** 2)) - 0.25 * np.exp(-(((ms - 0.45) / 0.25) ** 2))
    filtered = sosfilt(sos.astype(np.float64), narrow)
    return float(-filtered.min() / filtered.max()) / 4.5


def swings(mean: Floats, rate: float) -> tuple[float, float]:
    """Return how far a waveform goes the other way before and after its peak, as shares of it."""
    peak = waveform_reach(rate)[0]
    shape = mean / (mean[peak] or 1)
    return float(-shape[:peak].min(initial=0)), float(-shape[peak:].min())


def is_spike_shaped(mean: Floats, rate: float) -> bool:
    """Whether a waveform has the width and the rebound of a neuron's spike."""
    peak, (lead, rebound) = waveform_reach(rate)[0], swings(mean, rate)
    outside = np.flatnonzero(np.pad(mean / (mean[peak] or 1), 1) < 0.5) - 1
    width = outside[outside > peak].min() - outside[outside < peak].max() - 1
    fits = SPIKE_WIDTHS[0] * rate - 1 <= width <= SPIKE_WIDTHS[1] * rate
    return bool(fits and lead <= LARGEST_LEAD and rebound <= LARGEST_REBOUND)


def hidden_spikes(
    artifacts: Detections, lags: Integers, threshold: float, rate: float
) -> tuple[Integers, Integers, Floats]:
    """Find spikes that rode on an artifact or fell in its hold-off, by taking off its usual shape.

    Gives each one's index among `artifacts`, its samples after that one's peak, and its size.
    """
    peak, shapes = (
        waveform_reach(rate)[0],
        artifacts.waveforms * -np.sign(artifacts.amplitudes)[:, None],
    )
    # Lined up on the light, because noise moves a blunt peak.
    shifts = lags - int(np.median(lags))
    columns = np.arange(shapes.shape[1]) - shifts[:, None]
    known = (columns >= 0) & (columns < shapes.shape[1]) & np.isfinite(shapes[:, :1])
    if known.all(axis=1).sum() < FEWEST:
        return lags[:0], lags[:0], artifacts.amplitudes[:0]
    lined_up = np.take_along_axis(shapes, columns.clip(0, shapes.shape[1] - 1), axis=1)
    usual = np.median(lined_up[known.all(axis=1)], axis=0)
    rest = np.where(known, lined_up - usual, 0)
    # The light comes anywhere between two samples, and not always equally bright.
    slope = np.gradient(usual)
    for change, most in ((slope, 1.0), (usual, ARTIFACT_WOBBLE), (np.gradient(slope), 0.5)):
        amounts = np.clip(rest @ change / (change @ change + 1e-9), -most, most)
        rest = np.where(known, rest - amounts[:, None] * change, 0)
    sizes = -rest.min(axis=1)
    found = np.flatnonzero(sizes >= threshold)
    return found, (rest.argmin(axis=1) - peak - shifts)[found], sizes[found].astype(np.float32)
