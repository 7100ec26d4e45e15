"""Finding transients in a whole trace."""

import math
import warnings
from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy import signal

from rigstream_services.analysis import guppy
from rigstream_services.analysis.results import Doubles, Site, Transients
from rigstream_services.analysis.settings import Method
from rigstream_services.processing.photometry.transients import quiet_level

BRIDGED = 0.2  # seconds of missing samples that do not end a stretch
QUIET_FROM = 2000  # samples of a window, which are plenty for its quiet level
PROMINENCE = 0.75  # of the threshold: how far the trace must dip between two transients
Found = tuple[NDArray[np.intp], Doubles]  # rows, and amplitudes


def find_transients(site: Site, trace: Doubles, method: Method) -> Transients:
    known = ~np.isnan(trace)
    times, values = (site.times, trace) if known.all() else (site.times[known], trace[known])
    block = max(3, math.ceil(site.rate * method.transient_window))
    if method.detector == "rise":
        found = [
            _by_rise(values[rows], rows.start, method)
            for rows in _stretches(site, times, 0.0 if method.as_guppy else BRIDGED)
        ]
    elif method.as_guppy:
        found = guppy.transients_by_mad(values, block, method)
    else:
        found = _above_quiet(
            values, block, list(_stretches(site, times, BRIDGED)), site.rate, method
        )
    rows, amplitudes = (np.concatenate(each) for each in zip(*found, strict=True))
    seconds = site.times[-1] - site.times[0] if method.as_guppy else len(values) / site.rate
    return Transients(times[rows], amplitudes, float(seconds) / 60)


def _stretches(site: Site, times: Doubles, bridged: float) -> Iterator[slice]:
    breaks = np.searchsorted(times, site.times[site.joins]).tolist()
    if len(times) < len(site.times):
        breaks += (np.flatnonzero(np.diff(times) > bridged + 1.75 / site.rate) + 1).tolist()
    return (slice(a, b) for a, b in pairwise(sorted({0, *breaks, len(times)})))


def _by_rise(values: Doubles, first: int, method: Method) -> Found:
    peaks, troughs = signal.find_peaks(values)[0], signal.find_peaks(-values)[0]
    before = np.searchsorted(troughs, peaks) - 1
    peaks, before = peaks[before >= 0], before[before >= 0]
    rises = values[peaks] - values[troughs[before]]
    kept = rises > method.transient_rise
    return first + peaks[kept], rises[kept]


def _above_quiet(
    values: Doubles, block: int, stretches: list[slice], rate: float, method: Method
) -> list[Found]:
    """The level moves smoothly from window to window, and ripples on one transient count once."""
    block = min(block, len(values))
    firsts = np.unique(np.minimum(np.arange(0, len(values), block), len(values) - block))
    windows = (values[at : at + block : max(1, block // QUIET_FROM)] for at in firsts)
    levels, spreads = np.array([quiet_level(each, method.transient_quiet) for each in windows]).T
    found = []
    for rows in stretches:
        own = values[rows]
        peaks = signal.find_peaks(own)[0]
        level, spread = (
            np.interp(peaks + rows.start, firsts + block / 2, each) for each in (levels, spreads)
        )
        heights, least = own[peaks] - level, method.transient_threshold * spread
        high = heights > least
        peaks, heights, least = peaks[high], heights[high], least[high]
        with warnings.catch_warnings():  # of a flat top as wide as the window, which is left out
            warnings.filterwarnings("ignore", "some peaks have a")
            bases = signal.peak_prominences(own, peaks, 2 * block + 1)
            widths = signal.peak_widths(own, peaks, 0.5, bases)[0]
        kept = (bases[0] > PROMINENCE * least) & (widths >= method.transient_width * rate)
        found.append((rows.start + peaks[kept], heights[kept]))
    return found


def per_minute_over_time(site: Site, trace: Doubles, found: Transients) -> tuple[Doubles, Doubles]:
    """Each second, over the minute around it, or as much of that as has signal."""
    centres = np.arange(site.times[0], site.times[-1], 1.0)
    counts = np.searchsorted(found.times, centres + 30) - np.searchsorted(found.times, centres - 30)
    seconds = seconds_with_signal(site, trace, centres - 30, centres + 30)
    return centres, 60 * counts / np.where(seconds >= min(10, 30 * found.minutes), seconds, np.nan)


def seconds_with_signal(site: Site, trace: Doubles, starts: Doubles, ends: Doubles) -> Doubles:
    first, last = np.searchsorted(site.times, starts), np.searchsorted(site.times, ends)
    missing = np.flatnonzero(np.isnan(trace))
    return (
        last - first - (np.searchsorted(missing, last) - np.searchsorted(missing, first))
    ) / site.rate


def count_between(found: Transients, starts: Doubles, ends: Doubles) -> tuple[Doubles, Doubles]:
    """How many lie from each start to before its end, and their mean amplitude."""
    first, last = np.searchsorted(found.times, starts), np.searchsorted(found.times, ends)
    totals, counts = np.append(0, np.cumsum(found.amplitudes)), (last - first).astype(float)
    return counts, (totals[last] - totals[first]) / np.where(counts, counts, np.nan)
