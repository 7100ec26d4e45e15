"""Cutting a trace into trials around events, and averaging them."""

import math

import numpy as np

from rigstream_services.analysis.conventions import Conventions
from rigstream_services.analysis.results import (
    SAME_MOMENT,
    CorrectedSite,
    Doubles,
    DropReason,
    EventAverage,
    Occurrences,
)
from rigstream_services.analysis.settings import Method
from rigstream_services.processing.quality.quality_log import REASONS, wording_of
from rigstream_services.processing.trials import ARTIFACT, BEFORE_START, GAP, HOLD_OFF, UNFINISHED
from rigstream_services.runtime.settings import BadSetting

MOST_VALUES, MOST_BINS = 5 * 10**8, 1000  # in one event's trials


def event_average(
    site: CorrectedSite, trace: Doubles, occurrences: Occurrences, conventions: Conventions
) -> EventAverage:
    """Cut a trial around each usable event, take its baseline off, and average them."""
    method, lags, dropped = conventions.method, _lags(site, conventions), [*occurrences.dropped]
    if len(occurrences.times) * len(lags) > MOST_VALUES:
        raise BadSetting(
            f"{len(occurrences.times)} trials of {len(lags)} samples are too many to hold; "
            "shorten --window, or thin the events with --burst"
        )
    start, end = method.baseline or (lags[0], 0.0)
    slack = conventions.baseline_tolerance
    baseline = slice(*np.searchsorted(lags, [start - slack, end - slack]))
    if start < end and baseline.start == baseline.stop:
        raise BadSetting(f"the baseline {start:g} to {end:g} s is shorter than one sample")
    trials = np.empty((len(occurrences.times), len(lags)), np.float32)
    times, levels = list[float](), list[float]()
    moved = site.to_site_clock(occurrences.times)
    broken = _bad_signal(site, moved, lags) if method.quality_check else [None] * len(moved)
    for given, at, bad in zip(occurrences.times.tolist(), moved.tolist(), broken, strict=True):
        reason = _outside_signal(site, given, at, method.trim) or bad
        reason = reason or conventions.drop_reason(site, trace, at)
        if not reason and times and at - times[-1] < method.burst:
            reason = DropReason(HOLD_OFF, f"within {method.burst:g} s of the last kept event")
        if not reason:
            trial = _trial(site, trace, at, lags, conventions)
            known = trial[baseline][~np.isnan(trial[baseline])]
            if start < end and not len(known):
                reason = DropReason(GAP, "no signal in its baseline")
        if reason:
            dropped.append(reason.at(given))
        else:
            levels.append(float(known.mean()) if start < end else 0.0)
            trials[len(times)] = trial - levels[-1]
            times.append(at)
    trials, kept, average = trials[: len(times)], np.array(times), conventions.average
    bins = {label: average(trials[rows]) for label, rows in _bins(site, kept, method).items()}
    return EventAverage(
        lags, trials, kept, np.array(levels), sorted(dropped), average(trials), bins
    )


def _lags(site: CorrectedSite, conventions: Conventions) -> Doubles:
    method, (before, after) = conventions.method, conventions.method.frames
    count = before + after or (method.window[1] - method.window[0]) * site.rate
    if count > max(2 * len(site.times), 10**6):
        raise BadSetting("the window is far longer than the recording; it is in seconds")
    if not any(method.frames):
        return conventions.lags(site.rate)
    lags = np.arange(-before, after + 1) / site.rate
    try:
        method.check_inside(lags[0], lags[-1])
    except ValueError as error:
        raise BadSetting(str(error)) from None
    return lags


def _bad_signal(site: CorrectedSite, times: Doubles, lags: Doubles) -> list[DropReason | None]:
    """Name the most telling way in which the signal is bad in each event's window."""
    reasons: list[DropReason | None] = [None] * len(times)
    firsts, lasts = (site.to_recording_clock(times + lag) for lag in lags[[0, -1]])
    for kind in reversed(REASONS):
        own = sorted((e.start, e.recovered) for e in site.bad_signal if e.kind == kind)
        if own:
            starts, ends = np.array(own).T
            begun = np.searchsorted(starts, lasts, "right")
            reached = np.append(-np.inf, np.maximum.accumulate(ends))[begun] > firsts
            for index in np.flatnonzero(reached):
                reasons[index] = DropReason(kind, wording_of(kind))
    return reasons


def _outside_signal(site: CorrectedSite, given: float, at: float, trim: float) -> DropReason | None:
    """Say why an event lies outside the signal. It is at `given`, or `at` on the site's clock."""
    if any(start <= given <= end for start, end in site.artifacts):
        return DropReason(ARTIFACT, "in an artifact period")
    if at < site.times[0] - 1 / site.rate:
        where = "in the trimmed start" if at >= site.origin - trim else "before the recording"
        return DropReason(BEFORE_START, where)
    is_late = at > site.times[-1] + SAME_MOMENT
    return DropReason(UNFINISHED, "after the recording") if is_late else None


def _trial(
    site: CorrectedSite, trace: Doubles, at: float, lags: Doubles, conventions: Conventions
) -> Doubles:
    """Cut one trial, with NaN wherever there is no signal, and beyond a join."""
    row, (before, after) = site.rows(at, at).start, conventions.method.frames
    first = max((join for join in site.joins if join <= row), default=0)
    last = min((join for join in site.joins if join > row), default=len(trace))
    if not (before or after):
        return conventions.trial(site, trace, at, lags, slice(first, last))
    rows = row + np.arange(-before, after + 1)
    return np.where((rows >= first) & (rows < last), trace.take(rows, mode="clip"), np.nan)


def _bins(site: CorrectedSite, times: Doubles, method: Method) -> dict[str, slice]:
    if size := method.bin_trials:
        ends = [(at, min(at + size, len(times))) for at in range(0, len(times), size)]
        return {f"trials {first + 1} to {last}": slice(first, last) for first, last in ends}
    if not (width := method.bin_minutes):
        return {}
    minutes = (times - site.times[0]) / 60
    count = math.ceil((site.times[-1] - site.times[0]) / 60 / width)
    if count > MOST_BINS:
        raise BadSetting(
            f"bins of {width:g} minutes would make {count} of them; the limit is {MOST_BINS}"
        )
    firsts = np.searchsorted(minutes, width * np.arange(count + 1))
    firsts[[0, -1]] = 0, len(times)
    return {
        f"minutes {n * width:g} to {(n + 1) * width:g}": slice(*firsts[n : n + 2])
        for n in range(count)
    }
