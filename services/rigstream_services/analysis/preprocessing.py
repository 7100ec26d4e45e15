"""From a site's signal and control to its dF/F and z-score."""

import math
from functools import partial
from itertools import pairwise

import numpy as np
from scipy import ndimage

from rigstream_services.analysis import guppy
from rigstream_services.analysis.fitting import PieceFitter, complaints
from rigstream_services.analysis.quality import leave_out_bad_signal
from rigstream_services.analysis.results import Doubles, Site
from rigstream_services.analysis.settings import Method, Pair, Period
from rigstream_services.processing.photometry.bleaching import binned
from rigstream_services.processing.photometry.smoothing import (
    across_gaps,
    low_passed,
    moving_average,
)
from rigstream_services.runtime.settings import BadSetting

FEWEST_FITTED = 10
DRIFT_SHARE = 0.5  # of the variance of dF/F, between tenths of the recording


def preprocess(site: Site, method: Method) -> list[str]:
    """Fills in the site, and gives the warnings."""
    warnings: list[str] = []
    pieces = _mark_artifacts(site, method, warnings)
    parts = [slice(a, b) for a, b in pairwise([*site.parts, len(site.times)])]
    parts = [slice(0, len(site.times))] if method.as_guppy else parts
    units = _cut(parts, pieces) if method.fit_pieces else parts
    for name, values in ((site.signal_name, site.signal), (site.control_name, site.control)):
        if values is not None and not np.fmax.reduce(values) > np.fmin.reduce(values):
            remedy = "choose another" if values is site.signal else "use --control none"
            raise BadSetting(
                f"'{name}' never changes (it is dead or clipped), or is all artifact; {remedy}"
            )
    warnings += (bad := leave_out_bad_signal(site, method))
    if bad and np.count_nonzero(~np.isnan(site.signal)) < FEWEST_FITTED:
        raise BadSetting(f"too little of '{site.signal_name}' is left to analyse: {bad[0]}")
    stand_in = None
    if method.as_guppy and site.control is None and method.bleaching in ("shared", "term"):
        stand_in = guppy.exponential_control(site, units, warnings)
    smooth = partial(_smoothed, rate=site.rate, method=method)
    for values in (each for each in (site.signal, site.control) if each is not None):
        for rows in units:
            values[rows] = across_gaps(smooth, values[rows])
    if method.bleaching == "none":
        site.fit, site.dff = np.zeros(len(site.times)), site.signal.copy()
    else:
        whole = [slice(0, len(site.times))]
        _fit(
            site,
            site.control if stand_in is None else stand_in,
            whole if method.fit_period else units,
            method,
            warnings,
        )
    kept = site.dff[~missing] if (missing := np.isnan(site.dff)).any() else site.dff
    if len(kept) < FEWEST_FITTED:
        raise BadSetting(f"too little of '{site.signal_name}' is left to analyse")
    site.zscore = _zscore(site, kept, method)
    if not method.fit_period and binned(kept, 10).var() > DRIFT_SHARE * kept.var() > 0:
        warnings.append(
            "dF/F drifts or steps over the recording. At a step, mark an artifact and use "
            "--fit-pieces; if the fit is to blame, try another --bleaching or --high-pass; "
            "if a lasting change is expected, give --fit-period"
        )
    site.joins = [] if method.as_guppy else site.parts[1:]
    if method.artifact_mode == "join" and site.artifacts:
        _close_up(site, pieces, method)
    return [f"{site.name}: {each}" for each in warnings]


def inside(site: Site, period: Pair, what: str) -> slice:
    rows = site.rows(*period)
    if rows.stop - rows.start < 1:
        hint = "; --zero-start counts from the first sample" if site.times[0] > period[1] else ""
        raise BadSetting(
            f"{what}, {period[0]:g} to {period[1]:g} s, has no samples; the signal lasts from "
            f"{site.times[0]:.10g} to {site.times[-1]:.10g} s{hint}"
        )
    return rows


def _mark_artifacts(site: Site, method: Method, warnings: list[str]) -> list[slice]:
    """Gives the pieces between them."""
    edges = [0]
    for period in sorted(map(Period.parse, method.artifact), key=lambda each: each.start):
        if period.name in ("", site.name):
            try:
                rows = inside(site, period[1:], "an artifact")
            except BadSetting as error:
                warnings.append(str(error))
                continue
            site.artifacts.append(period[1:])
            site.signal[rows] = np.nan
            if site.control is not None:
                site.control[rows] = np.nan
            edges += [max(rows.start, edges[-1]), max(rows.stop, edges[-1])]
    edges.append(len(site.times))
    return [slice(a, b) for a, b in zip(edges[::2], edges[1::2], strict=True) if b > a]


