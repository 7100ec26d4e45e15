"""Peak, trough, area and transients, in windows around the event."""

from itertools import pairwise

import numpy as np

from rigstream_services.analysis import guppy
from rigstream_services.analysis.results import (
    SAME_MOMENT,
    Doubles,
    EventAverage,
    Site,
    Transients,
    WindowMeasures,
    step_of,
)
from rigstream_services.analysis.settings import Method, Period
from rigstream_services.analysis.transients import count_between, seconds_with_signal

EARLY = 3.0  # seconds; where the first of the default windows after the event ends
MOST_MISSING = 0.1  # of a window's samples


def periods_of(lags: Doubles, method: Method) -> list[tuple[float, float]]:
    if method.peak_window:
        return [Period.parse(each)[1:] for each in method.peak_window]
    is_by_window = not any(method.frames) and _covers(lags, *method.window)
    first, last = method.window if is_by_window else (float(lags[0]), float(lags[-1]))
    edges = [first, *(each for each in (0.0, EARLY) if first < each < last - 0.25), last]
    return list(pairwise(edges))


def windows_of(
    site: Site, trace: Doubles, psth: EventAverage, transients: Transients, method: Method
) -> list[WindowMeasures]:
    rows = [psth.mean, *psth.trials, *(each.mean for each in psth.bins.values())]
    found = []
    for start, end in periods_of(psth.lags, method):
        window = measure(psth.lags, rows, start, end, method)
        # A window must not count what lies beyond a join.
        edges = np.array([-np.inf, *site.times[site.joins], np.inf])
        part = np.searchsorted(edges, psth.times, "right")
        starts, ends = (
            np.clip(psth.times + lag, edges[part - 1], edges[part]) for lag in (start, end)
        )
        window.transients, window.transient_amplitude = count_between(transients, starts, ends)
        window.seconds = seconds_with_signal(site, trace, starts, ends)
        found.append(window)
    return found


def measure(
    lags: Doubles, rows: list[np.ndarray], start: float, end: float, method: Method
) -> WindowMeasures:
    if not _covers(lags, start, end):
        return WindowMeasures(start, end, *np.full((4, len(rows)), np.nan))
    one = guppy.peak_and_area if method.as_guppy else _peak_and_area
    values = np.array([one(lags, row, start, end) for row in rows]).reshape(-1, 4).T
    if method.area_unit == "samples":
        values[3] /= step_of(lags)
    return WindowMeasures(start, end, *values)


def _covers(lags: Doubles, start: float, end: float) -> bool:
    """A group's lags may not, since its recordings can have windows of their own."""
    return bool(max(lags[0] - start, end - lags[-1]) < step_of(lags) / 2)


def _peak_and_area(lags: Doubles, row: Doubles, start: float, end: float) -> tuple[float, ...]:
    """Peak, its lag, trough, and the area right up to both edges."""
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
