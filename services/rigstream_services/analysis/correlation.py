"""How two sites' trials follow each other."""

from itertools import combinations

import numpy as np
from scipy import signal

from rigstream_services.analysis import guppy
from rigstream_services.analysis.results import Correlation, Doubles, EventAverage, Site, step_of
from rigstream_services.analysis.settings import Method
from rigstream_services.analysis.trials import average
from rigstream_services.runtime.settings import BadSetting


def cross_correlations(sites: list[Site], method: Method) -> list[Correlation]:
    if len(sites) < 2:
        raise BadSetting("a cross-correlation needs two sites or more")
    found = []
    for a, b in combinations(sorted(sites, key=lambda site: site.name), 2):
        if a.closed != b.closed:
            raise BadSetting(
                "sites cannot be correlated once different artifacts are closed up in each"
            )
        for measure in method.measures:
            for event, one in a.findings[measure].events.items():
                other = b.findings[measure].events[event]
                rows = _of_shared_trials(one, other, method)
                if len(rows):
                    lags = step_of(one.lags) * np.arange(1.0 - len(one.lags), len(one.lags))
                    found.append(
                        Correlation((a.name, b.name), event, measure, lags, average(rows, method))
                    )
    return found


def _of_shared_trials(one: EventAverage, other: EventAverage, method: Method) -> Doubles:
    correlate = guppy.correlated if method.as_guppy else _pearson
    _, ours, theirs = np.intersect1d(one.times, other.times, return_indices=True)
    is_alike = np.array_equal(one.lags, other.lags)
    rows = [
        correlate(
            one.trials[i].astype(float),
            other.trials[j].astype(float)
            if is_alike
            else np.interp(one.lags, other.lags, other.trials[j]),
        )
        for i, j in zip(ours, theirs, strict=True)
    ]
    return np.array(rows)


def _pearson(a: Doubles, b: Doubles) -> Doubles:
    """Scaled so that lag 0 is Pearson's r, over the samples that both have."""
    known = ~np.isnan(a + b)
    if known.sum() < 3 or not (size := a[known].std() * b[known].std() * known.sum()):
        return np.full(2 * len(a) - 1, np.nan)
    a, b = (np.where(known, each - each[known].mean(), 0) for each in (a, b))
    return np.asarray(signal.correlate(a, b, method="fft") / size)