def _cut(parts: list[slice], pieces: list[slice]) -> list[slice]:
    both = (slice(max(a.start, b.start), min(a.stop, b.stop)) for a in parts for b in pieces)
    return [rows for rows in both if rows.stop > rows.start]


def _smoothed(values: Doubles, rate: float, method: Method) -> Doubles:
    if method.median_samples > 1:
        values = ndimage.median_filter(values, method.median_samples | 1, mode="nearest")
    if 0 < method.low_pass < 0.45 * rate and len(values) > 1:  # a higher one has nothing to remove
        values = low_passed(values, rate, method.low_pass)
    for width in (round(method.smooth * rate), method.smooth_samples):
        values = moving_average(values, width)
    return values


def _fit(
    site: Site, control: Doubles | None, units: list[slice], method: Method, warnings: list[str]
) -> None:
    if method.high_pass >= site.rate / 2:
        raise BadSetting(f"the high-pass must be below half the rate, which is {site.rate:g} Hz")
    known = (
        ~np.isnan(site.signal) if control is None else ~(np.isnan(site.signal) | np.isnan(control))
    )
    used = known
    if method.fit_period:
        used, rows = np.zeros(len(known), bool), inside(site, method.fit_period, "the fit period")
        used[rows] = known[rows]
    site.fit, site.dff = np.empty(len(known)), np.empty(len(known))
    fitted = np.zeros(len(known), bool)
    for rows in units:
        times = site.times[rows]
        if np.count_nonzero(used[rows]) < FEWEST_FITTED:
            warnings.append(
                f"{times[0]:g} to {times[-1]:g} s has too few samples to fit, and is left out"
            )
            continue
        own = None if control is None else control[rows]
        piece = PieceFitter(times, site.signal[rows], own, used[rows], site.rate, method)
        if len(times) == len(known):  # a copy of a long one takes time
            site.fit = piece.fit()
        else:
            site.fit[rows] = piece.fit()
        fitted[rows] = True
        divisor = site.fit[rows] if piece.divisor is None else piece.divisor
        if (negative := (divisor <= 0) & known[rows]).any():
            if negative.mean() > 0.1 and not method.as_guppy:
                raise BadSetting(
                    f"'{site.signal_name}' is at or below zero from {times[negative.argmax()]:g} "
                    "s, so it has no dF/F; if it is dF/F already, use --bleaching none"
                )
            warnings.append(
                f"the fit is not above zero at {negative.sum()} samples, which have no true dF/F"
            )
            known[rows] &= (divisor != 0) if method.as_guppy else ~negative
        np.subtract(site.signal[rows], site.fit[rows], out=site.dff[rows])
        np.divide(site.dff[rows], divisor, out=site.dff[rows], where=known[rows])
        site.fits.append(piece.report)
    site.fit[~(known & fitted)] = site.dff[~(known & fitted)] = np.nan
    site.dff *= 100
    warnings += complaints(site.fits, method)


def _zscore(site: Site, kept: Doubles, method: Method) -> Doubles:
    if method.zscore == "modified":
        centre = float(np.median(kept))
        spread = float(np.median(np.abs(kept - centre), overwrite_input=True)) / 0.6745
    else:
        if method.zscore == "baseline" and method.zscore_period:
            rows = inside(site, method.zscore_period, "the z-score's period")
            kept = guppy.zscore_baseline(site, kept, method) if method.as_guppy else site.dff[rows]
            if len(kept := kept[~np.isnan(kept)]) < 2:
                raise BadSetting(
                    "the z-score's period has no signal; choose one outside the artifacts"
                )
        centre = float(kept.mean())
        pieces = np.array_split(kept, 1 + len(kept) // 2**16)  # `std` would copy them all
        spread = math.sqrt(sum(np.square(each - centre).sum() for each in pieces) / len(kept))
    zscore = site.dff - centre
    zscore /= spread or np.nan
    return zscore


def _close_up(site: Site, pieces: list[slice], method: Method) -> None:
    start = method.trim if method.as_guppy else float(site.times[pieces[0].start])
    site.origin, times = start, []
    for rows in pieces:
        shift = start - site.times[rows.start]
        site.closed.append((float(site.times[rows.start]) - 0.999 / site.rate, float(shift)))
        times.append(site.times[rows] + shift)
        start = times[-1][-1] + 1 / site.rate
    kept = np.concatenate([np.arange(rows.start, rows.stop) for rows in pieces])
    if not method.as_guppy:
        firsts = np.searchsorted(kept, [*site.joins, *(rows.start for rows in pieces[1:])])
        site.joins = sorted(set(firsts.tolist()) - {0, len(kept)})
    site.times, site.control = (
        np.concatenate(times),
        None if site.control is None else site.control[kept],
    )
    site.signal, site.fit = site.signal[kept], site.fit[kept]
    site.dff, site.zscore = site.dff[kept], site.zscore[kept]
