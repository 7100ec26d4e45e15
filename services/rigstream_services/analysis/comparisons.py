"""Where a mean differs from zero or from another, and how two sites' trials follow each other."""

from collections.abc import Mapping
from itertools import combinations

import numpy as np

from rigstream_services.analysis.conventions import Conventions
from rigstream_services.analysis.results import (
    CrossCorrelation,
    Doubles,
    EventAverage,
    Significance,
    Site,
    step_of,
)
from rigstream_services.processing.statistics.bootstrap import FEWEST
from rigstream_services.runtime.settings import BadSetting


def significance(
    name: str, lags: Doubles, sides: list[np.ndarray], conventions: Conventions
) -> tuple[list[Significance], list[str]]:
    """Test one side against zero, or two against each other. Too few rows give only a warning."""
    counts = [len(side) for side in sides]
    if min(counts) < FEWEST:
        return [], [
            f"'{name}' is not tested: it has {min(counts)} trials or animals, and needs {FEWEST}"
        ]
    band, least = conventions.confidence_band(sides), conventions.fewest_significant_lags(lags)
    stretches = []
    for beyond in (band.lower > 0, band.upper < 0):
        turns = np.flatnonzero(np.diff(beyond, prepend=False, append=False)).reshape(-1, 2)
        stretches += [(float(lags[a]), float(lags[b - 1])) for a, b in turns if b - a >= least]
    return [Significance(name, lags, *band, sorted(stretches), counts)], []


def cross_correlations(
    sites: Mapping[str, Site], conventions: Conventions
) -> list[CrossCorrelation]:
    """Correlate each pair of sites, over the trials that both have."""
    if len(sites) < 2:
        raise BadSetting("a cross-correlation needs two sites or more")
    found = []
    for a, b in combinations(sorted(sites), 2):
        if sites[a].closed != sites[b].closed:
            raise BadSetting(
                "sites cannot be correlated once different artifacts are closed up in each"
            )
        for measure, findings in sites[a].findings.items():
            for event, one in findings.events.items():
                rows = _by_trial(one, sites[b].findings[measure].events[event], conventions)
                if len(rows):
                    lags = step_of(one.lags) * np.arange(1.0 - len(one.lags), len(one.lags))
                    average = conventions.average(rows)
                    found.append(CrossCorrelation((a, b), event, measure, lags, average))
    return found


def resampled(lags: Doubles, own_lags: Doubles, values: np.ndarray) -> Doubles:
    """Interpolate a curve at other lags, unless they are its own."""
    is_alike = np.array_equal(lags, own_lags)
    return np.asarray(values if is_alike else np.interp(lags, own_lags, values), float)


def _by_trial(one: EventAverage, other: EventAverage, conventions: Conventions) -> Doubles:
    _, ours, theirs = np.intersect1d(one.times, other.times, return_indices=True)
    pairs = (
        (one.trials[i].astype(float), resampled(one.lags, other.lags, other.trials[j]))
        for i, j in zip(ours, theirs, strict=True)
    )
    return np.array([conventions.cross_correlation(*pair) for pair in pairs])
