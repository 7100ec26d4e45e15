"""The whole recording in bins and named epochs, and the bins against covariates."""

from dataclasses import replace

import numpy as np
from scipy import stats

from rigstream_protocols.wire.fields import Fields
from rigstream_services.analysis.preprocessing import inside
from rigstream_services.analysis.results import SAME_MOMENT, Doubles, Site
from rigstream_services.analysis.settings import Method, Period
from rigstream_services.analysis.transients import count_between, seconds_with_signal

FEWEST_BINS = 3


def bins_of(
    site: Site, method: Method, covariates: dict[str, tuple[Doubles, Doubles]]
) -> dict[str, Doubles]:
    starts = np.arange(site.times[0], site.times[-1], method.time_bin)
    edges = np.append(starts - SAME_MOMENT, site.times[-1] + SAME_MOMENT)
    columns = {"start_s": starts, "end_s": np.append(starts[1:], site.times[-1])}
    columns |= _measured(site, edges[:-1], edges[1:])
    for name, (times, values) in covariates.items():
        usable = np.ones(len(times), bool)
        for start, end in site.artifacts if site.closed else ():
            usable &= (times < start) | (times > end)
        moved = site.moved(times[usable])
        columns[f"covariate_{name}"] = _means(moved, values[usable], edges[:-1], edges[1:])
    return columns


def epochs_of(site: Site, method: Method) -> list[Fields]:
    found = []
    for period in map(Period.parse, method.epoch):
        name = period.name or f"{period.start:g} to {period.end:g} s"
        # By its samples, because an end that lies in a closed artifact has no time on this clock.
        recorded = replace(site, times=site.unmoved(site.times))
        times = site.times[inside(recorded, period[1:], f"the epoch '{name}'")]
        measured = _measured(site, times[:1], np.nextafter(times[-1:], np.inf))
        own = {key: float(values[0]) for key, values in measured.items()}
        found.append({"epoch": name, "start_s": period.start, "end_s": period.end} | own)
    return found


def covariate_correlations(site: Site, warnings: list[str]) -> list[Fields]:
    """No p-values, because neighbouring bins are not independent."""
    found = []
    measured = [key for key in site.bins if key.startswith(("mean_", "transients_per_minute"))]
    for key in (key for key in site.bins if key.startswith("covariate_")):
        name = key.removeprefix("covariate_")
        if np.isfinite(site.bins[key]).sum() < FEWEST_BINS:
            warnings.append(
                f"{site.name}: the covariate '{name}' has values in fewer than "
                f"{FEWEST_BINS} bins; is it on the signal's clock?"
            )
        for metric in measured:
            both = np.array([site.bins[key], site.bins[metric]])
            both = both[:, np.isfinite(both).all(axis=0)]
            pearson = spearman = np.nan
            if both.shape[1] >= FEWEST_BINS and np.ptp(both, axis=1).all():
                pearson, spearman = (
                    np.corrcoef(each)[0, 1] for each in (both, stats.rankdata(both, axis=1))
                )
            found.append(
                {
                    "covariate": name,
                    "against": metric,
                    "bins": both.shape[1],
                    "pearson": pearson,
                    "spearman": spearman,
                }
            )
    return found


def _measured(site: Site, starts: Doubles, ends: Doubles) -> dict[str, Doubles]:
    seconds = seconds_with_signal(site, site.dff, starts, ends)
    columns = {
        "signal_s": seconds,
        "mean_dff": _means(site.times, site.dff, starts, ends),
        "mean_zscore": _means(site.times, site.zscore, starts, ends),
    }
    for measure, findings in site.findings.items():
        counts, amplitudes = count_between(findings.transients, starts, ends)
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
