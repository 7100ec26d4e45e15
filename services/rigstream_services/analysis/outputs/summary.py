"""summary.json of one recording."""

import math
from typing import Any

import numpy as np

from rigstream_protocols.version import __version__
from rigstream_protocols.wire.fields import Fields
from rigstream_services.analysis.results import Analysis, EventAverage, Findings, Significance, Site
from rigstream_services.analysis.settings import UNITS, Measure, Method

MOST_STRETCHES = 1000  # the warnings count them all


def plain(value: Any) -> Any:
    """As JSON can hold it, with null for NaN."""
    if isinstance(value, dict):
        return {key: plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [plain(each) for each in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def summary_of(analysis: Analysis) -> Fields:
    correlations = [
        {"sites": each.sites, "event": each.event, "measure": each.measure}
        | {"peak": each.average.mean[at], "lag": each.lags[at]}
        for each in analysis.correlations
        for at in [np.nan_to_num(np.abs(each.average.mean)).argmax()]
    ]
    summary: Fields = plain(
        {"recording": analysis.name, "preset": analysis.method.preset, "software": __version__}
        | analysis.about
        | {"notes": analysis.notes, "warnings": analysis.warnings}
        | {"sites": {name: _site(site, analysis.method) for name, site in analysis.sites.items()}}
        | {"cross_correlations": correlations}
    )
    return summary


def _site(site: Site, method: Method) -> Fields:
    first, *others = (_findings(measure, each, method) for measure, each in site.findings.items())
    about = {
        "signal": site.signal_name,
        "control": site.control_name,
        "rate": site.rate,
        "samples": len(site.times),
        "missing": np.count_nonzero(np.isnan(site.dff)),
        "start": site.times[0],
        "end": site.times[-1],
        "bad_signal": [
            {key: getattr(each, key) for key in ("channel", "kind", "start", "end")}
            for each in sorted(site.bad_signal, key=lambda each: each.start)[:MOST_STRETCHES]
        ],
        "fits": site.fits,
    }
    slow = {"epochs": site.epochs, "covariates": site.covariates}
    return about | first | slow | {each["measure"]: each for each in others}


def each_measure(site: Fields) -> list[Fields]:
    """Of a site in a summary, which holds its first measure itself."""
    return [site, *(site[measure] for measure in UNITS if measure in site)]


def _findings(measure: Measure, findings: Findings, method: Method) -> Fields:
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
        "significance": [tested(each) for each in findings.significance],
    }


def tested(result: Significance) -> Fields:
    return {"of": result.name, "n": result.counts, "stretches": result.stretches}


def _event(psth: EventAverage) -> Fields:
    windows = []
    for window in psth.windows:
        count, seconds = window.transients.sum(), window.seconds.sum()
        heights = np.nansum(window.transient_amplitude * window.transients)
        windows.append(
            {key: getattr(window, key) for key in ("start", "end")}
            | {key: getattr(window, key)[0] for key in ("peak", "peak_lag", "trough", "area")}
            | {"transients_per_minute": 60 * count / seconds if seconds else None}
            | {"transient_amplitude": heights / count if count else None}
        )
    return {
        "trials": len(psth.times),
        "partial_trials": np.isnan(psth.trials).any(axis=1).sum(),
        "dropped": [each._asdict() for each in psth.dropped],
        "windows": windows,
    }
