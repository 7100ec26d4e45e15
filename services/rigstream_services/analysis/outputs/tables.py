"""One recording's tidy tables: a row for each observation, with its site, measure and event."""

from collections import defaultdict
from collections.abc import Iterator, Mapping

import numpy as np

from rigstream_services.analysis.results import (
    Analysis,
    Doubles,
    EventAverage,
    MeanAndError,
    Significance,
    Site,
    WindowMeasures,
)
from rigstream_services.analysis.settings import UNITS, Method
from rigstream_services.analysis.transients import per_minute_over_time

Columns = Mapping[str, object]  # some rows of a table; a single value stands for a whole column


def tables_of(analysis: Analysis) -> dict[str, list[Columns]]:
    """Lay out every table, by its name."""
    tables: dict[str, list[Columns]] = defaultdict(list)
    for site in analysis.sites.values():
        for name, block in _of_site(site, analysis.method):
            tables[name].append({"recording": analysis.name, "site": site.name, **block})
    for each in analysis.correlations:
        about = {"recording": analysis.name, "site": each.sites[0], "other_site": each.sites[1]}
        about |= {"measure": each.measure, "event": each.event}
        tables["cross_correlation"].append(about | curve_columns(each.lags, each.average))
    return tables


def curve_columns(lags: Doubles, average: MeanAndError) -> dict[str, object]:
    """Lay out a mean and its error, with a row for each lag."""
    return {"lag_s": lags, "mean": average.mean, "sem": average.sem, "n": average.n}


def band_columns(result: Significance) -> dict[str, object]:
    """Lay out a confidence band, with a row for each lag."""
    significant = np.zeros(len(result.lags), bool)
    for start, end in result.stretches:
        significant |= (result.lags >= start) & (result.lags <= end)
    limits = {"estimate": result.estimate, "lower": result.lower, "upper": result.upper}
    return {"of": result.name, "lag_s": result.lags} | limits | {"significant": significant}


def window_columns(window: WindowMeasures, rows: slice, method: Method) -> dict[str, object]:
    """Lay out some rows of a window's peaks and areas."""
    return {
        "start_s": window.start,
        "end_s": window.end,
        "peak": window.peak[rows],
        "peak_lag_s": window.peak_lag[rows],
        "trough": window.trough[rows],
        f"area_value_x_{method.area_unit}": window.area[rows],
    }


def _of_site(site: Site, method: Method) -> Iterator[tuple[str, Columns]]:
    yield "bins", site.bins
    if site.bad_signal:
        channels, kinds, starts, ends, _ = map(np.array, zip(*site.bad_signal, strict=True))
        yield "bad_signal", {"channel": channels, "kind": kinds, "start_s": starts, "end_s": ends}
    yield from (("epochs", each) for each in site.epochs)
    yield from (("covariates", each) for each in site.covariates)
    for measure, findings in site.findings.items():
        about, found = {"measure": measure, "unit": UNITS[measure]}, findings.transients
        yield "transients", about | {"time_s": found.times, "amplitude": found.amplitudes}
        times, rates = per_minute_over_time(site, site.trace(measure), found)
        yield "transient_rate", {"measure": measure, "time_s": times, "per_minute": rates}
        yield from (("significance", about | band_columns(each)) for each in findings.significance)
        for event, psth in findings.events.items():
            for name, block in _of_event(site, psth, method):
                yield name, {**about, "event": event, **block}


def _of_event(site: Site, psth: EventAverage, method: Method) -> Iterator[tuple[str, Columns]]:
    count, missing = len(psth.times), np.isnan(psth.trials).mean(axis=1)
    trials = {"trial": np.arange(1, count + 1), "time_s": site.to_recording_clock(psth.times)}
    if count:
        reasons = [f"{share:.1%} of it has no signal" if share else None for share in missing]
        yield (
            "events",
            trials
            | {"status": ["partial" if share else "kept" for share in missing], "reason": reasons},
        )
    if psth.dropped:
        times, why = zip(*psth.dropped, strict=True)
        yield "events", {"time_s": np.array(times), "status": "dropped", "reason": list(why)}
    if not count:
        return
    for label, average in {"all": psth.average, **psth.bins}.items():
        yield "psth", {"trials": label} | curve_columns(psth.lags, average)
    for window in psth.windows:
        yield "windows", {"trials": "all"} | window_columns(window, slice(1), method)
        if psth.bins:
            yield (
                "windows",
                {"trials": list(psth.bins)}
                | window_columns(window, slice(1 + count, None), method),
            )
        rate = 60 * window.transients / np.where(window.seconds, window.seconds, np.nan)
        transients = {
            "transients": window.transients.astype(int),
            "transients_per_minute": rate,
            "transient_amplitude": window.transient_amplitude,
        }
        yield "trials", trials | window_columns(window, slice(1, 1 + count), method) | transients
