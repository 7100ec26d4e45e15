"""From a site's signal and control to its dF/F and z-score."""

import math
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np
from scipy import ndimage

from rigstream_services.analysis import quality
from rigstream_services.analysis.conventions import Conventions
from rigstream_services.analysis.fitting import FEWEST_FITTED, fit_site
from rigstream_services.analysis.results import CorrectedSite, Doubles, RecordedSite
from rigstream_services.analysis.settings import Method, Pair, Period
from rigstream_services.processing.photometry.bleaching import binned
from rigstream_services.processing.photometry.smoothing import (
    across_gaps,
    low_passed,
    moving_average,
)
from rigstream_services.runtime.settings import BadSetting

DRIFT_SHARE = 0.5  # of the variance of dF/F, between tenths of the recording


def preprocess(site: RecordedSite, conventions: Conventions) -> tuple[CorrectedSite, list[str]]:
    """Leave out artifacts and bad signal, smooth, and fit. Return the new site, and warnings."""
    method = conventions.method
    artifacts, warnings = _artifacts(site, method)
    marked = [site.rows(*each) for each in artifacts]
    site, pieces = _blanked(site, marked), _between(marked, len(site.times))
    _check_varies(site)
    site = replace(site, bad_signal=quality.relevant_stretches(site, artifacts))
    if method.quality_check:
        site = _blanked(site, quality.bad_rows(site))
    warnings += (bad := quality.warnings_about(site, method.quality_check))
    if bad and np.count_nonzero(~np.isnan(site.signal)) < FEWEST_FITTED:
        raise BadSetting(f"too little of '{site.signal_name}' is left to analyse: {bad[0]}")

    starts = site.parts if conventions.separates_parts else [0]
    parts = [slice(a, b) for a, b in pairwise([*starts, len(site.times)])]
    units = _overlaps(parts, pieces) if method.fit_pieces else parts
    substitute, about_substitute = conventions.substitute_control(site, units)
    smooth = partial(_smoothed, units=units, rate=site.rate, method=method)
    site = replace(site, signal=smooth(site.signal))
    site = site if site.control is None else replace(site, control=smooth(site.control))
    control = site.control if substitute is None else substitute
    fit, dff, fits, about_fit = fit_site(site, control, units, conventions)
    warnings += about_substitute + about_fit

    kept = dff[~missing] if (missing := np.isnan(dff)).any() else dff
    if len(kept) < FEWEST_FITTED:
        raise BadSetting(f"too little of '{site.signal_name}' is left to analyse")
    if not method.fit_period and binned(kept, 10).var() > DRIFT_SHARE * kept.var() > 0:
        warnings.append(
            "dF/F drifts or steps over the recording. At a step, mark an artifact and use "
            "--fit-pieces; if the fit is to blame, try another --bleaching or --high-pass; "
            "if a lasting change is expected, give --fit-period"
        )
    corrected = CorrectedSite(
        **vars(site),
        fit=fit,
        dff=dff,
        zscore=_zscore(site, dff, kept, conventions),
        fits=fits,
        artifacts=artifacts,
        joins=starts[1:],
        closed=[],
    )
    if method.artifact_mode == "join" and artifacts:
        corrected = _closed_up(corrected, pieces, conventions)
    return corrected, [f"{site.name}: {each}" for each in warnings]


def _artifacts(site: RecordedSite, method: Method) -> tuple[list[Pair], list[str]]:
    """List the site's artifacts in order, and warn of those that lie outside its signal."""
    artifacts, warnings = [], []
    for period in sorted(map(Period.parse, method.artifact), key=lambda each: each.start):
        if period.name in ("", site.name):
            try:
                site.required_rows(period[1:], "an artifact")
                artifacts.append(period[1:])
            except BadSetting as error:
                warnings.append(str(error))
    return artifacts, warnings


def _blanked(site: RecordedSite, stretches: list[slice]) -> RecordedSite:
    """Replace these rows of both channels by NaN."""
    if not stretches:
        return site
    blank = np.zeros(len(site.times), bool)
    for rows in stretches:
        blank[rows] = True
    control = None if site.control is None else np.where(blank, np.nan, site.control)
    return replace(site, signal=np.where(blank, np.nan, site.signal), control=control)


