"""Finding transients in a whole trace."""

import math
from itertools import pairwise

import numpy as np
from scipy import signal

from rigstream_services.analysis.conventions import BRIDGED, Conventions, Peaks
from rigstream_services.analysis.results import CorrectedSite, Doubles, TimeSeries, Transients


def find_transients(site: CorrectedSite, trace: Doubles, conventions: Conventions) -> Transients:
    """Find the transients in one of a site's traces, passing over its missing samples."""
    method, known = conventions.method, ~np.isnan(trace)
    times, values = (site.times, trace) if known.all() else (site.times[known], trace[known])
    if method.detector == "rise":
        stretches = _stretches(site, times, conventions.bridged_by_rise)
        found = [_by_rise(values[rows], rows.start, method.transient_rise) for rows in stretches]
    else:
        block = max(3, math.ceil(site.rate * method.transient_window))
        stretches = _stretches(site, times, BRIDGED)
        found = conventions.peaks_above_quiet(values, block, stretches, site.rate)
    rows, amplitudes = (np.concatenate(each) for each in zip(*found, strict=True))
    return Transients(times[rows], amplitudes, conventions.seconds_searched(site, len(values)) / 60)


def _stretches(site: CorrectedSite, times: Doubles, bridged: float) -> list[slice]:
    """Cut the known `times` at joins, and at gaps of more than `bridged` seconds."""
    breaks = np.searchsorted(times, site.times[site.joins]).tolist()
    if len(times) < len(site.times):
        breaks += (np.flatnonzero(np.diff(times) > bridged + 1.75 / site.rate) + 1).tolist()
    return [slice(a, b) for a, b in pairwise(sorted({0, *breaks, len(times)}))]


def _by_rise(values: Doubles, first: int, least: float) -> Peaks:
    peaks, troughs = signal.find_peaks(values)[0], signal.find_peaks(-values)[0]
    before = np.searchsorted(troughs, peaks) - 1
    peaks, before = peaks[before >= 0], before[before >= 0]
    rises = values[peaks] - values[troughs[before]]
    kept = rises > least
    return first + peaks[kept], rises[kept]


def per_minute_over_time(site: CorrectedSite, trace: Doubles, found: Transients) -> TimeSeries:
    """Give the rate of transients at each second, over the signal of the minute around it."""
    centres = np.arange(site.times[0], site.times[-1], 1.0)
    counts = np.searchsorted(found.times, centres + 30) - np.searchsorted(found.times, centres - 30)
    seconds = seconds_with_signal(site, trace, centres - 30, centres + 30)
    return centres, 60 * counts / np.where(seconds >= min(10, 30 * found.minutes), seconds, np.nan)


def seconds_with_signal(
    site: CorrectedSite, trace: Doubles, starts: Doubles, ends: Doubles
) -> Doubles:
    """Measure how much signal there is from each start to its end."""
    first, last = np.searchsorted(site.times, starts), np.searchsorted(site.times, ends)
    missing = np.flatnonzero(np.isnan(trace))
    lost = np.searchsorted(missing, last) - np.searchsorted(missing, first)
    return (last - first - lost) / site.rate


def count_between(found: Transients, starts: Doubles, ends: Doubles) -> tuple[Doubles, Doubles]:
    """Count the transients from each start to before its end, and average their amplitudes."""
    first, last = np.searchsorted(found.times, starts), np.searchsorted(found.times, ends)
    totals, counts = np.append(0, np.cumsum(found.amplitudes)), (last - first).astype(float)
    return counts, (totals[last] - totals[first]) / np.where(counts, counts, np.nan)
