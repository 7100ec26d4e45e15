"""Summing up one recording's results, for summary.json."""

from collections.abc import Mapping

import numpy as np

from rigstream_protocols.version import __version__
from rigstream_services.analysis import summary
from rigstream_services.analysis.results import (
    CrossCorrelation,
    EventAverage,
    MeasureResults,
    Significance,
    Site,
    WindowMeasures,
)
from rigstream_services.analysis.settings import UNITS, Measure, Method

MOST_STRETCHES = 1000  # the warnings count them all


def summary_of(
    name: str,
    method: Method,
    facts: summary.RecordingFacts,
    notes: list[str],
    warnings: list[str],
    sites: Mapping[str, Site],
    correlations: list[CrossCorrelation],
) -> summary.RecordingSummary:
    """Sum up the parts of an analysis in values that JSON can hold."""
    whole: summary.RecordingSummary = {
        "recording": name,
        "preset": method.preset,
        "software": __version__,
        "subject": facts["subject"],
        "started": facts["started"],
        "time_unit": facts["time_unit"],
        "paths": facts["paths"],
        "format": facts["format"],
        "notes": notes,
        "warnings": warnings,
        "sites": {name: _site(site, method) for name, site in sites.items()},
        "cross_correlations": [*map(_correlation, correlations)],
    }
    return summary.as_json(whole)


def significance_summary(result: Significance) -> summary.SignificanceSummary:
    """Sum up a test as what was tested, on how many rows, and its significant stretches."""
    return {"of": result.name, "n": result.counts, "stretches": [*map(list, result.stretches)]}


def _correlation(found: CrossCorrelation) -> summary.CorrelationSummary:
    sites, event, measure, lags, (mean, _, _) = found
    at = np.nan_to_num(np.abs(mean)).argmax()
    return {
        "sites": [*sites],
        "event": event,
        "measure": measure,
        "peak": mean[at],
        "lag": lags[at],
    }


def _site(site: Site, method: Method) -> summary.SiteSummary:
    first, *others = (_measure(measure, each, method) for measure, each in site.findings.items())
    found: summary.SiteSummary = {
        "signal": site.signal_name,
        "control": site.control_name,
        "rate": site.rate,
        "samples": len(site.times),
        "missing": int(np.count_nonzero(np.isnan(site.dff))),
        "start": site.times[0],
        "end": site.times[-1],
        "bad_signal": [
            {"channel": each.channel, "kind": each.kind, "start": each.start, "end": each.end}
            for each in sorted(site.bad_signal, key=lambda each: each.start)[:MOST_STRETCHES]
        ],
        "fits": site.fits,
        "measure": first["measure"],
        "unit": first["unit"],
        "area_unit": first["area_unit"],
        "transients": first["transients"],
        "events": first["events"],
        "significance": first["significance"],
        "epochs": site.epochs,
        "covariates": site.covariates,
    }
    for each in others:
        found[each["measure"]] = each
    return found


def _measure(measure: Measure, findings: MeasureResults, method: Method) -> summary.MeasureSummary:
    found = findings.transients
    return {
        "measure": measure,
        "unit": UNITS[measure],
        "area_unit": f"{UNITS[measure]} x {method.area_unit}",
        "transients": {
            "count": len(found.times),
            "per_minute": found.per_minute,
            "mean_amplitude": found.amplitudes.mean() if len(found.times) else None,
        },
        "events": {name: _event(psth) for name, psth in findings.events.items()},
        "significance": [*map(significance_summary, findings.significance)],
    }


def _event(psth: EventAverage) -> summary.EventSummary:
    return {
        "trials": len(psth.times),
        "partial_trials": np.isnan(psth.trials).any(axis=1).sum(),
        "dropped": [{"time": each.time, "reason": each.reason} for each in psth.dropped],
        "windows": [*map(_window, psth.windows)],
    }


def _window(window: WindowMeasures) -> summary.WindowSummary:
    count, seconds = window.transients.sum(), window.seconds.sum()
    heights = np.nansum(window.transient_amplitude * window.transients)
    return {
        "start": window.start,
        "end": window.end,
        "peak": window.peak[0],
        "peak_lag": window.peak_lag[0],
        "trough": window.trough[0],
        "area": window.area[0],
        "transients_per_minute": 60 * count / seconds if seconds else None,
        "transient_amplitude": heights / count if count else None,
    }