def _between(stretches: list[slice], count: int) -> list[slice]:
    edges = [0]
    for rows in stretches:
        edges += [max(rows.start, edges[-1]), max(rows.stop, edges[-1])]
    return [slice(a, b) for a, b in zip(edges[::2], [*edges[1::2], count], strict=True) if b > a]


def _overlaps(parts: list[slice], pieces: list[slice]) -> list[slice]:
    both = (slice(max(a.start, b.start), min(a.stop, b.stop)) for a in parts for b in pieces)
    return [rows for rows in both if rows.stop > rows.start]


def _check_varies(site: RecordedSite) -> None:
    for name, values, remedy in (
        (site.signal_name, site.signal, "choose another"),
        (site.control_name, site.control, "use --control none"),
    ):
        if values is not None and not np.fmax.reduce(values) > np.fmin.reduce(values):
            raise BadSetting(
                f"'{name}' never changes (it is dead or clipped), or is all artifact; {remedy}"
            )


def _smoothed(values: Doubles, units: list[slice], rate: float, method: Method) -> Doubles:
    def smooth(own: Doubles) -> Doubles:
        if method.median_samples > 1:
            own = ndimage.median_filter(own, method.median_samples | 1, mode="nearest")
        if 0 < method.low_pass < 0.45 * rate and len(own) > 1:  # a higher one removes nothing
            own = low_passed(own.copy(), rate, method.low_pass)
        for width in (round(method.smooth * rate), method.smooth_samples):
            own = moving_average(own, width)
        return own

    if units == [slice(0, len(values))]:  # another copy of a long one takes time
        return across_gaps(smooth, values)
    smoothed = values.copy()
    for rows in units:
        smoothed[rows] = across_gaps(smooth, values[rows])
    return smoothed


def _zscore(site: RecordedSite, dff: Doubles, kept: Doubles, conventions: Conventions) -> Doubles:
    """Scale dF/F, whose values other than NaN are `kept`."""
    method = conventions.method
    if method.zscore == "modified":
        centre = float(np.median(kept))
        spread = float(np.median(np.abs(kept - centre), overwrite_input=True)) / 0.6745
    else:
        if method.zscore == "baseline" and method.zscore_period:
            site.required_rows(method.zscore_period, "the z-score's period")
            kept = conventions.zscore_baseline(site, dff, method.zscore_period)
            if len(kept := kept[~np.isnan(kept)]) < 2:
                raise BadSetting(
                    "the z-score's period has no signal; choose one outside the artifacts"
                )
        centre = float(kept.mean())
        pieces = np.array_split(kept, 1 + len(kept) // 2**16)  # `std` would copy them all
        spread = math.sqrt(sum(np.square(each - centre).sum() for each in pieces) / len(kept))
    zscore = dff - centre
    zscore /= spread or np.nan
    return zscore


def _closed_up(site: CorrectedSite, pieces: list[slice], conventions: Conventions) -> CorrectedSite:
    """Keep only the pieces, and move each up to the one before."""
    origin = conventions.joined_start
    start = origin = float(site.times[pieces[0].start]) if origin is None else origin
    times, closed = [], []
    for rows in pieces:
        shift = start - site.times[rows.start]
        closed.append((float(site.times[rows.start]) - 0.999 / site.rate, float(shift)))
        times.append(site.times[rows] + shift)
        start = times[-1][-1] + 1 / site.rate
    kept = np.concatenate([np.arange(rows.start, rows.stop) for rows in pieces])
    firsts = np.searchsorted(kept, [*site.joins, *(rows.start for rows in pieces[1:])])
    return replace(
        site,
        times=np.concatenate(times),
        signal=site.signal[kept],
        control=None if site.control is None else site.control[kept],
        fit=site.fit[kept],
        dff=site.dff[kept],
        zscore=site.zscore[kept],
        origin=origin,
        joins=sorted({*firsts.tolist()} - {0, len(kept)}) if conventions.separates_parts else [],
        closed=closed,
    )
