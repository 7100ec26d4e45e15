"""The whole recording in bins and named epochs, and the bins against covariates."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import stats

from rigstream_services.analysis.results import (
    SAME_MOMENT,
    CorrectedSite,
    Doubles,
    MeasureResults,
    TimeSeries,
)
from rigstream_services.analysis.settings import Measure, Period
from rigstream_services.analysis.summary import CovariateSummary, EpochSummary
from rigstream_services.analysis.transients import count_between, seconds_with_signal

FEWEST_BINS = 3
ByMeasure = Mapping[Measure, MeasureResults]


def bins_of(
    site: CorrectedSite, findings: ByMeasure, width: float, covariates: Mapping[str, TimeSeries]
) -> dict[str, Doubles]:
    """Cut the recording into bins of `width` seconds, and return the columns of bins.csv."""
    starts = np.arange(site.times[0], site.times[-1], width)
    edges = np.append(starts - SAME_MOMENT, site.times[-1] + SAME_MOMENT)
    columns = {"start_s": starts, "end_s": np.append(starts[1:], site.times[-1])}
    columns |= _measured(site, findings, edges[:-1], edges[1:])
    for name, (times, values) in covariates.items():
        usable = np.ones(len(times), bool)
        for start, end in site.artifacts if site.closed else ():
            usable &= (times < start) | (times > end)
        moved = site.to_site_clock(times[usable])
        columns[f"covariate_{name}"] = _means(moved, values[usable], edges[:-1], edges[1:])
    return columns


def epochs_of(site: CorrectedSite, findings: ByMeasure, periods: list[str]) -> list[EpochSummary]:
    """Measure the means and the transients of each named period."""
    found: list[EpochSummary] = []
    for period in map(Period.parse, periods):
        name = period.name or f"{period.start:g} to {period.end:g} s"
        # By its samples, because an end that lies in a closed artifact has no time on this clock.
        recorded = replace(site, times=site.to_recording_clock(site.times))
        times = site.times[recorded.required_rows(period[1:], f"the epoch '{name}'")]
        measured = _measured(site, findings, times[:1], np.nextafter(times[-1:], np.inf))
        # Its other keys are the columns of a bin, which depend on the measures.
        row: Any = {"epoch": name, "start_s": period.start, "end_s": period.end}
        found.append(row | {key: float(values[0]) for key, values in measured.items()})
    return found


def covariate_correlations(
    site: str, bins: Mapping[str, Doubles]
) -> tuple[list[CovariateSummary], list[str]]:
    """Correlate each covariate with the bins' means and rates, and warn of one with few values."""
    # There are no p-values, because neighbouring bins are not independent.
    found, warnings = [], []
    measured = [key for key in bins if key.startswith(("mean_", "transients_per_minute"))]
    for key in (key for key in bins if key.startswith("covariate_")):
        name = key.removeprefix("covariate_")
        if np.isfinite(bins[key]).sum() < FEWEST_BINS:
            warnings.append(
                f"{site}: the covariate '{name}' has values in fewer than "
                f"{FEWEST_BINS} bins; is it on the signal's clock?"
            )
        for metric in measured:
            both = np.array([bins[key], bins[metric]])
            both = both[:, np.isfinite(both).all(axis=0)]
            count, r, rho = both.shape[1], np.nan, np.nan
            if count >= FEWEST_BINS and np.ptp(both, axis=1).all():
                r, rho = (np.corrcoef(each)[0, 1] for each in (both, stats.rankdata(both, axis=1)))
            found.append(
                CovariateSummary(
                    covariate=name, against=metric, bins=count, pearson=r, spearman=rho
                )
            )
    return found, warnings


def _measured(
    site: CorrectedSite, findings: ByMeasure, starts: Doubles, ends: Doubles
) -> dict[str, Doubles]:
    seconds = seconds_with_signal(site, site.dff, starts, ends)
    columns = {
        "signal_s": seconds,
        "mean_dff": _means(site.times, site.dff, starts, ends),
        "mean_zscore": _means(site.times, site.zscore, starts, ends),
    }
    for measure, found in findings.items():
        counts, amplitudes = count_between(found.transients, starts, ends)
        columns |= {
            f"transients_{measure}": counts,
            f"transients_per_minute_{measure}": 60 * counts / np.where(seconds, seconds, np.nan),
            f"mean_amplitude_{measure}": amplitudes,
        }
    return columns


def _means(times: Doubles, values: Doubles, starts: Doubles, ends: Doubles) -> Doubles:
    limits = zip(np.searchsorted(times, starts), np.searchsorted(times, ends), strict=True)
    known = (each[~np.isnan(each)] for each in (values[first:last] for first, last in limits))
    return np.array([each.mean() if len(each) else np.nan for each in known])
