"""Filters for a whole recording, which shift nothing in time."""

from collections.abc import Callable

import numpy as np
from scipy import signal

from rigstream_services.processing.compiling import Doubles
from rigstream_services.processing.photometry import fit_kernels


def across_gaps(smooth: Callable[[Doubles], Doubles], values: Doubles) -> Doubles:
    """Apply a filter to values with NaN. It sees a line through each gap, which stays NaN."""
    missing = np.isnan(values)
    if not missing.any():
        return smooth(values)
    if missing.all():
        return values
    bridged, known = values.copy(), np.flatnonzero(~missing)
    bridged[missing] = np.interp(np.flatnonzero(missing), known, values[known])
    smoothed = smooth(bridged)
    smoothed[missing] = np.nan
    return smoothed


def moving_average(values: Doubles, width: int) -> Doubles:
    """Average forwards and then backwards, with each end mirrored through its last value."""
    if (width := min(width, len(values))) < 2:
        return values
    level = values[0]  # taken off, so that long sums stay small
    padded = np.pad(values, width - 1, "reflect", reflect_type="odd")
    padded -= level
    fit_kernels.running_mean(padded, width)
    fit_kernels.running_mean(padded[: len(values) + width - 1], width)
    padded += level
    return padded[: len(values)]


def low_passed(values: Doubles, rate: float, cutoff: float) -> Doubles:
    """Filter the values in place with an order-2 Butterworth, forwards and backwards."""
    sections = signal.butter(2, cutoff, fs=rate, output="sos")
    # Mirrored, not flipped through the last value, whose noise would then pass unfiltered.
    padding = min(len(values) - 1, max(9, round(3 * rate / cutoff)))
    fit_kernels.filter_both_ways(values, sections[0], padding)
    return values


def slow_part(values: Doubles, rate: float, cutoff: float) -> Doubles:
    """Return what an order-2 Butterworth high-pass, forwards and backwards, would take away."""
    step = max(1, min(int(rate / cutoff / 100), len(values) // 100))
    firsts = np.arange(0, len(values), step)
    counts = np.diff(firsts, append=len(values))
    means = np.add.reduceat(values, firsts) / counts
    # The two filters' gains add up to one.
    slow = low_passed(means, rate / step, cutoff)
    return np.interp(np.arange(len(values)), firsts + (counts - 1) / 2, slow)
