"""Peak, trough, area and transients, in windows around the event."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from rigstream_services.analysis.conventions import Conventions
from rigstream_services.analysis.results import (
    CorrectedSite,
    Doubles,
    EventAverage,
    Transients,
    WindowMeasures,
    step_of,
)
from rigstream_services.analysis.settings import Method, Period
from rigstream_services.analysis.transients import count_between, seconds_with_signal

EARLY = 3.0  # seconds; where the first of the default windows after the event ends


def periods_of(lags: Doubles, method: Method) -> list[tuple[float, float]]:
    """List the windows in which peak and area are measured."""
    if method.peak_window:
        return [Period.parse(each)[1:] for each in method.peak_window]
    is_by_window = not any(method.frames) and _covers(lags, *method.window)
    first, last = method.window if is_by_window else (float(lags[0]), float(lags[-1]))
    edges = [first, *(each for each in (0.0, EARLY) if first < each < last - 0.25), last]
    return list(pairwise(edges))


def windows_of(
    site: CorrectedSite,
    trace: Doubles,
    psth: EventAverage,
    transients: Transients,
    conventions: Conventions,
) -> list[WindowMeasures]:
    """Measure an event's mean, trials and bins in each window, and count its transients."""
    rows = [psth.mean, *psth.trials, *(each.mean for each in psth.bins.values())]
    found = []
    for start, end in periods_of(psth.lags, conventions.method):
        # A window must not count what lies beyond a join.
        edges = np.array([-np.inf, *site.times[site.joins], np.inf])
        part = np.searchsorted(edges, psth.times, "right")
        starts, ends = (
            np.clip(psth.times + lag, edges[part - 1], edges[part]) for lag in (start, end)
        )
        counts, heights = count_between(transients, starts, ends)
        seconds = seconds_with_signal(site, trace, starts, ends)
        own = measure(psth.lags, rows, start, end, conventions)
        found.append(replace(own, transients=counts, transient_amplitude=heights, seconds=seconds))
    return found


def measure(
    lags: Doubles, rows: list[np.ndarray], start: float, end: float, conventions: Conventions
) -> WindowMeasures:
    """Measure the peak, trough and area of each row in one window."""
    if not _covers(lags, start, end):  # a group's recordings can have windows of their own
        return WindowMeasures(start, end, *np.full((4, len(rows)), np.nan))
    values = np.array([conventions.peak_and_area(lags, row, start, end) for row in rows]).T
    if conventions.method.area_unit == "samples":
        values[3] /= step_of(lags)
    return WindowMeasures(start, end, *values)


def _covers(lags: Doubles, start: float, end: float) -> bool:
    return bool(max(lags[0] - start, end - lags[-1]) < step_of(lags) / 2)
