"""Cutting a trace into trials around events, and averaging them."""

import math

import numpy as np

from rigstream_services.analysis import guppy
from rigstream_services.analysis.results import (
    SAME_MOMENT,
    Doubles,
    DroppedTrial,
    EventAverage,
    Floats,
    MeanAndError,
    Occurrences,
    Site,
)
from rigstream_services.analysis.settings import Method
from rigstream_services.analysis.transients import BRIDGED
from rigstream_services.processing.quality.quality_log import REASONS, said
from rigstream_services.processing.statistics.bootstrap import mean_and_error
from rigstream_services.runtime.settings import BadSetting

MOST_VALUES, MOST_BINS = 5 * 10**8, 1000  # in one event's trials


def lags_of(site: Site, method: Method) -> Doubles:
    if any(method.frames):
        first, last = -method.frames[0], method.frames[1]
    else:
        first = math.floor(method.window[0] * site.rate + 1e-6)
        last = math.ceil(method.window[1] * site.rate - 1e-6)
    if last - first > max(2 * len(site.times), 10**6):
        raise BadSetting("the window is far longer than the recording; it is in seconds")
    if method.as_guppy and not any(method.frames):
        return guppy.lags(site, method)
    lags = np.arange(first, last + 1) / site.rate
    try:
        method.check_inside(lags[0], lags[-1])
    except ValueError as error:
        raise BadSetting(str(error)) from None
    return lags


def psth(site: Site, trace: Doubles, occurrences: Occurrences, method: Method) -> EventAverage:
    lags, dropped = lags_of(site, method), list(occurrences.dropped)
    if len(occurrences.times) * len(lags) > MOST_VALUES:
        raise BadSetting(
            f"{len(occurrences.times)} trials of {len(lags)} samples are too many to hold; "
            "shorten --window, or thin the events with --burst"
        )
    start, end = method.baseline or (lags[0], 0.0)
    slack = 0.0 if method.as_guppy else SAME_MOMENT
    baseline = slice(*np.searchsorted(lags, [start - slack, end - slack]))
    if start < end and baseline.start == baseline.stop:
        raise BadSetting(f"the baseline {start:g} to {end:g} s is shorter than one sample")
    trials = np.empty((len(occurrences.times), len(lags)), np.float32)
    times, levels = list[float](), list[float]()
    moved = site.moved(occurrences.times)
    broken = _bad_signal(site, moved, lags) if method.quality_check else [None] * len(moved)
    for given, at, bad in zip(occurrences.times.tolist(), moved.tolist(), broken, strict=True):
        reason = _objection(site, trace, given, at, bad, method)
        if not reason and times and at - times[-1] < method.burst:
            reason = f"within {method.burst:g} s of the last kept event"
        if not reason:
            trial = _trial(site, trace, at, lags, method)
            known = trial[baseline][~np.isnan(trial[baseline])]
            if start < end and not len(known):
                reason = "no signal in its baseline"
        if reason:
            dropped.append(DroppedTrial(given, reason))
        else:
            levels.append(float(known.mean()) if start < end else 0.0)
            trials[len(times)] = trial - levels[-1]
            times.append(at)
    trials, kept = trials[: len(times)], np.array(times)
    found = EventAverage(
        lags, trials, kept, np.array(levels), sorted(dropped), average(trials, method)
    )
    found.bins = {
        label: average(trials[rows], method) for label, rows in _bins(site, kept, method).items()
    }
    return found


def average(rows: Floats | Doubles, method: Method) -> MeanAndError:
    found = MeanAndError(*mean_and_error(rows))
    return guppy.with_its_error(found, len(rows)) if method.as_guppy else found


def _bad_signal(site: Site, times: Doubles, lags: Doubles) -> list[str | None]:
    """For each event, the most telling way in which the signal is bad in its window."""
    reasons: list[str | None] = [None] * len(times)
    firsts, lasts = site.unmoved(times + lags[0]), site.unmoved(times + lags[-1])
    for kind in reversed(REASONS):
        own = sorted((e.start, e.recovered) for e in site.bad_signal if e.kind == kind)
        if own:
            starts, ends = np.array(own).T
            begun = np.searchsorted(starts, lasts, "right")
            reached = np.append(-np.inf, np.maximum.accumulate(ends))[begun] > firsts
            for index in np.flatnonzero(reached):
                reasons[index] = said(kind)
    return reasons


def _objection(
    site: Site, trace: Doubles, given: float, at: float, bad: str | None, method: Method
) -> str | None:
    if any(start <= given <= end for start, end in site.artifacts):
        return "in an artifact period"
    if at < site.times[0] - 1 / site.rate:
        return "in the trimmed start" if at >= site.origin - method.trim else "before the recording"
    if at > site.times[-1] + SAME_MOMENT:
        return "after the recording"
    if bad:
        return bad
    if method.as_guppy:
        return guppy.too_early(site, at, method)
    reach = BRIDGED / 2 + 1.5 / site.rate
    if np.isnan(trace[site.rows(at - reach, at + reach)]).all():
        return "in a gap of the signal"
    before, after = method.frames
    row = site.rows(at, at).start
    if any(method.frames) and not before <= row < len(trace) - after:
        return "too near an end of the recording"
    return None


def _trial(site: Site, trace: Doubles, at: float, lags: Doubles, method: Method) -> Doubles:
    """NaN wherever there is no signal, and beyond a join."""
    if method.as_guppy and not any(method.frames):
        return guppy.trial(site, trace, at, method)
    row = site.rows(at, at).start
    first = max((join for join in site.joins if join <= row), default=0)
    last = min((join for join in site.joins if join > row), default=len(trace))
    if any(method.frames):
        rows = row + np.arange(-method.frames[0], method.frames[1] + 1)
        return np.where((rows >= first) & (rows < last), trace[rows], np.nan)
    near = site.rows(at + lags[0], at + lags[-1])
    own = slice(max(first, near.start - 1), min(last, near.stop + 1))
    if own.stop <= own.start:
        return np.full(len(lags), np.nan)
    # As places among the samples, so that a lag which falls on one does not need its neighbours.
    since = site.times[own] - at
    places = np.interp(lags, since, np.arange(len(since), dtype=float))
    whole = np.rint(places)
    trial = np.interp(
        np.where(np.abs(places - whole) < 1e-5, whole, places), np.arange(len(since)), trace[own]
    )
    trial[(lags < since[0] - 1e-7) | (lags > since[-1] + 1e-7)] = np.nan
    return np.asarray(trial)


def _bins(site: Site, times: Doubles, method: Method) -> dict[str, slice]:
    if size := method.bin_trials:
        ends = [(at, min(at + size, len(times))) for at in range(0, len(times), size)]
        return {f"trials {first + 1} to {last}": slice(first, last) for first, last in ends}
    if not (width := method.bin_minutes):
        return {}
    minutes, count = (
        (times - site.times[0]) / 60,
        math.ceil((site.times[-1] - site.times[0]) / 60 / width),
    )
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
